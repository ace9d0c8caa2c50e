"""From the kernel's messages to the model's values, without pyroute2, which is too slow for it."""

import os
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import IPv4Interface, IPv6Interface, ip_address
from socket import AF_INET, AF_INET6, AF_UNSPEC
from typing import NamedTuple, TypeVar

from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_NOARP, IFF_UP
from pyroute2.netlink.rtnl.ndmsg import NTF_PROXY, NUD_FAILED, NUD_INCOMPLETE, NUD_STALE
from pyroute2.netlink.rtnl.rtmsg import LWTUNNEL_ENCAP_MPLS, RTNH_F_DEAD, RTNH_F_ONLINK

from eldp.kernel.netlink import HEADER, attributes, each_attribute, number
from eldp.model.host import InterfaceAddress, Link, Neighbour
from eldp.model.labels import Stack
from eldp.model.prefix import V6, Address, Prefix
from eldp.model.route import Path

T = TypeVar("T")

FAMILIES: dict[int, int] = {4: AF_INET, 6: AF_INET6}
LINK, ADDRESS, NEIGHBOUR = map(struct.Struct, ("BxHiII", "BBxxI", "BxxxiHBx"))
ROUTE = struct.Struct("8BI")
"""Family, the lengths of destination and source, TOS, table, protocol, scope, type and flags."""
TABLE_AT, PROTOCOL_AT, ATTRIBUTES_AT = HEADER.size + 4, HEADER.size + 5, HEADER.size + ROUTE.size

RTA_DST, RTA_SRC, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_PREFSRC = 1, 2, 4, 5, 6, 7
RTA_METRICS, RTA_MULTIPATH, RTA_TABLE, RTA_VIA, RTA_NEWDST = 8, 9, 15, 18, 19
RTA_ENCAP_TYPE, RTA_ENCAP, RTA_TTL_PROPAGATE, RTA_NH_ID = 21, 22, 26, 30
_RTA_FLOW, _RTA_CACHEINFO, _RTA_PREF, _METRIC_MTU = 11, 12, 20, 2
UNICAST = 1
NOT_UNDERSTOOD = LookupError, ValueError, struct.error
"""What a decoder raises at a message that it was not written for."""

_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINK = 1, 3, 4, 5
_IFLA_MASTER, _IFLA_LINKINFO, _IFLA_LINK_NETNSID, _IFLA_PROP_LIST = 10, 18, 37, 52
_INFO_KIND, _INFO_DATA, _INFO_SLAVE_KIND, _INFO_SLAVE_DATA = 1, 2, 4, 5
_VLAN_ID, _VLAN_PROTOCOL, _SLAVE_STATE, _SLAVE_MII_STATUS, _VRF_TABLE = 1, 5, 1, 2, 1
_IFA_ADDRESS, _IFA_LOCAL, _NDA_DST, _NDA_LLADDR = 1, 2, 1, 2
TUNNEL_LABELS, _TUNNEL_TTL = 1, 2
_ETHERNET, _CLONED = 1, 0x200
NEXT_HOP = struct.Struct("HBBi")
_DESTINATION_AT = ATTRIBUTES_AT + 8  # the kernel puts it right after the table's number
_DESTINATIONS = {struct.pack("HH", 4 + size, RTA_DST): size for size in (4, 16)}


def tolerant(
    decode: Callable[[bytes], T], kind: str, skipped: Counter[str]
) -> Callable[[bytes], T | None]:
    """`decode`, but a message that it does not understand is counted, and comes to None."""

    def attempt(raw: bytes) -> T | None:
        try:
            return decode(raw)
        except NOT_UNDERSTOOD:
            skipped[kind] += 1
            return None

    skipped[kind] += 0
    return attempt


