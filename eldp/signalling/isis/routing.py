"""From the databases to routes: IP next hops, SR-MPLS labels, and stitching to LDP. Pure."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

from eldp.config.isis import IsisConfig, OwnPrefix
from eldp.model import labels as mpls
from eldp.model.prefix import Prefix
from eldp.model.route import MAX_PATHS, POP, Path, Route
from eldp.model.topology import label_in
from eldp.signalling.isis import advertising
from eldp.signalling.isis.database import Record
from eldp.signalling.isis.destinations import (
    LEVEL_1,
    LEVEL_2,
    Destination,
    Mapped,
    Offer,
    choose,
    mapped_sids,
)
from eldp.signalling.isis.reachability import Attribute, Reach, SidFlag
from eldp.signalling.isis.spf import Exit, System, Tree, shortest_paths, systems_of
from eldp.signalling.isis.wire import NodeId
from eldp.steps import Steps

_EXPLICIT_NULLS = {4: mpls.IPV4_EXPLICIT_NULL, 6: mpls.IPV6_EXPLICIT_NULL}


@dataclass(frozen=True)
class Snapshot:
    """All that a computation reads. Nothing changes it meanwhile."""

    config: IsisConfig
    name: str
    records: Mapping[int, list[Record]]
    exits: list[Exit]
    own: Mapping[Prefix, Reach]
    ldp: Callable[[Prefix], Route | None]
    """LDP's route."""
    foreign: frozenset[Prefix] = frozenset()
    """The prefixes to redistribute that the kernel routes by something other than IS-IS."""


class _Forwarding(NamedTuple):
    """The routes of another router's prefix SID."""

    basis: tuple[Destination, int, Mapped | None] | None
    """What they follow from, besides the first hops. None if they also rest on LDP."""
    fec: Route | None
    label: Route | None


@dataclass
class RoutingTable:
    """Never changed once it is computed. It shares with the one before what has not changed."""

    systems: dict[int, dict[NodeId, System]] = field(default_factory=dict)
    trees: dict[int, Tree] = field(default_factory=dict)
    ip: dict[Prefix, tuple[Path, ...]] = field(default_factory=dict)
    fecs: dict[Prefix, Route] = field(default_factory=dict)
    labels: dict[int, Route] = field(default_factory=dict)
    redistributed: dict[Prefix, Reach] = field(default_factory=dict)
    leaked: dict[int, list[Reach]] = field(default_factory=dict)
    """By the level that they go into."""
    attached: bool = False
    """Whether level 2 reaches another area."""
    conflicts: dict[Prefix, Prefix] = field(default_factory=dict)
    """Each prefix that lost its SID, with the one that won it."""
    refused: int = 0
    first_hops: object = None
    """The adjacencies, and the labels that each neighbour expects."""
    forwarding: dict[Prefix, _Forwarding] = field(default_factory=dict)


def compute(snapshot: Snapshot, previous: RoutingTable) -> Steps[RoutingTable]:
    return _Computation(snapshot, previous).run()


