"""One table of the RIB: every source's offer for each key, and the best."""

import itertools
import time
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Generic, TypeVar

from eldp.model.route import Path, Route, Source

K = TypeVar("K")
_PREFERENCE = {source: rank for rank, source in enumerate(Source)}
_BY_RANK = attrgetter("rank")
_serials = itertools.count(time.time_ns())


class Entry:
    """One source's route, shared by all the keys that it gives that same route."""

    __slots__ = (
        *("inner", "offered", "pathlist", "rank", "resolved", "route"),
        *("selected", "serial", "source", "switched", "unresolved"),
    )

    def __init__(self, source: Source, route: Route, switched: bool) -> None:
        self.source = source
        self.route = route
        self.rank = _PREFERENCE[route.outranks] - 0.5 if route.outranks else _PREFERENCE[source]
        """The lowest wins."""
        self.switched = switched
        """Whether its keys are labels."""
        self.serial = next(_serials)
        """Tells it from every other entry, an earlier daemon's too."""
        self.pathlist: Entry | None = None
        """Shared by the routes over the same LSPs. It is resolved in their stead."""
        self.inner: tuple[int, ...] = ()
        """What this route puts into the holes of its pathlist's stacks."""
        self.resolved: tuple[Path, ...] = ()
        self.unresolved = ""
        self.offered = 0
        self.selected = 0
        """For how many keys it is the best. Of a pathlist, both count the entries on it."""

    @property
    def paths(self) -> tuple[Path, ...]:
        """The route's paths, resolved to interfaces and whole stacks."""
        if self.pathlist is None:
            return self.resolved
        return tuple(path.filled(self.inner) for path in self.pathlist.resolved)

    @property
    def problem(self) -> str:
        """Why some of the route's paths, or their pairs, are missing from `paths`."""
        return (self.pathlist or self).unresolved


class Table(Generic[K]):
    def __init__(self, touched: dict[Entry, None]) -> None:
        self.best: dict[K, Entry] = {}
        self.offers: dict[Source, dict[K, Entry]] = {}
        """In the usual order of preference."""
        self.changed: dict[K, Entry | None] = {}
        """The keys whose best entry has changed since the RIB last settled."""
        self.former: dict[K, Entry] = {}
        """What those keys had then."""
        self.dormant: dict[K, Entry] = {}
        """The offers that give way for now, as their links are down."""
        self._touched = touched

    def candidates(self, key: K) -> list[Entry]:
        """Every source's entry for `key` that is not dormant, best first."""
        found = [offers[key] for offers in self.offers.values() if key in offers]
        if key in self.dormant:
            found.remove(self.dormant[key])
        found.sort(key=_BY_RANK)
        return found

    def set_dormant(self, key: K, entry: Entry | None) -> None:
        """Passes over this offer for `key`, and over no other, until it is replaced."""
        self.dormant.pop(key, None)
        if entry:
            self.dormant[key] = entry
        self._select(key, next(iter(self.candidates(key)), None))

    def update(
        self, source: Source, routes: Mapping[K, Route | None], intern: Callable[[Route], Entry]
    ) -> dict[K, Route | None]:
        """Sets or withdraws offers. Returns those that are news."""
        if source not in self.offers:
            ranked = sorted({*self.offers, source}, key=_PREFERENCE.__getitem__)
            self.offers = {name: self.offers.get(name, {}) for name in ranked}
        offers, best, dormant = self.offers[source], self.best, self.dormant
        news: dict[K, Route | None] = {}
        last, entry = None, None
        for key, route in routes.items():
            if route is not last:  # a run of keys usually shares one route
                last, entry = route, None if route is None else intern(route)
            old = offers.get(key)
            if old is entry:
                continue
            news[key] = route
            if old is not None:
                old.offered -= 1
                self._touched[old] = None
                if dormant.get(key) is old:
                    del dormant[key]
            if entry is None:
                del offers[key]
            else:
                offers[key] = entry
                entry.offered += 1
            self._select(key, next(iter(self.candidates(key)), None) if key in best else entry)
        return news

    def _select(self, key: K, after: Entry | None) -> None:
        if after is (before := self.best.get(key)):
            return
        if before is not None and key not in self.changed:
            self.former[key] = before
        self.changed[key] = after
        if before is not None:
            before.selected -= 1
            self._touched[before] = None
        if after is None:
            del self.best[key]
        else:
            self.best[key] = after
            after.selected += 1
            if after.selected == 1:
                self._touched[after] = None
