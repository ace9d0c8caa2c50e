"""Counts, by reason and by device, the frames that are lost after the program has returned."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.datapath.dataplane import short_name
from eldp.datapath.losses import CPUMAP_EVENTS, DEVICE_EVENTS, Loss, LossTracer
from eldp.errors import EldpError
from eldp.model.notice import Level, Notice
from eldp.router.core import Core
from eldp.router.metrics import counter
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, blocking


class Losses(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._tracer: LossTracer | None = None
        self._problem: Notice | None = None
        self._cpumaps: set[int] = set()
        """The ids of those that eldp has had."""
        self._lost: Counter[tuple[str, str]] = Counter()
        """By device and reason."""
        self._starting: Job | None = None
        self._reading: Job | None = None

    async def prepare(self, config: Config) -> None:
        """It compiles while the routes are loaded."""
        if not self._starting:
            job = self.node.scheduler.job
            self._starting = job("the tracing of losses", Priority.PROTOCOL, self._start)
            self._reading = job("the count of losses", Priority.PROTOCOL, self._read, share=0.1)
        self._starting.wake()

    async def configure(self, config: Config) -> None:
        assert self._starting
        await self._starting.done()
        self._starting.wake()  # the new data plane may have a cpumap
        await self._starting.done()
        self.node.on_tick.connect(self._tick)

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_tick.disconnect(self._tick)
        if self._reading and self.node.forwarder.live:
            self._reading.wake()
            await self._reading.done()

    def rows(self, table: str) -> Iterator[Row]:
        if table == "notices":
            notices = self._problem, *self.node.forwarder.ports.redirects.notices()
            yield from (notice.row() for notice in notices if notice)

    def metrics(self) -> Iterator[Metric]:
        text = "Packets that were counted on a path, and then not taken by its device."
        yield counter("unsent_packets", text, ["dev", "reason"], dict(self._lost))

    def _tick(self, _: None) -> None:
        if self._reading:
            self._reading.wake()

    def _start(self) -> Steps[None]:
        try:
            if not self._tracer:
                self._tracer = yield from blocking(partial(LossTracer, self.node.state.cache))
            events = DEVICE_EVENTS + CPUMAP_EVENTS if self._find_cpumaps() else DEVICE_EVENTS
            yield from blocking(partial(self._tracer.trace, events))
            self._problem = None
        except (EldpError, OSError) as error:
            text = f"what a driver loses after a redirect is not counted: {error}"
            self._problem = Notice.of(Level.WARNING, "drops", text)

    def _find_cpumaps(self) -> bool:
        ids = self.node.dataplane.queue_ids if self.node.forwarder.live else set()
        self._cpumaps |= ids
        return bool(ids)

    def _is_ours(self, loss: Loss) -> bool:
        ports = self.node.forwarder.attachments.modes
        return loss.source in (self._cpumaps if loss.in_cpumap else ports)

    def _read(self) -> Steps[None]:
        self._find_cpumaps()
        unsupported = set()
        for loss, frames in self._tracer.take(self._is_ours) if self._tracer else ():
            if frames:
                self.node.dataplane.count(loss.verdict, frames)
                if link := self.node.host.link_at(loss.target):
                    self._lost[link.name, short_name(loss.verdict)] += frames
                if loss.verdict == "DROP_TX_UNSUPPORTED":
                    unsupported.add(loss.target)
            yield None
        self.node.forwarder.ports.redirects.refused(unsupported)
