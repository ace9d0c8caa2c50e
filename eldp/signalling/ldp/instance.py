"""LDP under one identity: which event wakes which job."""

import asyncio
import time
from contextlib import ExitStack
from functools import partial

from eldp.config.ldp import LdpConfig
from eldp.model.host import HostChange
from eldp.model.prefix import Prefix
from eldp.model.route import Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.advertiser import Advertiser
from eldp.signalling.backlog import free
from eldp.signalling.ldp import sockets
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.distribution import Distribution
from eldp.signalling.ldp.hellos import Hellos
from eldp.signalling.ldp.pseudowires import Pseudowires
from eldp.signalling.ldp.session import Counts
from eldp.signalling.ldp.speaker import Speaker
from eldp.signalling.ldp.sync import Sync
from eldp.steps import Steps

_TICK = 0.1
_STEP = 32
"""FECs that share one announcement to the RIB."""
_QUIET = 3.0
"""Seconds without a change that count as convergence."""
_RETRY_REFUSED = 30.0


class Instance:
    def __init__(
        self, node: Node, config: LdpConfig, counts: Counts, sync: Sync, pseudowires: Pseudowires
    ) -> None:
        self.discovery = Discovery(config)
        self.bindings = Bindings(counts.errors, config.max_mappings)
        self.speaker = Speaker(self.discovery, self.bindings, counts, node.scheduler, self._wake)
        self._node, self._sync, self._pseudowires = node, sync, pseudowires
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
        if config != previous or not self.discovery.sequence:  # it rises over a restart too
            later = max(int(time.time()), (self.discovery.sequence or 0) + 1)
            self.discovery.sequence = later % 2**32
        self.bindings.max_mappings = config.max_mappings
        self.speaker.restart_time = self._node.config.node.hold_time * config.graceful_restart
        self.discovery.silent_links = set(self._node.config.node.core) - set(config.interfaces)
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
            peer = self.bindings.peer_named(neighbor.address) if neighbor.tunnel else None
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
        self.speaker.labels_kept = bool(held) or self._pseudowires.holding
        self._hellos.tick(now)
        self.speaker.tick(now)
        self.bindings.expire(now)
        self._synchronise(now)
        self._pseudowires.follow(self.bindings, now)
        if any(peer.up and peer.pseudowires.pending for peer in self.bindings.peers.values()):
            self._advertiser.wake()
        if not (held and self._node.is_converging(Source.LDP)):
            self.bindings.dirty.add_all(self._distribution.holding)
        if now - self._retried > _RETRY_REFUSED:
            self._retried = now
            self.bindings.dirty.add_all(self._distribution.refused)
        if self.bindings.dirty:
            self._wake()
        elif self._has_converged(now):
            self._node.converged(Source.LDP)
            self._sync.release()

    def _synchronise(self, now: float) -> None:
        discovery, links_up = self.discovery, self._hellos.links_up
        self._sync.follow(links_up, discovery.adjacencies(), self.bindings.peers, now)
        self._sync.report(discovery.config.interfaces)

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
