"""Gives each SID of a routing table a backup, or the reason why it has none. Pure."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

from eldp.model.labels import IMPLICIT_NULL
from eldp.model.prefix import Prefix
from eldp.model.route import NextHop, Path, Route
from eldp.model.topology import label_in
from eldp.signalling.isis.labelling import outgoing_label
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.tilfa.detours import Detours, Failure, Repair
from eldp.signalling.isis.tilfa.network import Network
from eldp.signalling.isis.tilfa.stacks import Below, Stacks
from eldp.signalling.isis.wire import NodeId
from eldp.steps import Steps


class Protects(StrEnum):
    NODE = "node"
    """The next hop, and the link to it."""
    LINK = "link"
    NODE_AND_PORT = "node and port"
    PORT = "port"
    NODE_ONLY = "node only"
    """These three still cross the next hop's LAN. The port is this router's interface on it."""
    ECMP = "ecmp"
    """Equal-cost paths stand in for each other."""
    NONE = "none"


@dataclass
class Backups:
    """The labelled routes of a routing table, with their backups."""

    fecs: dict[Prefix, Route] = field(default_factory=dict)
    labels: dict[int, Route] = field(default_factory=dict)
    counts: Counter[Protects] = field(default_factory=Counter)
    """Of the SIDs."""


class _Way(NamedTuple):
    repair: Repair
    label: int
    """The protected SID, as the end of the repair expects it."""

    @property
    def depth(self) -> int:
        return len(self.repair.segments) + (self.label != IMPLICIT_NULL)


class _Use(NamedTuple):
    """A route that forwards by a SID: an FTN entry or an ILM entry."""

    routes: dict[Any, Route]
    key: int
    below: Below


class _Sid(NamedTuple):
    level: int
    version: int
    owners: list[NodeId]
    uses: list[_Use]
    find: Callable[[Detours], _Way | str]
    """Its way round a failure, or why it has none."""
    is_adjacency: bool = False


_CUT_OFF = "no other path leads there"
_NO_SIDS = "a router on the other path has no SID for it"


def protect(given: Snapshot, table: RoutingTable, msd: int) -> Steps[Backups]:
    return _Computation(given, table, msd).run()


class _Computation:
    def __init__(self, given: Snapshot, table: RoutingTable, msd: int) -> None:
        self._given, self._table, self._msd = given, table, msd
        self._backups = Backups(dict(table.fecs), dict(table.labels))
        self._networks: dict[tuple[int, int], Network] = {}
        self._detours: dict[tuple[Network, Failure], tuple[Detours, Stacks]] = {}

    def run(self) -> Steps[Backups]:
        """Takes one next hop at a time, and so keeps the detours of only one."""
        exits = {
            NextHop(first.dev, via): first
            for first in self._given.exits
            for via in first.gateways.values()
        }
        by_hop: defaultdict[NextHop, list[_Sid]] = defaultdict(list)
        for sid in self._sids():
            routes, key, _ = sid.uses[-1]
            path, *others = routes[key].paths
            if others:
                self._settle(sid, Protects.ECMP)
            elif isinstance(path, Path) and path.next_hop in exits:
                by_hop[path.next_hop].append(sid)
            else:
                self._settle(sid, Protects.NONE, "its next hop is LDP's, and no neighbour in IS-IS")
            yield None
        for hop, sids in by_hop.items():
            self._detours.clear()
            for sid in sids:
                yield from self._protect(sid, exits[hop])
                yield None
        return self._backups

    def _sids(self) -> Iterator[_Sid]:
        table, backups, srgb = self._table, self._backups, self._given.config.srgb
        for first in self._given.exits:
            for version, label in first.sids.items():
                uses, find = [_Use(backups.labels, label, Below.SEGMENTS)], partial(_to_end, first)
                yield _Sid(min(first.levels), version, [first.node], uses, find, is_adjacency=True)
        for prefix, forwarding in table.forwarding.items():
            destination, index, uses = forwarding.destination, forwarding.sid_index, []
            capable, own = not destination.incapable, label_in((srgb,) if srgb else (), index)
            if forwarding.fec and forwarding.fec.paths:
                below = Below.PUSHED_PAIR if capable else Below.NO_PAIR
                uses.append(_Use(backups.fecs, prefix, below))
            if forwarding.label and forwarding.label.paths and own:
                below = Below.CARRIED_PAIR if capable else Below.NO_PAIR
                uses.append(_Use(backups.labels, own, below))
            if uses:
                owners = [offer.system.node for offer in destination.offers]
                find = partial(self._to_prefix, prefix)
                yield _Sid(destination.level, prefix.version, owners, uses, find)

    def _protect(self, sid: _Sid, first: Exit) -> Steps[None]:
        reason = _CUT_OFF
        for protects, failure in _failures(first).items():
            if sid.is_adjacency and first.node in failure.nodes:
                continue  # the label below is the neighbour's own (RFC 9855 section 6.2.1)
            detours, stacks = yield from self._around(sid, failure)
            yield from detours.encode(sid.owners)
            way = sid.find(detours)
            if isinstance(way, str):
                reason = reason if way == _CUT_OFF else way
            elif way.depth > self._msd:
                reason = f"the other path takes {way.depth} labels, and the MSD is {self._msd}"
            else:
                (spare, segments, _), label = way
                for routes, key, below in sid.uses:
                    labels = stacks.of(segments, label, below)
                    backup = Path(spare.gateways[sid.version], spare.dev, labels)
                    routes[key] = _with_backup(routes[key], backup, protects)
                self._backups.counts[protects] += 1
                return
        self._settle(sid, Protects.NONE, reason)

    def _settle(self, sid: _Sid, protects: Protects, reason: str = "") -> None:
        """For a SID that gets no backup."""
        for routes, key, _ in sid.uses:
            text = f"no backup: {reason}" if reason else protects
            routes[key] = replace(routes[key], protection=text)
        self._backups.counts[protects] += 1

    def _around(self, sid: _Sid, failure: Failure) -> Steps[tuple[Detours, Stacks]]:
        if (scope := (sid.level, sid.version)) not in self._networks:
            self._networks[scope] = yield from Network.build(self._given, self._table, *scope)
        if (key := (self._networks[scope], failure)) not in self._detours:
            detours = yield from Detours.around(*key)
            self._detours[key] = detours, Stacks(detours, self._msd)
        return self._detours[key]

    def _to_prefix(self, prefix: Prefix, detours: Detours) -> _Way | str:
        """To those who advertise it and are nearest after the failure."""
        network, (destination, index, mapped, *_) = detours.network, self._table.forwarding[prefix]
        left = [
            (detours.after[offer.system.node] + offer.reach.metric, offer)
            for offer in destination.offers
            if offer.system.node in detours.after
        ]
        if not left:
            return _CUT_OFF
        after = min(metric for metric, _ in left)
        ends = [offer for metric, offer in left if metric == after]
        for system, reach, *_ in () if mapped else ends:
            if not reach.sid or reach.sid.sid_index != index:
                return f"the other path ends at {system.name}, which does not give it this SID"
        before = min(network.before[o.system.node] + o.reach.metric for o in destination.offers)
        owners, ways = [offer.system.node for offer in ends], []
        arrivals = filter(None, map(detours.repairs.get, owners))  # an owner never sends it on
        for repair in (*detours.releases(owners, after - before), *arrivals):
            label = outgoing_label(network.systems[repair.end], prefix, index, ends, mapped)
            # A mapped SID is meant to cross routers without one: LDP takes over (RFC 8661).
            gap = not mapped and detours.between(repair.end, owners) & ~network.switching(index)
            if label is not None and not gap:
                ways.append(_Way(repair, label))
        return min(ways, key=lambda way: (way.depth, len(way.repair.segments)), default=_NO_SIDS)


def _to_end(first: Exit, detours: Detours) -> _Way | str:
    """For an adjacency SID: to the neighbour, which goes on with the labels below."""
    if repair := detours.repairs.get(first.node):
        return _Way(repair, IMPLICIT_NULL)
    return _NO_SIDS if first.node in detours.after else _CUT_OFF


def _failures(first: Exit) -> dict[Protects, Failure]:
    """What a backup may avoid, the best first. A LAN may fail whole (RFC 5286 section 3.3)."""
    dev, node, lan = first.dev, first.node, first.lan
    if not lan:
        return {Protects.NODE: Failure(dev, (node,)), Protects.LINK: Failure(dev)}
    return {
        Protects.NODE: Failure(dev, (node, lan)),
        Protects.NODE_AND_PORT: Failure(dev, (node,)),
        Protects.LINK: Failure(dev, (lan,)),
        Protects.PORT: Failure(dev),
        Protects.NODE_ONLY: Failure(None, (node,)),
    }


def _with_backup(route: Route, backup: Path, protects: Protects) -> Route:
    (path,) = route.paths
    assert isinstance(path, Path)
    return replace(route, paths=(replace(path, backup=backup),), protection=protects)