class _Computation:
    def __init__(self, snapshot: Snapshot, previous: RoutingTable) -> None:
        self._given, self._config, self._previous = snapshot, snapshot.config, previous
        self._table = RoutingTable()
        self._destinations: dict[Prefix, Destination] = {}
        self._mapped: dict[Prefix, Mapped] = {}
        self._next_hops: dict[tuple[int, int], tuple[list[Exit], tuple[Path, ...]]] = {}

    def run(self) -> Steps[RoutingTable]:
        given, table, config = self._given, self._table, self._config
        yield from self._grow_trees()
        self._destinations, table.refused = yield from choose(table.trees, config)
        for prefix in given.own:
            self._destinations.pop(prefix, None)
        for prefix, destination in self._destinations.items():
            if paths := self._hops(destination.nearest, prefix.version)[1]:
                table.ip[prefix] = paths
            yield None
        for prefix, wanted in config.redistribute.items():
            if reach := self._redistribute(prefix, wanted):
                table.redistributed[prefix] = reach
            yield None
        if config.levels == {1, 2}:
            yield from self._cross_levels()
        if config.srgb:
            yield from self._label_prefixes(config.srgb)
        for first in given.exits:
            for version, label in first.sids.items():
                path = Path(first.gateways[version], first.dev)
                table.labels[label] = Route((path,), origin=given.name, note="adjacency SID")
        return table

    def _grow_trees(self) -> Steps[None]:
        table, exits, root = self._table, self._given.exits, self._config.system_id + b"\0"
        for level, records in self._given.records.items():
            known = self._previous.systems.get(level, {})
            systems = table.systems[level] = yield from systems_of(records, known)
            table.trees[level] = yield from shortest_paths(root, level, exits, systems)
        near = (systems.get(e.node) for systems in table.systems.values() for e in exits)
        table.first_hops = exits, [each and (each.srgb, each.mpls_versions) for each in near]

    def _hops(self, offers: list[Offer], version: int) -> tuple[list[Exit], tuple[Path, ...]]:
        """All prefixes with the same next hops share one tuple of paths."""
        mask = 0
        for offer in offers:
            mask |= offer.exits
        if (mask, version) not in self._next_hops:
            exits = [
                first
                for position, first in enumerate(self._given.exits)
                if mask >> position & 1 and version in first.gateways
            ][:MAX_PATHS]
            paths = tuple(Path(first.gateways[version], first.dev) for first in exits)
            self._next_hops[mask, version] = exits, paths
        return self._next_hops[mask, version]

    def _redistribute(self, prefix: Prefix, wanted: OwnPrefix) -> Reach | None:
        """An LDP FEC, with its ELC (RFC 8662 section 6, RFC 9088 section 3)."""
        route, known = self._given.ldp(prefix), self._destinations.get(prefix)
        if route is None or prefix in self._given.own:
            return None
        nearest = known.nearest if known else []
        native = [offer for offer in nearest if not offer.reach.has(Attribute.EXTERNAL)]
        if any(offer.reach.sid for offer in native):
            return None  # its owner gives it a SID
        if native:  # at the true distance, no router is drawn off its shortest path
            return advertising.redistributed(prefix, wanted, native[0].metric, route.elc)
        if prefix in self._given.foreign:  # or two such routers would keep each other's alive
            return advertising.redistributed(prefix, wanted, wanted.metric, route.elc)
        return None

    def _cross_levels(self) -> Steps[None]:
        table, config = self._table, self._config
        for system, _, _ in table.trees[2].values():
            table.attached |= not system.pseudonode and set(system.areas).isdisjoint(config.areas)
            yield None
        table.leaked = {1: [], 2: []}
        for prefix, destination in self._destinations.items():
            yield None
            if prefix in table.redistributed or prefix not in table.ip:
                continue
            if destination.kind == LEVEL_1:
                table.leaked[2].append(advertising.leaked(destination, down=False))
            elif destination.kind == LEVEL_2 and any(prefix in each for each in config.leak):
                table.leaked[1].append(advertising.leaked(destination, down=True))

    def _label_prefixes(self, srgb: range) -> Steps[None]:
        """The FEC of each prefix SID, and the route of its label."""
        given, table = self._given, self._table
        systems = (each.system for tree in table.trees.values() for each in tree.values())
        self._mapped = yield from mapped_sids(systems, given.name, self._config)
        known = self._previous.forwarding if table.first_hops == self._previous.first_hops else {}
        route: Route | None
        for index, prefix in (yield from self._assign_sids()).items():
            if prefix in given.own:
                route = replace(POP, origin=given.name, fec=prefix)
            elif prefix in table.redistributed and (ldp := given.ldp(prefix)):
                paths, note = tuple(_swaps(ldp)), "stitched to LDP"
                route = Route(paths, origin=ldp.origin, note=note, elc=ldp.elc, fec=prefix)
            else:
                forwarding = self._forward(prefix, index, known.get(prefix))
                table.forwarding[prefix], route = forwarding, forwarding.label
                if forwarding.fec:
                    table.fecs[prefix] = forwarding.fec
            if route and index < len(srgb):
                table.labels[srgb[index]] = route
            yield None

    def _assign_sids(self) -> Steps[dict[int, Prefix]]:
        """Where prefixes claim one index, every router picks the same (RFC 8660 section 2.5.1)."""
        indices: dict[Prefix, int | None] = {}
        for prefix, destination in self._destinations.items():
            indices[prefix] = destination.sid_index
            yield None
        for prefix, reach in chain(self._table.redistributed.items(), self._given.own.items()):
            indices[prefix] = reach.sid.sid_index if reach.sid else indices.get(prefix)
            yield None

        def rank(prefix: Prefix) -> tuple[bool, int, int, Prefix]:
            return indices[prefix] is None, prefix.version, prefix.length, prefix

        winners: dict[int, Prefix] = {}
        losers = []
        for prefix, index in indices.items():
            if index is None and prefix in self._mapped:
                index = self._mapped[prefix].sid_index
            if index is not None and (rival := winners.setdefault(index, prefix)) != prefix:
                winners[index], loser = sorted((rival, prefix), key=rank)
                losers.append((loser, index))
            yield None
        for loser, index in losers:
            self._table.conflicts[loser] = winners[index]
            yield None
        return winners

    def _forward(self, prefix: Prefix, index: int, known: _Forwarding | None) -> _Forwarding:
        destination = self._destinations[prefix]
        mapped = self._mapped.get(prefix)
        if mapped and destination.sid_index is not None:
            mapped = None
        basis: tuple[Destination, int, Mapped | None] | None = destination, index, mapped
        if known and known.basis == basis:
            return known
        ends = [
            offer
            for offer in destination.nearest
            if mapped or (offer.reach.sid and offer.reach.sid.sid_index == index)
        ]
        tree, incapable = self._table.trees[destination.level], destination.incapable
        pushes, swaps, stitched = [], [], []
        for first, path in zip(*self._hops(ends, prefix.version), strict=True):
            label = _outgoing(tree[first.node].system, prefix, index, ends, mapped)
            if label is None:  # the next hop has no segment routing, but may have LDP (RFC 8661)
                basis, ldp = None, self._given.ldp(prefix) or Route()
                stitched += [each for each in _swaps(ldp) if each.dev == first.dev]
                continue
            swaps.append(Path(path.via, path.dev, mpls.outgoing(label)))
            pushes.append(Path(path.via, path.dev, mpls.outgoing(label, pair=not incapable)))
        origin = ", ".join(sorted({offer.system.name for offer in ends})[:4])
        fec = route = None
        if pushes:
            note = _why_no_pair(incapable, mapped) if incapable else ""
            fec = Route(tuple(pushes), origin=origin, note=note, elc=not incapable)
        if swaps or stitched:
            paths, note = (*swaps, *stitched)[:MAX_PATHS], "stitched to LDP" if stitched else ""
            route = Route(paths, origin=origin, note=note, elc=not incapable, fec=prefix)
        return _Forwarding(basis, fec, route)


