"""Shares routes with the kernel's own MPLS, in both directions."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client.metrics_core import Metric

from eldp.config.kernel import KernelConfig
from eldp.config.load import Config
from eldp.features.kernel_mpls.exchange import Exchange, sysctls_of
from eldp.features.kernel_mpls.export import fec_claims, label_claims
from eldp.kernel.mpls import FecTable, LabelTable
from eldp.kernel.mpls_sysctls import has_mpls
from eldp.router.core import Core
from eldp.router.metrics import gauge
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.state import State
from eldp.steps import Steps, finish, pieces

log = logging.getLogger(__name__)


class KernelMpls(Service[Core]):
    """Waits for the kernel to have MPLS routing, whose module may be loaded late."""

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._exchange: Exchange | None = None
        self._opening: Job | None = None
        self._late_start: asyncio.Task[None] | None = None
        self._configured: Config | None = None
        self._said = False

    async def prepare(self, config: Config) -> None:
        self._configured = None
        if self._late_start:
            await self._late_start
        self._opening = self._opening or self.node.scheduler.job(
            "the kernel's MPLS", Priority.KERNEL, self._open
        )
        self._opening.wake()
        await self._opening.done()
        if self._exchange:
            await self._exchange.start_import(config)

    async def configure(self, config: Config) -> None:
        self._configured = config
        if self._exchange:
            return await self._start(self._exchange, config)
        self.node.on_tick.connect(self._look_again)
        if not self._said and not has_mpls():
            self._said = True
            log.log(
                logging.WARNING if config.section(KernelConfig) else logging.INFO,
                "this kernel has no MPLS routing (modprobe mpls_router), so nothing is exported "
                "or imported; eldp forwards all the same",
            )
        return None

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_tick.disconnect(self._look_again)
        if self._late_start:
            self._late_start.cancel()
        if self._opening:
            self._opening.close()
        if self._exchange:
            if withdraw:
                await self._exchange.withdraw()
            self._exchange.close()

    def rows(self, table: str) -> Iterable[Row | None]:
        return self._exchange.rows() if self._exchange and table == "kernel" else ()

    def metrics(self) -> Iterator[Metric | None]:
        yield gauge(
            "kernel_mpls", "Whether the kernel routes MPLS.", [], {(): bool(self._exchange)}
        )
        if self._exchange:
            counts = Counter[tuple[str, str]]()
            for part in self._exchange.counts():
                counts.update(part)
                yield None
            text = "Routes shared with the kernel, and those that could not be."
            yield gauge("kernel_routes", text, ["table", "state"], counts)

    @classmethod
    def clean_up(cls, state: State) -> None:
        if not has_mpls():
            return
        prefixes, claimed = fec_claims(state), label_claims(state)
        with contextlib.closing(FecTable(state.name)) as fecs:
            finish(prefixes.load())
            for prefix in prefixes:
                fecs.delete(prefix)
        with contextlib.closing(LabelTable()) as labels:
            finish(claimed.load())
            for piece in pieces(claimed, 16):
                finish(labels.catch_up())
                for label in piece:
                    labels.delete(label)
            finish(labels.catch_up())
            sysctls_of(state).restore(labels.routes)

    def _look_again(self, _: None) -> None:
        if self._opening and not (self._exchange or self._opening.fault) and has_mpls():
            self._opening.wake()

    def _open(self) -> Steps[None]:
        if not self._exchange and has_mpls():
            self._exchange = Exchange(self.node)
            if self._configured:
                log.info("the kernel has MPLS routing now")
                self._late_start = asyncio.create_task(
                    self._start(self._exchange, self._configured)
                )
        yield None

    async def _start(self, exchange: Exchange, config: Config) -> None:
        if exchange.importing_for is not config:
            await exchange.start_import(config)
        await exchange.start_export()
