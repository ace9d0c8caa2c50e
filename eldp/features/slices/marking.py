"""Counts the packets of each marking period, by reading each colour while it rests (RFC 8321)."""

import asyncio
import time
import weakref
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from eldp.config.load import Config
from eldp.datapath.dataplane import Dataplane
from eldp.datapath.slices import Marks, SliceKey
from eldp.router.core import Core
from eldp.router.service import Row, Service

PERIODS_KEPT = 60
_LATEST = 0.9
"""How far into the next period a reading still counts. It is due half way."""


class _Reading(NamedTuple):
    maps: weakref.ref[Dataplane]
    period: int
    totals: dict[SliceKey, Marks]
    """Of the period's colour, up to its end."""


class Marking(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._readings: dict[int, _Reading] = {}
        """The last of each colour."""
        self._periods: deque[list[Row]] = deque(maxlen=PERIODS_KEPT)
        self._timer: asyncio.TimerHandle | None = None
        self._seconds = 0.0

    async def configure(self, config: Config) -> None:
        await self.stop(withdraw=False)
        seconds = self.node.dataplane.settings.mark_period / 1e9
        if seconds != self._seconds:
            self._periods.clear()
        self._seconds = seconds
        self._schedule()

    async def stop(self, *, withdraw: bool) -> None:
        if self._timer:
            self._timer.cancel()

    def rows(self, table: str) -> Iterator[Row]:
        return (row for rows in self._periods for row in rows if table == "marks")

    def _schedule(self, *, after: int = 0) -> None:
        now = time.time() / self._seconds
        period = max(int(now - _LATEST), after + 1)
        delay = (period + 1.5 - now) * self._seconds
        self._timer = asyncio.get_running_loop().call_later(delay, self._read, period)

    def _read(self, period: int) -> None:
        """A period is known if its own reading and the last of its colour were both in time."""
        dataplane = self.node.dataplane
        reading = _Reading(
            weakref.ref(dataplane), period, dataplane.slice_counters.marks(period % 2)
        )
        if 1.25 < time.time() / self._seconds - period < 1 + _LATEST:
            last, self._readings[period % 2] = self._readings.get(period % 2), reading
            if last and (last.maps(), last.period) == (dataplane, period - 2):
                self._periods.append(list(self._difference(last, reading)))
        self._schedule(after=min(period, int(time.time() / self._seconds)))

    def _difference(self, last: _Reading, reading: _Reading) -> Iterator[Row]:
        for (dev, slice_id), now in sorted(reading.totals.items(), key=str):
            before = last.totals.get((dev, slice_id), Marks(0, 0))
            if slice_id is None or now != before:
                yield {
                    "period": reading.period,
                    "seconds": self._seconds,
                    "dev": dev,
                    "slice": slice_id,
                    "sent": now.sent - before.sent,
                    "received": now.received - before.received,
                }
