"""Runs BGP in the daemon: joins the sessions, the speaker and the node."""

import socket
import time
from collections.abc import Callable, Iterable
from typing import Any

from prometheus_client.metrics_core import Metric

from eldp.config.bgp import BgpConfig, NeighborConfig
from eldp.config.load import Config
from eldp.model.bfd import BfdPeer
from eldp.model.host import HostChange
from eldp.model.prefix import Address, Prefix
from eldp.model.route import Source
from eldp.rib.rib import Update as RibUpdate
from eldp.router.api import Node
from eldp.router.events import Signal
from eldp.router.scheduler import Priority
from eldp.router.service import Row, Service
from eldp.signalling.advertiser import Advertiser
from eldp.signalling.backlog import Backlog, free
from eldp.signalling.bgp import bfd, views
from eldp.signalling.bgp.connections import Peer
from eldp.signalling.bgp.forwarding import NodeForwarding
from eldp.signalling.bgp.messages import Family, Fault, Open
from eldp.signalling.bgp.neighbor import Neighbor, Peering
from eldp.signalling.bgp.restart import OwnRestart
from eldp.signalling.bgp.session import Session
from eldp.signalling.bgp.sockets import Listener
from eldp.signalling.bgp.speaker import Speaker
from eldp.signalling.bgp.topology_exchange import TopologyExchange
from eldp.signalling.bgp.update import Update
from eldp.steps import Steps

_ROOM_RETRY = 30
_ANY_NUMBER = 255
_STEP = 128
"""Routes that share one announcement to the RIB, or one UPDATE."""


