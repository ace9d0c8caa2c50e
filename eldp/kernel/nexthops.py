"""Nexthop objects, of which a route shows only the id if `nexthop_compat_mode` is 0."""

import struct
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from eldp.kernel import messages
from eldp.kernel.messages import Candidate, Hop, hops_from, tolerant
from eldp.kernel.netlink import HEADER, attributes, dump_in_steps, kind_of, number
from eldp.steps import Steps

RTM_NEWNEXTHOP, RTM_DELNEXTHOP, _RTM_GETNEXTHOP = 104, 105, 106
_NHMSG_SIZE = 8
_NHA_ID, _NHA_GROUP = 1, 2
_AS_IN_A_ROUTE = {
    5: messages.RTA_OIF,
    6: messages.RTA_GATEWAY,
    7: messages.RTA_ENCAP_TYPE,
    8: messages.RTA_ENCAP,
}
_MEMBER = struct.Struct("IBBxx")  # id; the low and the high byte of its weight less one


class _Object(NamedTuple):
    hop: Hop | None
    members: dict[int, int]
    """Of a group: each one's weight, by its id."""


class NexthopObjects:
    """`take` and `read` return the ids whose next hops may differ."""

    def __init__(self, skipped: Counter[str]) -> None:
        self._objects: dict[int, _Object] = {}
        self._decode = tolerant(_decode, "nexthop", skipped)
        self._told: dict[int, _Object | None] = {}
        """What events have said since the last dump began."""

    def take(self, raw: bytes) -> set[int]:
        if not (record := self._decode(raw)):
            return set()
        key, found = record
        self._told[key] = None if kind_of(raw) == RTM_DELNEXTHOP else found
        return self._store({key: self._told[key]})

    def read(self) -> Steps[set[int]]:
        """They go with their link, and no event says so."""
        found: dict[int, _Object | None] = dict.fromkeys(self._objects)

        def take(raw: bytes) -> None:
            found.update(filter(None, [self._decode(raw)]))

        self._told = {}
        yield from dump_in_steps(_RTM_GETNEXTHOP, bytes(_NHMSG_SIZE), take)
        news = (found | self._told).items()
        return self._store({key: new for key, new in news if new != self._objects.get(key)})

    def resolved(self, routes: tuple[Candidate, ...]) -> tuple[Candidate, ...]:
        return tuple(map(self._resolved, routes)) if self._objects else routes

    def _resolved(self, route: Candidate) -> Candidate:
        if route.gateways or not (named := self._objects.get(route.nexthop_id)):
            return route
        weights = named.members or {route.nexthop_id: 1}
        members = ((self._objects.get(key), weight) for key, weight in weights.items())
        hops = tuple(one.hop._replace(weight=weight) for one, weight in members if one and one.hop)
        gateways = frozenset(hop[:3] for hop in hops)
        return replace(route, hops=hops, alive=frozenset(hops), gateways=gateways)

    def _store(self, changes: dict[int, _Object | None]) -> set[int]:
        known = not self._objects.keys().isdisjoint(changes)
        for key, new in changes.items():
            if new:
                self._objects[key] = new
            else:
                self._objects.pop(key, None)
        groups = self._objects.items() if known else ()  # no group has a member that is new
        return {
            *changes,
            *(key for key, one in groups if not changes.keys().isdisjoint(one.members)),
        }


def _decode(raw: bytes) -> tuple[int, _Object]:
    found = attributes(raw, HEADER.size + _NHMSG_SIZE)
    as_route = {_AS_IN_A_ROUTE[kind]: found[kind] for kind in found.keys() & _AS_IN_A_ROUTE.keys()}
    hop = next((hop for hop, _ in hops_from(as_route)), None)
    group = _MEMBER.iter_unpack(found.get(_NHA_GROUP, b""))
    members = {key: (high << 8 | low) + 1 for key, low, high in group}
    return number(found[_NHA_ID]), _Object(hop, members)
