"""LDP as a service of the daemon: follows the host and the RIB, and answers for its state."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial

from prometheus_client.metrics_core import Metric

from eldp.config.ldp import LdpConfig
from eldp.config.load import Config
from eldp.errors import EldpError
from eldp.model.host import HostChange
from eldp.model.prefix import Prefix
from eldp.model.route import Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.metrics import counter, gauge
from eldp.router.scheduler import Priority
from eldp.router.service import Row, Service
from eldp.signalling.advertiser import Advertiser
from eldp.signalling.backlog import free
from eldp.signalling.ldp import sockets, views
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.distribution import Distribution
from eldp.signalling.ldp.hellos import Hellos
from eldp.signalling.ldp.session import Counts
from eldp.signalling.ldp.speaker import Speaker
from eldp.steps import Steps

_TICK = 0.1
_STEP = 32
"""FECs that share one announcement to the RIB."""
_QUIET = 3.0
"""Seconds without a change that count as convergence."""
_RETRY_REFUSED = 30.0


class Ldp(Service[Node]):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._counts = Counts()
        self._instance: _Instance | None = None
        self._reserved = ExitStack()

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        ldp = config.section(LdpConfig)
        assert ldp
        if not self.node.host.owns(ldp.transport_address):
            address = ldp.transport_address
            raise EldpError(
                f"LDP's transport address {address} is not an address of this host; "
                f"add it with `ip address add {address}/32 dev lo`"
            )
        running = self._instance.discovery.config if self._instance else None
        self._reserved = undo.enter_context(sockets.reserve(ldp, running))

    async def prepare(self, config: Config) -> None:
        if self._instance is None:
            self.node.expect(Source.LDP)

    async def configure(self, config: Config) -> None:
        ldp = config.section(LdpConfig)
        assert ldp
        if self._instance and not self._instance.can_become(ldp):
            old, self._instance = self._instance, None
            await old.stop(withdraw=True)
        self._instance = self._instance or _Instance(self.node, ldp, self._counts)
        await self._instance.configure(ldp, self._reserved)

    async def stop(self, *, withdraw: bool) -> None:
        self._reserved.close()
        instance, self._instance = self._instance, None
        if instance:
            await instance.stop(withdraw)
        if withdraw:
            self.node.converged(Source.LDP)

    def rows(self, table: str) -> Iterable[Row | None]:
        if self._instance and table == "neighbors":
            return views.neighbours(self._instance.speaker, self._instance.discovery)
        if self._instance and table == "bindings":
            return views.bindings(self._instance.bindings)
        return ()

    def metrics(self) -> Iterator[Metric]:
        ldp, counts = self._instance, self._counts
        found = views.neighbours(ldp.speaker, ldp.discovery, count_elc=False) if ldp else ()
        rows = list(filter(None, found))
        states = Counter((row["state"],) for row in rows)
        states.setdefault(("operational",), 0)
        yield gauge("ldp_neighbors", "LDP neighbours by state.", ["state"], states)
        mappings = {(way,): sum(row[way] for row in rows) for way in ("received", "advertised")}
        yield gauge("ldp_mappings", "Label mappings, over all peers.", ["direction"], mappings)
        yield counter("ldp_messages", "LDP messages.", ["direction", "type"], counts.messages)
        errors = {(reason,): count for reason, count in counts.errors.items()}
        yield counter("ldp_errors", "LDP input that was refused.", ["reason"], errors)


class _Instance:
    """LDP under one identity."""

    def __init__(self, node: Node, config: LdpConfig, counts: Counts) -> None:
        self.discovery = Discovery(config)
        self.bindings = Bindings(counts.errors, config.max_mappings)
        self.speaker = Speaker(self.discovery, self.bindings, counts, node.scheduler, self._wake)
        self._node = node
        self._hellos = Hellos(self.discovery, node, counts)
        send = partial(self.speaker.advertise, lambda: self._distribution.addresses)
        self._advertiser = Advertiser(node, "LDP's advertisements", send)
        self._distribution: Distribution = Distribution(
            node, self.bindings, counts.errors, self._advertiser.note_new_label
        )
        self._deciding = node.scheduler.job("LDP's FECs", Priority.PROTOCOL, self._decide)
        self._listening = node.reconciler.keep("LDP's port", Priority.PROTOCOL, self._listen)
        self._surveyed = False
        self._reserved = ExitStack()
        self._loop = asyncio.get_running_loop()
        self._started = self._changed = self._retried = time.monotonic()
        self._ticking = self._loop.call_later(_TICK, self._tick)
        node.on_host.connect(self._follow_host)
        node.on_announce.connect(self._follow_rib)

    def can_become(self, new: LdpConfig) -> bool:
        old = self.discovery.config
        return (old.router_id, old.transport_address) == (new.router_id, new.transport_address)

    async def configure(self, config: LdpConfig, reserved: ExitStack) -> None:
        previous, self.discovery.config = self.discovery.config, config
        self.bindings.max_mappings = config.max_mappings
        self.speaker.restart_time = self._node.config.node.hold_time * config.graceful_restart
        self._hellos.configure()
        self.speaker.configure(previous)
        self._reserved, self._surveyed = reserved, False
        self._wake()
        self._listening.wake()
        await self._listening.done()

    async def stop(self, withdraw: bool) -> None:
        node = self._node
        node.on_host.disconnect(self._follow_host)
        node.on_announce.disconnect(self._follow_rib)
        node.reconciler.release(self._listening)
        self._ticking.cancel()
        self._deciding.close()
        self._advertiser.close()
        self._hellos.close()
        self.speaker.close(notify=withdraw or not self.speaker.restart_time)
        if withdraw:
            await node.scheduler.run(Priority.PROTOCOL, self._withdraw())

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._hellos.follow_links()
            self._surveyed = False
        self.bindings.dirty.add_all(change.routes)
        for neighbor in self.discovery.config.neighbors.values():
            peer = self.bindings.peer_at(neighbor.address) if neighbor.tunnel else None
            if peer and not change.routes.isdisjoint(Prefix.of(neighbor.address).supernets()):
                self.bindings.reconsider(peer)
        self._wake()

    def _follow_rib(self, announcement: tuple[Source, Update]) -> None:
        source, update = announcement
        if source is Source.ISIS:
            self.bindings.dirty.add_all(update.fecs)
        if update.tunnels:
            self._surveyed = False
        self._wake()

    def _tick(self) -> None:
        self._ticking, now = self._loop.call_later(_TICK, self._tick), time.monotonic()
        rib = self._node.rib
        held = rib.fecs.offers.get(Source.HELD) or rib.labels.offers.get(Source.HELD)
        self.speaker.labels_kept = bool(held)
        self._hellos.tick(now)
        self.speaker.tick(now)
        self.bindings.expire(now)
        if now - self._retried > _RETRY_REFUSED:
            self._retried = now
            self.bindings.dirty.add_all(self._distribution.refused)
        if self.bindings.dirty:
            self._wake()
        elif self._has_converged(now):
            self._node.converged(Source.LDP)

    def _has_converged(self, now: float) -> bool:
        """LDP marks no end of its advertisements: all neighbours are found, up and quiet."""
        config = self.discovery.config
        finding = max(config.hello_hold_time, config.targeted_hold_time * config.uses_targeted)
        return (
            now - self._started > finding
            and now - self._changed > _QUIET
            and all(n.peer and now - n.since > _QUIET for n in self.speaker.neighbours.values())
        )

    def _wake(self) -> None:
        if self.bindings.dirty or not self._surveyed:
            self._deciding.wake()
        self._advertiser.wake()

    def _listen(self) -> Steps[None]:
        self._reserved.close()
        with sockets.explained(self.discovery.config):
            self.speaker.listen()
            self._hellos.listen()
        yield None

    def _decide(self) -> Steps[None]:
        while self.bindings.dirty or not self._surveyed:
            if not self._surveyed:
                self._surveyed = True
                yield from self._distribution.follow(self.discovery.config)
            if self.bindings.dirty:
                self._changed = time.monotonic()
                self._distribution.settle(_STEP)
            self._advertiser.wake()
            yield None

    def _withdraw(self) -> Steps[None]:
        yield from self._distribution.withdraw()
        while self.bindings.dirty:
            self.bindings.dirty.take(64 * _STEP)
            yield None
        yield from free(self.bindings.local)
