"""Serves what the marking and sampling bits gather: counts by period, and sampled frames."""

import asyncio
import contextlib
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator

from eldp.config.load import Config
from eldp.errors import EldpError
from eldp.node.core import Node
from eldp.node.forwarder import Punt
from eldp.node.service import Command, Row, Service
from eldp.node.settings import slicing_of

PERIODS_KEPT = 60
SAMPLES_KEPT = 1024
_SNAP_LENGTH = 512


class Telemetry(Service):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._samples: deque[Row] = deque(maxlen=SAMPLES_KEPT)
        self._count = 0
        self._arrived = asyncio.Event()

    async def configure(self, config: Config) -> None:
        self.node.on_punt.connect(self._take)
        self.node.on_tick.connect(self._forget_marks)

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_punt.disconnect(self._take)
        self.node.on_tick.disconnect(self._forget_marks)

    def commands(self) -> dict[str, Command]:
        return {"samples": self._next_samples}

    def rows(self, table: str) -> Iterable[Row]:
        return self._marks() if table == "marks" else ()

    def _take(self, punt: Punt) -> None:
        if punt.reason != "sample":
            return
        slicing, (el, control) = slicing_of(self.node.config), divmod(punt.excess, 256)
        self._count += 1
        self._samples.append(
            {
                "number": self._count,
                "time": time.time(),
                "dev": punt.port.name,
                "el": el,
                "slice": el >> 20 - slicing.slid_bits if control & slicing.spi_bit else None,
                "length": len(punt.frame),
                "frame": punt.frame[:_SNAP_LENGTH].hex(),
            }
        )
        self._arrived.set()

    async def _next_samples(self, after: int | None = None) -> Row:
        """Those numbered above `after`, waiting a moment if there are none; or where to start."""
        if not slicing_of(self.node.config).sample_bit:
            raise EldpError("sampling is off; set slicing.sample_bit")
        if not isinstance(after, int):
            return {"last": self._count, "samples": []}
        if after == self._count:
            self._arrived.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._arrived.wait(), 0.5)
        return {"last": self._count, "samples": [s for s in self._samples if s["number"] > after]}

    def _complete_periods(self) -> range:
        """Those that this data plane saw whole, with half a period to spare at each end."""
        dataplane = self.node.dataplane
        half = dataplane.settings.mark_period // 2
        first, end = (dataplane.live_since // half + 1) // 2 + 1, (time.time_ns() // half - 1) // 2
        return (
            range(max(first, end - PERIODS_KEPT), end) if dataplane.settings.mark_bit else range(0)
        )

    def _forget_marks(self, _: None) -> None:
        self.node.dataplane.forget_marks(before=self._complete_periods().stop - PERIODS_KEPT)

    def _marks(self) -> Iterator[Row]:
        names = {link.index: link.name for link in self.node.host.links.values()}
        periods, length = self._complete_periods(), self.node.dataplane.settings.mark_period / 1e9
        counts: dict[int, dict[tuple[str | None, int | None], Counter[bool]]] = {
            n: {} for n in periods
        }
        for mark in self.node.dataplane.marks():
            if mark.period in periods:
                key = names.get(mark.ifindex), mark.slice
                counts[mark.period].setdefault(key, Counter())[mark.sent] += mark.packets
        for period, by_place in counts.items():
            for (dev, slice_id), packets in (by_place or {(None, None): Counter()}).items():
                yield {
                    "period": period,
                    "seconds": length,
                    "dev": dev,
                    "slice": slice_id,
                    "sent": packets[True],
                    "received": packets[False],
                }
