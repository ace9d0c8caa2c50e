"""OSPF in the daemon: one job reads ospfd's database, and states what follows from it."""

import asyncio
import contextlib
import time
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address

from prometheus_client.metrics_core import Metric

from eldp.config.frr import FrrConfig
from eldp.config.kernel import KernelConfig
from eldp.config.load import Config
from eldp.model.host import HostChange
from eldp.model.route import Source
from eldp.model.topology import Topology
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.signalling.ospf import reporting
from eldp.signalling.ospf.areas import is_index
from eldp.signalling.ospf.holding import NextHops, Recovery, completed
from eldp.signalling.ospf.mirror import Mirror
from eldp.signalling.ospf.routing import RoutingTable, compute
from eldp.signalling.ospf.topology import Local, Network, describe
from eldp.signalling.ospf.vty import SLOW, Vty
from eldp.steps import Steps


class Ospf(Service[Node]):
    """Nothing is withdrawn unless ospfd has just answered."""

    _config: FrrConfig
    _vty: Vty

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._job: Job | None = None
        self._announcer = Announcer(node, Source.OSPF)
        self._mirror = Mirror(lambda commands: self._vty.ask(commands))
        self._next_hops = NextHops(node.host)
        self._network, self._table = Network(), RoutingTable()
        self._described: int | None = None
        """The mirror's version that the network is of. None if something else has changed."""
        self._devs: dict[IPv4Address, str | None] = {}
        """The interfaces that it rests on, by the data of this router's links."""
        self._rerouted = self._unpublished = self._answering = False
        self._recovery: Recovery | None = None

    async def configure(self, config: Config) -> None:
        node, frr = self.node, config.section(FrrConfig)
        assert frr
        self._config, self._described = frr, None
        if not self._job:
            self._job = node.scheduler.job("OSPF from FRR", Priority.PROTOCOL, self._follow)
            self._vty = Vty(frr.ospfd_socket)
            node.expect(Source.OSPF)
            node.on_tick.connect(self._on_tick)
            node.on_host.connect(self._on_host)
        elif frr.ospfd_socket != self._vty.path:
            self._vty.close()
            self._vty, self._answering = Vty(frr.ospfd_socket), False
        self._job.wake()
        if self._answering:  # so that a reload which revokes a declaration ends with the pairs gone
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._job.done(), SLOW)
            await node.installed()

    async def stop(self, *, withdraw: bool) -> None:
        node = self.node
        if not self._job:
            return
        node.on_tick.disconnect(self._on_tick)
        node.on_host.disconnect(self._on_host)
        self._job.close()
        self._vty.close()
        if withdraw:
            await node.scheduler.run(Priority.PROTOCOL, self._announcer.state(labels={}, fecs={}))
            node.set_topology("ospf", None)
            node.converged(Source.OSPF)

    def rows(self, table: str) -> Iterable[Row]:
        if table != "notices" or not self._job:
            return ()
        found = list(reporting.of_ospfd(self._vty, bool(self._recovery and self._table.held)))
        found += reporting.of_database(self._mirror, self._network, settled=not self._recovery)
        return [notice.row() for notice in found]

    def metrics(self) -> Iterator[Metric]:
        return reporting.metrics(self._answering, self._mirror, self._network)

    def _on_tick(self, _: None) -> None:
        assert self._job
        if self._vty.is_slow:  # it may lose its adjacencies meanwhile
            self._answering = False
        if not self._job.fault:  # which has a back-off of its own
            self._job.wake()

    def _on_host(self, change: HostChange) -> None:
        assert self._job
        if change.links and any(self._dev(data) != dev for data, dev in self._devs.items()):
            self._described = None
        elif self._network.destinations.keys().isdisjoint(change.routes):
            return
        self._rerouted = True
        self._job.wake()

    def _follow(self) -> Steps[None]:
        assert self._job
        if self._job.fault:
            self._described = None
        if self._rerouted and self._answering:  # a repair does not wait for the database
            yield from self._route(time.monotonic(), withdraw=False)
        yield from self._read()
        if self._described != self._mirror.version:
            yield from self._describe()
        now = time.monotonic()
        recovered = self._recovery is not None and now >= self._recovery.until
        if recovered:
            self._recovery = None
        if self._rerouted or recovered or now >= self._next_hops.review_at:
            self._rerouted = False
            yield from self._route(now, withdraw=not (self._recovery and self._recovery.holds))
        if self._unpublished:
            self._publish(now)
        if recovered:
            self.node.converged(Source.OSPF)

    def _read(self) -> Steps[None]:
        if not self._answering:
            self._mirror.distrust()
        try:
            yield from self._mirror.follow()
        except Exception:
            self._answering = False
            self._vty.close()
            raise
        if not self._answering:
            known = self.node.topologies.get("ospf", Topology())
            until = time.monotonic() + self.node.config.node.hold_time
            self._answering = self._unpublished = True
            self._recovery = Recovery(known, until)

    def _describe(self) -> Steps[None]:
        config, mirror = self.node.config, self._mirror
        kernel = config.section(KernelConfig) or KernelConfig()

        def dev_of(data: IPv4Address) -> str | None:
            return self._devs.setdefault(data, self._dev(data))

        local = Local(mirror.router_id, config.node, kernel.is_capable, self._config.erld, dev_of)
        self._described, self._devs = mirror.version, {}
        self._network = yield from describe(mirror.lsas, local)
        self._rerouted = self._unpublished = True

    def _route(self, now: float, *, withdraw: bool) -> Steps[None]:
        self._next_hops.begin(now, self.node.config.node.hold_time)
        table = yield from compute(self._network, self._next_hops.of)
        self._table = table = table if withdraw else completed(table, self._table)
        yield from self._announcer.state(labels=table.labels, fecs=table.fecs)

    def _publish(self, now: float) -> None:
        topology, recovery = self._network.topology, self._recovery
        whole = not recovery or recovery.has_every_router(topology, now)
        if whole or "ospf" not in self.node.topologies:
            self._unpublished = False
            self.node.set_topology("ospf", topology)

    def _dev(self, data: IPv4Address) -> str | None:
        host = self.node.host
        if is_index(data):
            link = host.link_at(int(data))
            return link.name if link else None
        names = host.links.addresses.get(data, ())
        usable = (n for n in names if host.links[n].ethernet and host.is_global(host.links[n]))
        return min(usable, default=None)
