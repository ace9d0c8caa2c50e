"""LSP ping and BFD as one service of the daemon."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.config.oam import OamConfig, WatchedLsp
from eldp.errors import EldpError
from eldp.model.forwarding import Punt, Role
from eldp.model.host import HostChange
from eldp.model.packet import Frame
from eldp.model.prefix import Prefix
from eldp.oam.bfd.egress import Egress
from eldp.oam.bfd.endpoint import ROLES, Endpoints
from eldp.oam.bfd.monitor import Monitor
from eldp.oam.bfd.neighbors import Neighbors
from eldp.oam.bfd.packet import MULTIHOP_PORT, PORT
from eldp.oam.commands import Commands
from eldp.oam.datagram import Datagram
from eldp.oam.pinger import Pinger
from eldp.oam.responder import Responder
from eldp.oam.sockets import Listener, Received, has_ipv6, settings_of
from eldp.router.api import Node
from eldp.router.metrics import counter, gauge
from eldp.router.service import Command, Row, Service

_BACKGROUND_TRACES = 4


class Oam(Service[Node]):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._pinger, self._endpoints = Pinger(), Endpoints()
        self._egress = Egress(node, self._endpoints)
        self._neighbors = Neighbors(node, self._endpoints)
        self._responder = Responder(node, self._egress.bootstrap)
        self._monitors: dict[Prefix, Monitor] = {}
        self._commands = Commands(node, self._pinger, self._monitors)
        self._tracing = asyncio.Semaphore(_BACKGROUND_TRACES)
        self._listeners: dict[tuple[int, int], Listener] = {}
        """By IP version and port."""

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        for version, port in _ports(config.section(OamConfig)) - self._listeners.keys():
            self._listen(version, port).close()

    async def configure(self, config: Config) -> None:
        node, settings = self.node, settings_of(self.node)
        self._set_listeners(_ports(settings))
        self._responder.start()
        if settings.neighbors:  # the first probe loads a program: better now than amid sessions
            node.probe(Frame(b"", b"", (), bytes(46)))
        self._neighbors.configure(settings.neighbors)
        self._watch(settings.lsps, withdraw=True)
        node.on_punt.connect(self._take_punt)
        node.on_tick.connect(self._tick)
        node.on_host.connect(self._follow_host)
        node.on_routes.connect(self._follow_routes)
        node.on_announce.connect(self._follow_routes)

    async def stop(self, *, withdraw: bool) -> None:
        node = self.node
        node.on_punt.disconnect(self._take_punt)
        node.on_tick.disconnect(self._tick)
        node.on_host.disconnect(self._follow_host)
        node.on_routes.disconnect(self._follow_routes)
        node.on_announce.disconnect(self._follow_routes)
        self._responder.stop()
        self._egress.close()
        self._watch((), withdraw=withdraw)
        self._neighbors.configure((), release=withdraw)
        self._set_listeners(set())
        self._pinger.close()

    def commands(self) -> dict[str, Command]:
        return {"ping": self._commands.ping, "trace": self._commands.trace}

    def rows(self, table: str) -> Iterable[Row]:
        if table == "bfd":
            for monitor in self._monitors.values():
                yield from monitor.rows()
            yield from (e.row() for e in self._endpoints.all.values() if e.role != "ingress")

    def metrics(self) -> Iterable[Metric]:
        responder, endpoints = self._responder, self._endpoints
        yield counter("echo_requests_sent", "LSP ping requests sent.", [], {(): self._pinger.sent})
        yield _counted("echo_replies_sent", "LSP ping replies sent.", "code", responder.replies)
        yield _counted("echo_drops", "LSP ping requests not answered.", "reason", responder.drops)
        yield _counted("bfd_failures", "BFD sessions that failed.", "role", endpoints.failures)
        yield _counted("bfd_drops", "BFD packets and sessions refused.", "reason", endpoints.drops)
        states = Counter({(role, state): 0 for role in ROLES for state in ("up", "down")})
        states.update((e.role, "up" if e.up else "down") for e in endpoints.all.values())
        yield gauge("bfd_sessions", "BFD sessions.", ["role", "state"], states)
        rows = [endpoint.row() for endpoint in endpoints.all.values()]
        neighbors = {
            (row["peer"], row["dev"] or ""): row["state"] == "up"
            for row in rows
            if row["role"] == "neighbor"
        }
        yield gauge("bfd_neighbor_up", "Single-hop BFD sessions.", ["address", "dev"], neighbors)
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

    def _set_listeners(self, wanted: set[tuple[int, int]]) -> None:
        for key in self._listeners.keys() - wanted:
            self._listeners.pop(key).close()
        for key in wanted - self._listeners.keys():
            self._listeners[key] = self._listen(*key)

    def _listen(self, version: int, port: int) -> Listener:
        take: Callable[[Received], None] = (
            self._neighbors.take if port == PORT else self._take_routed
        )
        try:
            return Listener(version, port, take)
        except OSError as error:
            key = "bfd.neighbor" if port == PORT else "bfd.lsp"
            raise EldpError(
                f"cannot listen on UDP port {port} for IPv{version}: {error.strerror}; "
                f"stop the other BFD daemon, or remove [[{key}]]"
            ) from None

    def _take_routed(self, received: Received) -> None:
        self._endpoints.deliver_from_lsp(received.payload, received.source)

    def _take_punt(self, punt: Punt) -> None:
        if punt.reason == "bfd" and punt.port.role is Role.CORE:
            packet = Frame.decode(punt.frame).ip
            if datagram := packet and Datagram.of(packet):
                self._endpoints.deliver_from_lsp(datagram.payload, datagram.source)
            else:
                self._endpoints.drops["malformed"] += 1

    def _tick(self, _: None) -> None:
        self._egress.tick()
        for monitor in self._monitors.values():
            monitor.follow_next_hops()

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._neighbors.follow_host()

    def _follow_routes(self, _: object) -> None:
        for monitor in self._monitors.values():
            monitor.follow_routes()


def _ports(settings: OamConfig | None) -> set[tuple[int, int]]:
    """Only those that are needed, so that another BFD daemon can have the rest."""
    if settings is None:
        return set()
    versions = ((4, 6) if has_ipv6() else (4,)) if settings.lsps else ()
    routed = {(version, MULTIHOP_PORT) for version in versions}
    return routed | {(neighbor.address.version, PORT) for neighbor in settings.neighbors}


def _counted(name: str, text: str, label: str, counts: Counter[str]) -> Metric:
    return counter(name, text, [label], {(key,): count for key, count in counts.items()})
