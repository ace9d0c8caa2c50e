"""Keys that wait for a job, and other ways to go through a large table a little at a time."""

from collections.abc import Collection, Generator, Iterable, Iterator
from itertools import chain, groupby
from typing import Any, Generic, TypeVar, cast

from eldp.steps import Steps, in_order

K = TypeVar("K")

_PIECE = 2048
"""Keys that are marked or freed in a step."""


class Backlog(Generic[K]):
    """A set to which a whole table can be added at no cost: `take` goes through it later."""

    def __init__(self, keys: Iterable[K] = ()) -> None:
        self.marked = set(keys)
        self._tables: dict[int, Collection[K]] = {}
        self._copy: list[K] = []
        """What is left of the table whose turn it is."""
        self._dropped: list[dict[K, Any]] = []

    def __bool__(self) -> bool:
        return bool(self.marked or self._copy or self._tables or self._dropped)

    def __len__(self) -> int:
        """A key may count twice."""
        return sum(map(len, (self.marked, self._copy, *self._tables.values(), *self._dropped)))

    def add(self, key: K) -> None:
        self.marked.add(key)

    def add_all(self, table: Collection[K]) -> None:
        """Whoever takes a key out of `table` from now on must add that key itself."""
        if len(table) <= 64:
            self.marked.update(table)
        else:
            self._tables[id(table)] = table

    def consume(self, table: dict[K, Any]) -> None:
        """Takes over a table that is no longer used, since freeing it at once would take long."""
        if table:
            self._dropped.append(table)

    def take(self, count: int) -> list[K]:
        """Tables are marked faster than keys are taken, so a key in several is seldom repeated."""
        marked = self.marked
        if self._dropped:
            table = self._dropped[-1]
            marked.update([table.popitem()[0] for _ in range(min(_PIECE, len(table)))])
            if not table:
                self._dropped.pop()
        elif self._copy or self._tables:
            self._copy = self._copy or list(self._tables.pop(next(iter(self._tables))))
            marked.update(self._copy[-_PIECE:])
            del self._copy[-_PIECE:]
        keys = [marked.pop() for _ in range(min(count, len(marked)))]
        if not marked:
            marked.clear()  # or each `pop` would search the room that it once needed
        return keys


def free(*tables: dict[Any, Any]) -> Steps[None]:
    for table in tables:
        while table:
            for _ in range(min(_PIECE, len(table))):
                table.popitem()
            yield None


def sort(keys: Iterable[K]) -> Generator[None, None, Iterator[K]]:
    """`in_order`, for any keys that compare, and for a view's rows as well as for steps."""
    return cast(Any, in_order)(keys)  # type: ignore[no-any-return]


def keys_in_order(tables: Iterable[Collection[K]]) -> Generator[None, None, Iterator[K]]:
    """Each key of these tables once. They may change meanwhile."""
    ordered = yield from sort(chain.from_iterable(map(list, tables)))
    return (key for key, _ in groupby(ordered))
