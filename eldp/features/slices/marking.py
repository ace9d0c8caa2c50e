"""Counts the packets of each marking period, by reading each colour while it rests (RFC 8321)."""

import asyncio
import logging
import time
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from eldp.config.load import Config
from eldp.datapath.dataplane import Dataplane
from eldp.datapath.slices import Marks, SliceKey
from eldp.features.slices.loss import MOVING, STEPPED
from eldp.router.core import Core
from eldp.router.service import Row, Service

log = logging.getLogger(__name__)

PERIODS_KEPT = 60
_GLANCE, _READING, _LATEST = 1.3, 1.5, 1.9
"""In periods from a period's start. Its colour rests from 1 to 2, and is looked at twice."""
_STEP = 0.05
"""The share of a period by which the clock may be set without harm."""


class _Reading(NamedTuple):
    maps: weakref.ref[Dataplane]
    period: int
    totals: dict[SliceKey, Marks]
    """Of the period's colour, up to its end."""
    moving: Collection[SliceKey]
    """The counts that had not come to rest."""
    stepped: bool


class Marking(Service[Core]):
    """Periods follow the time of day, so that routers agree on them. The timers do not."""

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._readings: dict[int, _Reading] = {}
        """The last of each colour."""
        self._periods: deque[list[Row]] = deque(maxlen=PERIODS_KEPT)
        self._timer: asyncio.TimerHandle | None = None
        self._seconds, self._last_read = 0.0, 0
        self._epoch = _epoch()
        self._stale = False
        """Whether the program may still mark by the clock as it was before a step."""
        self._trusted_from = 0.0

    async def configure(self, config: Config) -> None:
        await self.stop(withdraw=False)
        seconds = self.node.dataplane.settings.mark_period / 1e9
        if seconds != self._seconds:
            self._periods.clear()
            self._readings.clear()
            self._last_read = 0
        self._seconds = seconds
        self.node.on_tick.connect(self._follow_clock)
        self._schedule()

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_tick.disconnect(self._follow_clock)
        if self._timer:
            self._timer.cancel()

    def rows(self, table: str) -> Iterator[Row]:
        return (row for rows in list(self._periods) for row in rows if table == "marks")

    def _now(self) -> float:
        return (time.monotonic() + self._epoch) / self._seconds

    def _schedule(self) -> None:
        period = max(int(self._now() - _LATEST), self._last_read) + 1
        self._at(period + _GLANCE, self._glance, period)

    def _at(self, when: float, step: Callable[..., None], *arguments: object) -> None:
        delay = (when - self._now()) * self._seconds
        self._timer = asyncio.get_running_loop().call_later(delay, step, *arguments)

    def _glance(self, period: int) -> None:
        early = self.node.dataplane.slice_counters.marks(period % 2)
        self._at(period + _READING, self._read, period, early)

    def _read(self, period: int, early: dict[SliceKey, Marks]) -> None:
        """A period is known if its own reading and the last of its colour were both in time."""
        if self._follow_clock():
            return
        dataplane = self.node.dataplane
        totals = dataplane.slice_counters.marks(period % 2)
        moving = {key for key, marks in totals.items() if early.get(key, marks) != marks}
        stepped = self._stale or (period + 1) * self._seconds < self._trusted_from
        if self._now() < period + _LATEST:
            reading = _Reading(weakref.ref(dataplane), period, totals, moving, stepped)
            last, self._readings[period % 2] = self._readings.get(period % 2), reading
            if last and last.maps() is dataplane and (last.stepped or last.period == period - 2):
                self._periods.append(list(self._difference(last, reading)))
        self._last_read = period
        self._schedule()

    def _difference(self, last: _Reading, reading: _Reading) -> Iterator[Row]:
        for (dev, slice_id), now in sorted(reading.totals.items(), key=str):
            before = last.totals.get((dev, slice_id), Marks(0, 0))
            moving = any((dev, slice_id) in one.moving for one in (last, reading))
            stepped = last.stepped or reading.stepped
            if slice_id is None or now != before:
                yield {
                    "period": reading.period,
                    "seconds": self._seconds,
                    "dev": dev,
                    "slice": slice_id,
                    "sent": now.sent - before.sent,
                    "received": now.received - before.received,
                    "doubt": STEPPED if stepped else MOVING if moving else None,
                }

    def _follow_clock(self, _: None = None) -> bool:
        """Whether it has been stepped. It may have been wrong before, so all so far is in doubt."""
        forwarder, step = self.node.forwarder, _epoch() - self._epoch
        if self._stale and not forwarder.relinking:
            self._stale, self._trusted_from = False, self._now() * self._seconds
        if abs(step) <= _STEP * self._seconds:
            return False
        log.warning("the clock was stepped by %+.2f s; loss is in doubt for a few periods", step)
        self._epoch, self._stale, self._last_read = self._epoch + step, True, 0
        forwarder.relink()
        self._readings = {n: one._replace(stepped=True) for n, one in self._readings.items()}
        past = (
            rows for rows in self._periods if rows and rows[0]["period"] + _LATEST <= self._now()
        )
        doubted = [[row | {"doubt": STEPPED} for row in rows] for rows in past]
        self._periods = deque(doubted, maxlen=PERIODS_KEPT)
        if self._timer:
            self._timer.cancel()
        self._schedule()
        return True


def _epoch() -> float:
    """The time of day, less the monotonic clock. A pause between the two would look like a step."""
    samples = [(time.monotonic(), time.time(), time.monotonic()) for _ in range(3)]
    before, now, _ = min(samples, key=lambda sample: sample[2] - sample[0])
    return now - before
