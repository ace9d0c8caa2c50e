"""Keeps work whose cost grows with a table from being repeated for each change to that table."""

import time
from collections.abc import Callable

_DUTY = 10


class Chore:
    """Runs when it is due, but rests in between: at least `rest` seconds, and ten times as long
    as it took."""

    def __init__(self, work: Callable[[], None], rest: float = 0.05) -> None:
        self.due = False
        self._work = work
        self._rest = rest
        self._not_before = 0.0

    def run(self) -> None:
        started = time.monotonic()
        if self.due and started >= self._not_before:
            self.due = False
            self._work()
            finished = time.monotonic()
            self._not_before = finished + max(self._rest, _DUTY * (finished - started))
