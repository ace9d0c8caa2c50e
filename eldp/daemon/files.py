"""Lets the daemon open as many files as it may, and says when they run short."""

import os
import time
from collections.abc import Iterator

from eldp.daemon.control import MAX_CLIENTS
from eldp.kernel.limits import raise_file_limit
from eldp.model.notice import Level, Notice
from eldp.router.core import Core
from eldp.router.service import Row, Service

_SPARE = 2 * MAX_CLIENTS
"""For the clients, and for a second set of maps."""
_INTERVAL = 5.0


class OpenFiles(Service[Core]):
    """Each interface takes up to four sockets, and each neighbour one."""

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._limit = raise_file_limit()
        self._short, self._next_count = False, 0.0

    def rows(self, table: str) -> Iterator[Row]:
        if table == "notices" and self._runs_short():
            text = f"the daemon has nearly all of the {self._limit:,} open files that it may have"
            yield Notice(Level.WARNING, "limits", text, "raise LimitNOFILE, or `ulimit -Hn`").row()

    def _runs_short(self) -> bool:
        if time.monotonic() >= self._next_count:
            self._next_count = time.monotonic() + _INTERVAL
            try:
                self._short = len(os.listdir("/proc/self/fd")) > self._limit - _SPARE
            except OSError:
                self._short = True
        return self._short
