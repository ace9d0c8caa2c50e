"""Works out beforehand whether a configuration's routes fit, and what has to grow for them."""

from collections.abc import Iterable, Mapping
from typing import Any

from eldp.datapath.actions import MAX_ACTIONS
from eldp.datapath.adjacencies import MAX_NEXT_HOPS
from eldp.datapath.dataplane import Dataplane
from eldp.datapath.groups import MAX_BUCKET_TABLES
from eldp.datapath.paths import MAX_PATH_SLOTS
from eldp.datapath.store import check_limit
from eldp.datapath.trie import MAX_NODES, count_nodes
from eldp.model.prefix import Prefix
from eldp.model.route import Over, Path, Route, Source
from eldp.rib.rib import Rib, Routes, Update
from eldp.rib.table import Entry
from eldp.steps import Steps, pieces


class _Demand:
    """What these routes take. An LSP counts as one path."""

    def __init__(self) -> None:
        self.routes: set[Route] = set()
        self.paths = self.over = self.nodes = 0
        self.hops: set[object] = set()
        self.sets: set[object] = set()

    def add(self, routes: Iterable[Route | None]) -> Steps[None]:
        last = None
        for piece in pieces(routes):
            for route in piece:
                if route is not last and (last := route) and route not in self.routes:
                    self.routes.add(route)
                    hops = [p.next_hop if isinstance(p, Path) else p.lsp for p in route.paths]
                    spares = (path.backup for path in route.paths if isinstance(path, Path))
                    hops += [spare.next_hop for spare in spares if spare]
                    self.paths += len(hops)
                    self.over += sum(isinstance(path, Over) for path in route.paths)
                    self.hops.update(hops)
                    if len(hops) > 1:
                        self.sets.add((*hops, *(path.weight for path in route.paths)))
            yield None


def check_limits(routes: Update, *, prefixes: bool) -> Steps[None]:
    """Raises a CapacityError if even empty maps cannot hold them. Counting prefixes is slow."""
    demand, tables = _Demand(), [routes.fecs, *routes.vrfs.values()]
    yield from demand.add(routes.labels.values())
    for table in tables:
        yield from demand.add(table.values())
    for table in tables if prefixes and 3 * sum(map(len, tables)) > MAX_NODES else ():
        demand.nodes += yield from count_nodes(table)
    check_limit(len(demand.routes), MAX_ACTIONS, "distinct prefix routes")
    check_limit(demand.paths, MAX_PATH_SLOTS, "paths")
    check_limit(len(demand.hops), MAX_NEXT_HOPS, "next hops")
    check_limit(len(demand.sets), MAX_BUCKET_TABLES, "next-hop sets")
    check_limit(demand.nodes, MAX_NODES, "trie nodes")


def needs_for(
    dataplane: Dataplane, rib: Rib, routes: Update, source: Source = Source.STATIC
) -> Steps[dict[str, int]]:
    """The sizes that the maps need, to take these routes beside those that they have."""
    demand, tables = _Demand(), rib.prefix_tables()
    labels = yield from _news(routes.labels, rib.labels.offers.get(source, {}))
    yield from demand.add(labels.values())
    for name, wanted in ((None, routes.fecs), *routes.vrfs.items()):
        offers = tables[name].offers.get(source, {}) if name in tables else {}
        news: Mapping[Prefix, Route | None] = yield from _news(wanted, offers)
        yield from demand.add(news.values())
        demand.nodes += (yield from count_nodes(p for p in news if p not in offers)) - 2
    return (
        dataplane.store.lacking(max(labels, default=0) + 1, "labels", "learnt_labels")
        | dataplane.fib.actions.slots.needs(len(demand.routes) + demand.over)
        | dataplane.fib.nodes.slots.needs(demand.nodes)
        | dataplane.paths.slots.needs(demand.paths)
        | dataplane.groups.slots.needs(len(demand.sets))
        | dataplane.adjacencies.slots.needs(len(demand.hops - {*dataplane.adjacencies.rewrites}))
        | dataplane.pathlists.slots.needs(demand.over)
    )


def _news(wanted: Routes, offers: Mapping[Any, Entry]) -> Steps[Routes]:
    news, last, same = {}, None, False
    for piece in pieces(wanted.items()):
        for key, route in piece:
            if (pair := (id(route), entry := offers.get(key))) != last:
                last, same = pair, entry is not None and entry.route == route
            if not same:
                news[key] = route
        yield None
    return news
