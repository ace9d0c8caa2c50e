"""Keeps the latest sampled frames, for `eldp capture`."""

import asyncio
import contextlib
import time
from collections import deque

from eldp.config.load import Config
from eldp.errors import EldpError
from eldp.model.forwarding import Punt
from eldp.router.core import Core
from eldp.router.service import Command, Row, Service
from eldp.router.settings import slicing_of

SAMPLES_KEPT = 1024
_SNAP_LENGTH = 512


class Sampling(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._samples: deque[Row] = deque(maxlen=SAMPLES_KEPT)
        self._count = 0
        self._arrived = asyncio.Event()

    async def configure(self, config: Config) -> None:
        self.node.on_punt.connect(self._take)

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_punt.disconnect(self._take)

    def commands(self) -> dict[str, Command]:
        return {"samples": self._next_samples}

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
