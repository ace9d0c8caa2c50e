"""Turns the whole tables that a source works out into announcements of what differs."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

from eldp.model.route import Route, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.steps import Steps, pieces

_ROUTES_A_STEP = 16
"""Each has a label of its own, so it shares nothing in the maps."""


class Announcer:
    def __init__(self, node: Node, source: Source) -> None:
        self._node, self._source = node, source
        self._announced: dict[str, dict[Any, Route]] = {}

    def announced(self, table: str) -> Mapping[Any, Route]:
        return self._announced.get(table, {})

    def state(self, **tables: Mapping[Any, Route]) -> Steps[None]:
        """Takes the tables of an `Update`. Routes that are the same object cost next to nothing."""
        for table, wanted in tables.items():
            announced = self._announced.setdefault(table, {})
            gone: list[Any] = []
            changed, new = [], []
            for piece in pieces(announced):
                gone += [key for key in piece if key not in wanted]
                yield None
            for key, route in wanted.items():
                if (old := announced.get(key)) is None:
                    new.append(key)
                elif old is route or old == route:
                    announced[key] = route
                else:
                    changed.append(key)
                yield None
            # In this order, so that new routes never crowd out those in use.
            for piece in pieces(chain(gone, changed, new), _ROUTES_A_STEP):
                routes: Any = {key: wanted.get(key) for key in piece}
                self._node.announce(self._source, Update(**{table: routes}))
                for key in piece:
                    if key in wanted:
                        announced[key] = wanted[key]
                    else:
                        del announced[key]
                yield None
