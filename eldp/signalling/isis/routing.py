"""From the databases to routes: IP next hops, SR-MPLS labels, and stitching to LDP. Pure."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from eldp.config.isis import IsisConfig
from eldp.model import labels as mpls
from eldp.model.prefix import Prefix
from eldp.model.route import MAX_PATHS, POP, Path, Route
from eldp.model.topology import Router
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

_EXPLICIT_NULLS = {4: mpls.IPV4_EXPLICIT_NULL, 6: mpls.IPV6_EXPLICIT_NULL}


@dataclass(frozen=True)
class Snapshot:
    """All that a computation reads. Nothing changes it meanwhile."""

    config: IsisConfig
    name: str
    records: Mapping[int, list[Record]]
    exits: list[Exit]
    own: Mapping[Prefix, Reach]
    ldp: Mapping[Prefix, Route] = field(default_factory=dict)
    """LDP's routes."""
    foreign: frozenset[Prefix] = frozenset()
    """The prefixes to redistribute that the kernel routes by something other than IS-IS."""


@dataclass
class Outcome:
    trees: dict[int, Tree] = field(default_factory=dict)
    ip: dict[Prefix, tuple[Path, ...]] = field(default_factory=dict)
    fecs: dict[Prefix, Route] = field(default_factory=dict)
    labels: dict[int, Route] = field(default_factory=dict)
    redistributed: dict[Prefix, Reach] = field(default_factory=dict)
    leaked: dict[int, list[Reach]] = field(default_factory=dict)
    """By the level that they go into."""
    attached: bool = False
    """Whether level 2 reaches another area."""
    wants_ldp: set[Prefix] = field(default_factory=set)
    """The prefixes with a SID and a next hop that has no segment routing."""
    conflicts: dict[Prefix, Prefix] = field(default_factory=dict)
    """Each prefix that lost its SID, with the one that won it."""
    refused: int = 0


def compute(snapshot: Snapshot) -> Outcome:
    return _Computation(snapshot).run()


