"""A copy of one of the kernel's routing tables, kept by events and put right by dumps."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Set
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter
from socket import AF_INET6
from typing import NamedTuple

from pyroute2.netlink import NLM_F_APPEND, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_GETLINK, RTM_GETROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from eldp.kernel.messages import (
    ROUTE,
    RTA_OIF,
    RTA_TABLE,
    UNKNOWN_ROUTE,
    Candidate,
    candidates_from,
    split_route,
    tolerant,
)
from eldp.kernel.netlink import HEADER, Netlink, attribute, build, dump_in_steps, u32
from eldp.model.host import unlist
from eldp.model.prefix import Prefix
from eldp.steps import Steps, pieces, snapshot

Candidates = tuple[Candidate, ...]
"""Every route of a prefix, best first, since deleting one uncovers the next."""
Support = tuple[str, int | bytes]
"""A "link", "source" address or "nexthop" object, with which a route can go without an event."""

_EVERY_DEVICE = frozenset({0})
_IPV4_IDENTITY = attrgetter("traits", "kind", "protocol", "source")


class _Event(NamedTuple):
    added: bool
    flags: int
    route: Candidates


class RouteTable:
    def __init__(
        self,
        family: int,
        number: int,
        take_events: Callable[[], Steps[None]],
        publish: Callable[[Iterable[Prefix]], None],
        skipped: Counter[str],
    ) -> None:
        self.routes: dict[Prefix, Candidates] = {}
        self.resting_on: dict[Support, set[Prefix]] = {}
        self.upsets = 0
        """Counts what may have changed it without an event, and so outdates a dump."""
        self.guessed = False
        """Whether one of several equal routes was replaced: the first, unless that had gone."""
        self._request = ROUTE.pack(family, *bytes(8)) + attribute(RTA_TABLE, u32(number))
        self._v6 = family == AF_INET6
        self._take_events, self._publish = take_events, publish
        self._decode = tolerant(candidates_from, "route", skipped)
        self._deletions = 0
        self._logs: dict[object, dict[Prefix, list[_Event]]] = {}
        """For each dump that is under way, the events since it began."""

    def take(self, raw: bytes) -> Prefix:
        (_, kind, flags, _, _), (prefix, rest) = HEADER.unpack_from(raw), split_route(raw)
        if route := self._candidates(rest):
            event = _Event(kind == RTM_NEWROUTE, flags, route)
            self._deletions += not event.added
            for log in self._logs.values():
                log.setdefault(prefix, []).append(event)
            known = self.routes.get(prefix, ())
            self._set(prefix, self._after(known, event))
            if flags & NLM_F_REPLACE and sum(r.metric == route[0].metric for r in known) > 1:
                self.guessed = True
        return prefix

    def read(
        self, supports: Collection[Support] | None = None, *, audit: bool = False
    ) -> Steps[None]:
        """Reads all routes again, or those that rest on one of `supports`.

        An IPv6 dump resumes by a count, and so skips routes while others are being deleted. It is
        then repeated, and a route goes only if several dumps in a row have lacked it.
        An `audit` gives way to whatever calls for another reading.
        """
        doubted = yield from self._read_once(supports, audit, set())
        while doubted is not None:
            lacking = yield from self._read_once(supports, audit, set())
            if lacking and doubted and doubted <= lacking:
                yield from self._read_once(supports, audit, doubted)
                return
            doubted = doubted & (lacking or set()) or None

    def _read_once(
        self, supports: Collection[Support] | None, audit: bool, doubted: Set[Prefix]
    ) -> Steps[set[Prefix] | None]:
        """After a dump that may have skipped some, returns those that it lacked and that stay."""
        yield from self._take_events()  # an older event could bring back what has gone since
        log = self._logs[token := object()] = {}
        try:
            before = self.upsets, self._deletions
            prefixes, devices = yield from self._scope(supports)
            found = yield from self._dump(devices)
            yield from self._take_events()
            whole = not self._v6 or not devices or before == (self.upsets, self._deletions)
            lacking = set()
            for piece in _each_once(found if supports is None else {}, prefixes):
                if audit and self.upsets != before[0]:
                    return None
                differing = []
                for prefix in piece:
                    old, new = self.routes.get(prefix, ()), found.get(prefix, ())
                    for event in log.get(prefix, ()):
                        new = self._after(new, event)
                    if (new := self._merged(old, new, devices)) == old:
                        continue
                    if whole or prefix in doubted or set(old) <= set(new):
                        self._set(prefix, new)
                        differing.append(prefix)
                    else:
                        lacking.add(prefix)
                self._publish(differing if supports is None else piece)  # a link's new name
                yield None
            return None if whole else lacking
        finally:
            del self._logs[token]

    def _scope(
        self, supports: Collection[Support] | None
    ) -> Steps[tuple[Iterable[Prefix], Set[int]]]:
        """The prefixes in doubt, and the devices whose routes are enough to settle them."""
        if supports is None:
            return snapshot(self.routes), _EVERY_DEVICE
        prefixes: dict[Prefix, None] = {}
        devices: set[int] = set()
        for support in supports:
            for piece in pieces(snapshot(self.resting_on.get(support, ()))):
                news = [prefix for prefix in piece if prefix not in prefixes]
                prefixes |= dict.fromkeys(news)
                for route in {route for prefix in news for route in self.routes.get(prefix, ())}:
                    if any(one in supports for one in _supports(route)):
                        devices |= _devices(route) or _EVERY_DEVICE
                yield None
        return prefixes, _EVERY_DEVICE if devices >= _EVERY_DEVICE else devices

    def _dump(self, devices: Set[int]) -> Steps[dict[Prefix, Candidates]]:
        found: dict[Prefix, Candidates] = {}

        def take(raw: bytes) -> None:
            prefix, rest = split_route(raw)
            if route := self._candidates(rest):
                found[prefix] = self._after(
                    found.get(prefix, ()), _Event(True, NLM_F_APPEND, route)
                )

        for ifindex in devices:
            only = attribute(RTA_OIF, u32(ifindex)) if ifindex else b""
            yield from dump_in_steps(RTM_GETROUTE, self._request + only, take)
        return found

    def _candidates(self, raw: bytes) -> Candidates:
        return (UNKNOWN_ROUTE,) if (found := self._decode(raw)) is None else found

    def _merged(self, known: Candidates, found: Candidates, devices: Set[int]) -> Candidates:
        """A dump of some devices says nothing of the routes over others, nor of their order."""
        if devices is _EVERY_DEVICE or known == found:
            return found
        for route in found:
            known = self._after(known, _Event(True, NLM_F_APPEND, (route,)))
        return tuple(r for r in known if r in found or not set() < _devices(r) <= devices)

    def _set(self, prefix: Prefix, routes: Candidates) -> None:
        for route in self.routes.get(prefix, ()):
            for support in _supports(route):
                unlist(self.resting_on, support, prefix)
        for route in routes:
            for support in _supports(route):
                self.resting_on.setdefault(support, set()).add(prefix)
        if routes:
            self.routes[prefix] = routes
        else:
            self.routes.pop(prefix, None)

    def _after(self, routes: Candidates, event: _Event) -> Candidates:
        """An event that `routes` already shows changes nothing, so it can be replayed on a dump."""
        if not routes:
            return event.route if event.added else ()
        (new,) = event.route
        rivals = [r for r in routes if (r.metric, r.selector) == (new.metric, new.selector)]
        old = next((rival for rival in rivals if self._is_same(rival, new)), None)
        if not event.added:
            left = _without(old, new) if old else ()
            return tuple(kept for r in routes for kept in (left if r is old else (r,)))
        if old := old or (rivals[0] if rivals and event.flags & NLM_F_REPLACE else None):
            return tuple(new if r is old else r for r in routes) if routes[1:] else event.route
        return _by_metric(
            (*routes, new) if self._v6 or event.flags & NLM_F_APPEND else (new, *routes)
        )

    def _is_same(self, old: Candidate, new: Candidate) -> bool:
        if old.nexthop_id or new.nexthop_id:
            return old.nexthop_id == new.nexthop_id
        if self._v6 and old.gateways:  # announced whole as it grows, but hop by hop as it shrinks
            return not old.gateways.isdisjoint(new.gateways)
        return _IPV4_IDENTITY(old) == _IPV4_IDENTITY(new)


def wait_for_link_changes() -> None:
    """The kernel tells of a link before it removes its routes, under a lock that no dump takes."""
    with Netlink() as netlink:
        netlink.request(build(ifinfmsg, index=1), RTM_GETLINK)


def _each_once(found: dict[Prefix, Candidates], others: Iterable[Prefix]) -> Iterator[list[Prefix]]:
    yield from pieces(found)
    for piece in pieces(others):
        yield [prefix for prefix in piece if prefix not in found]


def _by_metric(routes: Iterable[Candidate]) -> Candidates:
    return tuple(sorted(routes, key=lambda route: route.metric))


def _without(route: Candidate, deleted: Candidate) -> Candidates:
    if route.nexthop_id or not (gateways := route.gateways - deleted.gateways):
        return ()
    hops = tuple(hop for hop in route.hops if hop[:3] in gateways)
    return (replace(route, hops=hops, alive=frozenset(hops), gateways=gateways),)


def _devices(route: Candidate) -> set[int]:
    return {ifindex for ifindex, _, _ in route.gateways}


@lru_cache(4096)
def _supports(route: Candidate) -> frozenset[Support]:
    links: list[Support] = [("link", ifindex) for ifindex in _devices(route)]
    others: list[Support] = [("source", route.source), ("nexthop", route.nexthop_id)]
    return frozenset(support for support in links + others if support[1])
