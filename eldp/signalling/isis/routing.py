"""From the databases to routes: the trees, the IP next hops, and what is passed on. Pure."""

from eldp.config.isis_prefixes import OwnPrefix
from eldp.model.prefix import Prefix
from eldp.model.route import Path, Route
from eldp.signalling.isis import advertising
from eldp.signalling.isis.destinations import LEVEL_1, LEVEL_2, NextHops, choose
from eldp.signalling.isis.labelling import Labelling
from eldp.signalling.isis.reachability import Attribute, Reach
from eldp.signalling.isis.relaying import relayed
from eldp.signalling.isis.spf import is_congruent, shortest_paths
from eldp.signalling.isis.system import systems_of
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.steps import Steps


def compute(snapshot: Snapshot, previous: RoutingTable) -> Steps[RoutingTable]:
    return _Computation(snapshot, previous).run()


class _Computation:
    def __init__(self, snapshot: Snapshot, previous: RoutingTable) -> None:
        self._given, self._config, self._previous = snapshot, snapshot.config, previous
        self._table = RoutingTable()

    def run(self) -> Steps[RoutingTable]:
        given, table, config = self._given, self._table, self._config
        yield from self._grow_trees()
        if config.levels == {1, 2}:
            yield from self._find_other_areas()
        table.destinations, table.refused = yield from choose(table.trees, table.attached, config)
        for prefix in given.own:
            table.destinations.pop(prefix, None)
        next_hops = NextHops(given.exits)
        for prefix, destination in table.destinations.items():
            _, table.ip[prefix] = next_hops.towards(destination.nearest)
            yield None
        for prefix, wanted in config.redistribute.items():
            if reach := self._redistribute(prefix, wanted):
                table.redistributed[prefix] = reach
            yield None
        if config.levels == {1, 2}:
            yield from self._leak()
            table.relayed = yield from relayed(table.trees)
        if config.srgb:
            yield from Labelling(given, table, next_hops).run(config.srgb, self._previous)
        for first in given.exits:
            for version, label in first.sids.items():
                path = Path(first.gateways[version], first.dev)
                table.labels[label] = Route((path,), origin=given.name, note="adjacency SID")
        return table

    def _grow_trees(self) -> Steps[None]:
        table, exits, config = self._table, self._given.exits, self._config
        root = config.system_id + b"\0"
        for level, records in self._given.records.items():
            known = self._previous.systems.get(level, {})
            systems = table.systems[level] = yield from systems_of(records, known, config)
            tree, congruent = None, (yield from is_congruent(exits, systems.values()))
            for version in sorted(config.versions):
                if tree is None or not congruent:
                    tree = yield from shortest_paths(root, level, version, exits, systems)
                table.trees[level, version] = tree

    def _redistribute(self, prefix: Prefix, wanted: OwnPrefix) -> Reach | None:
        """An LDP FEC, with its ELC (RFC 8662 section 6, RFC 9088 section 3)."""
        route, known = self._given.ldp(prefix), self._table.destinations.get(prefix)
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

    def _find_other_areas(self) -> Steps[None]:
        """An area has the addresses of all its routers (ISO 10589 section 7.2.11)."""
        table, ours = self._table, set(self._config.areas)
        for (level, version), tree in sorted(table.trees.items()):
            for system, _, _ in tree.values():
                if level == 1:
                    ours.update(system.areas)
                elif system.areas and ours.isdisjoint(system.areas):
                    table.attached.add(version)
                    break
                yield None

    def _leak(self) -> Steps[None]:
        table, config = self._table, self._config
        table.leaked = {1: [], 2: []}
        for prefix, destination in table.destinations.items():
            yield None
            if prefix in table.redistributed:
                continue
            if destination.kind == LEVEL_1:
                table.leaked[2].append(advertising.leaked(destination, down=False))
            elif destination.kind == LEVEL_2 and any(prefix in each for each in config.leak):
                table.leaked[1].append(advertising.leaked(destination, down=True))
