"""Tells the liveness process what to watch, and has the daemon follow what it finds."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable
from contextlib import ExitStack

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.config.oam import OamConfig
from eldp.errors import EldpError
from eldp.liveness import handle
from eldp.liveness.messages import Plan, Report
from eldp.liveness.packet import PORT
from eldp.liveness.udp import open_port, port_refusal
from eldp.model.host import HostChange
from eldp.model.interface import Interface, find_interface
from eldp.router.core import Core, Phase
from eldp.router.metrics import counter
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Service
from eldp.router.single_hop import SingleHop
from eldp.router.supervisor import Supervisor
from eldp.router.watches import Watches
from eldp.state import State
from eldp.steps import Steps, pieces

log = logging.getLogger(__name__)

_PATIENCE = 5
"""Seconds that a start or a reload waits for the process."""


class Liveness(Service[Core]):
    _config: Config
    _watches: Watches
    _instructing: Job
    _choosing: Job

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._supervisor = Supervisor(node.state.folder, node.liveness, self._follow, self._wake)
        self._single_hop = SingleHop(node)
        self._versions: set[int] = set()
        """Those in which BFD's port has been needed. Another BFD daemon can have it in the rest."""
        self._alternatives: set[str] = set()
        """The interfaces of next hops that have a backup, or share a route with another."""
        self._seen: object = None
        self._forwarding = False

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        versions = {neighbor.address.version for neighbor in _settings(config).neighbors}
        for version in versions - self._supervisor.ports.keys():
            await self._supervisor.acquire(version, undo)

    async def prepare(self, config: Config) -> None:
        node, self._config = self.node, config
        first = node.forwarder.next_hops.watches is None
        if first:
            self._watches = Watches(node.forwarder.watches, self._wake)
            node.forwarder.next_hops.watches = self._watches
            self._instructing = node.reconciler.keep(
                "the liveness process", Priority.FORWARDING, self._instruct
            )
            self._choosing = node.scheduler.job(
                "the links to poll", Priority.KERNEL, self._choose, share=0.1
            )
            node.on_host.connect(self._follow_host)
            node.bfd.on_wanted.connect(self._follow_clients)
            self._single_hop.hold()
        self._versions = set()
        self._place_neighbors()
        for version in self._supervisor.ports.keys() - self._versions:
            self._supervisor.release(version)
        if first:
            self._inherit()

    async def configure(self, config: Config) -> None:
        self._forwarding = True
        self.node.on_tick.connect(self._tick)
        self._choosing.wake()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                await self._choosing.done()
                await self._instructing.done()
                if not self._instructing.fault:
                    await self._supervisor.in_step.wait()
        self.node.forwarder.follow_next_hops()

    async def stop(self, *, withdraw: bool) -> None:
        node = self.node
        node.on_tick.disconnect(self._tick)
        node.on_host.disconnect(self._follow_host)
        node.bfd.on_wanted.disconnect(self._follow_clients)
        if node.forwarder.next_hops.watches:
            node.reconciler.release(self._instructing)
            self._choosing.close()
        await self._supervisor.close(end=withdraw)

    def metrics(self) -> Iterable[Metric]:
        text = "Liveness processes that ended or hung, and were replaced."
        yield counter("liveness_restarts", text, [], {(): self._supervisor.restarts})

    @classmethod
    def clean_up(cls, state: State) -> None:
        handle.end(state.folder)

    def _wake(self) -> None:
        self._instructing.wake()

    def _tick(self, _: None) -> None:
        self._supervisor.tick()
        self._choosing.wake()
        if self._single_hop.has_failures:
            self._follow_clients(None)

    def _follow_clients(self, _: None) -> None:
        if self.node.phase is not Phase.STOPPING:  # the sessions outlive the daemon's protocols
            self._place_neighbors()

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._follow_clients(None)

    def _follow(self, report: Report) -> None:
        """The program has already moved the flows. This makes the tables and the rest agree."""
        node = self.node
        self._single_hop.follow(report["sessions"])
        if self._forwarding and self._seen != (seen := (node.liveness.pid, report["changes"])):
            self._seen, lost = seen, set(report["no_carrier"])
            node.forwarder.follow_next_hops()
            for link in [link for link in node.host.links.values() if link.index in lost]:
                node.watcher.check_carrier(link)

    def _place_neighbors(self) -> None:
        watches, sessions = self._watches, self._single_hop
        sessions.place(_settings(self._config), reversed(watches.rows))
        self._versions |= {address.version for _, address in sessions.timers}
        if watches.guarded != sessions.timers.keys():
            watches.guarded = set(sessions.timers)
            if self._forwarding:
                self.node.forwarder.follow_next_hops()
        self._wake()

    def _inherit(self) -> None:
        """A data plane without watches has only a flag for the next hops that it held down."""
        previous = self.node.forwarder.previous
        for hop in previous.down if previous and not previous.watches else ():
            interface = find_interface(self.node.host, hop.dev)
            if (hop.dev, hop.via) in self._watches.guarded and interface and interface.link.up:
                self._watches.declare_dead((hop.dev, hop.via))

    def _choose(self) -> Steps[None]:
        groups = self.node.dataplane.groups
        names = set(+groups.protected)
        for piece in pieces(list(groups.tables)):
            names.update(member.hop.dev for members in piece for member in members)
            yield None
        if names != self._alternatives:
            self._alternatives = names
            self._wake()

    def _instruct(self) -> Steps[None]:
        supervisor = self._supervisor
        try:
            yield from supervisor.connect(self._versions)
        except (EldpError, OSError):
            self._do_without()
            raise
        if self._watches.crowded and self._forwarding:
            yield from self._release_rows()
        plan = yield from self._plan()
        refusal = None
        for version in sorted(self._versions):
            try:
                if version not in supervisor.ports:
                    supervisor.ports[version] = open_port(version, PORT)
                plan["ports"].append(version)
            except OSError as error:
                refusal = port_refusal(version, PORT, "[[bfd.neighbor]] and bfd = true", error)
        supervisor.instruct(plan, self._watches.array.descriptor.fd)
        if refusal:
            raise refusal

    def _do_without(self) -> None:
        self._single_hop.follow(())
        self._watches.forget_carriers()
        if self._forwarding:
            self.node.forwarder.follow_next_hops()

    def _release_rows(self) -> Steps[None]:
        """Those that `locate` no longer gives out, and that the program does not point at."""
        rewrites, watches = self.node.dataplane.adjacencies.rewrites, self._watches
        in_use = {rewrite.watch for rewrite in rewrites.values()}
        for key in [key for key, number in watches.rows.items() if number not in in_use]:
            dev, via = key
            if not (key in watches.guarded if via else find_interface(self.node.host, dev)):
                watches.release(key)
            yield None

    def _plan(self) -> Steps[Plan]:
        host, settings = self.node.host, self._config.node
        plan = Plan(
            layout=self._watches.layout,
            ports=[],
            links=[],
            polled=[],
            poll_ms=settings.carrier_poll_ms,
            neighbors=[],
            hold_time=settings.hold_time,
            log_level=log.getEffectiveLevel(),
        )
        sessions = self._single_hop
        neighbors = {self._watches.take(key): key for key in sessions.timers}
        polled: dict[int, str] = {}
        for (dev, _), watch in list(self._watches.rows.items()):
            interface = find_interface(host, dev)
            plan["links"].append((watch, _carriers(interface)))
            if interface and settings.carrier_poll_ms and dev in self._alternatives:
                polled |= {device.index: device.name for device in interface.devices}
            if (key := neighbors.get(watch)) and key in sessions.timers:
                plan["neighbors"].append(sessions.peer(key, watch, interface))
            yield None
        plan["polled"] += polled.items()
        return plan


def _settings(config: Config) -> OamConfig:
    return config.section(OamConfig) or OamConfig()


def _carriers(interface: Interface | None) -> list[list[int]]:
    """A VLAN or a bond hears late of the devices below it, so these are asked too."""
    if interface is None:
        return [[]]
    sets = [interface.link], [interface.trunk], interface.devices
    return [list(one) for one in dict.fromkeys(tuple(link.index for link in s) for s in sets)]
