"""One table of the RIB: every source's offer for each key, and the best."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from eldp.model.route import Path, Route, Source

K = TypeVar("K")
_PREFERENCE = {source: rank for rank, source in enumerate(Source)}


class Entry:
    """One source's route, shared by all the keys that it gives that same route."""

    __slots__ = ("offered", "paths", "problem", "route", "selected", "source", "switched")

    def __init__(self, source: Source, route: Route, switched: bool) -> None:
        self.source = source
        self.route = route
        self.switched = switched
        """Whether its keys are labels."""
        self.paths: tuple[Path, ...] = ()
        """The route's paths, resolved to interfaces and whole stacks."""
        self.problem = ""
        """Why some of the route's paths, or their pairs, are missing from `paths`."""
        self.offered = 0
        self.selected = 0
        """For how many keys it is the best."""


class Table(Generic[K]):
    def __init__(self, touched: dict[Entry, Entry | None]) -> None:
        self.best: dict[K, Entry] = {}
        self.offers: dict[Source, dict[K, Entry]] = {}
        """In order of preference."""
        self.changed: dict[K, Entry | None] = {}
        """The keys whose best entry has changed since the RIB last settled."""
        self._touched = touched

    def candidates(self, key: K) -> list[Entry]:
        """Every source's entry for `key`, best first."""
        return [offers[key] for offers in self.offers.values() if key in offers]

    def update(
        self, source: Source, routes: Mapping[K, Route | None], intern: Callable[[Route], Entry]
    ) -> dict[K, Route | None]:
        """Sets or withdraws offers. Returns the update that would undo this one."""
        if source not in self.offers:
            ranked = sorted({*self.offers, source}, key=_PREFERENCE.__getitem__)
            self.offers = {name: self.offers.get(name, {}) for name in ranked}
        offers, best, touched = self.offers[source], self.best, self._touched
        undo: dict[K, Route | None] = {}
        last, entry = None, None
        for key, route in routes.items():
            if route is not last:  # a run of keys usually shares one route
                last, entry = route, None if route is None else intern(route)
            old = offers.get(key)
            if old is entry:
                continue
            if old is None:
                undo[key] = None
            else:
                undo[key] = old.route
                old.offered -= 1
                touched.setdefault(old)
            if entry is None:
                del offers[key]
            else:
                offers[key] = entry
                entry.offered += 1
            before = best.get(key)
            after = entry if before is None else next(iter(self.candidates(key)), None)
            if after is before:
                continue
            self.changed[key] = after
            if before is not None:
                before.selected -= 1
                touched.setdefault(before)
            if after is None:
                del best[key]
            else:
                best[key] = after
                after.selected += 1
                if after.selected == 1:
                    touched[after] = before
        return undo
