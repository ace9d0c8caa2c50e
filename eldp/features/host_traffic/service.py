"""Steers the router's own packets into LSPs, through a veth whose far end runs the program."""

import asyncio
import logging
from contextlib import ExitStack

from eldp.config.load import Config
from eldp.features.host_traffic.routes import KERNELS, SteeredRoutes
from eldp.kernel.netlink import Netlink, refusal
from eldp.kernel.steering import SteeringTable
from eldp.model.host import HostChange
from eldp.rib.rib import Change
from eldp.router.core import Core
from eldp.router.damping import Damper
from eldp.router.scheduler import Priority
from eldp.router.service import Service
from eldp.router.settings import replicates
from eldp.state import State
from eldp.steps import Steps, finish

log = logging.getLogger(__name__)

_ADDING = "add the veth for node.host_traffic"


class HostTraffic(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._table = SteeringTable(node.state.name)
        self._netlink: Netlink | None = None
        self._routes: SteeredRoutes | None = None
        self._inlet: int | None = None
        self._damper = Damper()
        self._attaching: asyncio.Task[None] | None = None

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        if not self._netlink:
            self._netlink = undo.enter_context(Netlink())
        if config.routes.fecs.get(None) or replicates(config):
            try:
                self._table.veth.check_kernel(self._netlink)
            except OSError as error:
                raise refusal(_ADDING, error) from None

    async def prepare(self, config: Config) -> None:
        self.node.set_host_port(self._table.veth.far)

    async def configure(self, config: Config) -> None:
        node = self.node
        if not self._routes:
            assert self._netlink
            self._routes = SteeredRoutes(node, self._table, self._netlink)
            self._job = node.reconciler.keep(
                "the veth and rules for the router's own packets",
                Priority.KERNEL,
                self._mend,
                self._audit,
            )
            node.on_routes.connect(self._follow_routes)
            node.on_host.connect(self._follow_host)
        self._routes.review()
        self._job.wake()
        await self._job.done()
        while self._attaching and not self._attaching.done():
            await asyncio.wait([self._attaching])
        await self._routes.written_if_few()

    async def stop(self, *, withdraw: bool) -> None:
        node = self.node
        node.on_routes.disconnect(self._follow_routes)
        node.on_host.disconnect(self._follow_host)
        if self._routes:
            await self._job.done()  # a thread may be making the veth
            node.reconciler.release(self._job)
            if self._attaching:
                self._attaching.cancel()
            await self._routes.close()
        if not self._netlink:
            return
        with self._netlink as netlink:
            if withdraw:
                try:
                    await node.scheduler.run(Priority.KERNEL, self._table.remove(netlink))
                except OSError as error:  # without the rules, they lead nowhere
                    log.warning("some routes are left in table %d: %s", self._table.table, error)
                node.set_host_port(None)

    @classmethod
    def clean_up(cls, state: State) -> None:
        with Netlink() as netlink:
            finish(SteeringTable(state.name).remove(netlink))

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._job.wake()

    def _follow_routes(self, change: Change) -> None:
        if not self._inlet and not self._job.fault and self._is_needed():
            self._job.wake()

    def _is_needed(self) -> bool:
        """Once there is a FEC or a branch, so that a mere transit gets no veth."""
        node, offers = self.node, self.node.rib.fecs.offers
        labelled = any(offers[s] for s in offers if s not in KERNELS)
        return labelled or replicates(node.config) or self._table.veth.near in node.host.links

    def _audit(self) -> Steps[None]:
        if self._inlet and not (yield from self._table.is_intact(self.node.host)):
            self._job.wake()

    def _mend(self) -> Steps[None]:
        node, host = self.node, self.node.host
        yield from node.watcher.links.take_events()
        if not self._is_needed():
            return self._steer_to(None)
        if not (yield from self._table.is_intact(host)):
            self._damper.permit()
            if not self._table.veth.is_intact(host):
                self._steer_to(None)
            try:
                yield from self._table.create(host)
            except OSError as error:
                raise refusal(_ADDING, error) from None
            yield from node.watcher.links.take_events()
        near = host.links.get(self._table.veth.near)
        return self._steer_to(near.index if near else None)

    def _steer_to(self, inlet: int | None) -> None:
        async def once_attached(routes: SteeredRoutes) -> None:
            await self.node.installed()
            routes.lead_to(inlet)

        if inlet != self._inlet and self._routes:
            self._inlet = inlet
            self._routes.lead_to(None)
            if self._attaching:
                self._attaching.cancel()
            self._attaching = asyncio.create_task(once_attached(self._routes))