class _Computation:
    def __init__(self, snapshot: Snapshot) -> None:
        self._given, self._config = snapshot, snapshot.config
        root = snapshot.config.system_id + b"\0"
        trees = {
            level: shortest_paths(root, level, snapshot.exits, systems_of(records))
            for level, records in snapshot.records.items()
        }
        destinations, refused = choose(trees, snapshot.config)
        self._destinations = {p: d for p, d in destinations.items() if p not in snapshot.own}
        systems = (each.system for tree in trees.values() for each in tree.values())
        self._mapped = mapped_sids(systems, snapshot.name, snapshot.config)
        self._outcome = Outcome(trees, refused=refused)
        self._next_hops: dict[tuple[int, int], list[tuple[Exit, Path]]] = {}

    def run(self) -> Outcome:
        outcome, config = self._outcome, self._config
        for prefix, destination in self._destinations.items():
            if hops := self._hops(destination.nearest, prefix.version):
                outcome.ip[prefix] = tuple(path for _, path in hops)
        outcome.redistributed = {reach.prefix: reach for reach in self._redistribute()}
        if config.levels == {1, 2}:
            self._cross_levels()
        if config.srgb:
            for index, prefix in self._assign_sids().items():
                self._label(prefix, index, config.srgb[index] if index < len(config.srgb) else None)
        for first in self._given.exits:
            for version, label in first.sids.items():
                path = Path(first.gateways[version], first.dev)
                outcome.labels[label] = Route(
                    (path,), origin=self._given.name, note="adjacency SID"
                )
        return outcome

    def _hops(self, offers: list[Offer], version: int) -> list[tuple[Exit, Path]]:
        mask = 0
        for offer in offers:
            mask |= offer.exits
        if (mask, version) not in self._next_hops:
            self._next_hops[mask, version] = [
                (first, Path(first.gateways[version], first.dev))
                for position, first in enumerate(self._given.exits)
                if mask >> position & 1 and version in first.gateways
            ][:MAX_PATHS]
        return self._next_hops[mask, version]

    def _redistribute(self) -> Iterator[Reach]:
        """LDP's FECs, with their ELC (RFC 8662 section 6, RFC 9088 section 3)."""
        for prefix, wanted in self._config.redistribute.items():
            route, known = self._given.ldp.get(prefix), self._destinations.get(prefix)
            if route is None or prefix in self._given.own:
                continue
            nearest = known.nearest if known else []
            native = [offer for offer in nearest if not offer.reach.has(Attribute.EXTERNAL)]
            if any(offer.reach.sid for offer in native):
                continue  # its owner gives it a SID
            if native:  # at the true distance, no router is drawn off its shortest path
                yield advertising.redistributed(prefix, wanted, native[0].metric, route.elc)
            elif prefix in self._given.foreign:  # or two such routers would keep each other's alive
                yield advertising.redistributed(prefix, wanted, wanted.metric, route.elc)

    def _cross_levels(self) -> None:
        outcome, config = self._outcome, self._config
        outcome.attached = any(
            not each.system.pseudonode and not set(each.system.areas) & set(config.areas)
            for each in outcome.trees[2].values()
        )
        outcome.leaked = {1: [], 2: []}
        for prefix, destination in self._destinations.items():
            if prefix in outcome.redistributed or prefix not in outcome.ip:
                continue
            if destination.kind == LEVEL_1:
                outcome.leaked[2].append(advertising.leaked(destination, down=False))
            elif destination.kind == LEVEL_2 and any(prefix in each for each in config.leak):
                outcome.leaked[1].append(advertising.leaked(destination, down=True))

    def _assign_sids(self) -> dict[int, Prefix]:
        """Where prefixes claim one index, every router picks the same (RFC 8660 section 2.5.1)."""
        indices = {prefix: each.sid_index for prefix, each in self._destinations.items()}
        for prefix, reach in {**self._outcome.redistributed, **self._given.own}.items():
            indices[prefix] = reach.sid.sid_index if reach.sid else indices.get(prefix)
        claims = [
            (index is None, prefix.version, prefix.length, prefix, index)
            for prefix, index in indices.items()
            if index is not None or prefix in self._mapped
        ]
        winners: dict[int, Prefix] = {}
        for *_, prefix, index in sorted(claims):
            index = self._mapped[prefix].sid_index if index is None else index
            if (winner := winners.setdefault(index, prefix)) != prefix:
                self._outcome.conflicts[prefix] = winner
        return winners

    def _label(self, prefix: Prefix, index: int, incoming: int | None) -> None:
        """The FEC of one prefix SID, and the route of its label."""
        route: Route | None
        if prefix in self._given.own:
            route = replace(POP, origin=self._given.name, fec=prefix)
        elif prefix in self._outcome.redistributed:
            ldp = self._given.ldp[prefix]
            paths = tuple(_swaps(ldp))
            route = Route(paths, origin=ldp.origin, note="stitched to LDP", elc=ldp.elc, fec=prefix)
        else:
            route = self._forward(prefix, index, self._destinations[prefix])
        if route and incoming is not None:
            self._outcome.labels[incoming] = route

    def _forward(self, prefix: Prefix, index: int, destination: Destination) -> Route | None:
        mapped = None if destination.sid_index is not None else self._mapped.get(prefix)
        ends = [
            offer
            for offer in destination.nearest
            if mapped or (offer.reach.sid and offer.reach.sid.sid_index == index)
        ]
        tree, incapable = self._outcome.trees[destination.level], destination.incapable
        pushes, swaps, stitched = [], [], []
        for first, path in self._hops(ends, prefix.version):
            label = _outgoing(tree[first.node].system, prefix, index, ends, mapped)
            if label is None:  # the next hop has no segment routing, but may have LDP (RFC 8661)
                self._outcome.wants_ldp.add(prefix)
                ldp = self._given.ldp.get(prefix, Route())
                stitched += [each for each in _swaps(ldp) if each.dev == first.dev]
                continue
            swaps.append(Path(path.via, path.dev, mpls.outgoing(label)))
            pushes.append(Path(path.via, path.dev, mpls.outgoing(label, pair=not incapable)))
        origin = ", ".join(sorted({offer.system.name for offer in ends})[:4])
        if pushes:
            note = _why_no_pair(incapable, mapped) if incapable else ""
            fec = Route(tuple(pushes), origin=origin, note=note, elc=not incapable)
            self._outcome.fecs[prefix] = fec
        if not swaps + stitched:
            return None
        paths, note = (*swaps, *stitched)[:MAX_PATHS], "stitched to LDP" if stitched else ""
        return Route(paths, origin=origin, note=note, elc=not incapable, fec=prefix)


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
    return Router("", srgb=neighbor.srgb).label(index)


def _why_no_pair(incapable: System, mapped: Mapped | None) -> str:
    why = f"no EL: {incapable.name} advertises the prefix without the E flag"
    return f"{why}, and the mapping server {mapped.server} grants no ELC" if mapped else why
