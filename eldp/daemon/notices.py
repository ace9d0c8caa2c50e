"""Gathers the services' notices, and logs each one as it appears."""

import logging
from collections.abc import Callable, Iterable

from eldp.model.notice import Level, Notice
from eldp.router.scheduler import Priority, Scheduler
from eldp.router.service import Row
from eldp.steps import Steps

log = logging.getLogger(__name__)

_SEVERITY = {Level.NOTE: logging.INFO, Level.WARNING: logging.WARNING, Level.ERROR: logging.ERROR}


class Notices:
    def __init__(self, scheduler: Scheduler, rows: Callable[[], Iterable[Row | None]]) -> None:
        self._rows = rows
        self._current: list[Notice] = []
        self.job = scheduler.job("notices", Priority.PROTOCOL, self._gather, share=0.2)

    async def read(self) -> list[Row]:
        """Those that hold now, the gravest first."""
        self.job.wake()
        await self.job.done()
        return [notice.row() for notice in self._current]

    def _gather(self) -> Steps[None]:
        known, found = set(self._current), dict[Notice, None]()
        for row in self._rows():
            if row:
                notice = Notice(Level(row["level"]), row["subject"], row["text"], row.get("remedy"))
                if notice not in known and notice not in found:
                    log.log(_SEVERITY[notice.level], "%s", notice)
                found[notice] = None
            yield None
        self._current = sorted(found, key=lambda notice: -_SEVERITY[notice.level])
