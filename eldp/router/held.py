"""Saves learnt routes, so that the next daemon forwards by them until its protocols converge."""

import asyncio
import logging
import time
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any

from eldp.model.prefix import Prefix
from eldp.model.route import Action, Over, Path, Route, Source
from eldp.rib.rib import Rib, Update
from eldp.rib.table import Entry, Table
from eldp.router.labels import LabelManager
from eldp.state import State

log = logging.getLogger(__name__)

LEARNT = frozenset({Source.SR, Source.RSVP, Source.LDP, Source.ISIS, Source.BGP, Source.HELD})
_DUTY = 20
"""Saving takes at most one part in this many of the daemon's time."""


class HeldRoutes:
    def __init__(self, state: State, rib: Rib, labels: LabelManager) -> None:
        self._state = state
        self._rib = rib
        self._labels = labels
        self._due: asyncio.TimerHandle | None = None
        self._not_before = 0.0

    def load(self) -> Update:
        stored = self._state.load("routes", {"routes": [], "fecs": {}, "labels": {}, "tunnels": {}})
        routes = [_decode_route(route) for route in stored["routes"]]

        def table(name: str, key: Callable[[str], Any]) -> dict[Any, Route | None]:
            return {key(text): routes[number] for text, number in stored[name].items()}

        return Update(table("fecs", Prefix.parse), table("labels", int), table("tunnels", str))

    def changed(self) -> None:
        """Saves soon: after a kill, a route that was not saved is lost until it is learnt again."""
        if self._due is None:
            delay = self._not_before - time.monotonic()
            self._due = asyncio.get_running_loop().call_later(delay, self.flush)

    def flush(self) -> None:
        if self._due is None:
            return
        self._due.cancel()
        self._due, started = None, time.monotonic()
        try:
            self._labels.save()
            self._save()
        except OSError as error:
            log.error("cannot save the learnt routes: %s", error)
        self._not_before = started + _DUTY * (time.monotonic() - started)

    def _save(self) -> None:
        numbers: dict[Entry, int] = {}

        def table(table: Table[Any]) -> dict[str, int]:
            return {
                str(key): numbers.setdefault(entry, len(numbers))
                for source in LEARNT
                for key, entry in table.offers.get(source, {}).items()
                if table.best[key] is entry
            }

        rib = self._rib
        keys = {"fecs": table(rib.fecs), "labels": table(rib.labels), "tunnels": table(rib.tunnels)}
        self._state.save("routes", keys | {"routes": [_encode_route(e.route) for e in numbers]})


def _encode_route(route: Route) -> dict[str, Any]:
    return {
        "action": route.action.value,
        "origin": route.origin,
        "note": route.note,
        "paths": [_encode_path(path) for path in route.paths],
    }


def _encode_path(path: Path | Over) -> dict[str, Any]:
    common = {"labels": path.labels, "weight": path.weight}
    if isinstance(path, Path):
        via = path.via and str(path.via)
        return common | {"via": via, "dev": path.dev, "pop_pair": path.pop_pair}
    kind = "tunnel" if isinstance(path.lsp, str) else "over"
    return common | {kind: str(path.lsp), "entropy": path.entropy}


def _decode_route(stored: dict[str, Any]) -> Route:
    paths = tuple(map(_decode_path, stored["paths"]))
    return Route(paths, Action(stored["action"]), stored["origin"], stored["note"])


def _decode_path(stored: dict[str, Any]) -> Path | Over:
    labels, weight = tuple(stored["labels"]), stored["weight"]
    if "via" in stored:
        via = stored["via"] and ip_address(stored["via"])
        return Path(via, stored["dev"], labels, weight, stored["pop_pair"])
    lsp = stored["tunnel"] if "tunnel" in stored else ip_address(stored["over"])
    return Over(lsp, labels, weight, stored["entropy"])
