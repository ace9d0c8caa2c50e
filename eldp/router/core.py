"""A router: the RIB, the host and the data plane, kept in step. Services work through this."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

from eldp.config.load import Config
from eldp.datapath.compiler import Compiled
from eldp.datapath.dataplane import Dataplane, compile_dataplane
from eldp.datapath.settings import Settings
from eldp.errors import EldpError
from eldp.kernel.watch import HostWatcher
from eldp.model.bfd import LivenessStatus
from eldp.model.forwarding import Fate, L2Rewrite, Port, Role
from eldp.model.host import HostChange
from eldp.model.packet import Frame
from eldp.model.route import NextHop, Source
from eldp.rib.rib import Change, Rib, Update
from eldp.router import interfaces
from eldp.router.events import Signal
from eldp.router.forwarder import Forwarder
from eldp.router.held import LEARNT, HeldRoutes
from eldp.router.host import HostFollower
from eldp.router.interfaces import Assignment
from eldp.router.labels import LabelManager
from eldp.router.reconciler import Reconciler
from eldp.router.scheduler import Scheduler
from eldp.router.settings import settings_for, slicing_of, static_routes
from eldp.state import State
from eldp.steps import Steps

if TYPE_CHECKING:
    from eldp.model.topology import Topology

log = logging.getLogger(__name__)

FIRST_RESOLUTION = 3.5
"""Seconds that start and reload wait for new next hops: a little over three ARP requests."""


class Core:
    config: Config

    def __init__(self, state: State) -> None:
        self.state = state
        self.scheduler = Scheduler()
        self.reconciler = Reconciler(self.scheduler)
        self.watcher = HostWatcher()
        self.host = self.watcher.host
        self.rib = Rib(self.host)
        self.forwarder = Forwarder(state, self.watcher)
        self.labels = LabelManager(state, self.rib, self.reconciler)
        self.liveness = LivenessStatus()
        self.topologies: dict[str, Topology] = {}
        """What each of its sources, such as "isis" and "bgp-ls", knows of the network."""
        self.on_host: Signal[HostChange] = Signal()
        self.on_routes: Signal[Change] = Signal()
        """After the data plane has followed. A listener may announce routes in its turn."""
        self.on_announce: Signal[tuple[Source, Update]] = Signal()
        """Every source's changes, whether or not they won."""
        self.on_topology: Signal[str] = Signal()
        self.on_punt = self.forwarder.on_punt
        self.on_tick: Signal[None] = Signal()
        """Once a second."""
        self._held = HeldRoutes(state, self.rib, self.labels)
        self._awaited: set[Source] = set()
        self._hold_until: float | None = None
        self._host_port: str | None = None
        self._follower = HostFollower(self, self.watcher, self._follow_host)
        self._prepared = self._live = False
        self._resolved = asyncio.Event()

    @property
    def dataplane(self) -> Dataplane:
        return self.forwarder.dataplane

    # Routes

    def announce(self, source: Source, update: Update, *, complete: bool = False) -> None:
        """Applies a source's changes, all or none. With `complete`, withdraws all that it omits.

        Raises CapacityError if they do not fit.
        """
        if complete:
            update = self.rib.completed(source, update)
        change = self.rib.commit(source, update, self._apply)
        if self._live and source in LEARNT:
            self._held.changed()
        self._report(change)
        self.on_announce.emit((source, update))

    def announce_all(self, source: Source, update: Update) -> Steps[None]:
        self.announce(source, update, complete=True)
        yield None

    @property
    def installing(self) -> bool:
        return False

    async def installed(self) -> None:
        await asyncio.sleep(0)

    def uninstalled(self, source: Source) -> int:
        return 0

    @property
    def roles(self) -> Mapping[str, Role]:
        return self.forwarder.next_hops.roles

    def locate(self, hop: NextHop) -> L2Rewrite:
        return self.forwarder.next_hops.locate(hop)

    def send_frame(self, ifindex: int, frame: bytes, priority: int = 0) -> bool:
        return self.forwarder.send_frame(ifindex, frame, priority)

    def expect(self, source: Source) -> None:
        """A protocol says at its start that routes from before the restart must wait for it."""
        self._awaited.add(source)

    def converged(self, source: Source) -> None:
        """It has learnt again all that it is going to."""
        self._awaited.discard(source)

    def set_topology(self, source: str, topology: Topology | None) -> None:
        if topology is None:
            self.topologies.pop(source, None)
        else:
            self.topologies[source] = topology
        self.on_topology.emit(source)

    def _apply(self, change: Change) -> None:
        if self._live:
            self.dataplane.fib.apply(change)

    def _report(self, change: Change) -> None:
        if self._live and (change.entries or change.labels or change.fecs):
            self.on_routes.emit(change)

    # Packets

    def probe(self, frame: Frame, port: Port | Role = Role.HOST, *, entropy: int = 0) -> Fate:
        """What the loaded program does with `frame`, whose MAC addresses and tags do not matter.

        Role.HOST stands for the router's own packets, whose TTL is not decremented. An IP packet
        is given `entropy` as its EL, if that is set, in place of its flow's.
        """
        if isinstance(port, Role):
            port = Port("", port, 0, bytes((2, 0, 0, 0, 0, 1)))
        frame = frame._replace(destination=port.mac, source=bytes((2, 0, 0, 0, 0, 2)), vlans=())
        return self.dataplane.probe(frame.encode(), port, entropy)

    def send(self, frame: Frame, port: Port | Role = Role.HOST) -> bool:
        """Forwards `frame` as the program would. False if it would not."""
        return self.forwarder.transmit(self.probe(frame, port))

    # Life cycle

    async def check(self, config: Config) -> None:
        """Raises if `config` cannot work on this host. Changes nothing."""
        await self._follower.read()
        self.labels.check(config)
        interfaces.check_against_host(config, self.host, self.config if self._live else None)
        self.forwarder.attachments.check(self.forwarder.devices(interfaces.assignments(config)))

    async def compile(self, config: Config) -> Compiled | None:
        """None if the program in use serves `config` too."""
        settings = settings_for(config)
        if self._live and self._serves(config, settings):
            return None
        compiled = await asyncio.to_thread(compile_dataplane, settings, self.state.cache)
        if not self._live:
            self.forwarder.take_over(compiled)
        return compiled

    async def prepare(self, config: Config) -> None:
        """Fills the RIB at start. Routes can be announced from here on; `configure` loads them."""
        await self._adopt(config)
        self._prepared = True
        if self.forwarder.attachments.find():
            self.announce(Source.HELD, self._held.load())
        self._hold_until = time.monotonic() + config.node.hold_time
        self._follower.start()

    async def configure(self, config: Config, compiled: Compiled | None) -> None:
        """Applies what differs. After a failure, call it again with the previous configuration."""
        if compiled is None:
            await self._adopt(config)
            self.forwarder.follow_links(strict=True)
        else:
            if not self._prepared:
                self._live = False  # the old program keeps its routes until the swap
                await self._adopt(config)
            self._prepared = False
            self.forwarder.replace(compiled, settings_for(config), config, self.rib.everything())
            self._live = True
            self._held.changed()
            self.on_routes.emit(self.rib.everything())
        self.dataplane.fib.keep_vrfs({name for name in config.routes.fecs if name is not None})

    async def resolve_next_hops(self) -> None:
        """Waits, for a bounded time, until each next hop has answered or failed to."""
        try:
            async with asyncio.timeout(FIRST_RESOLUTION):
                while self.forwarder.next_hops.unsettled(self.dataplane.adjacencies.rewrites):
                    self._resolved.clear()
                    await self._resolved.wait()
        except TimeoutError:
            log.warning("some next hops have not answered yet")

    def set_host_port(self, name: str | None) -> None:
        """Names the device on which the router's own packets arrive."""
        self._host_port = name
        self._assign(self.config)
        if self._live:
            self.watcher.poll()
            self.forwarder.follow_links()

    def tick(self) -> None:
        self.forwarder.tick()
        self.reconciler.tick()
        until = self._hold_until
        if until is not None and (not self._awaited or time.monotonic() > until):
            self._hold_until = None
            if self.rib.fecs.offers.get(Source.HELD) or self.rib.labels.offers.get(Source.HELD):
                log.info("the routes held since the restart are released")
            self.announce(Source.HELD, Update(), complete=True)
            self.labels.release_unclaimed()
        self.labels.save()
        self.on_tick.emit(None)

    def close(self) -> None:
        if self._live:
            self.labels.save()
        self._held.flush()
        self.forwarder.close()
        self._follower.close()

    def _serves(self, config: Config, settings: Settings) -> bool:
        dataplane, node = self.dataplane, config.node
        return (
            settings == dataplane.settings
            and node.seed in (None, dataplane.seed)
            and node.exception_rate == dataplane.punt_rate
        )

    def _assign(self, config: Config) -> None:
        own = {self._host_port: Assignment(Role.HOST)} if self._host_port else {}
        self.forwarder.assign(
            interfaces.assignments(config) | own, config.node.xdp, slicing_of(config)
        )

    async def _adopt(self, config: Config) -> None:
        self.rib.set_msd(config.node.msd)
        self.announce(Source.STATIC, static_routes(config), complete=True)
        self.config = config
        self.labels.configure(config)
        self._assign(config)
        await self._follower.assign(self.forwarder.assigned)

    def _follow_host(self, change: HostChange) -> None:
        try:
            if self._live and change.links:
                self.forwarder.follow_links()
            if self._live and change.neighbours:
                self.forwarder.follow_neighbours(change.neighbours)
            if change.links or change.routes:
                self._report(self.rib.flush(self._apply, links_changed=True))
        except EldpError as error:
            log.error("cannot follow a change of the host: %s", error)
        self._resolved.set()
        self.on_host.emit(change)
