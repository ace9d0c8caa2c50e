"""Keeps eldp from fighting another tool, by doing a thing again ever more slowly."""

import time
from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

from eldp.model.notice import Level, Notice

K = TypeVar("K", bound=Hashable)

_PROMPT_TIMES = 3
_FIRST_PAUSE, _LONGEST_PAUSE = 60.0, 3600.0
_FORGOTTEN = 600.0
"""Seconds for which a thing must have been left alone."""


class _Record(NamedTuple):
    times: int
    until: float


class Restraint(Generic[K]):
    def __init__(self) -> None:
        self._records: dict[K, _Record] = {}
        self._waiting: set[K] = set()

    def note(self, key: K, grace: float = 0.0) -> None:
        """It has to be done again. Even the first times, that waits for `grace` seconds."""
        now, last = time.monotonic(), self._records.get(key)
        times = last.times + 1 if last and now < last.until + _FORGOTTEN else 1
        beyond = min(times - _PROMPT_TIMES, 16)
        pause = min(_FIRST_PAUSE * 2 ** (beyond - 1), _LONGEST_PAUSE) if beyond > 0 else grace
        self._records[key] = _Record(times, now + pause)
        if pause:
            self._waiting.add(key)

    def holds(self, key: K) -> bool:
        return key in self._waiting

    def given_way(self) -> list[K]:
        """Those that wait for longer than a grace."""
        return [key for key in self._waiting if self._records[key].times > _PROMPT_TIMES]

    def tick(self) -> bool:
        """Whether any wait has ended."""
        now = time.monotonic()
        ended = {key for key in self._waiting if self._records[key].until <= now}
        self._waiting -= ended
        self._records = {k: one for k, one in self._records.items() if now < one.until + _FORGOTTEN}
        return bool(ended)

    def forgive(self) -> None:
        self._records.clear()
        self._waiting.clear()


def giving_way(device: str, what: str, effect: str) -> Notice:
    text = f"another tool keeps undoing {what}, so eldp has given way for a while, and {effect}"
    return Notice(Level.ERROR, device, text, "stop that tool, and run `eldp reload`")
