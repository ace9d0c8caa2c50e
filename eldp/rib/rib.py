"""The RIB: what every source offers, what wins, and what changed."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from eldp.model.host import Host
from eldp.model.prefix import Address, Prefix
from eldp.model.route import Action, Route, Source
from eldp.rib.pathlists import split
from eldp.rib.resolve import Resolver
from eldp.rib.table import Entry, Table
from eldp.steps import Steps, pieces

Routes = Mapping[Any, Route | None]


@dataclass(frozen=True)
class Update:
    """Routes of one source. None withdraws a key."""

    fecs: Mapping[Prefix, Route | None] = field(default_factory=dict)
    labels: Mapping[int, Route | None] = field(default_factory=dict)
    tunnels: Mapping[str, Route | None] = field(default_factory=dict)
    """LSPs that forward nothing by themselves; routes name them in an `Over`."""
    vrfs: Mapping[str, Mapping[Prefix, Route | None]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.fecs or self.labels or self.tunnels or any(self.vrfs.values()))

    def pieces(self) -> Iterator["Update"]:
        """Each small enough for one step. What others may rest on comes first."""
        yield from (Update(tunnels=dict(some)) for some in pieces(self.tunnels.items()))
        yield from (Update(labels=dict(some)) for some in pieces(self.labels.items()))
        yield from (Update(dict(some)) for some in pieces(self.fecs.items()))
        for name, routes in self.vrfs.items():
            yield from (_in_vrf(name, dict(some)) for some in pieces(routes.items()))


@dataclass(frozen=True)
class Change:
    """What the data plane has to follow."""

    fecs: Mapping[str | None, Mapping[Prefix, Entry | None]]
    """By VRF; None is the global table."""
    labels: Mapping[int, Entry | None]
    entries: Collection[Entry]
    """Each entry that came, went or has other paths. Over a changed LSP, only the pathlists."""
    rerouted: Collection[Entry] = ()
    """Those of them that have other paths."""
    as_of: int = 0
    former: Mapping[str | None, Mapping[Prefix, Entry]] = field(default_factory=dict)
    """What the keys of `fecs` had before."""

    def __bool__(self) -> bool:
        return bool(self.fecs or self.labels or self.entries)

    def pieces(self) -> Iterator["Change"]:
        """Each small enough for a listener to go through at once."""
        for vrf, fecs in self.fecs.items():
            for piece in pieces(fecs.items(), 512):
                yield Change({vrf: dict(piece)}, {}, (), former=self.former)
        yield from (Change({}, dict(some), ()) for some in pieces(self.labels.items(), 512))
        for entries in pieces(self.entries, 512):
            yield Change({}, {}, entries, [entry for entry in entries if entry in self.rerouted])


class Rib:
    def __init__(self, host: Host) -> None:
        self._touched: dict[Entry, None] = {}
        self._entries: dict[tuple[Source, Route, bool], Entry] = {}
        self._pathlists: dict[tuple[Route, bool], Entry] = {}
        self.fecs: Table[Prefix] = Table(self._touched)
        self.labels: Table[int] = Table(self._touched)
        self.tunnels: Table[str] = Table(self._touched)
        self.vrfs: dict[str, Table[Prefix]] = {}
        self.as_of = 0
        """When it last changed, in nanoseconds since the host booted."""
        self.links_changed = False
        self._resolver = Resolver(host, self.fecs, self.tunnels)
        self._msd_changed = False

    def update(self, source: Source, update: Update) -> Update:
        """Selects the best routes now, and leaves the rest to `settle`. Returns what is news."""
        unswitched = partial(self._intern, source, False)
        for name in update.vrfs.keys() - self.vrfs.keys():
            self.vrfs[name] = Table(self._touched)
        news = Update(
            self.fecs.update(source, update.fecs, unswitched),
            self.labels.update(source, update.labels, partial(self._intern, source, True)),
            self.tunnels.update(source, update.tunnels, unswitched),
            {
                name: self.vrfs[name].update(source, routes, unswitched)
                for name, routes in update.vrfs.items()
            },
        )
        if news:
            self.as_of = time.monotonic_ns()
        return news

    def replacement(self, source: Source, update: Update) -> Iterator[Update]:
        """`update` in small pieces, and then the withdrawal of all else that `source` offers."""
        parts: list[tuple[Callable[[Routes], Update], Table[Any] | None, Routes]] = [
            (lambda routes: Update(tunnels=routes), self.tunnels, update.tunnels),
            (lambda routes: Update(labels=routes), self.labels, update.labels),
            (Update, self.fecs, update.fecs),
            *(
                (partial(_in_vrf, name), self.vrfs.get(name), update.vrfs.get(name, {}))
                for name in {*self.vrfs, *update.vrfs}
            ),
        ]
        before = [list(table.offers.get(source, ())) if table else [] for _, table, _ in parts]
        yield from update.pieces()
        for (make, _, routes), keys in zip(parts[::-1], before[::-1], strict=True):
            for some in pieces(keys):
                yield make({key: None for key in some if key not in routes})

    def settle(self) -> Steps[Change]:
        """Resolves what rests on something that has changed. Returns all since the last call."""
        stale: set[Entry] = set()
        if self.links_changed:
            self.links_changed = False
            stale = yield from self._resolver.follow_links()
        if self._msd_changed:
            self._msd_changed = False
            stale.update(self._entries.values(), self._pathlists.values())
        tables, touched = self.prefix_tables(), dict(self._touched)
        fecs = {name: table.changed for name, table in tables.items() if table.changed}
        former = {name: tables[name].former for name in fecs}
        rerouted: dict[Entry, None] = {}
        change = Change(fecs, self.labels.changed, touched, rerouted, self.as_of, former)
        for keys in (self.fecs.changed, self.tunnels.changed):
            stale.update(self._resolver.resting_on(keys))
        self._touched.clear()
        emptied: list[Table[Any]] = [self.labels, self.tunnels, *tables.values()]
        for table in emptied:
            table.changed, table.former = {}, {}
        for entry in stale:
            if not entry.pathlist and self._resolver.resolve(entry):
                rerouted[entry] = None
            yield None
        for piece in pieces(list(touched)):
            for entry in piece:
                if not entry.offered:
                    self._forget(entry, touched)
            yield None
        touched |= rerouted
        return change

    def set_msd(self, msd: int) -> None:
        self._msd_changed |= msd != self._resolver.msd
        self._resolver.msd = msd

    def prefix_tables(self) -> dict[str | None, Table[Prefix]]:
        """By VRF; None is the global table."""
        return dict([(None, self.fecs), *self.vrfs.items()])

    def entries(self) -> list[Entry]:
        return list(self._entries.values())

    def is_selected(self, source: Source, route: Route) -> bool:
        """Whether this route of a source is the best for any prefix."""
        entry = self._entries.get((source, route, False))
        return bool(entry and entry.selected)

    def lookup(self, prefix: Prefix, vrf: str | None = None) -> tuple[Prefix, Entry] | None:
        """The longest match."""
        table = self.fecs if vrf is None else self.vrfs.get(vrf)
        best = table.best if table else {}
        return next(((key, best[key]) for key in prefix.supernets() if key in best), None)

    def lsp_to(self, address: Address) -> tuple[Prefix, Entry] | None:
        """The FEC that routes over `address` follow: its host route, or a configured one.

        A default route, or a learnt prefix that merely covers it, ends at some other router.
        """
        found = self._resolver.route_to(address, (), set())
        return found if found and found[1].route.action is Action.FORWARD else None

    def _intern(self, source: Source, switched: bool, route: Route) -> Entry:
        fresh = Entry(source, route, switched)  # made first, so that the route is hashed once
        if (entry := self._entries.setdefault((source, route, switched), fresh)) is not fresh:
            return entry
        if parts := split(route):
            shared, entry.inner = parts
            if (pathlist := self._pathlists.get((shared, switched))) is None:
                pathlist = self._pathlists[shared, switched] = Entry(source, shared, switched)
                self._resolver.add(pathlist)
            pathlist.selected = pathlist.offered = pathlist.offered + 1
            entry.pathlist = pathlist
        else:
            self._resolver.add(entry)
        return entry

    def _forget(self, entry: Entry, gone: dict[Entry, None]) -> None:
        """An entry that came and went again during a pause is brought here twice."""
        key = entry.source, entry.route, entry.switched
        if self._entries.get(key) is not entry:
            return
        del self._entries[key]
        if (pathlist := entry.pathlist) is None:
            self._resolver.remove(entry)
            return
        pathlist.selected = pathlist.offered = pathlist.offered - 1
        if not pathlist.offered:
            del self._pathlists[pathlist.route, pathlist.switched]
            self._resolver.remove(pathlist)
            gone[pathlist] = None


def _in_vrf(name: str, routes: Routes) -> Update:
    return Update(vrfs={name: routes})
