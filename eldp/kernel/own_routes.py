"""eldp's own routes in tables other than the main one, where there are few."""

import errno
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.rtmsg import RTNH_F_ONLINK

from eldp.kernel.messages import (
    ATTRIBUTES_AT,
    FAMILIES,
    NEXT_HOP,
    PROTOCOL_AT,
    ROUTE,
    RTA_DST,
    RTA_GATEWAY,
    RTA_METRICS,
    RTA_MULTIPATH,
    RTA_OIF,
    RTA_PRIORITY,
    RTA_TABLE,
    RTA_VIA,
    TABLE_AT,
    hops_from,
    split_route,
)
from eldp.kernel.netlink import (
    HEADER,
    PROTOCOL,
    Events,
    attribute,
    attributes,
    dump_in_steps,
    number,
    send_all,
    u32,
)
from eldp.model.prefix import Address, Prefix
from eldp.steps import Steps

_KIND_AT, _LARGE_TABLE = 4, 252
_ANY_SCOPE, _LINK_SCOPE, _METRIC_MTU = 255, 253, 2
_NO_IPV6 = errno.EAFNOSUPPORT, errno.EOPNOTSUPP, errno.EACCES
"""In the kernel, or on the link."""


class Kind(IntEnum):
    UNICAST = 1
    UNREACHABLE = 7
    THROW = 9


class OwnRoute(NamedTuple):
    prefix: Prefix
    kind: Kind
    hops: frozenset[tuple[int, Address | None]] = frozenset()
    """Interface indexes and gateways."""
    mtu: int = 0
    metric: int = 1024

    def encode(self, table: int) -> bytes:
        (ifindex, via), *others = self.hops or [(0, None)]
        body = self.identify(table, _LINK_SCOPE if ifindex and not via else 0, self.kind)
        if via or others:
            body += attribute(RTA_MULTIPATH, b"".join(self._hop(*hop) for hop in self.hops))
        elif ifindex:
            body += attribute(RTA_OIF, u32(ifindex))
        return body + attribute(RTA_METRICS, attribute(_METRIC_MTU, u32(self.mtu))) * bool(self.mtu)

    def identify(self, table: int, scope: int = _ANY_SCOPE, kind: int = 0) -> bytes:
        family, length = FAMILIES[self.prefix.version], self.prefix.length
        return (
            ROUTE.pack(family, length, 0, 0, 0, PROTOCOL, scope, kind, 0)
            + attribute(RTA_DST, self.prefix.packed)
            + attribute(RTA_TABLE, u32(table))
            + attribute(RTA_PRIORITY, u32(self.metric))
        )

    def _hop(self, ifindex: int, via: Address | None) -> bytes:
        gateway = attribute(RTA_GATEWAY, via.packed) if via else b""
        if via and via.version != self.prefix.version:
            gateway = attribute(RTA_VIA, u32(FAMILIES[via.version])[:2] + via.packed)
        flags = RTNH_F_ONLINK if via and via.version == 4 else 0  # not by way of the main table
        return NEXT_HOP.pack(NEXT_HOP.size + len(gateway), flags, 0, ifindex) + gateway


def read_routes(table: int, versions: Iterable[int]) -> Steps[set[OwnRoute]]:
    routes = set()

    def take(raw: bytes) -> None:
        found, kind = attributes(raw, ATTRIBUTES_AT), ROUTE.unpack_from(raw, HEADER.size)[7]
        hops = frozenset(hop[:2] for hop, _ in hops_from(found) if kind == Kind.UNICAST)
        mtu = number(attributes(found.get(RTA_METRICS, b"")).get(_METRIC_MTU))
        routes.add(OwnRoute(split_route(raw)[0], kind, hops, mtu, number(found.get(RTA_PRIORITY))))

    for version in versions:
        request = ROUTE.pack(FAMILIES[version], 0, 0, 0, 0, PROTOCOL, 0, 0, 0)
        yield from dump_in_steps(
            rtnl.RTM_GETROUTE, request + attribute(RTA_TABLE, u32(table)), take
        )
    return routes


def write_routes(table: int, present: set[OwnRoute], wanted: set[OwnRoute]) -> Steps[None]:
    """A route that differs is replaced in place, so that no packet falls through the table."""
    new = (route.encode(table) for route in wanted - present)
    yield from send_all(rtnl.RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, new, harmless=_NO_IPV6)
    kept = {(route.prefix, route.metric) for route in wanted}
    old = (route.identify(table) for route in present if (route.prefix, route.metric) not in kept)
    yield from send_all(rtnl.RTM_DELROUTE, 0, old, harmless=(errno.ESRCH,))


class Deletions(Events):
    """Of the routes in eldp's own tables, whoever made them."""

    def __init__(self) -> None:
        super().__init__(rtnl.RTMGRP_IPV4_ROUTE | rtnl.RTMGRP_IPV6_ROUTE)
        self.keep_only(_KIND_AT, (rtnl.RTM_DELROUTE,))
        self.keep_only(TABLE_AT, (_LARGE_TABLE,))
        self.keep_only(PROTOCOL_AT, (PROTOCOL,))

    def routes(self) -> Iterator[tuple[int, Prefix]]:
        """A few of those that wait, each with its table."""
        for raw in self.take():
            yield number(attributes(raw, ATTRIBUTES_AT).get(RTA_TABLE)), split_route(raw)[0]