def link_from(raw: bytes) -> Link | None:
    """None for a message that is about a bridge's port or a radio."""
    family, hardware, index, flags, _ = LINK.unpack_from(raw, HEADER.size)
    found = attributes(raw, HEADER.size + LINK.size)
    if family != AF_UNSPEC or _IFLA_MTU not in found:
        return None
    info = attributes(found.get(_IFLA_LINKINFO, b""))
    kind, remote = _text(info.get(_INFO_KIND, b"")), _IFLA_LINK_NETNSID in found
    data = attributes(info.get(_INFO_DATA, b"")) if kind in ("vlan", "vrf") else {}
    return Link(
        index=index,
        name=_text(found[_IFLA_IFNAME]),
        mac=found.get(_IFLA_ADDRESS, bytes(6)) if hardware == _ETHERNET else bytes(6),
        mtu=number(found[_IFLA_MTU]),
        up=flags & (IFF_UP | IFF_LOWER_UP) == IFF_UP | IFF_LOWER_UP,
        enabled=bool(flags & IFF_UP),
        arp=not flags & IFF_NOARP,
        kind=kind,
        ethernet=hardware == _ETHERNET,
        master=number(found.get(_IFLA_MASTER)),
        standby=_is_standby(info),
        parent=0 if remote else number(found.get(_IFLA_LINK)),
        vlan=_vlan_id(data) if kind == "vlan" else 0,
        table=number(data.get(_VRF_TABLE)) if kind == "vrf" else 0,
        remote=remote,
        altnames=tuple(_text(name) for _, name in each_attribute(found.get(_IFLA_PROP_LIST, b""))),
    )


def _vlan_id(data: dict[int, bytes]) -> int:
    """0 for an 802.1ad device, whose tag the data plane does not read."""
    return 0 if data.get(_VLAN_PROTOCOL) == b"\x88\xa8" else number(data.get(_VLAN_ID))


def _is_standby(info: dict[int, bytes]) -> bool:
    if _text(info.get(_INFO_SLAVE_KIND, b"")) != "bond":
        return False
    data = attributes(info.get(_INFO_SLAVE_DATA, b""))
    return any(number(data.get(name)) for name in (_SLAVE_STATE, _SLAVE_MII_STATUS))


def _text(value: bytes) -> str:
    return os.fsdecode(value.rstrip(b"\0"))


def address_from(raw: bytes) -> tuple[int, InterfaceAddress] | None:
    family, length, index = ADDRESS.unpack_from(raw, HEADER.size)
    found = attributes(raw, HEADER.size + ADDRESS.size)
    local = found.get(_IFA_LOCAL) or found.get(_IFA_ADDRESS)
    if not local or family not in FAMILIES.values():
        return None
    return index, (IPv4Interface if family == AF_INET else IPv6Interface)((local, length))


def peer_from(raw: bytes) -> Prefix | None:
    """What an address reaches, if that is not its own subnet."""
    found = attributes(raw, HEADER.size + ADDRESS.size)
    if (peer := found.get(_IFA_ADDRESS)) and peer != found.get(_IFA_LOCAL, peer):
        return Prefix.of(ip_address(peer), ADDRESS.unpack_from(raw, HEADER.size)[1])
    return None


def neighbour_from(raw: bytes) -> tuple[tuple[int, Address], Neighbour] | None:
    family, index, state, flags = NEIGHBOUR.unpack_from(raw, HEADER.size)
    if family not in FAMILIES.values() or flags & NTF_PROXY:
        return None
    found = attributes(raw, HEADER.size + NEIGHBOUR.size)
    if (address := ip_address(found[_NDA_DST])).is_multicast:
        return None
    if len(mac := found.get(_NDA_LLADDR, b"")) not in (0, 6):
        raise ValueError("not on Ethernet")  # a tunnel's link-layer address is an IP address
    resolved = mac and not state & (NUD_FAILED | NUD_INCOMPLETE)
    stale, failed = bool(state & NUD_STALE), bool(state & NUD_FAILED)
    return (index, address), Neighbour(mac if resolved else None, stale, failed)


class Hop(NamedTuple):
    """A route's next hop, whose interface is still a number."""

    ifindex: int
    via: Address | None
    labels: Stack | None
    """None for any other encapsulation."""
    weight: int
    fixed_ttl: bool = False

    def path(self, dev: str) -> Path:
        return Path(self.via, dev, self.labels or (), self.weight)


@dataclass(frozen=True, slots=True)
class Candidate:
    """All of a route but its prefix, so that one object serves for many."""

    metric: int
    protocol: int
    selector: tuple[int, int, bytes]
    """The TOS and the source prefix to which it is confined."""
    kind: int
    source: bytes
    nexthop_id: int
    hops: tuple[Hop, ...] = field(compare=False)
    """Their order is not the same in an IPv6 event as in a dump."""
    alive: frozenset[Hop]
    gateways: frozenset[tuple[int, Address | None, Stack | None]]
    """Of all hops, since they die and revive without an event."""
    traits: tuple[object, ...]
    """All else by which the kernel tells two routes apart."""
    mtu: int = 0
    expiring: bool = False

    @property
    def dead(self) -> bool:
        """The kernel passes over it."""
        return bool(self.gateways) and not self.hops


