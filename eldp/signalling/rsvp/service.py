"""RSVP-TE as a service of the daemon: joins the engine to sockets, the host and the RIB."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from ipaddress import IPv4Address
from itertools import chain

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.config.rsvp import RsvpConfig
from eldp.model.host import HostChange
from eldp.model.packet import IpPacket
from eldp.model.prefix import Prefix
from eldp.model.route import Route, RsvpLsp, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.metrics import counter, gauge
from eldp.router.scheduler import Priority
from eldp.router.service import Row, Service
from eldp.signalling.advertiser import Advertiser
from eldp.signalling.link_sockets import LinkSockets
from eldp.signalling.rsvp import codec, sockets, views
from eldp.signalling.rsvp.engine import Engine
from eldp.signalling.rsvp.objects import RsvpError
from eldp.signalling.rsvp.routing import Neighbour, Router
from eldp.signalling.rsvp.saved import SavedState
from eldp.steps import Steps, pieces

_TICK = 0.25
_RELEARNING = 2.0
"""Refresh periods after a start by which every LSP that was not saved is learnt again."""
_MAX_INBOX = 8 << 20
"""Bytes of packets that wait for their turn."""


class _Forwarding:
    """The engine's way into the RIB."""

    def __init__(self, node: Node, on_new_label: Callable[[], None]) -> None:
        self._node, self._on_new_label = node, on_new_label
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
            if entry is None:
                self._on_new_label()
        if route is None:
            del self._labels[lsp]
            node.labels.release(owner)
        return label if route else None

    def offer(self, tunnel: str, route: Route | None) -> None:
        entry = self._node.rib.tunnels.offers.get(Source.RSVP, {}).get(tunnel)
        if route != (entry and entry.route):
            self._node.announce(Source.RSVP, Update(tunnels={tunnel: route}))


