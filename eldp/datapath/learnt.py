"""Reads back, from an earlier daemon's maps, the routes that its protocols had learnt."""

from collections.abc import Iterator
from typing import NamedTuple

from eldp.datapath.previous import PreviousDataplane, Row
from eldp.datapath.trie import read_leaves
from eldp.model.labels import FIRST_UNRESERVED
from eldp.model.prefix import Prefix
from eldp.model.route import POP, Action, Route
from eldp.steps import pieces

_UNKNOWN = -1
_GLOBAL_ROLES = ("ROLE_EDGE", "ROLE_CORE", "ROLE_HOST")


class Learnt(NamedTuple):
    serial: int
    """Of its entry in that daemon's RIB."""
    action: int


class LearntRoutes:
    """Layout 1 does not say whose a route is, so there this finds the configured ones too."""

    def __init__(self, previous: PreviousDataplane) -> None:
        self._previous, self._tables = previous, previous.tables
        self.marked = "as_of" in self._tables
        self.as_of: int = self._tables["as_of"].words[0] if self.marked else 0
        self._routes: dict[int, Route | None] = {}

    def labels(self) -> Iterator[dict[int, Learnt]]:
        words = self._tables["labels"].words
        for piece in pieces(range(FIRST_UNRESERVED, len(words)), 4096):
            found = ((n, self._serial("learnt_labels", n)) for n in piece if words[n])
            yield {label: Learnt(serial, words[label]) for label, serial in found if serial}

    def fecs(self) -> Iterator[dict[Prefix, Learnt]]:
        words, root = self._tables["actions"].words, self._global_root()
        if root is None or (self.marked and not any(self._tables["learnt_actions"].words)):
            return
        for leaves in read_leaves(self._tables["nodes"], self._tables["heads"], root):
            found = ((p, slot, self._serial("learnt_actions", slot)) for p, slot in leaves.items())
            yield {prefix: Learnt(serial, words[slot]) for prefix, slot, serial in found if serial}

    def route(self, action: int) -> Route | None:
        """With whole stacks. None for a kind that no protocol makes."""
        if action not in self._routes:
            row: Row = self._tables["actions"].layout.unpack(action.to_bytes(8, "little"))
            kind, route = self._previous.kinds[row["kind"]], None
            if kind in ("FORWARD", "STEERED", "OVER"):
                route = Route(self._previous.paths_of(row, over=kind == "OVER"))
            elif kind == "POP_TO_IP":
                route = Route(action=Action.POP_TO_IP)
            elif kind == "DROP" and self.marked:
                route = Route()
            self._routes[action] = POP if kind == "POP" else route
        return self._routes[action]

    def _serial(self, table: str, index: int) -> int:
        return int(self._tables[table].words[index]) if self.marked else _UNKNOWN

    def _global_root(self) -> int | None:
        ports, vlans = self._tables["ports"], self._tables["vlans"]
        rows = [*map(ports.read, ports.used()), *(vlans.layout.unpack(v) for _, v in vlans.items())]
        roles = {self._previous.manifest.enums["role"][name] for name in _GLOBAL_ROLES}
        return next((row["root"] for row in rows if row["role"] in roles), None)
