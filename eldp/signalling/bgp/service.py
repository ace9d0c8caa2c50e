"""Runs BGP in the daemon: joins the sessions, the speaker and the node."""

import contextlib
import time
from collections.abc import Callable, Iterable
from typing import Any

from prometheus_client.metrics_core import Metric

from eldp.config.bgp import BgpConfig, NeighborConfig
from eldp.config.load import Config
from eldp.errors import EldpError
from eldp.model.host import HostChange
from eldp.model.prefix import Address, Prefix
from eldp.model.route import Source
from eldp.model.topology import Topology
from eldp.rib.rib import Update as RibUpdate
from eldp.router.api import Node
from eldp.router.events import Signal
from eldp.router.scheduler import Priority
from eldp.router.service import Row, Service
from eldp.signalling.advertiser import Advertiser
from eldp.signalling.backlog import Backlog, free
from eldp.signalling.bgp import views
from eldp.signalling.bgp.connections import Listener, Peer
from eldp.signalling.bgp.forwarding import NodeForwarding
from eldp.signalling.bgp.messages import Family, Fault, Open, Restart
from eldp.signalling.bgp.neighbor import Neighbor, Peering
from eldp.signalling.bgp.session import Session
from eldp.signalling.bgp.speaker import Speaker
from eldp.signalling.bgp.topology_in import TopologyBuilder, differ
from eldp.signalling.bgp.topology_out import link_state_of
from eldp.signalling.bgp.update import Update
from eldp.steps import Steps

