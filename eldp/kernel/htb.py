"""An interface's HTB tree: a class for each slice, and in that a queue for each TC.

    6790:1            the link
      6790:2          the host's own packets, routing protocols among them
      6790:3          what eldp forwards in no slice, or in one with no rate here
      6790:<id>4      a slice
        6790:<id>8..f its queues, for TC 0 to 7

The program names a queue in skb->priority, so there are no filters.
"""

import errno
import struct
from collections.abc import Iterator
from functools import partial
from socket import AF_UNSPEC
from typing import Any, NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.tcmsg import sched_htb, tcmsg

from eldp.kernel.netlink import HEADER, Netlink, attributes, build, dump_in_steps, number, u32
from eldp.model.host import Link
from eldp.model.slices import Slicing
from eldp.steps import Steps

HANDLE = 0x6790 << 16
_LINK, _HOST, _UNSLICED = 1, 2, 3
_UNSTATED_RATE = 10**12
_LEAST_RATE = 8000
_BURST, _QUEUE = 0.01, 0.05  # seconds at the class's rate
_TC = struct.Struct("4xiII4x")
_KIND, _OPTIONS, _STATS, _HTB_INIT = 1, 2, 3, 2
_INGRESS = 0xFFFFFFF1


class _Class(NamedTuple):
    minor: int
    parent: int
    rate: int
    ceil: int
    priority: int | None = None
    """0 goes first. None for a class that has children."""


