"""An interface's HTB tree: a class for each slice, and in that a queue for each TC.

    6790:1            the link
      6790:2          the host's own packets, routing protocols among them
      6790:3          what eldp forwards in no slice, or in one with no rate here
      6790:<id>4      a slice
        6790:<id>8..f its queues, for TC 0 to 7

The program names a queue in skb->priority, so there are no filters.
"""

import contextlib
from collections.abc import Iterator
from socket import AF_UNSPEC
from typing import Any, NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.tcmsg import sched_htb, tcmsg

from eldp.kernel.netlink import Netlink, build, decode
from eldp.model.host import Link
from eldp.model.slices import Slicing

HANDLE = 0x6790 << 16
_LINK, _HOST, _UNSLICED = 1, 2, 3
_UNSTATED_RATE = 10**12
_LEAST_RATE = 8000
_BURST, _QUEUE = 0.01, 0.05  # seconds at the class's rate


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


def root_qdisc(netlink: Netlink, link: Link) -> tuple[int, str]:
    """Its handle, which is 0 for the kernel's default, and its kind."""
    for raw in netlink.dump(_message(link, 0, 0), rtnl.RTM_GETQDISC):
        qdisc = decode(tcmsg, raw)
        if qdisc["index"] == link.index and qdisc["parent"] == rtnl.TC_H_ROOT:
            return qdisc["handle"], qdisc.get_attr("TCA_KIND")
    return 0, ""


def shape(link: Link, slicing: Slicing) -> None:
    """Builds the tree, or changes it in place, so that what is queued stays queued."""
    with Netlink() as netlink:
        if root_qdisc(netlink, link)[0] != HANDLE:
            options = sched_htb.get_parameters({"default": _HOST})
            root = _message(link, HANDLE, rtnl.TC_H_ROOT, "htb", options)
            netlink.request(root, rtnl.RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL)
        wanted = list(_classes(slicing, link.name))
        gone = _statistics(netlink, link).keys() - {one.minor for one in wanted}
        for minor in sorted(gone, reverse=True):
            netlink.request(_message(link, HANDLE | minor, 0), rtnl.RTM_DELTCLASS)
        for one in wanted:
            _set_class(netlink, link, one)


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


def unshape(link: Link) -> None:
    """Removes the root qdisc, if it is eldp's."""
    with Netlink() as netlink, contextlib.suppress(OSError):
        if root_qdisc(netlink, link)[0] == HANDLE:
            netlink.request(_message(link, HANDLE, rtnl.TC_H_ROOT), rtnl.RTM_DELQDISC)


def queue_drops(link: Link) -> dict[int, int]:
    """By the minor number of the class."""
    with Netlink() as netlink:
        return _statistics(netlink, link)


def _statistics(netlink: Netlink, link: Link) -> dict[int, int]:
    classes = (decode(tcmsg, raw) for raw in netlink.dump(_message(link, 0, 0), rtnl.RTM_GETTCLASS))
    return {
        one["handle"] & 0xFFFF: one.get_attr("TCA_STATS")["drop"]
        for one in classes
        if one["handle"] & 0xFFFF0000 == HANDLE
    }