class Bgp(Service[Node]):
    """It acquires nothing: without port 179, which another speaker may have, it only connects."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._instance: _Instance | None = None

    async def prepare(self, config: Config) -> None:
        if self._instance is None:
            self.node.expect(Source.BGP)

    async def configure(self, config: Config) -> None:
        settings = config.section(BgpConfig)
        assert settings
        self._instance = self._instance or _Instance(self.node, settings)
        await self._instance.configure(settings)

    async def stop(self, *, withdraw: bool) -> None:
        instance, self._instance = self._instance, None
        if instance:
            await instance.stop(withdraw)

    def rows(self, table: str) -> Iterable[Row | None]:
        if (bgp := self._instance) and table == "bgp":
            yield from views.route_rows(bgp.speaker)
        for address, peer in list(bgp.peers.items()) if bgp and table == "neighbors" else ():
            link = self.node.host.link_towards(address)
            yield views.neighbor_row(peer, link.name if link else None)

    def reset_neighbor(self, address: Address) -> Iterable[str]:
        """It also lets in a neighbour that is kept out for passing its prefix limit."""
        if (bgp := self._instance) is None:
            return ()
        peers = [peer for peer in bgp.peers.values() if peer.neighbor.answers_to(address)]
        for peer in peers:
            bgp.reset(peer, Fault.ADMINISTRATIVE_RESET)
            peer.paused_until = 0
        return [f"BGP with {peer.neighbor.name}" for peer in peers]

    def metrics(self) -> Iterable[Metric]:
        if bgp := self._instance:
            strangers, uninstalled = bgp.listener.strangers, self.node.uninstalled(Source.BGP)
            yield from views.metrics(bgp.speaker, bgp.peers.values(), strangers, uninstalled)


class _Instance:
    """BGP while it runs. Events mark what they concern, and wake the job that works it off."""

    def __init__(self, node: Node, settings: BgpConfig) -> None:
        self._advertiser = Advertiser(node, "BGP's advertisements", self._advertise)
        self._node, self._forwarding = node, NodeForwarding(node, self._advertiser.note_new_label)
        self.speaker = Speaker(settings, self._forwarding)
        self.peers: dict[Address, Peer] = {}
        self.listener = Listener(self._accept)
        self._elc = node.config.node.elc
        self._rerouted: Backlog[Prefix] = Backlog()
        """The prefixes that have changed in the RIB or the kernel."""
        # Selection must come before the routes that are held from the last daemon go.
        patience = min(settings.selection_deferral_time, 0.9 * node.config.node.hold_time)
        until = time.monotonic() + patience
        self._restart = OwnRestart(node.state, until, forwarding=node.took_over)
        self._retried = time.monotonic()
        job, urgent = node.scheduler.job, Priority.PROTOCOL
        self._deciding = job("BGP's routes", urgent, self._decide)
        self._resolving = job("BGP's next hops", urgent, self._resolve)
        self._link_state = TopologyExchange(node, self.speaker, self._deciding.wake)
        self._listeners: list[tuple[Signal[Any], Callable[[Any], None]]] = [
            (node.on_announce, self._follow_announcement),
            (node.on_routes, self._follow_lsps),
            (node.on_host, self._follow_host),
            (node.bfd.on_failure, self._follow_bfd),
            (node.on_tick, self._tick),
        ]
        for signal, listener in self._listeners:
            signal.connect(listener)

    async def configure(self, settings: BgpConfig) -> None:
        speaker, elc = self.speaker, self._node.config.node.elc
        wanted = {neighbor.address: neighbor for neighbor in settings.neighbors}
        for address, peer in list(self.peers.items()):
            new = wanted.get(address)
            if new and _session(settings, new) == _session(speaker.config, peer.neighbor.config):
                peer.neighbor.config, peer.paused_until = new, 0
                continue
            del self.peers[address]
            await peer.close(Fault.CONFIGURATION_CHANGE if new else Fault.PEER_DECONFIGURED)
            speaker.closed(peer.neighbor, time.monotonic(), graceful=False)
            speaker.neighbors.remove(peer.neighbor)
        speaker.reconsider(settings, elc_changed=elc != self._elc)
        speaker.next_hops.doubt_all()
        self._elc = elc
        self.listener.admit({address: new.password for address, new in wanted.items()})
        for address, new in wanted.items():
            if address not in self.peers:
                speaker.neighbors.append(neighbor := Neighbor(new, settings.asn))
                self.peers[address] = Peer(neighbor, self, self._node.scheduler)
        self._follow_sessions()
        self._resolving.wake()
        self._link_state.exporting.wake()

    async def stop(self, withdraw: bool) -> None:
        node = self._node
        for signal, listener in self._listeners:
            signal.disconnect(listener)
        for work in (self._deciding, self._resolving, self._link_state, self._advertiser):
            work.close()
        self.listener.close()
        restarts = self.speaker.config.restart_time and not withdraw
        for peer in self.peers.values():
            await peer.close(None if restarts else Fault.ADMINISTRATIVE_SHUTDOWN)
        node.bfd.want("bgp", ())
        if withdraw:
            await node.scheduler.run(Priority.PROTOCOL, self._withdraw())

    def reset(self, peer: Peer, fault: Fault) -> None:
        peer.reset(fault.error())
        self.closed(peer.neighbor, graceful=False)  # if it is restarting, its stale routes go

    def open_for(self, neighbor: Neighbor) -> Open:
        config, families = self.speaker.config, neighbor.families
        restart = self._restart.capability(neighbor, config.restart_time, time.monotonic())
        return Open(
            config.asn,
            neighbor.config.hold_time,
            config.identifier,
            families,
            label_counts=tuple((f, _ANY_NUMBER) for f in sorted(families) if f.labelled),
            restart=restart if config.restart_time else None,
        )

    def source_for(self, neighbor: Neighbor) -> Address | None:
        return neighbor.config.local_address or self._forwarding.source_for(neighbor.config.address)

    def opened(self, neighbor: Neighbor, session: Session, local: Address) -> None:
        own = self._forwarding.own_addresses(local, neighbor.config.address)
        peering = Peering(session.theirs, session.dialect, session.families, own)
        self.speaker.opened(neighbor, peering, time.monotonic())
        neighbor.bfd_peer = bfd.peer_for(self._node.host, neighbor.config.address, local)
        self._follow_sessions()

    def received(self, neighbor: Neighbor, message: Update | Family) -> None:
        self._deciding.wake()
        if isinstance(message, Update):
            self.speaker.receive(neighbor, message)
            if message.end_of_rib:
                self._follow_sessions()
        elif neighbor.peering:
            self.speaker.refresh(neighbor.peering, message)

    def closed(self, neighbor: Neighbor, *, graceful: bool) -> None:
        self.speaker.closed(neighbor, time.monotonic(), graceful=graceful)
        self._follow_sessions()

    def drained(self) -> None:
        self._advertiser.wake()

    def _accept(self, address: Address, tcp: socket.socket) -> None:
        if peer := self.peers.get(address):
            peer.accept(tcp)
        else:  # a reload is replacing it
            tcp.close()

    def _follow_sessions(self) -> None:
        speaker, sessions, now = self.speaker, self._node.bfd, time.monotonic()
        neighbors, graceful = speaker.neighbors, speaker.config.restart_time
        speaker.defer(self._restart.deferred(neighbors if graceful else (), now))
        self._restart.save(neighbors)
        sessions.want("bgp", filter(None, (bfd.watched(one, sessions) for one in neighbors)))
        self._deciding.wake()

    def _follow_bfd(self, failed: BfdPeer) -> None:
        peer = self.peers.get(failed.address)
        if peer and bfd.watched(peer.neighbor, self._node.bfd) == failed:
            self.reset(peer, Fault.BFD_DOWN)

    def _follow_announcement(self, announcement: tuple[Source, RibUpdate]) -> None:
        self._rerouted.add_all(announcement[1].fecs)
        self._resolving.wake()

    def _follow_lsps(self, _: object) -> None:
        self.speaker.next_hops.doubt_recursive()
        self._resolving.wake()

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self.speaker.next_hops.doubt_all()
        self._rerouted.add_all(change.routes)
        self._resolving.wake()

    def _tick(self, _: None) -> None:
        speaker, now = self.speaker, time.monotonic()
        speaker.expire(now)
        self._follow_sessions()
        awaited = now < self._restart.until and any(each.awaited for each in speaker.neighbors)
        busy = speaker.undecided or self._resolving.busy or self._link_state.importing.busy
        if not (awaited or busy):
            self._node.converged(Source.BGP)
        speaker.next_hops.tidy()
        if now > self._retried + _ROOM_RETRY:
            self._retried = now
            speaker.undecided.add_all(speaker.refused)
        self._resolving.wake()

    def _resolve(self) -> Steps[None]:
        speaker = self.speaker
        while self._rerouted or speaker.next_hops.doubted:
            speaker.follow_routes(self._rerouted.take(4 * _STEP))
            speaker.follow_next_hops(16)
            if speaker.undecided:
                self._deciding.wake()
            yield None

    def _decide(self) -> Steps[None]:
        speaker = self.speaker
        while speaker.undecided:
            speaker.decide(_STEP)
            if speaker.link_state_changed:
                speaker.link_state_changed = False
                self._link_state.importing.wake()
            self._advertiser.wake()
            yield None
        self._advertiser.wake()
        yield from speaker.sweep()

    def _advertise(self) -> Steps[None]:
        more = True
        while more:
            more, complete = False, self._complete_families(time.monotonic())
            for peer in list(self.peers.values()):
                connection, peering = peer.established, peer.neighbor.peering
                if connection and peering and not connection.congested:
                    peer.send(connection, self.speaker.advertise(peer.neighbor, _STEP, complete))
                    more |= any(peering.pending.values())
                    yield None

    def _complete_families(self, now: float) -> set[Family]:
        """An End-of-RIB ends what a neighbour has kept, so link state waits for the IGP."""
        waiting = self._restart.happened and now < self._restart.until
        if waiting and self._link_state.has_igp:
            return set(Family) - {Family.LINK_STATE}
        return set(Family)

    def _withdraw(self) -> Steps[None]:
        node, speaker = self._node, self.speaker
        yield from self._forwarding.withdraw_all()
        node.set_topology("bgp-ls", None)
        node.converged(Source.BGP)
        self._restart.forget()
        for neighbor in speaker.neighbors:
            speaker.closed(neighbor, time.monotonic(), graceful=False)
        while speaker.undecided:
            speaker.undecided.take(16 * _STEP)
            yield None
        yield from speaker.sweep()
        yield from free(*speaker.selected.values())


def _session(config: BgpConfig, neighbor: NeighborConfig) -> tuple[object, ...]:
    """The settings that cannot change under a running session."""
    return (
        *(config.asn, config.identifier, config.cluster_id, config.restart_time),
        *(neighbor.asn, set(neighbor.families), neighbor.hold_time, neighbor.legacy_elc),
        *(neighbor.local_address, neighbor.password),
    )