CONVERGENCE_WAIT = 60
"""Seconds after the start for which a missing End-of-RIB is waited for."""
_ROOM_RETRY = 30
_ANY_NUMBER = 255
_STEP = 128
"""Routes that share one announcement to the RIB, or one UPDATE."""
_TOPOLOGY_SHARE = 0.2
"""A topology is one value, which is made anew however little has changed."""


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
        self.listener = Listener(self.peers.get)
        self._elc = node.config.node.elc
        self._rerouted: Backlog[Prefix] = Backlog()
        """The prefixes that have changed in the RIB or the kernel."""
        self._restarted = False
        with contextlib.suppress(EldpError):
            self._restarted = bool(node.state.load("bgp"))
        self._patient_until = time.monotonic() + CONVERGENCE_WAIT
        self._retried = time.monotonic()
        job, urgent = node.scheduler.job, Priority.PROTOCOL
        self._deciding = job("BGP's routes", urgent, self._decide)
        self._resolving = job("BGP's next hops", urgent, self._resolve)
        self._exporting = job("BGP-LS export", urgent, self._export, share=_TOPOLOGY_SHARE)
        self._importing = job("BGP-LS import", urgent, self._import, share=_TOPOLOGY_SHARE)
        node.state.keep("bgp", True)
        self._listeners: list[tuple[Signal[Any], Callable[[Any], None]]] = [
            (node.on_announce, self._follow_announcement),
            (node.on_routes, self._follow_lsps),
            (node.on_host, self._follow_host),
            (node.on_topology, self._follow_topology),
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
            self.closed(peer.neighbor, graceful=False)
            speaker.neighbors.remove(peer.neighbor)
        speaker.reconsider(settings, elc_changed=elc != self._elc)
        speaker.next_hops.doubt_all()
        self._elc = elc
        self.listener.admit({address: new.password for address, new in wanted.items()})
        for address, new in wanted.items():
            if address not in self.peers:
                speaker.neighbors.append(neighbor := Neighbor(new, settings.asn))
                self.peers[address] = Peer(neighbor, self, self._node.scheduler)
        for job in (self._resolving, self._deciding, self._exporting):
            job.wake()

    async def stop(self, withdraw: bool) -> None:
        node = self._node
        for signal, listener in self._listeners:
            signal.disconnect(listener)
        for job in (self._deciding, self._resolving, self._exporting, self._importing):
            job.close()
        self._advertiser.close()
        self.listener.close()
        restarts = self.speaker.config.restart_time and not withdraw
        for peer in self.peers.values():
            await peer.close(None if restarts else Fault.ADMINISTRATIVE_SHUTDOWN)
        if withdraw:
            await node.scheduler.run(Priority.PROTOCOL, self._withdraw())

    def open_for(self, neighbor: Neighbor) -> Open:
        config, families = self.speaker.config, neighbor.families
        # Forwarding has gone on, unless this is the first session of the host's first daemon.
        preserved = families if self._restarted or neighbor.identifier else frozenset()
        restarting = self._restarted and not neighbor.identifier
        restart = Restart(config.restart_time, restarting, families, preserved)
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
        self._deciding.wake()

    def received(self, neighbor: Neighbor, message: Update | Family) -> None:
        self._deciding.wake()
        if isinstance(message, Update):
            self.speaker.receive(neighbor, message)
        elif neighbor.peering:
            self.speaker.refresh(neighbor.peering, message)

    def closed(self, neighbor: Neighbor, *, graceful: bool) -> None:
        self.speaker.closed(neighbor, time.monotonic(), graceful=graceful)
        self._deciding.wake()

    def drained(self) -> None:
        self._advertiser.wake()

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

    def _follow_topology(self, source: str) -> None:
        if source == "isis":
            self._exporting.wake()

    def _tick(self, _: None) -> None:
        speaker, now = self.speaker, time.monotonic()
        awaited = now < self._patient_until and any(each.awaited for each in speaker.neighbors)
        if not (awaited or speaker.undecided or self._resolving.busy or self._importing.busy):
            self._node.converged(Source.BGP)
        speaker.expire(now)
        speaker.next_hops.tidy()
        if now > self._retried + _ROOM_RETRY:
            self._retried = now
            speaker.undecided.add_all(speaker.refused)
        self._resolving.wake()
        self._deciding.wake()

    def _resolve(self) -> Steps[None]:
        speaker = self.speaker
        while self._rerouted or speaker.next_hops.doubted:
            prefixes = self._rerouted.take(4 * _STEP)
            speaker.undecided.add_all(speaker.config.networks.intersection(prefixes))
            speaker.next_hops.doubt_within(prefixes)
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
                self._importing.wake()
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
        """An End-of-RIB makes a neighbour drop what it has kept over our restart, so it waits for
        our other neighbours' (RFC 4724 section 4.1). Link state also waits for IS-IS."""
        if not self._restarted or now > self._patient_until:
            return set(Family)
        complete = set(Family)
        if "isis" in self._node.config.sections:
            complete.remove(Family.LINK_STATE)
        for neighbor in self.speaker.neighbors:
            restart = neighbor.peering and neighbor.peering.theirs.restart
            if neighbor.peering is None or (restart and not restart.restarting):
                complete -= neighbor.awaited
        return complete

    def _export(self) -> Steps[None]:
        speaker, topology = self.speaker, self._node.topologies.get("isis")
        wanted = any(Family.LINK_STATE in neighbor.families for neighbor in speaker.neighbors)
        table = link_state_of(topology, speaker.config.asn) if topology and wanted else ()
        yield from speaker.originate_link_state(table)
        self._deciding.wake()

    def _import(self) -> Steps[None]:
        builder, table = TopologyBuilder(), self.speaker.selected[Family.LINK_STATE]
        for key in list(table):
            if (selection := table.get(key)) and selection.paths and isinstance(key, bytes):
                offer = selection.paths[0].offer
                origin = f"bgp-ls {offer.neighbor.name}"
                builder.add(key, offer.attributes.link_state or b"", origin)
            yield None
        topology = yield from builder.build()
        if (yield from differ(self._node.topologies.get("bgp-ls", Topology()), topology)):
            self._node.set_topology("bgp-ls", topology if topology.routers else None)

    def _withdraw(self) -> Steps[None]:
        node, speaker = self._node, self.speaker
        yield from self._forwarding.withdraw_all()
        node.set_topology("bgp-ls", None)
        node.converged(Source.BGP)
        node.state.keep("bgp", False)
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
