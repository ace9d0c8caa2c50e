"""Keeps the routes in the state folder: a file for each change, and now and then one for all."""

import json
from collections.abc import Iterator
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

from eldp.model.prefix import Prefix
from eldp.rib.rib import Routes, Update
from eldp.router.stored import decode_route, encode_route, joined
from eldp.state import State
from eldp.steps import Steps, pieces

_NAME = "api-routes-"
_MOST_FILES = 256
_LABELS, _GLOBAL = 0, ""
"""Beside the names of VRFs, for the table that a run of keys is in."""


class Journal:
    def __init__(self, state: State) -> None:
        self._state = state
        self._numbers: list[int] = []

    @property
    def is_long(self) -> bool:
        return len(self._numbers) >= _MOST_FILES

    def replay(self) -> Iterator[Update]:
        """In small pieces, the oldest first."""
        self._numbers = sorted(int(name[len(_NAME) :]) for name in self._state.names(_NAME))
        files = [self._state.load(f"{_NAME}{n}", {"runs": []}) for n in self._numbers]
        start = max((place for place, file in enumerate(files) if file.get("whole")), default=0)
        for table, stored, keys in chain.from_iterable(file["runs"] for file in files[start:]):
            route = stored and decode_route(stored)
            if table == _LABELS:
                yield Update(labels=dict.fromkeys(map(int, keys), route))
            else:
                fecs = dict.fromkeys(map(Prefix.parse, keys), route)
                yield Update(vrfs={table: fecs}) if table else Update(fecs)

    def append(self, update: Update, *, whole: bool = False) -> Steps[None]:
        """With `whole`, it takes the place of all that came before."""
        number = max(self._numbers, default=0) + 1
        start = f'{{"whole": {json.dumps(whole)}, "runs": ['
        text = chain([start], joined(_runs(update)), ["]}"])
        yield from self._state.save_text(f"{_NAME}{number}", text)
        while whole and self._numbers:
            self._state.remove(f"{_NAME}{self._numbers.pop()}")
            yield None
        self._numbers.append(number)


def _runs(update: Update) -> Iterator[list[Any]]:
    """A few at a time: a table, a route or None, and keys that have it."""
    tables: dict[str | int, Routes] = {_LABELS: update.labels, _GLOBAL: update.fecs}
    for table, routes in (*tables.items(), *update.vrfs.items()):
        for piece in pieces(routes.items()):
            yield [
                [table, route and encode_route(route), [str(key) for key, _ in run]]
                for route, run in groupby(piece, itemgetter(1))
            ]
