"""LDP as a service of the daemon: follows the host and the RIB, and answers for its state."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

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
from eldp.router.service import Row, Service
from eldp.signalling.ldp import views
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.distribution import Distribution
from eldp.signalling.ldp.hellos import Hellos
from eldp.signalling.ldp.session import Counts
from eldp.signalling.ldp.speaker import Speaker

_TICK = 0.1
_BATCH = 200
"""FECs decided, or advertised, before other work gets a turn."""
_MAX_SILENCE = 1.0
"""Seconds for which advertisements wait for the deciding to finish."""
_QUIET = 3.0
"""Seconds without a change that count as convergence."""
_RETRY_REFUSED = 30.0


class Ldp(Service[Node]):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._counts = Counts()
        self._instance: _Instance | None = None

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        ldp = config.section(LdpConfig)
        if ldp and not self.node.host.owns(ldp.transport_address):
            address = ldp.transport_address
            raise EldpError(
                f"LDP's transport address {address} is not an address of this host; "
                f"add it with `ip address add {address}/32 dev lo`"
            )

    async def prepare(self, config: Config) -> None:
        if self._instance is None:
            self.node.expect(Source.LDP)

    async def configure(self, config: Config) -> None:
        ldp = config.section(LdpConfig)
        assert ldp
        if self._instance and not self._instance.can_become(ldp):
            await self.stop(withdraw=True)
        self._instance = self._instance or _Instance(self.node, ldp, self._counts)
        try:
            await self._instance.configure(ldp)
        except OSError as error:
            raise EldpError(
                f"cannot open LDP's port 646 on {ldp.transport_address}: {error.strerror}; "
                "is another LDP daemon running?"
            ) from None

    async def stop(self, *, withdraw: bool) -> None:
        if self._instance:
            self._instance.stop(withdraw)
            self._instance = None
        if withdraw:
            self.node.converged(Source.LDP)

    def rows(self, table: str) -> Iterable[Row]:
        if self._instance and table == "neighbors":
            return views.neighbours(self._instance.speaker, self._instance.discovery)
        if self._instance and table == "bindings":
            return views.bindings(self._instance.bindings)
        return ()

    def metrics(self) -> Iterator[Metric]:
        rows, counts = list(self.rows("neighbors")), self._counts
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
        self.speaker = Speaker(self.discovery, self.bindings, counts, self._wake)
        self._node = node
        self._hellos = Hellos(self.discovery, node.host, counts)
        self._distribution = Distribution(node, config, self.bindings, counts.errors)
        self._loop = asyncio.get_running_loop()
        self._working: asyncio.Handle | None = None
        self._stopped = False
        self._started = self._changed = self._advertised = self._retried = time.monotonic()
        self._ticking = self._loop.call_later(_TICK, self._tick)
        node.on_host.connect(self._follow_host)
        node.on_announce.connect(self._follow_rib)

    def can_become(self, new: LdpConfig) -> bool:
        old = self.discovery.config
        return (old.router_id, old.transport_address) == (new.router_id, new.transport_address)

    async def configure(self, config: LdpConfig) -> None:
        previous, self.discovery.config = self.discovery.config, config
        self.bindings.max_mappings = config.max_mappings
        self.speaker.restart_time = self._node.config.node.hold_time * config.graceful_restart
        self._distribution.follow(config)
        self._hellos.configure()
        await self.speaker.configure(previous)
        self._wake()

    def stop(self, withdraw: bool) -> None:
        self._stopped = True
        self._node.on_host.disconnect(self._follow_host)
        self._node.on_announce.disconnect(self._follow_rib)
        for handle in filter(None, (self._ticking, self._working)):
            handle.cancel()
        self._hellos.close()
        self.speaker.close(notify=withdraw or not self.speaker.restart_time)
        if withdraw:
            self._distribution.withdraw()

    def _follow_host(self, change: HostChange) -> None:
        config = self.discovery.config
        if change.links:
            self._hellos.follow_links()
            self._distribution.follow(config)
        self.bindings.dirty |= change.routes
        for neighbor in config.neighbors.values():
            peer = self.bindings.peer_at(neighbor.address) if neighbor.tunnel else None
            if peer and not change.routes.isdisjoint(Prefix.of(neighbor.address).supernets()):
                self.bindings.dirty.update(peer.received)
        self._wake()

    def _follow_rib(self, announcement: tuple[Source, Update]) -> None:
        source, update = announcement
        if source is Source.ISIS:
            self.bindings.dirty.update(update.fecs)
        if update.tunnels:
            self._distribution.follow(self.discovery.config)
        if self.bindings.dirty:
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
            self.bindings.dirty |= self._distribution.refused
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
        if self._working is None and not self._stopped:
            self._working = self._loop.call_soon(self._work)

    def _work(self) -> None:
        self._working, now = None, time.monotonic()
        if self.bindings.dirty:
            self._changed = now
            self._distribution.settle(_BATCH)
        more = bool(self.bindings.dirty)
        if not more or now - self._advertised > _MAX_SILENCE:
            self._advertised = now
            self._node.labels.save()  # a peer must hear of no label that a crash would forget
            more |= self.speaker.advertise(self._distribution.addresses, _BATCH)
        if more:
            self._wake()
