"""Gives each SID of a routing table a backup, or the reason why it has none. Pure."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from itertools import chain, product
from typing import NamedTuple

from eldp.model.labels import IMPLICIT_NULL
from eldp.model.prefix import Prefix
from eldp.model.route import NextHop, Path, Route
from eldp.signalling.isis.labelling import outgoing_label
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.table import Forwarding, RoutingTable, Snapshot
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


TABLES = LABELS, FECS = "labels", "fecs"

Key = tuple[str, int]
"""A table, and a prefix or a label in it."""


@dataclass
class Backups:
    routes: dict[Key, Route] = field(default_factory=dict)
    """Those that have a backup."""
    verdicts: dict[Key, str] = field(default_factory=dict)
    """For the operator: what each route's backup protects, or why it has none."""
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

    key: Key
    route: Route
    below: Below


class _Sid(NamedTuple):
    levels: Collection[int]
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
        self._backups = Backups()
        self._networks: dict[tuple[int, int], Network] = {}
        self._detours: dict[tuple[Network, Failure], tuple[Detours, Stacks]] = {}

    def run(self) -> Steps[Backups]:
        """Takes one next hop at a time, and so keeps the detours of only one."""
        backups, by_hop = self._backups, defaultdict[NextHop, list[_Sid]](list)
        for sid in chain(self._adjacency_sids(), self._prefix_sids()):
            backups.verdicts |= {use.key: Protects.ECMP for use in sid.uses}
            if single := [use for use in sid.uses if len(use.route.paths) == 1]:
                by_hop[only_path(single[0].route).next_hop].append(sid._replace(uses=single))
            elif sid.uses:
                backups.counts[Protects.ECMP] += 1
            yield None
        for hop, first in next_hops(self._given).items():
            self._detours.clear()
            for sid in by_hop[hop]:
                protects, verdict = yield from self._protect(sid, first)
                backups.verdicts |= {use.key: verdict for use in sid.uses}
                backups.counts[protects] += 1
                yield None
        return backups

    def _adjacency_sids(self) -> Iterator[_Sid]:
        for first in self._given.exits:
            for version, label in first.sids.items():
                uses = [_Use((LABELS, label), self._table.labels[label], Below.SEGMENTS)]
                find = partial(_to_end, first)
                yield _Sid(first.levels, version, [first.node], uses, find, is_adjacency=True)

    def _prefix_sids(self) -> Iterator[_Sid]:
        srgb = self._given.config.srgb or range(0)
        for prefix, forwarding in self._table.forwarding.items():
            destination, index, _, fec, label, _ = forwarding
            capable, uses = not destination.incapable, []
            if fec:
                below = Below.PUSHED_PAIR if capable else Below.NO_PAIR
                uses.append(_Use((FECS, prefix), fec, below))
            if label and label.paths and index < len(srgb):
                below = Below.CARRIED_PAIR if capable else Below.NO_PAIR
                uses.append(_Use((LABELS, srgb[index]), label, below))
            owners = [offer.system.node for offer in destination.offers]
            find = partial(_to_prefix, prefix, forwarding)
            yield _Sid([destination.level], prefix.version, owners, uses, find)

    def _protect(self, sid: _Sid, first: Exit) -> Steps[tuple[Protects, str]]:
        reason = _CUT_OFF
        for (protects, failure), level in product(_failures(first).items(), sorted(sid.levels)):
            if sid.is_adjacency and first.node in failure.nodes:
                continue  # the label below is the neighbour's own (RFC 9855 section 6.2.1)
            detours, stacks = yield from self._around(failure, level, sid.version)
            yield from detours.encode(sid.owners)
            way = sid.find(detours)
            if isinstance(way, str):
                reason = reason if way == _CUT_OFF else way
            elif way.depth > self._msd:
                reason = f"the other path takes {way.depth} labels, and the MSD is {self._msd}"
            else:
                (spare, segments, _), label = way
                for key, route, below in sid.uses:
                    labels = stacks.of(segments, label, below)
                    backup = Path(spare.gateways[sid.version], spare.dev, labels)
                    path = replace(only_path(route), backup=backup)
                    self._backups.routes[key] = replace(route, paths=(path,))
                return protects, protects
        return Protects.NONE, f"no backup: {reason}"

    def _around(self, failure: Failure, level: int, version: int) -> Steps[tuple[Detours, Stacks]]:
        if (scope := (level, version)) not in self._networks:
            self._networks[scope] = yield from Network.build(self._given, self._table, *scope)
        if (key := (self._networks[scope], failure)) not in self._detours:
            detours = yield from Detours.around(*key)
            self._detours[key] = detours, Stacks(detours, self._msd)
        return self._detours[key]


def next_hops(given: Snapshot) -> dict[NextHop, Exit]:
    return {NextHop(e.dev, via): e for e in given.exits for via in e.gateways.values()}


def only_path(route: Route) -> Path:
    (path,) = route.paths
    assert isinstance(path, Path)
    return path


def _to_prefix(prefix: Prefix, forwarding: Forwarding, detours: Detours) -> _Way | str:
    """To those who advertise it and are nearest after the failure."""
    network, (destination, index, mapped, *_) = detours.network, forwarding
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
