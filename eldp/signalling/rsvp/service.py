"""RSVP-TE as a service of the daemon: joins the engine to sockets, the host and the RIB."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.config.rsvp import RsvpConfig
from eldp.model.host import HostChange
from eldp.model.packet import IpPacket
from eldp.model.route import Route, RsvpLsp, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.metrics import counter, gauge
from eldp.router.service import Row, Service
from eldp.signalling.link_sockets import LinkSockets
from eldp.signalling.rsvp import codec, sockets, views
from eldp.signalling.rsvp.engine import Engine
from eldp.signalling.rsvp.objects import RsvpError
from eldp.signalling.rsvp.routing import Neighbour, Router

log = logging.getLogger(__name__)

_TICK = 0.25
_RELEARNING = 2.0
"""Refresh periods after a start by which every neighbour has sent its Paths again."""


class _Forwarding:
    """The engine's way into the RIB."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._labels: dict[RsvpLsp, int] = {}

    def switch(self, lsp: RsvpLsp, route: Route | None) -> int | None:
        node = self._node
        if route is None and lsp not in self._labels:
            return None
        owner = " ".join(("rsvp", *map(str, lsp)))
        label = self._labels[lsp] = node.labels.allocate(owner)
        entry = node.rib.labels.offers.get(Source.RSVP, {}).get(label)
        if route != (entry and entry.route):
            node.announce(Source.RSVP, Update(labels={label: route}))
        if route is None:
            del self._labels[lsp]
            node.labels.release(owner)
        return label if route else None

    def offer(self, tunnel: str, route: Route | None) -> None:
        entry = self._node.rib.tunnels.offers.get(Source.RSVP, {}).get(tunnel)
        if route != (entry and entry.route):
            self._node.announce(Source.RSVP, Update(tunnels={tunnel: route}))
            if not (route and entry):
                log.info("RSVP-TE tunnel %s is %s", tunnel, "up" if route else "down")


class Rsvp(Service[Node]):
    _config: RsvpConfig
    _router: Router

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._engine: Engine | None = None
        self._links = LinkSockets("RSVP-TE", sockets.link_socket, self._receive)
        self._messages: Counter[tuple[str, str]] = Counter()
        self._errors: Counter[str] = Counter()
        self._ticking: asyncio.TimerHandle | None = None
        self._flushing: asyncio.Handle | None = None
        self._host_changed = False
        self._started = 0.0

    async def prepare(self, config: Config) -> None:
        if self._engine is None:
            self.node.expect(Source.RSVP)

    async def configure(self, config: Config) -> None:
        rsvp = config.section(RsvpConfig)
        assert rsvp
        self._config = rsvp
        if self._engine is None:
            self._router = Router(self.node.host, rsvp.router_id, rsvp.interfaces)
            self._engine = Engine(rsvp, self._router, _Forwarding(self.node), self._errors)
            self._started = time.monotonic()
            self._ticking = asyncio.get_running_loop().call_later(_TICK, self._tick)
            self.node.on_host.connect(self._follow_host)
        self._survey(self._engine)

    async def stop(self, *, withdraw: bool) -> None:
        """Without `withdraw`, neighbours keep their state until it times out."""
        self.node.on_host.disconnect(self._follow_host)
        for handle in filter(None, (self._ticking, self._flushing)):
            handle.cancel()
        if withdraw and self._engine:
            self._engine.tear_down()
            self._flush()
            self.node.converged(Source.RSVP)
        self._links.close()
        self._engine = None

    def rows(self, table: str) -> Iterable[Row]:
        view = {"tunnels": views.tunnels, "neighbors": views.neighbours}.get(table)
        return view(self._engine.lsps(), time.monotonic()) if view and self._engine else ()

    def metrics(self) -> Iterator[Metric]:
        lsps = self._engine.lsps() if self._engine else ()
        states = Counter((lsp.role, views.state(lsp)) for lsp in lsps)
        yield gauge("rsvp_lsps", "RSVP-TE LSPs.", ["role", "state"], states)
        yield counter("rsvp_messages", "RSVP messages.", ["direction", "type"], self._messages)
        errors = {(reason,): count for reason, count in self._errors.items()}
        yield counter("rsvp_errors", "RSVP faults and time-outs.", ["reason"], errors)

    def _follow_host(self, change: HostChange) -> None:
        self._host_changed |= change.links or bool(change.routes)

    def _survey(self, engine: Engine) -> None:
        config, node = self._config, self.node
        self._host_changed = False
        self._router = Router(node.host, config.router_id, config.interfaces)
        self._links.follow(node.host, {*config.interfaces, *self._links.open})
        engine.configure(config, self._router, node.config.node.elc, time.monotonic())
        self._flush()  # the last words on an interface that is no longer listed
        self._links.follow(node.host, config.interfaces)

    def _tick(self) -> None:
        self._ticking = asyncio.get_running_loop().call_later(_TICK, self._tick)
        if self._engine is None:
            return
        if self._host_changed:
            self._survey(self._engine)
        now = time.monotonic()
        self._engine.tick(now)
        self._flush()
        if now - self._started > _RELEARNING * self._config.refresh_time + 1:
            self.node.converged(Source.RSVP)

    def _receive(self, data: bytes, source: IPv4Address, dev: str) -> None:
        packet = IpPacket.decode(data)
        try:
            message = codec.decode(packet.payload if packet else b"")
        except RsvpError:  # discarded in silence: RFC 2205 appendix B
            self._errors["malformed"] += 1
            return
        self._messages["in", codec.kind_of(message).name.lower() if message else "other"] += 1
        if message and self._engine:
            self._engine.receive(message, Neighbour(dev, source), time.monotonic())
            self._flushing = self._flushing or asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        self._flushing = None
        if not (self._engine and self._engine.outbox):
            return
        outbox, self._engine.outbox = self._engine.outbox, []
        self.node.labels.save()  # a neighbour must hear of no label that a crash would forget
        for to, message in outbox:
            if sender := self._links.open.get(to.dev):
                try:
                    packet = sockets.packet(message, self._router.address_towards(to), to.address)
                    sender.sendto(packet, (str(to.address), 0))
                except (OSError, RsvpError):
                    self._errors["send_failed"] += 1
                else:
                    self._messages["out", codec.kind_of(message).name.lower()] += 1
