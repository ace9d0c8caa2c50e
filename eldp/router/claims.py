"""What eldp has changed on the host, noted for the next daemon and for `eldp detach`."""

import contextlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, Generic, TypeVar

from eldp.state import State
from eldp.steps import Steps

K = TypeVar("K")


class Claims(Generic[K]):
    """A job claims, calls `try_to_save`, changes the host, and ends with `save`.

    So a kill loses no claim, and a full state folder holds up no change and is tried again.
    """

    def __init__(self, state: State, name: str, key: Callable[[Any], K], files: int = 1) -> None:
        """Numbers can be spread over several `files`, so that one more does not cost them all."""
        self._state, self._key = state, key
        self._names = [f"{name}-{n}" if n else name for n in range(files)]
        self._parts: list[set[K]] = [set() for _ in self._names]
        self._count = 0
        self._unread = list(range(files))
        self._unsaved: set[int] = set()

    def __contains__(self, key: K) -> bool:
        return key in self._parts[self._file_of(key)]

    def __iter__(self) -> Iterator[K]:
        """Survives changes."""
        return chain.from_iterable(map(list, self._parts))

    def __len__(self) -> int:
        return self._count

    def load(self) -> Steps[None]:
        """Does nothing after the first time."""
        while self._unread:
            file = self._unread[-1]
            for key in map(self._key, self._state.load(self._names[file], ())):
                self._parts[home := self._file_of(key)].add(key)
                if home != file:
                    self._unsaved |= {home, file}
            self._unread.pop()
            self._count = sum(map(len, self._parts))
            yield None

    def add(self, key: K) -> None:
        if key not in self:
            self._parts[file := self._file_of(key)].add(key)
            self._unsaved.add(file)
            self._count += 1

    def discard(self, key: K) -> None:
        if key in self:
            self._parts[file := self._file_of(key)].remove(key)
            self._unsaved.add(file)
            self._count -= 1

    def save(self) -> Steps[None]:
        for file in sorted(self._unsaved, reverse=True):  # the first may hold those of the others
            self._state.save(self._names[file], list(self._parts[file]))
            self._unsaved.discard(file)
            yield None

    def try_to_save(self) -> Steps[None]:
        with contextlib.suppress(OSError):
            yield from self.save()

    def _file_of(self, key: K) -> int:
        return (key >> 12) % len(self._parts) if isinstance(key, int) else 0
