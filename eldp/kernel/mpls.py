"""The kernel's label table, and its IP routes with MPLS encapsulation."""

import contextlib
import struct
import zlib
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

from pyroute2.common import AF_MPLS
from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.rtmsg import LWTUNNEL_ENCAP_MPLS

from eldp.kernel.messages import (
    ATTRIBUTES_AT,
    FAMILIES,
    NEXT_HOP,
    PROTOCOL_AT,
    ROUTE,
    RTA_DST,
    RTA_ENCAP,
    RTA_ENCAP_TYPE,
    RTA_GATEWAY,
    RTA_MULTIPATH,
    RTA_NEWDST,
    RTA_OIF,
    RTA_PRIORITY,
    RTA_TTL_PROPAGATE,
    RTA_VIA,
    TUNNEL_LABELS,
    UNICAST,
    Hop,
    candidates_from,
    hops_from,
    split_route,
)
from eldp.kernel.netlink import (
    PROTOCOL,
    Events,
    Netlink,
    attribute,
    attributes,
    dump_in_steps,
    kind_of,
    u32,
)
from eldp.kernel.records import Records
from eldp.model.labels import FIRST_UNRESERVED, Stack
from eldp.model.policy import MAIN
from eldp.model.prefix import Address, Prefix
from eldp.steps import Steps

LOOPBACK = 1
POP_HERE = Hop(LOOPBACK, None, (), 1)
"""The kernel pops a label that ends here by sending what lies below to itself."""

_NOWHERE = Hop(0, None, (), 1)
_MAX_WEIGHT = 256


def popped_into(device: int) -> Hop:
    """A VPN label's next hop is its VRF device."""
    return POP_HERE._replace(ifindex=device)


class LabelRoute(NamedTuple):
    hops: tuple[Hop, ...]
    propagates_ttl: bool | None = None
    """None unless the route itself says."""


class KernelLabel(NamedTuple):
    own: bool
    """Whether it has eldp's protocol number."""
    route: LabelRoute


class LabelTable:
    """Follows who has which label. It is empty until `catch_up`."""

    def __init__(self, report: Callable[[list[int]], None] = lambda labels: None) -> None:
        self.routes: dict[int, KernelLabel] = {}
        self.foreign = 0
        """How many are not eldp's."""
        self.devices: set[int] = set()
        """All that its routes have used."""
        self.events = Events(rtnl.RTMGRP_MPLS_ROUTE)
        self.upsets = 0
        """Counts what has changed it without an event."""
        dump = rtnl.RTM_GETROUTE, ROUTE.pack(AF_MPLS, *bytes(8))
        self._records = Records(self.events, [dump], _decode, self.routes, self._follow)
        self._requests = Netlink()
        self._report = report
        self._read_at = -1

    def close(self) -> None:
        self.events.socket.close()
        self._requests.socket.close()

    def catch_up(self) -> Steps[None]:
        """Returns with no pause since the table was known to be as the kernel has it."""
        yield from self._records.take_events()
        while self._read_at != (losses := self.events.overruns + self.upsets):
            yield from self.read_again()
            self._read_at = losses
            yield from self._records.take_events()

    def read_again(self) -> Steps[None]:
        return self._records.read()

    def is_own(self, label: int) -> bool:
        return label in self.routes and self.routes[label].own

    def write(self, label: int, route: LabelRoute) -> None:
        """Raises FileExistsError if the label is someone else's."""
        flags = NLM_F_CREATE | (NLM_F_REPLACE if self.is_own(label) else NLM_F_EXCL)
        self._requests.send(rtnl.RTM_NEWROUTE, encode_label_route(label, route), flags)

    def delete(self, label: int) -> None:
        """The kernel would delete anyone's route, whatever protocol the request names."""
        if self.is_own(label):
            self._requests.send(rtnl.RTM_DELROUTE, _label_key(label))

    def _follow(self, changes: list[tuple[int, KernelLabel | None, KernelLabel | None]]) -> None:
        for _, old, new in changes:
            self.foreign += bool(new and not new.own) - bool(old and not old.own)
            self.devices.update(hop.ifindex for hop in (new.route.hops if new else ()))
        self._report([label for label, old, new in changes if old != new])


def _decode(raw: bytes) -> tuple[int, KernelLabel | None] | None:
    label = int.from_bytes(attributes(raw, ATTRIBUTES_AT)[RTA_DST]) >> 12
    if label < FIRST_UNRESERVED:
        return None
    if kind_of(raw) != rtnl.RTM_NEWROUTE:
        return label, None
    route = decode_label_route(raw[ATTRIBUTES_AT - ROUTE.size :])
    return label, KernelLabel(raw[PROTOCOL_AT] == PROTOCOL, route)


