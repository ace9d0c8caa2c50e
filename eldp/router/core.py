"""A router: the RIB, the host and the data plane. `api.Node` is the part that protocols see."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from enum import StrEnum

from eldp.config.load import Config
from eldp.datapath.dataplane import Dataplane
from eldp.errors import EldpError
from eldp.kernel.watch import HostWatcher
from eldp.model.bfd import LivenessStatus
from eldp.model.forwarding import Fate, L2Rewrite, Port, Role
from eldp.model.host import HostChange
from eldp.model.packet import Frame
from eldp.model.pseudowire import PseudowireState
from eldp.model.route import LEARNT, NextHop, Source
from eldp.model.slices import Slicing
from eldp.model.topology import Topology
from eldp.rib.rib import Rib, Update
from eldp.router import interfaces
from eldp.router.acquisition import Acquisition
from eldp.router.bfd import HELD, BfdSessions
from eldp.router.events import Signal
from eldp.router.forwarder import Forwarder
from eldp.router.held import HeldRoutes
from eldp.router.host import HostFollower
from eldp.router.interfaces import Assignment
from eldp.router.labels import LabelManager
from eldp.router.ldp_sync import LdpSync
from eldp.router.packets import Packets
from eldp.router.reconciler import Reconciler
from eldp.router.scheduler import SLICE, Priority, Scheduler
from eldp.router.settings import slicing_of, static_routes
from eldp.state import State
from eldp.steps import Steps

log = logging.getLogger(__name__)

FIRST_RESOLUTION = 3.5
"""Seconds that start and reload wait for new next hops: a little over three ARP requests."""

_CATCHING_UP = 3.0
_PROTOCOLS = frozenset({"sr", "isis", "frr", "ldp", "rsvp", "bgp"})


class Phase(StrEnum):
    """The life cycle."""

    STARTING = "starting"  # an earlier daemon's program may be forwarding
    RUNNING = "running"
    RELOADING = "reloading"  # it goes back to running, whether or not the file is refused
    STOPPING = "stopping"  # forwarding will go on
    DETACHING = "detaching"


class Core:
    config: Config

    def __init__(self, state: State) -> None:
        self.phase = Phase.STARTING
        self.state = state
        self.scheduler = Scheduler()
        self.reconciler = reconciler = Reconciler(self.scheduler)
        self.watcher = HostWatcher()
        self.host = self.watcher.host
        self.rib = Rib(self.host)
        self.packets = Packets(self.scheduler)
        self.forwarder = Forwarder(state, self.watcher, self.rib, reconciler, self.packets)
        self.labels = LabelManager(state, self.rib, reconciler)
        self.liveness = LivenessStatus()
        self.bfd = BfdSessions()
        self.ldp_sync = LdpSync()
        self.took_over = False
        self.topologies: dict[str, Topology] = {}
        self.protection: dict[Source, Callable[[str, int], str | None]] = {}
        self.on_host: Signal[HostChange] = Signal()
        self.on_routes = self.forwarder.on_routes
        self.on_announce: Signal[tuple[Source, Update]] = Signal()
        self.on_topology: Signal[str] = Signal()
        self.on_punt = self.packets.on_punt
        self.on_tick: Signal[None] = Signal()
        self._follower = HostFollower(self, self.watcher, self._follow_host)
        self._held = HeldRoutes(state, self.rib, reconciler)
        self._releasing = self.scheduler.job("held routes", Priority.PROTOCOL, self._release_held)
        saving = reconciler.keep("the state folder", Priority.SAVING, state.save_kept)
        state.on_unsaved = saving.wake
        self._awaited: set[Source] = set()
        self._hold_until: float | None = None
        self._host_port: str | None = None
        self._configured: Mapping[str, Assignment] = {}
        self._vrf_ports: Mapping[str, str] = {}
        self._heard = asyncio.Event()

    @property
    def dataplane(self) -> Dataplane:
        return self.forwarder.dataplane

    # What api.Node describes

    def announce(self, source: Source, update: Update) -> None:
        if news := self.rib.update(source, update):
            self.forwarder.job.wake()
            if self.forwarder.live and source in LEARNT:
                self._held.follow(news)
            self.on_announce.emit((source, news))

    def announce_all(self, source: Source, update: Update) -> Steps[None]:
        for piece in self.rib.replacement(source, update):
            self.announce(source, piece)
            yield None

    @property
    def installing(self) -> bool:
        return self.forwarder.job.busy

    async def installed(self) -> None:
        await self.forwarder.settled()

    def uninstalled(self, source: Source) -> int:
        return self.dataplane.fib.waiting[source]

    @property
    def taking_over(self) -> bool:
        return self.phase is Phase.STARTING and self.forwarder.previous is not None

    def expect(self, source: Source) -> None:
        self._awaited.add(source)

    def converged(self, source: Source) -> None:
        self._awaited.discard(source)

    def is_converging(self, source: Source) -> bool:
        return source in self._awaited

    def set_topology(self, source: str, topology: Topology | None) -> None:
        if topology is None:
            self.topologies.pop(source, None)
        else:
            self.topologies[source] = topology
        self.on_topology.emit(source)

    def set_pseudowire(self, dev: str, state: PseudowireState | None) -> None:
        if self.forwarder.ports.set_pseudowire(dev, state):
            self.forwarder.follow(HostChange(links=True))

    @property
    def roles(self) -> Mapping[str, Role]:
        return self.forwarder.next_hops.roles

    def locate(self, hop: NextHop) -> L2Rewrite:
        return self.forwarder.next_hops.locate(hop)

    async def can_probe(self) -> None:
        await self.packets.can_probe()

    def probe(self, frame: Frame, port: Port | Role = Role.HOST, *, entropy: int = 0) -> Fate:
        return self.packets.probe(frame, port, entropy)

    def send(self, frame: Frame, port: Port | Role = Role.HOST) -> bool:
        return self.packets.transmit(self.probe(frame, port))

    def send_frame(self, ifindex: int, frame: bytes, priority: int = 0) -> bool:
        return self.packets.send(ifindex, frame, priority)

    # Life cycle

    async def check(self, config: Config, undo: ExitStack, *, starting: bool = False) -> None:
        """Raises if `config` cannot work on this host, as far as that shows without trying."""
        await self._follower.read()
        self.labels.reserve(config, undo)
        running = self.config if self.forwarder.live else None
        steps = self._acquisition(config).check(self.host, running, starting=starting)
        await self.scheduler.run(Priority.PROTOCOL, steps)

    async def acquire(self, config: Config, undo: ExitStack) -> Dataplane | None:
        """Takes all else that can fail. The result is for `begin`."""
        acquisition = self._acquisition(config)
        successor = await self.scheduler.run(Priority.PROTOCOL, acquisition.prepare(undo))
        await self.forwarder.exclusively(acquisition.take(undo))
        return successor

    async def begin(self, config: Config, successor: Dataplane | None) -> None:
        """From here on `config` is the one in force. Services prepare next."""
        await self.forwarder.exclusively(self.forwarder.begin(successor))
        self.config = config
        if successor:
            self.state.keep("seed", successor.seed)
        self.labels.configure(config)
        self.rib.set_msd(config.node.msd)
        if self.phase is Phase.STARTING:
            self._follower.start()
            await self._assign()
            await self.scheduler.run(Priority.PROTOCOL, self._hold(config))

    async def commit(self) -> None:
        """Returns once the configuration's routes are forwarding, or have failed to for now."""
        forwarder, routes = self.forwarder, static_routes(self.config)
        await self.scheduler.run(Priority.PROTOCOL, self.announce_all(Source.STATIC, routes))
        await self._assign()
        forwarder.complete()
        await self.installed()
        forwarder.vrfs = set(routes.vrfs)
        if self.phase is Phase.STARTING:
            if not forwarder.live:
                raise EldpError(forwarder.job.fault.error if forwarder.job.fault else "stopped")
            self._hold_until = time.monotonic() + self.config.node.hold_time
            self._held.save_soon()

    async def resolve_next_hops(self) -> None:
        """Waits, for a bounded time, until each next hop has answered or failed to."""
        try:
            async with asyncio.timeout(FIRST_RESOLUTION):
                while self.forwarder.next_hops.unsettled(self.dataplane.adjacencies.rewrites):
                    self._heard.clear()
                    await self._heard.wait()
        except TimeoutError:
            log.warning("some next hops have not answered yet")
        await self.installed()

    async def catch_up(self) -> None:
        """Lets a small change reach the maps, so that what is shown next is what forwards."""
        if not self.forwarder.busy:
            return
        settled = asyncio.ensure_future(self.installed())
        work, patience = time.thread_time() + 2 * SLICE, time.monotonic() + _CATCHING_UP
        while not settled.done() and time.thread_time() < work and time.monotonic() < patience:
            await asyncio.wait([settled], timeout=SLICE)
        settled.cancel()

    def set_host_port(self, name: str | None) -> None:
        """Names the device on which the router's own packets arrive."""
        self._host_port = name
        self._set_ports(self.forwarder.ports.xdp_mode, self.forwarder.ports.slicing)

    def set_vrf_ports(self, vrfs: Mapping[str, str]) -> None:
        """Names the VRF of each edge port that the kernel has put in one."""
        if vrfs != self._vrf_ports:
            self._vrf_ports = vrfs
            self._set_ports(self.forwarder.ports.xdp_mode, self.forwarder.ports.slicing)

    def tick(self) -> None:
        self.forwarder.tick()
        self.reconciler.tick()
        until = self._hold_until
        if until is not None and (not self._awaited or time.monotonic() > until):
            self._hold_until = None
            self._releasing.wake()
        self.labels.save()
        self.on_tick.emit(None)

    def close(self) -> None:
        if self.forwarder.live:
            self.labels.save()
        else:
            self.forwarder.attachments.abandon()
        self._held.close()
        self.packets.close()
        self._follower.close()
        for job in list(self.scheduler.jobs):
            job.close()

    def _acquisition(self, config: Config) -> Acquisition:
        return Acquisition(config, self.state, self.rib, self.forwarder)

    async def _assign(self) -> None:
        self._configured = interfaces.assignments(self.config)
        self._set_ports(self.config.node.xdp, slicing_of(self.config))
        await self._follower.assign(self._configured)

    def _set_ports(self, xdp_mode: str, slicing: Slicing) -> None:
        assigned = interfaces.within_vrfs(self._configured, self._vrf_ports)
        own = {self._host_port: Assignment(Role.HOST)} if self._host_port else {}
        self.forwarder.assign(assigned | own, xdp_mode, slicing)
        imported = set(self._vrf_ports.values()) - {one.vrf for one in self._configured.values()}
        self.watcher.assign({name: one.vrf for name, one in assigned.items()}, imported)

    def _hold(self, config: Config) -> Steps[None]:
        if previous := self.forwarder.previous:
            self.took_over = True
            learning = not _PROTOCOLS.isdisjoint(config.sections)
            held = yield from self._held.load(previous, static_routes(config), learning)
            yield from self.announce_all(Source.HELD, held)

    def _release_held(self) -> Steps[None]:
        if self.rib.fecs.offers.get(Source.HELD) or self.rib.labels.offers.get(Source.HELD):
            log.info("the routes held since the restart are released")
        yield from self.announce_all(Source.HELD, Update())
        self.labels.release_unclaimed()
        self.bfd.want(HELD, ())

    def _follow_host(self, change: HostChange) -> None:
        self.forwarder.follow(change)
        self._heard.set()
        self.on_host.emit(change)