def _swaps(ldp: Route) -> Iterator[Path]:
    """LDP's paths without their pairs: a transit router passes on the pair that came."""
    for path in ldp.paths:
        if isinstance(path, Path):
            yield replace(path, labels=mpls.without_pairs(path.labels))


def _outgoing(
    neighbor: System, prefix: Prefix, index: int, ends: list[Offer], mapped: Mapped | None
) -> int | None:
    """The label that a neighbour expects for a SID (RFC 8667 sections 2.1.1.3 and 2.4.4.2)."""
    reach = next((offer.reach for offer in ends if offer.system is neighbor), None)
    if reach and mapped:
        relayed = reach.has(Attribute.EXTERNAL) or reach.has(Attribute.READVERTISED)
        if mapped.attached if reach.attributes is None else not relayed:
            return mpls.IMPLICIT_NULL
    elif reach and reach.sid:
        if SidFlag.NO_PHP not in reach.sid.flags:
            return mpls.IMPLICIT_NULL
        if SidFlag.EXPLICIT_NULL in reach.sid.flags:
            return _EXPLICIT_NULLS[prefix.version]
    if prefix.version not in neighbor.mpls_versions:
        return None
    return label_in(neighbor.srgb, index)


def _why_no_pair(incapable: System, mapped: Mapped | None) -> str:
    why = f"no EL: {incapable.name} advertises the prefix without the E flag"
    return f"{why}, and the mapping server {mapped.server} grants no ELC" if mapped else why
