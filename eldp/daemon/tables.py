"""Answers `eldp show` and `eldp clear`, from the core and from every service."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from eldp.config import reader
from eldp.config.effective import effective
from eldp.config.reader import Table
from eldp.daemon import cleared, views
from eldp.daemon.queues import labelled_by_core
from eldp.errors import ConfigError
from eldp.model.forwarding import Use
from eldp.router.core import Core
from eldp.router.scheduler import Priority
from eldp.router.service import Row, Service

log = logging.getLogger(__name__)


class Tables:
    def __init__(self, core: Core, services: Callable[[], list[Service[Core]]]) -> None:
        self._core, self._services = core, services
        self._cleared = cleared.Cleared(core.state)

    async def show(self, table: str, prefix: str | None, label: int | None) -> Any:
        core = self._core
        match table:
            case "fecs":
                return views.fecs(core, prefix)
            case "labels":
                return views.labels(core, label)
            case "tables":
                return views.tables(core)
            case "labelled by core":
                return labelled_by_core(core.dataplane)
            case "config":
                return await core.scheduler.run(Priority.ANSWER, effective(core.config))
            case "drops":
                rows = filter(None, self._cleared.since(table, self.rows(table)))
                return {row["reason"]: row["packets"] for row in rows}
        return self._cleared.since(table, self.rows(table))

    def rows(self, table: str) -> Iterator[Row | None]:
        """As they are, whatever has been cleared."""
        core = self._core
        match table:
            case "paths":
                return views.paths(core)
            case "egress":
                return views.paths(core, Use.PLAIN)
            case "bonds":
                return views.bonds(core)
            case "drops":
                counts = core.dataplane.verdicts("DROP")
                return ({"reason": reason, "packets": n} for reason, n in counts.items())
        return (row for service in self._services() for row in service.rows(table))

    async def clear_counters(self) -> None:
        for table in cleared.TABLES:
            steps = self._cleared.clear(table, self.rows(table))
            await self._core.scheduler.run(Priority.ANSWER, steps)
        self._cleared.save()
        log.info("the counters are cleared")

    async def clear_neighbor(self, address: str) -> list[str]:
        """Returns the sessions that it has reset."""
        given = Table({"address": address}, Path("clear neighbor"))
        peer = given.require("address", reader.address)
        sessions = [name for one in self._services() for name in one.reset_neighbor(peer)]
        if not sessions:
            raise ConfigError(f"there is no session with {peer}; see `eldp show neighbors`")
        return sessions
