"""Keeps learnt routes over a restart, for the next daemon to use until its protocols converge.

The maps say what was forwarding when the daemon ended, however it ended. The files add what the
maps do not know: who advertised a route, what it rests on, and tunnels.
"""

import logging
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from eldp.datapath.learnt import Learnt, LearntRoutes
from eldp.datapath.previous import PreviousDataplane
from eldp.model.labels import without_pairs
from eldp.model.prefix import Prefix
from eldp.model.route import LEARNT, Action, Over, Path, Route
from eldp.rib.rib import Rib, Update
from eldp.rib.table import Entry, Table
from eldp.router.reconciler import Reconciler
from eldp.router.scheduler import Priority
from eldp.router.stored import decode_route, encode_route, joined
from eldp.state import State
from eldp.steps import Steps, finish, pieces

log = logging.getLogger(__name__)

K = TypeVar("K")

_SHARE = 0.05
_NOT_HELD = Action.PSEUDOWIRE, Action.PSEUDOWIRE_CW
"""A circuit may have another customer after the restart, so LDP restores its own."""


class _Saved(NamedTuple):
    serial: int | None
    route: Route


class HeldRoutes:
    def __init__(self, state: State, rib: Rib, reconciler: Reconciler) -> None:
        self._state, self._rib = state, rib
        keep, saving = reconciler.keep, Priority.SAVING
        self._routes = keep("the saved routes", saving, self._save_routes, share=_SHARE)
        self._tunnels = keep("the saved tunnels", saving, self._save_tunnels, share=0.5)

    def load(self, previous: PreviousDataplane, static: Update, learning: bool) -> Steps[Update]:
        """Whichever is newer, the maps or the file. `learning`: whether any protocol will run."""
        stored, live = self._state.load("routes", {}), LearntRoutes(previous)
        tunnels = _decode(self._state.load("tunnels", stored), tunnels=str)[0]
        fecs, labels = _decode(stored, fecs=Prefix.parse, labels=int)
        if (live.marked and stored.get("as_of", 0) <= live.as_of) or (learning and not live.marked):
            return Update(
                (yield from _merged(live, live.fecs(), fecs, static.fecs)),
                (yield from _merged(live, live.labels(), labels, static.labels)),
                _routes(tunnels),
            )
        return Update(_routes(fecs), _routes(labels), _routes(tunnels))

    def follow(self, news: Update) -> None:
        if news.fecs or news.labels:
            self._routes.wake()
        if news.tunnels:
            self._tunnels.wake()

    def save_soon(self) -> None:
        self._routes.wake()
        self._tunnels.wake()

    def close(self) -> None:
        for job, save in ((self._routes, self._save_routes), (self._tunnels, self._save_tunnels)):
            unsaved = job.busy or job.fault
            job.close()
            try:
                if unsaved:
                    finish(save())
            except OSError as error:
                log.warning("cannot write %s: %s", job.name, error.strerror)

    def _save_routes(self) -> Steps[None]:
        rib = self._rib
        return self._state.save_text("routes", self._encode(fecs=rib.fecs, labels=rib.labels))

    def _save_tunnels(self) -> Steps[None]:
        return self._state.save_text("tunnels", self._encode(tunnels=self._rib.tunnels))

    def _encode(self, **tables: Table[Any]) -> Iterator[str]:
        """JSON, in pieces."""
        numbers: dict[Entry, int] = {}

        def best(table: Table[Any]) -> Iterator[dict[str, int]]:
            seen = set()
            for source in LEARNT:
                for keys in pieces(list(table.offers.get(source, ()))):
                    found = ((key, table.best.get(key)) for key in keys if key not in seen)
                    yield {
                        str(key): numbers.setdefault(entry, len(numbers))
                        for key, entry in found
                        if entry and entry.source in LEARNT and entry.route.action not in _NOT_HELD
                    }
                    seen.update(keys)

        yield f'{{"as_of": {self._rib.as_of}'
        for name, table in tables.items():
            yield f', "{name}": {{'
            yield from joined(best(table))
            yield "}"
        yield ', "routes": ['
        yield from joined(list(map(_encode_entry, piece)) for piece in pieces(numbers, 32))
        yield "]}"


def _merged(
    live: LearntRoutes,
    found: Iterator[dict[K, Learnt]],
    saved: Mapping[K, _Saved],
    static: Container[K],
) -> Steps[dict[K, Route | None]]:
    routes: dict[K, Route | None] = {}
    for piece in found:
        for key, (serial, action) in piece.items():
            known = saved.get(key)
            if known and known.serial == serial:
                routes[key] = known.route
            elif key not in static and (route := live.route(action)):
                alike = known and not live.marked and _is_alike(known.route, route)
                routes[key] = known.route if known and alike else route
        yield None
    return routes


def _is_alike(saved: Route, live: Route) -> bool:
    """Layout 1 has no serial numbers, and only whole stacks."""

    def explains(path: Path | Over, whole: Path | Over) -> bool:
        if isinstance(path, Path):
            return isinstance(whole, Path) and (path.via, path.labels) == (whole.via, whole.labels)
        own, stack = without_pairs(path.labels), without_pairs(whole.labels)
        return stack[len(stack) - len(own) :] == own

    return (
        saved.action is live.action
        and all(any(explains(path, whole) for path in saved.paths) for whole in live.paths)
        and all(any(explains(path, whole) for whole in live.paths) for path in saved.paths)
    )


def _routes(saved: Mapping[K, _Saved]) -> dict[K, Route | None]:
    return {key: one.route for key, one in saved.items()}


def _decode(stored: Mapping[str, Any], **tables: Callable[[str], Any]) -> list[dict[Any, _Saved]]:
    wanted = {number for name in tables for number in stored.get(name, {}).values()}
    routes = {number: _decode_entry(stored["routes"][number]) for number in wanted}
    return [
        {key(text): routes[number] for text, number in stored.get(name, {}).items()}
        for name, key in tables.items()
    ]


def _encode_entry(entry: Entry) -> dict[str, Any]:
    return {"serial": entry.serial} | encode_route(entry.route)


def _decode_entry(stored: dict[str, Any]) -> _Saved:
    return _Saved(stored.get("serial"), decode_route(stored))
