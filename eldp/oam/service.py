"""LSP ping and BFD as one service of the daemon."""

import asyncio
import socket
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.config.oam import OamConfig, WatchedLsp
from eldp.liveness.endpoint import ROLES, Endpoints
from eldp.liveness.packet import MULTIHOP_PORT
from eldp.liveness.udp import Listener, Received, open_port, port_refusal
from eldp.model.forwarding import Punt, Role
from eldp.model.packet import Frame
from eldp.model.prefix import Prefix
from eldp.oam.bfd.egress import Egress
from eldp.oam.bfd.monitor import Monitor
from eldp.oam.bfd.multihop import Multihop
from eldp.oam.commands import Commands
from eldp.oam.datagram import Datagram
from eldp.oam.pinger import Pinger
from eldp.oam.responder import Responder
from eldp.oam.sockets import has_ipv6, settings_of
from eldp.router.api import Node
from eldp.router.metrics import counter, gauge
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Command, Row, Service
from eldp.steps import Steps, pieces

_BACKGROUND_TRACES = 4


class Oam(Service[Node]):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._pinger, self._endpoints = Pinger(node.scheduler), Endpoints()
        self._egress = Egress(node, self._endpoints)
        self._multihop = Multihop(self._endpoints, node.bfd)
        self._serving: Job | None = None
        self._responder = Responder(node, self._egress.bootstrap)
        self._monitors: dict[Prefix, Monitor] = {}
        self._commands = Commands(node, self._pinger, self._monitors)
        self._tracing = asyncio.Semaphore(_BACKGROUND_TRACES)
        self._reviewing: Job | None = None
        self._rerouting: Job | None = None
        self._acquired: dict[int, socket.socket] = {}
        self._listeners: dict[int, Listener] = {}
        """For BFD from the egresses and from multihop neighbours, by IP version."""

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        for version in _versions(config.section(OamConfig)) - self._listeners.keys():
            self._acquired[version] = undo.enter_context(_open(version, "[[bfd.lsp]]"))
            undo.callback(self._acquired.pop, version)

    async def configure(self, config: Config) -> None:
        node, settings = self.node, settings_of(self.node)
        self._set_listeners(
            _versions(settings) | self._multihop_versions() & self._listeners.keys()
        )
        self._responder.start()
        if not self._reviewing:
            self._reviewing = node.scheduler.job("BFD sessions", Priority.PROTOCOL, self._review)
            self._rerouting = node.scheduler.job("BFD's LSPs", Priority.PROTOCOL, self._reroute)
        self._serving = self._serving or node.reconciler.keep(
            "multihop BFD", Priority.REPAIR, self._serve_clients
        )
        self._serving.wake()
        self._watch(settings.lsps, withdraw=True)
        node.bfd.on_wanted.connect(self._follow_clients)
        node.on_punt.connect(self._take_punt)
        node.on_tick.connect(self._tick)
        node.on_routes.connect(self._follow_routes)
        node.on_announce.connect(self._follow_routes)

    async def stop(self, *, withdraw: bool) -> None:
        node = self.node
        node.on_punt.disconnect(self._take_punt)
        node.on_tick.disconnect(self._tick)
        node.on_routes.disconnect(self._follow_routes)
        node.on_announce.disconnect(self._follow_routes)
        for job in filter(None, (self._reviewing, self._rerouting)):
            job.close()
        node.bfd.on_wanted.disconnect(self._follow_clients)
        if self._serving:
            node.reconciler.release(self._serving)
        self._multihop.keep(set(), settings_of(node).timers)
        self._responder.stop()
        self._egress.close()
        self._watch((), withdraw=withdraw)
        self._set_listeners(set())
        self._pinger.close()

    def commands(self) -> dict[str, Command]:
        return {"ping": self._commands.ping, "trace": self._commands.trace}

    def rows(self, table: str) -> Iterable[Row]:
        if table == "bfd":
            for monitor in list(self._monitors.values()):
                yield from monitor.rows()
            yield from self.node.liveness.sessions
            yield from (e.row() for e in list(self._endpoints.all.values()) if e.role != "ingress")

    def metrics(self) -> Iterable[Metric | None]:
        responder, endpoints, liveness = self._responder, self._endpoints, self.node.liveness
        yield counter("echo_requests_sent", "LSP ping requests sent.", [], {(): self._pinger.sent})
        malformed = {(): self._pinger.malformed}
        yield counter("echo_replies_malformed", "LSP ping replies dropped.", [], malformed)
        yield _counted("echo_replies_sent", "LSP ping replies sent.", "code", responder.replies)
        yield _counted("echo_drops", "LSP ping requests not answered.", "reason", responder.drops)
        failures, drops = endpoints.failures.copy(), endpoints.drops.copy()
        failures["neighbor"] = liveness.failures
        drops.update(liveness.drops)
        yield _counted("bfd_failures", "BFD sessions that failed.", "role", failures)
        yield _counted("bfd_drops", "BFD packets and sessions refused.", "reason", drops)
        rows = list(liveness.sessions)
        for piece in pieces(list(endpoints.all.values())):
            rows += (endpoint.row() for endpoint in piece)
            yield None
        states = Counter({(role, state): 0 for role in ROLES for state in ("up", "down")})
        states.update((row["role"], row["state"]) for row in rows)
        yield gauge("bfd_sessions", "BFD sessions.", ["role", "state"], states)
        neighbors = {
            (row["peer"], row.get("dev") or ""): row["state"] == "up"
            for row in rows
            if row["role"] in ("neighbor", "multihop")
        }
        yield gauge(
            "bfd_neighbor_up", "BFD sessions with neighbours.", ["address", "dev"], neighbors
        )
        paths = {
            (row["prefix"], " ".join(hop or "*" for hop in row["hops"])): row["state"] == "up"
            for row in rows
            if row["role"] == "ingress"
        }
        yield gauge("bfd_path_up", "BFD sessions on the paths of LSPs.", ["prefix", "hops"], paths)
        steered = {(str(p),): m.steering.route is not None for p, m in self._monitors.items()}
        yield gauge("bfd_steered", "Whether flows are kept off broken paths.", ["prefix"], steered)

    def _watch(self, lsps: Iterable[WatchedLsp], *, withdraw: bool) -> None:
        wanted = {lsp.prefix: lsp for lsp in lsps}
        for prefix in self._monitors.keys() - wanted.keys():
            self._monitors.pop(prefix).close(withdraw=withdraw)
        for prefix, watched in wanted.items():
            if monitor := self._monitors.get(prefix):
                monitor.configure(watched)
            else:
                self._monitors[prefix] = Monitor(
                    self.node, self._endpoints, self._pinger, self._tracing, watched
                )

    def _set_listeners(self, versions: set[int]) -> None:
        for version in self._listeners.keys() - versions:
            self._listeners.pop(version).close()
        for version in versions - self._listeners.keys():
            self._listeners[version] = Listener(self._acquired.pop(version), self._take_routed)

    def _multihop_versions(self) -> set[int]:
        return {peer.address.version for peer in self._multihop.wanted}

    def _follow_clients(self, _: None) -> None:
        if self._serving:
            self._serving.wake()

    def _serve_clients(self) -> Steps[None]:
        """The port is opened for the first session, and kept until a reload finds none."""
        try:
            for version in self._multihop_versions() - self._listeners.keys():
                udp = _open(version, "bfd = true")
                self._listeners[version] = Listener(udp, self._take_routed)
        finally:
            heard = {p for p in self._multihop.wanted if p.address.version in self._listeners}
            self._multihop.keep(heard, settings_of(self.node).timers)
        yield None

    def _take_routed(self, received: Received) -> None:
        by_address = self._multihop.by_address.get(received.source)
        self._endpoints.deliver(received.payload, received.source, by_address)

    def _take_punt(self, punt: Punt) -> None:
        if punt.reason == "bfd" and punt.port.role is Role.CORE:
            packet = Frame.decode(punt.frame).ip
            if datagram := packet and Datagram.of(packet):
                self._endpoints.deliver(datagram.payload, datagram.source)
            else:
                self._endpoints.drops["malformed"] += 1

    def _tick(self, _: None) -> None:
        if self._reviewing:
            self._reviewing.wake()

    def _follow_routes(self, _: object) -> None:
        if self._rerouting and self._monitors:
            self._rerouting.wake()

    def _review(self) -> Steps[None]:
        yield from self._egress.review()
        for monitor in list(self._monitors.values()):
            yield from monitor.follow_next_hops()

    def _reroute(self) -> Steps[None]:
        for monitor in list(self._monitors.values()):
            monitor.follow_routes()
            yield None


def _open(version: int, purpose: str) -> socket.socket:
    try:
        return open_port(version, MULTIHOP_PORT)
    except OSError as error:
        raise port_refusal(version, MULTIHOP_PORT, purpose, error) from None


def _versions(settings: OamConfig | None) -> set[int]:
    """None unless an LSP is watched, so that another BFD daemon can have the port."""
    if settings is None or not settings.lsps:
        return set()
    return {4, 6} if has_ipv6() else {4}


def _counted(name: str, text: str, label: str, counts: Counter[str]) -> Metric:
    return counter(name, text, [label], {(key,): count for key, count in counts.items()})