def decode_label_route(body: bytes) -> LabelRoute:
    found = attributes(body, ROUTE.size)
    propagates = found.get(RTA_TTL_PROPAGATE)
    hops = tuple(hop for hop, _ in hops_from(found)) or (_NOWHERE,)
    return LabelRoute(hops, bool(propagates[0]) if propagates else None)


def encode_label_route(label: int, route: LabelRoute) -> bytes:
    """The kernel has no weights for labels, and refuses a route that gives any."""

    def describe(hop: Hop) -> bytes:
        labels = attribute(RTA_NEWDST, _entries(hop.labels)) if hop.labels else b""
        return labels + (_via(hop.via) if hop.via else b"")

    body = _label_key(label) + _next_hops([(hop.ifindex, 1, describe(hop)) for hop in route.hops])
    if route.propagates_ttl is not None:
        body += attribute(RTA_TTL_PROPAGATE, bytes([route.propagates_ttl]))
    return body


def _label_key(label: int) -> bytes:
    header = ROUTE.pack(AF_MPLS, 20, 0, 0, MAIN, PROTOCOL, 0, UNICAST, 0)
    return header + attribute(RTA_DST, _entries((label,)))


class FecTable:
    """One daemon's routes in the main table. Their metric tells them apart, and lets others win."""

    def __init__(self, owner: str) -> None:
        self.metric = 6790 << 16 | zlib.crc32(owner.encode()) & 0xFFFF
        self._requests = Netlink()

    def close(self) -> None:
        self._requests.socket.close()

    def read(self) -> Steps[dict[Prefix, Set[object]]]:
        """The interface, gateway and labels of each one's next hops."""
        found: dict[Prefix, Set[object]] = {}

        def take(raw: bytes) -> None:
            prefix, rest = split_route(raw)
            for route in candidates_from(rest):
                if route.metric == self.metric:
                    found[prefix] = route.gateways

        for family in FAMILIES.values():
            request = ROUTE.pack(family, 0, 0, 0, MAIN, PROTOCOL, 0, 0, 0)
            yield from dump_in_steps(rtnl.RTM_GETROUTE, request, take)
        return found

    def write(self, prefix: Prefix, hops: tuple[Hop, ...]) -> None:
        def describe(hop: Hop) -> bytes:
            assert hop.via
            native = hop.via.version == prefix.version
            described = attribute(RTA_GATEWAY, hop.via.packed) if native else _via(hop.via)
            if hop.labels:
                described += attribute(RTA_ENCAP_TYPE, struct.pack("H", LWTUNNEL_ENCAP_MPLS))
                described += attribute(RTA_ENCAP, attribute(TUNNEL_LABELS, _entries(hop.labels)))
            return described

        scale = min(1, _MAX_WEIGHT / max(hop.weight for hop in hops))
        ways = [(hop.ifindex, max(round(hop.weight * scale), 1), describe(hop)) for hop in hops]
        body = self._key(prefix) + _next_hops(ways)
        self._requests.send(rtnl.RTM_NEWROUTE, body, NLM_F_CREATE | NLM_F_REPLACE)

    def delete(self, prefix: Prefix) -> None:
        with contextlib.suppress(ProcessLookupError):  # it went with its link
            self._requests.send(rtnl.RTM_DELROUTE, self._key(prefix))

    def _key(self, prefix: Prefix) -> bytes:
        family = FAMILIES[prefix.version]
        header = ROUTE.pack(family, prefix.length, 0, 0, MAIN, PROTOCOL, 0, UNICAST, 0)
        return (
            header + attribute(RTA_DST, prefix.packed) + attribute(RTA_PRIORITY, u32(self.metric))
        )


def _next_hops(hops: Sequence[tuple[int, int, bytes]]) -> bytes:
    """From the interface, weight and attributes of each."""
    if len(hops) == 1:
        return attribute(RTA_OIF, u32(hops[0][0])) + hops[0][2]
    listed = (
        NEXT_HOP.pack(NEXT_HOP.size + len(described), 0, weight - 1, ifindex) + described
        for ifindex, weight, described in hops
    )
    return attribute(RTA_MULTIPATH, b"".join(listed))


def _via(address: Address) -> bytes:
    return attribute(RTA_VIA, struct.pack("H", FAMILIES[address.version]) + address.packed)


def _entries(labels: Stack) -> bytes:
    bottom = len(labels) - 1
    entries = (int(label) << 12 | (n == bottom) << 8 for n, label in enumerate(labels))
    return struct.pack(f"!{len(labels)}I", *entries)
