"""Runs BGP in the daemon: joins the sessions, the speaker and the node, and paces their work."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable

from prometheus_client.metrics_core import Metric

from eldp.config.bgp import BgpConfig, NeighborConfig
from eldp.config.load import Config
from eldp.errors import EldpError
from eldp.model.prefix import Address
from eldp.model.route import Source
from eldp.rib.rib import Update as RibUpdate
from eldp.router.api import Node
from eldp.router.service import Row, Service
from eldp.signalling.bgp import views
from eldp.signalling.bgp.connections import Listener, Peer
from eldp.signalling.bgp.forwarding import NodeForwarding
from eldp.signalling.bgp.messages import Family, Fault, Open, Restart
from eldp.signalling.bgp.neighbor import Neighbor, Peering
from eldp.signalling.bgp.pacing import Chore
from eldp.signalling.bgp.session import Session
from eldp.signalling.bgp.speaker import Speaker
from eldp.signalling.bgp.topology_in import TopologyBuilder
from eldp.signalling.bgp.topology_out import link_state_of
from eldp.signalling.bgp.update import Update

log = logging.getLogger(__name__)

BATCH = 500
"""Routes in one turn of the event loop."""
CONVERGENCE_WAIT = 60
"""Seconds after the start for which a missing End-of-RIB is waited for."""
_ROOM_RETRY = 30
_ANY_NUMBER = 255


class Bgp(Service[Node]):
    _speaker: Speaker

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._forwarding = NodeForwarding(node)
        self._peers: dict[Address, Peer] = {}
        self._listener = Listener(self._peers.get)
        self._worker: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()
        self._applied: object = None
        self._restarted = False
        self._patient_until = 0.0
        self._next_hops = Chore(lambda: self._speaker.follow_next_hops())
        self._export = Chore(self._export_topology)
        self._import = Chore(self._import_topology)
        self._save_labels = Chore(node.labels.save, rest=0)
        self._retry = Chore(self._retry_refused, rest=_ROOM_RETRY)

    async def configure(self, config: Config) -> None:
        settings = config.section(BgpConfig)
        assert settings
        if self._worker is None:
            self._start(settings)
        speaker = self._speaker
        wanted = {neighbor.address: neighbor for neighbor in settings.neighbors}
        for address, peer in list(self._peers.items()):
            new = wanted.get(address)
            if new and _session(settings, new) == _session(speaker.config, peer.neighbor.config):
                peer.neighbor.config, peer.paused_until = new, 0
                continue
            del self._peers[address]
            await peer.close(Fault.CONFIGURATION_CHANGE if new else Fault.PEER_DECONFIGURED)
            self.closed(peer.neighbor, graceful=False)
            speaker.neighbors.remove(peer.neighbor)
        if self._applied != (settings, config.node.elc):
            self._applied = settings, config.node.elc
            speaker.reconsider(settings)
        self._listener.admit({address: new.password for address, new in wanted.items()})
        for address, new in wanted.items():
            if address not in self._peers:
                speaker.neighbors.append(neighbor := Neighbor(new, settings.asn))
                self._peers[address] = Peer(neighbor, self)
        self._export.due = True
        self._wake.set()

    async def stop(self, *, withdraw: bool) -> None:
        if self._worker is None:
            return
        node = self.node
        self._worker.cancel()
        self._listener.close()
        node.on_announce.disconnect(self._follow_routes)
        node.on_host.disconnect(self._follow_host)
        node.on_topology.disconnect(self._follow_topology)
        restarts = self._speaker.config.restart_time and not withdraw
        for peer in self._peers.values():
            await peer.close(None if restarts else Fault.ADMINISTRATIVE_SHUTDOWN)
        if withdraw:
            self._forwarding.withdraw_all()
            node.set_topology("bgp-ls", None)
            node.converged(Source.BGP)
            node.state.save("bgp", False)

    def rows(self, table: str) -> Iterable[Row]:
        if table == "bgp" and self._worker:
            yield from views.route_rows(self._speaker)
        for address, peer in self._peers.items() if table == "neighbors" else ():
            link = self.node.host.link_towards(address)
            yield views.neighbor_row(peer, link.name if link else None)

    def metrics(self) -> Iterable[Metric]:
        if self._worker:
            yield from views.metrics(self._speaker, self._peers.values(), self._listener.strangers)

    def open_for(self, neighbor: Neighbor) -> Open:
        config, families = self._speaker.config, neighbor.families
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
        self._speaker.opened(neighbor, peering, time.monotonic())
        self._wake.set()

    def received(self, neighbor: Neighbor, message: Update | Family) -> None:
        self._wake.set()
        if isinstance(message, Update):
            self._speaker.receive(neighbor, message)
        elif neighbor.peering:
            self._speaker.refresh(neighbor.peering, message)

    def closed(self, neighbor: Neighbor, *, graceful: bool) -> None:
        self._speaker.closed(neighbor, time.monotonic(), graceful=graceful)
        self._wake.set()

    def _start(self, settings: BgpConfig) -> None:
        node = self.node
        self._speaker = Speaker(settings, self._forwarding)
        self._restarted = bool(node.state.load("bgp"))
        node.state.save("bgp", True)
        self._patient_until = time.monotonic() + CONVERGENCE_WAIT
        node.expect(Source.BGP)
        node.on_announce.connect(self._follow_routes)
        node.on_host.connect(self._follow_host)
        node.on_topology.connect(self._follow_topology)
        self._worker = asyncio.create_task(self._work())

    def _follow_routes(self, change: tuple[Source, RibUpdate]) -> None:
        source, update = change
        if source is not Source.BGP:
            self._speaker.undecided |= self._speaker.config.networks.intersection(update.fecs)
        self._next_hops.due = True
        self._wake.set()

    def _follow_host(self, _: object) -> None:
        self._next_hops.due = True
        self._wake.set()

    def _follow_topology(self, source: str) -> None:
        self._export.due |= source == "isis"
        self._wake.set()

    async def _work(self) -> None:
        while True:
            self._wake.clear()
            try:
                pause = self._turn(time.monotonic())
            except (EldpError, OSError) as error:
                log.error("BGP: %s", error)
                pause = 1
            except Exception:
                log.exception("internal error in BGP")
                pause = 1
            await asyncio.sleep(0)
            if pause:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), pause)

    def _turn(self, now: float) -> float:
        """Does a bounded amount of work. Returns how long the rest can wait."""
        speaker = self._speaker
        speaker.expire(now)
        self._retry.due = bool(speaker.refused)
        for chore in (self._next_hops, self._export, self._retry):
            chore.run()
        speaker.decide(BATCH)
        self._import.due |= speaker.link_state_changed
        self._save_labels.due |= self._forwarding.unsaved
        speaker.link_state_changed = self._forwarding.unsaved = False
        self._import.run()
        self._save_labels.run()
        more = not self._save_labels.due and self._advertise(now)
        learnt = now > self._patient_until or not any(n.awaited for n in speaker.neighbors)
        if learnt and not speaker.undecided and not self._import.due:
            self.node.converged(Source.BGP)
        if more or speaker.undecided:
            return 0
        chores = (self._next_hops, self._export, self._import, self._save_labels)
        congested = any(p.established and p.established.congested for p in self._peers.values())
        return 0.02 if congested or any(chore.due for chore in chores) else 1

    def _advertise(self, now: float) -> bool:
        """Returns whether there is more to send at once."""
        ready = [
            (peer.neighbor, peer.established)
            for peer in self._peers.values()
            if peer.established and not peer.established.congested
        ]
        complete = self._complete_families(now)
        for neighbor, connection in ready:
            batch = max(BATCH // len(ready), 20)
            connection.session.output += self._speaker.advertise(neighbor, batch, complete)
            connection.flush()
        return any(any(n.peering.pending.values()) for n, _ in ready if n.peering)

    def _complete_families(self, now: float) -> set[Family]:
        """An End-of-RIB makes a neighbour drop what it has kept over our restart, so it waits for
        our other neighbours' (RFC 4724 section 4.1). Link state also waits for IS-IS."""
        if not self._restarted or now > self._patient_until:
            return set(Family)
        complete = set(Family)
        if "isis" in self.node.config.sections:
            complete.remove(Family.LINK_STATE)
        for neighbor in self._speaker.neighbors:
            restart = neighbor.peering and neighbor.peering.theirs.restart
            if neighbor.peering is None or (restart and not restart.restarting):
                complete -= neighbor.awaited
        return complete

    def _retry_refused(self) -> None:
        self._speaker.undecided |= self._speaker.refused

    def _export_topology(self) -> None:
        speaker, topology = self._speaker, self.node.topologies.get("isis")
        wanted = any(Family.LINK_STATE in neighbor.families for neighbor in speaker.neighbors)
        table = link_state_of(topology, speaker.config.asn) if topology and wanted else {}
        speaker.originate_link_state(table)

    def _import_topology(self) -> None:
        builder = TopologyBuilder()
        for key, selection in self._speaker.selected[Family.LINK_STATE].items():
            if selection.paths and isinstance(key, bytes):
                offer = selection.paths[0].offer
                builder.add(
                    key, offer.attributes.link_state or b"", f"bgp-ls {offer.neighbor.name}"
                )
        topology = builder.build()
        learnt = topology if topology.routers else None
        if learnt != self.node.topologies.get("bgp-ls"):
            self.node.set_topology("bgp-ls", learnt)


def _session(config: BgpConfig, neighbor: NeighborConfig) -> tuple[object, ...]:
    """The settings that cannot change under a running session."""
    return (
        *(config.asn, config.identifier, config.cluster_id, config.restart_time),
        *(neighbor.asn, set(neighbor.families), neighbor.hold_time, neighbor.legacy_elc),
        *(neighbor.local_address, neighbor.password),
    )