class Rsvp(Service[Node]):
    """It acquires nothing: raw sockets exclude nobody, and an open one would catch Paths."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._instance: _Instance | None = None

    async def prepare(self, config: Config) -> None:
        if self._instance is None:
            self.node.expect(Source.RSVP)

    async def configure(self, config: Config) -> None:
        rsvp = config.section(RsvpConfig)
        assert rsvp
        self._instance = self._instance or _Instance(self.node, rsvp)
        await self._instance.configure(rsvp)

    async def stop(self, *, withdraw: bool) -> None:
        """Without `withdraw`, neighbours keep their state until it times out."""
        instance, self._instance = self._instance, None
        if instance:
            await instance.stop(withdraw)

    def rows(self, table: str) -> Iterable[Row | None]:
        view = {"tunnels": views.tunnels, "neighbors": views.neighbours}.get(table)
        rsvp = self._instance
        return view(rsvp.engine.lsps(), time.monotonic()) if view and rsvp else ()

    def metrics(self) -> Iterator[Metric | None]:
        if not (rsvp := self._instance):
            return
        states: Counter[tuple[str, str]] = Counter()
        for piece in pieces(rsvp.engine.lsps(), 1024):
            states.update((lsp.role, views.state(lsp)) for lsp in piece)
            yield None
        yield gauge("rsvp_lsps", "RSVP-TE LSPs.", ["role", "state"], states)
        yield counter("rsvp_messages", "RSVP messages.", ["direction", "type"], rsvp.messages)
        errors = {(reason,): count for reason, count in rsvp.errors.items()}
        yield counter("rsvp_errors", "RSVP faults and time-outs.", ["reason"], errors)


class _Instance:
    """RSVP-TE while it runs. Input, timers and changes of the host are a job each."""

    def __init__(self, node: Node, config: RsvpConfig) -> None:
        self.messages: Counter[tuple[str, str]] = Counter()
        self.errors: Counter[str] = Counter()
        self._node, self._config = node, config
        self._router = Router(node.host, config.router_id, config.interfaces)
        self._advertiser = Advertiser(node, "RSVP-TE's output", self._send)
        forwarding = _Forwarding(node, self._advertiser.note_new_label)
        self.engine = Engine(config, self._router, forwarding, self.errors)
        self._saved = SavedState(node, self.engine)
        self._links = LinkSockets(node, "RSVP-TE", sockets.link_socket, self._receive)
        self._inbox: deque[tuple[bytes, Neighbour]] = deque()
        self._inbox_size = 0
        self._surveyed = False
        self._leaving = False
        """Whether the outbox has the last words for any interface that is no longer listed."""
        self._rerouted: list[set[Prefix]] = []
        job, urgent = node.scheduler.job, Priority.PROTOCOL
        self._reading = job("RSVP-TE's input", urgent, lambda: self._sending(self._read()))
        self._following = job("RSVP-TE's routes", urgent, lambda: self._sending(self._follow()))
        self._timing = job(
            "RSVP-TE's timers", urgent, lambda: self._sending(self.engine.tick(time.monotonic()))
        )
        self._started = time.monotonic()
        self._ticking = asyncio.get_running_loop().call_later(_TICK, self._tick)
        node.on_host.connect(self._follow_host)

    async def configure(self, config: RsvpConfig) -> None:
        self._config, self._surveyed = config, False
        self._following.wake()
        await self._following.done()

    async def stop(self, withdraw: bool) -> None:
        node = self._node
        node.on_host.disconnect(self._follow_host)
        self._ticking.cancel()
        for job in (self._reading, self._following, self._timing):
            job.close()
        if withdraw:
            await node.scheduler.run(Priority.PROTOCOL, self._sending(self.engine.tear_down()))
            node.converged(Source.RSVP)
        self._advertiser.close()
        self._saved.close()
        node.labels.save()
        await node.scheduler.run(Priority.PROTOCOL, self._send())
        self._links.close()

    def _follow_host(self, change: HostChange) -> None:
        self._surveyed &= not change.links
        if change.routes:
            self._rerouted.append(change.routes)

    def _tick(self) -> None:
        """Changes of the host wait for it, so that a burst of them moves an LSP once."""
        self._ticking = asyncio.get_running_loop().call_later(_TICK, self._tick)
        if self._rerouted or not self._surveyed:
            self._following.wake()
        self._timing.wake()
        period = max(self._config.refresh_time, 0 if self._saved.found else RsvpConfig.refresh_time)
        if time.monotonic() - self._started > _RELEARNING * period + 1:
            self._node.converged(Source.RSVP)

    def _receive(self, data: bytes, source: IPv4Address, dev: str) -> None:
        if self._inbox_size + len(data) > _MAX_INBOX:
            self.errors["overrun"] += 1
        elif dev in self._config.interfaces:
            self._inbox.append((data, Neighbour(dev, source)))
            self._inbox_size += len(data)
            self._reading.wake()

    def _sending(self, steps: Steps[None]) -> Steps[None]:
        for _ in steps:
            if self.engine.outbox:
                self._advertiser.wake()
            yield None
        self._saved.follow()

    def _read(self) -> Steps[None]:
        while self._inbox:
            data, source = self._inbox.popleft()
            self._inbox_size -= len(data)
            packet = IpPacket.decode(data)
            try:
                message = codec.decode(packet.payload if packet else b"")
            except RsvpError as error:
                self.engine.reject(error, source.dev)
            else:
                self.messages["in", message.kind.name.lower() if message else "other"] += 1
                if message:
                    yield from self.engine.receive(message, source, time.monotonic())
            yield None

    def _follow(self) -> Steps[None]:
        config, node, rerouted, self._rerouted = self._config, self._node, self._rerouted, []
        if self._surveyed:
            changed: set[Prefix] = set()
            for piece in pieces(chain(*rerouted), 4096):
                changed.update(piece)
                yield None
            yield from self.engine.reroute(changed, time.monotonic)
            return
        self._surveyed, self._leaving = True, False
        self._router = Router(node.host, config.router_id, config.interfaces)
        self._links.follow({*config.interfaces, *self._links.open})
        yield from self.engine.configure(config, self._router, node.config.node.elc, time.monotonic)
        yield from self._saved.restore(config.interfaces)
        self._leaving = True
        self._advertiser.wake()

    def _send(self) -> Steps[None]:
        while self.engine.outbox:
            to, message = self.engine.outbox.popleft()
            if sender := self._links.open.get(to.dev):
                own, mtu = self._router.address_towards(to), self._router.mtu_towards(to)
                try:
                    for packet in sockets.packets(message, own, to.address, mtu):
                        sender.sendto(packet, (str(to.address), 0))
                except (OSError, RsvpError):
                    self.errors["send_failed"] += 1
                else:
                    self.messages["out", message.kind.name.lower()] += 1
            yield None
        if self._leaving:
            self._leaving = False
            self._links.follow(self._config.interfaces)