UNKNOWN_ROUTE = Candidate(0, 0, (0, 0, b""), 0, b"", 0, (), frozenset(), frozenset(), ())
"""Stands for one that is not understood, so that its prefix is left to the kernel."""


def table_of(raw: bytes) -> int:
    """A route's header has room only for numbers up to 255."""
    return number(attributes(raw, ATTRIBUTES_AT).get(RTA_TABLE))


def split_route(raw: bytes) -> tuple[Prefix, bytes]:
    """Its prefix, and the message without that, by which to cache what the rest means."""
    family, length = raw[HEADER.size], raw[HEADER.size + 1]
    start = end = _DESTINATION_AT + 4
    if size := _DESTINATIONS.get(raw[_DESTINATION_AT:start]):
        end += size
        address, rest = raw[start:end], raw[HEADER.size + 2 : _DESTINATION_AT] + raw[end:]
    else:
        address, rest = attributes(raw, ATTRIBUTES_AT).get(RTA_DST, b""), raw[HEADER.size + 2 :]
    prefix = Prefix((V6 if family == AF_INET6 else 0) | int.from_bytes(address) << 8 | length)
    return prefix, bytes(HEADER.size) + bytes((family, 0)) + rest


@lru_cache(4096)
def candidates_from(raw: bytes) -> tuple[Candidate, ...]:
    """One, or none for a cached path MTU or redirect."""
    family, _, source_length, tos, _, protocol, scope, kind, flags = ROUTE.unpack_from(
        raw, HEADER.size
    )
    if flags & _CLONED:
        return ()
    found = attributes(raw, ATTRIBUTES_AT)
    hops = [(hop, dead or bool(flags & RTNH_F_DEAD)) for hop, dead in hops_from(found)]
    traits: tuple[object, ...] = tuple(map(found.get, (RTA_METRICS, _RTA_PREF)))
    if family == AF_INET:
        ordered = tuple(hop for hop, _ in hops)
        traits += scope, flags & RTNH_F_ONLINK, ordered, found.get(_RTA_FLOW), found.get(RTA_ENCAP)
    route = Candidate(
        metric=number(found.get(RTA_PRIORITY)),
        protocol=protocol,
        selector=(tos, source_length, found.get(RTA_SRC, b"")),
        kind=kind,
        source=found.get(RTA_PREFSRC, b""),
        nexthop_id=number(found.get(RTA_NH_ID)),
        hops=tuple(hop for hop, dead in hops if not dead),
        alive=frozenset(hop for hop, dead in hops if not dead),
        gateways=frozenset(hop[:3] for hop, _ in hops),
        traits=traits,
        mtu=number(attributes(found.get(RTA_METRICS, b"")).get(_METRIC_MTU)),
        expiring=any(found.get(_RTA_CACHEINFO, b"")[8:12]),
    )
    return (route,)


def hops_from(found: dict[int, bytes]) -> Iterator[tuple[Hop, bool]]:
    """Those of an IP or a label route, each with whether it is dead."""
    many, offset = found.get(RTA_MULTIPATH, b""), 0
    if not many and RTA_OIF in found:
        yield _hop(found, number(found[RTA_OIF]), 1), False
    while offset < len(many):
        length, flags, extra_weight, ifindex = NEXT_HOP.unpack_from(many, offset)
        own = attributes(many[offset + NEXT_HOP.size : offset + length])
        yield _hop(own, ifindex, extra_weight + 1), bool(flags & RTNH_F_DEAD)
        offset += max(length, NEXT_HOP.size)


def _hop(found: dict[int, bytes], ifindex: int, weight: int) -> Hop:
    via, other = found.get(RTA_GATEWAY), found.get(RTA_VIA, b"")
    if number(other[:2]) in FAMILIES.values():
        via = other[2:]
    labels: Stack | None = _labels(found.get(RTA_NEWDST, b""))
    tunnel: dict[int, bytes] = {}
    if (encapsulation := number(found.get(RTA_ENCAP_TYPE))) == LWTUNNEL_ENCAP_MPLS:
        tunnel = attributes(found.get(RTA_ENCAP, b""))
        labels = _labels(tunnel.get(TUNNEL_LABELS, b""))
    elif encapsulation:
        labels = None
    return Hop(ifindex, ip_address(via) if via else None, labels, weight, _TUNNEL_TTL in tunnel)


def _labels(stack: bytes) -> Stack:
    return tuple(entry >> 12 for (entry,) in struct.iter_unpack("!I", stack))
