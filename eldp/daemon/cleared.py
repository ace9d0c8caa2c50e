"""`eldp clear counters`: what `show` subtracts. The counters, and so the metrics, go on rising."""

from collections.abc import Iterable, Iterator

from eldp.router.service import Row
from eldp.state import State
from eldp.steps import Steps

_PATH = "via", "dev", "labels"
_KEYS = {
    "paths": _PATH,
    "egress": _PATH,
    "bonds": ("bond", "member"),
    "slices": ("slice", "dev"),
    "drops": ("reason",),
}
"""For each table that counts, what tells its rows apart."""
_COUNTS = ("packets", "bytes", "by_el", "without_el", "drops")
TABLES = tuple(_KEYS)


class Cleared:
    """It outlives a restart, as the counters do."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._bases: dict[str, dict[str, Row]] = state.load("cleared", {})

    def clear(self, table: str, rows: Iterable[Row | None]) -> Steps[None]:
        bases = {}
        for row in rows:
            if row and (counts := {name: row[name] for name in _COUNTS if row.get(name)}):
                bases[_key(table, row)] = counts
            yield None
        self._bases[table] = bases

    def save(self) -> None:
        self._state.keep("cleared", self._bases)

    def since(self, table: str, rows: Iterable[Row | None]) -> Iterator[Row | None]:
        """A count below its base has begun again, as for a path that has been away."""
        bases = self._bases.get(table, {})
        for row in rows:
            base = bases.get(_key(table, row)) if row and bases else None
            if not (row and base):
                yield row
            elif all(row[name] >= count for name, count in base.items()):
                yield row | {name: row[name] - count for name, count in base.items()}
            else:
                del bases[_key(table, row)]
                yield row


def _key(table: str, row: Row) -> str:
    return repr([row[name] for name in _KEYS[table]])