def _classes(slicing: Slicing, dev: str) -> Iterator[_Class]:
    """Parents before children."""
    link = slicing.link_rate.get(dev, _UNSTATED_RATE)
    shaped = [one for one in slicing.slices if dev in one.rate]
    yield _Class(_LINK, 0, link, link)
    # These two share what is promised to no slice, so neither can eat into a guarantee.
    host, left = max(link // 200, _LEAST_RATE), link - sum(one.rate[dev] for one in shaped)
    yield _Class(_HOST, _LINK, host, link, 0)
    yield _Class(_UNSLICED, _LINK, max(left - host, link // 1000, _LEAST_RATE), link, 7)
    for one in shaped:
        rate, ceil = one.rate[dev], min(one.ceil.get(dev, one.rate[dev]), link)
        yield _Class(one.queue_class, _LINK, rate, ceil)
        for tc in range(8):  # next to nothing of their own: they borrow, the higher TC first
            yield _Class(one.first_leaf + tc, one.queue_class, max(rate // 2000, 800), ceil, 7 - tc)


def _message(
    link: Link, handle: int, parent: int, kind: str | None = None, options: Any = None
) -> Any:
    attrs = [("TCA_KIND", kind), ("TCA_OPTIONS", options)]
    return build(tcmsg, attrs, family=AF_UNSPEC, index=link.index, handle=handle, parent=parent)


class Node(NamedTuple):
    """A qdisc or a class, as the kernel has it."""

    parent: int
    kind: str
    options: bytes


class Tree(NamedTuple):
    """By handle."""

    qdiscs: dict[int, Node]
    classes: dict[int, Node]

    @property
    def root(self) -> int:
        """0 for the kernel's default."""
        return next((at for at, one in self.qdiscs.items() if one.parent == rtnl.TC_H_ROOT), 0)


def read_tree(link: Link) -> Steps[Tree]:
    tree = Tree({}, {})

    def take(nodes: dict[int, Node], raw: bytes) -> None:
        index, handle, parent = _TC.unpack_from(raw, HEADER.size)
        found = attributes(raw, HEADER.size + _TC.size)
        kind, options = found[_KIND].rstrip(b"\0").decode(), found.get(_OPTIONS, b"")
        if nodes is tree.qdiscs and kind == "htb":  # its default class, and not its counter
            options = attributes(options)[_HTB_INIT][8:12]
        if index == link.index and handle and parent != _INGRESS:
            nodes[handle] = Node(parent, kind, options)

    for kind, nodes in zip((rtnl.RTM_GETQDISC, rtnl.RTM_GETTCLASS), tree, strict=True):
        yield from dump_in_steps(kind, _TC.pack(link.index, 0, 0), partial(take, nodes))
    return tree


def check_kernel(link: Link) -> None:
    """Raises if it has no HTB. Asks for one without options, which is never given."""
    with Netlink() as netlink:
        try:
            root = _message(link, HANDLE, rtnl.TC_H_ROOT, "htb")
            netlink.request(root, rtnl.RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.EOPNOTSUPP):
                raise


def shape(link: Link, slicing: Slicing, tree: Tree) -> Steps[None]:
    """Builds the tree, or changes it in place, so that what is queued stays queued."""
    wanted = {HANDLE | one.minor: one for one in _classes(slicing, link.name)}
    with Netlink() as netlink:
        if tree.root == HANDLE and not _can_become(tree, wanted):
            netlink.request(_message(link, HANDLE, rtnl.TC_H_ROOT), rtnl.RTM_DELQDISC)
            tree = Tree({}, {})
        if tree.root != HANDLE:
            options = sched_htb.get_parameters({"default": _HOST})
            root = _message(link, HANDLE, rtnl.TC_H_ROOT, "htb", options)
            netlink.request(root, rtnl.RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL)
        for handle in sorted(tree.classes.keys() - wanted.keys(), reverse=True):
            if handle & ~0xFFFF == HANDLE:
                netlink.request(_message(link, handle, 0), rtnl.RTM_DELTCLASS)
                yield None
        for one in wanted.values():
            _set_class(netlink, link, one)
            yield None


def _can_become(tree: Tree, wanted: dict[int, _Class]) -> bool:
    """No request gives a class another parent, or a qdisc another kind."""
    if tree.qdiscs[HANDLE] != Node(rtnl.TC_H_ROOT, "htb", u32(_HOST)):
        return False
    for handle, found in tree.classes.items():
        if one := wanted.get(handle):
            queue = tree.qdiscs.get(one.minor << 16, Node(handle, "pfifo", b""))
            parent = HANDLE | one.parent if one.parent else rtnl.TC_H_ROOT
            if found.parent != parent or queue[:2] != (handle, "pfifo"):
                return False
        elif handle < found.parent < rtnl.TC_H_ROOT:  # they are deleted from the highest down
            return False
    return True


def _set_class(netlink: Netlink, link: Link, one: _Class) -> None:
    frame = link.mtu + 18
    options = sched_htb.get_class_parameters(
        {
            "rate": one.rate // 8,
            "ceil": one.ceil // 8,
            "burst": int(one.rate / 8 * _BURST) + frame,
            "cburst": int(one.ceil / 8 * _BURST) + frame,
            "quantum": frame,
            "prio": one.priority or 0,
        }
    )
    message = _message(link, HANDLE | one.minor, HANDLE | one.parent, "htb", options)
    netlink.request(message, rtnl.RTM_NEWTCLASS, NLM_F_CREATE)
    if one.priority is not None:
        limit = min(max(int(one.ceil / 8 * _QUEUE / frame), 64), 10_000)
        queue = _message(link, one.minor << 16, HANDLE | one.minor, "pfifo", {"limit": limit})
        netlink.request(queue, rtnl.RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE)


def unshape(link: Link) -> Steps[None]:
    """Removes the root qdisc, if it is eldp's."""
    if (yield from read_tree(link)).root == HANDLE:
        with Netlink() as netlink:
            netlink.request(_message(link, HANDLE, rtnl.TC_H_ROOT), rtnl.RTM_DELQDISC)


def queue_drops(link: Link) -> Iterator[tuple[int, int]]:
    """The minor number of each class, and its count."""
    with Netlink() as netlink:
        for raw in netlink.stream(_message(link, 0, 0), rtnl.RTM_GETTCLASS):
            if (handle := _TC.unpack_from(raw, HEADER.size)[1]) & ~0xFFFF == HANDLE:
                statistics = attributes(raw, HEADER.size + _TC.size)[_STATS]
                yield handle & 0xFFFF, number(statistics[12:16])
