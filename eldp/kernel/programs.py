"""What runs on a device as its frames arrive: an XDP program, and TC filters."""

import struct
from typing import NamedTuple

from pyroute2.netlink import NLM_F_ACK, NLM_F_DUMP, rtnl

from eldp.kernel.messages import LINK
from eldp.kernel.netlink import (
    HEADER,
    Events,
    Netlink,
    attribute,
    attributes,
    error_in,
    number,
    packed,
    u32,
)

INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
"""The two sides of a clsact qdisc."""

_IFLA_XDP, _NESTED = 43, 1 << 15
_XDP_FD, _XDP_FLAGS, _XDP_EXPECTED_FD = 1, 3, 8
_XDP_IDS = {"native": 5, "offload": 7, "generic": 6}
_XDP_MODES = {"generic": 1 << 1, "native": 1 << 2}
_XDP_IF_ABSENT, _XDP_REPLACE = 1 << 0, 1 << 4
_TC = struct.Struct("4xiIII")
_TC_KIND, _TC_OPTIONS, _TC_CHAIN, _BPF_ID = 1, 2, 11, 11
_INDEX_AT = HEADER.size + 4  # in a link's message and in a filter's alike


def attached_xdp(ifindex: int) -> tuple[str, int] | None:
    """The mode and the id of the device's program."""
    with Netlink() as netlink:
        (raw,) = netlink.send(rtnl.RTM_GETLINK, LINK.pack(0, 0, ifindex, 0, 0))
    found = attributes(attributes(raw, HEADER.size + LINK.size).get(_IFLA_XDP, b""))
    return next(((mode, number(found[n])) for mode, n in _XDP_IDS.items() if n in found), None)


class Swap(NamedTuple):
    """Puts one program in another's place, or fails. Each is a descriptor, or None for none."""

    mode: str
    old: int | None
    new: int | None

    def encode(self, ifindex: int) -> bytes:
        flags = _XDP_MODES[self.mode] | (_XDP_IF_ABSENT if self.old is None else _XDP_REPLACE)
        nested = attribute(_XDP_FD, struct.pack("i", -1 if self.new is None else self.new))
        nested += attribute(_XDP_FLAGS, u32(flags))
        nested += b"" if self.old is None else attribute(_XDP_EXPECTED_FD, u32(self.old))
        body = LINK.pack(0, 0, ifindex, 0, 0) + attribute(_IFLA_XDP | _NESTED, nested)
        return packed(rtnl.RTM_SETLINK, body, NLM_F_ACK)


def swap_xdp(ifindex: int, *swaps: Swap) -> list[OSError | None]:
    """Tries each in turn, in one system call. A refusal is in the driver's own words."""
    with Netlink() as netlink:
        netlink.socket.send(b"".join(swap.encode(ifindex) for swap in swaps))
        return [error_in(*netlink.receive()) for _ in swaps]


class Filter(NamedTuple):
    priority: int
    handle: int
    program: int
    """The id of its BPF program, or 0."""


def filters(ifindex: int, side: int = INGRESS) -> list[Filter]:
    """In the order in which they run."""
    request = _TC.pack(ifindex, 0, side, 0) + attribute(_TC_CHAIN, u32(0))
    with Netlink() as netlink:
        found = map(_filter_from, netlink.send(rtnl.RTM_GETTFILTER, request, NLM_F_DUMP))
        return [one for one in found if one.handle]  # the others are headings


def _filter_from(raw: bytes) -> Filter:
    _, handle, _, info = _TC.unpack_from(raw, HEADER.size)
    found = attributes(raw, HEADER.size + _TC.size)
    options = attributes(found.get(_TC_OPTIONS, b"")) if found[_TC_KIND] == b"bpf\0" else {}
    return Filter(info >> 16, handle, number(options.get(_BPF_ID)))


def has_filters(ifindex: int) -> bool:
    """Whether anything hangs on the device's clsact qdisc, in any chain."""
    with Netlink() as netlink:
        requests = (_TC.pack(ifindex, 0, side, 0) for side in (INGRESS, EGRESS))
        return any(netlink.send(rtnl.RTM_GETTFILTER, one, NLM_F_DUMP) for one in requests)


class DeviceEvents(Events):
    def __init__(self) -> None:
        super().__init__(rtnl.RTMGRP_LINK | rtnl.RTMGRP_TC)

    def touched(self) -> set[int]:
        """Some of the devices whose settings, qdiscs or filters have changed."""
        return {number(raw[_INDEX_AT : _INDEX_AT + 4]) for raw in self.take()}
