"""Finishes the packets that XDP cannot: answers with ICMP, fragments, or waits for a neighbour."""

import time
from collections.abc import Iterable

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.features.icmp.errors import Errors
from eldp.features.icmp.packets import Problem
from eldp.model.forwarding import Fate, Port, Punt
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.packet import Frame, IpPacket, fragments
from eldp.router.core import Core
from eldp.router.metrics import counter
from eldp.router.repair import Neighbour
from eldp.router.service import Service

MAX_WAITING_BYTES = 4 << 20
MAX_UNRESOLVED = 256
"""A scan of a connected subnet must not fill the kernel's neighbour table."""
_PATIENCE = 3.0
_ANSWERED = 8
"""Of the packets that have waited in vain for one neighbour."""
_PROBLEMS = {
    "ttl_expired": Problem.TIME_EXCEEDED,
    "too_big": Problem.TOO_BIG,
    "no_route": Problem.NO_ROUTE,
    "path_down": Problem.NO_ROUTE,
}


class Icmp(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._errors = Errors(node)
        self._waiting: dict[Neighbour, tuple[float, list[Punt]]] = {}
        self._waiting_bytes = 0

    async def configure(self, config: Config) -> None:
        self.node.on_punt.connect(self._take)
        self.node.on_host.connect(self._follow_neighbours)
        self.node.on_tick.connect(self._expire)

    def metrics(self) -> Iterable[Metric]:
        sent = {(kind,): count for kind, count in self._errors.sent.items()}
        yield counter("icmp_sent", "ICMP errors sent.", ["type"], sent)

    def _take(self, punt: Punt) -> None:
        frame = Frame.decode(punt.frame)
        if (packet := frame.ip) is None or frame.vlans:
            return
        if punt.reason == "path_down" and not _is_as_it_came(frame, punt.port):
            return
        mtu = len(packet.header) + len(packet.payload) - punt.excess
        if problem := _PROBLEMS.get(punt.reason):
            self._errors.send(problem, punt.port, frame, mtu if punt.excess else 0)
        elif punt.reason == "no_neighbor":  # RFC 1812 section 3.3.2: not before it was asked
            key = self._neighbour(self.node.probe(frame, punt.port), packet)
            if key and (neighbour := self.node.host.neighbours.get(key)) and neighbour.failed:
                self._errors.send(Problem.NO_NEIGHBOR, punt.port, frame)
        elif punt.reason == "fragment":
            self._fragment(punt, frame, packet, mtu)
        elif punt.reason == "resolve":
            self._await_neighbour(punt, frame, packet)

    def _fragment(self, punt: Punt, frame: Frame, packet: IpPacket, mtu: int) -> None:
        # The pieces are keyed without ports, so they may take another path, with another MTU.
        pieces = [frame._replace(payload=piece) for piece in fragments(packet, mtu)]
        outcomes = [self.node.probe(piece, punt.port) for piece in pieces]
        if outcomes and outcomes[0].verdict == "fragment":
            self._fragment(punt, frame, packet, len(pieces[0].payload) - outcomes[0].excess)
        elif outcomes and outcomes[0].verdict == "resolve":
            for piece in pieces:
                self._await_neighbour(punt._replace(frame=piece.encode()), piece, packet)
        elif not outcomes or not all(map(self.node.packets.transmit, outcomes)):
            self.node.dataplane.count("DROP_SEND_FAILED" if outcomes else "DROP_TOO_BIG")

    def _await_neighbour(self, punt: Punt, frame: Frame, packet: IpPacket) -> None:
        outcome = self.node.probe(frame, punt.port)
        if self.node.packets.transmit(outcome):  # resolved meanwhile
            return
        key = self._neighbour(outcome, packet)
        if not key or self._waiting_bytes > MAX_WAITING_BYTES:
            self.node.dataplane.count("DROP_NO_NEIGHBOR")
            return
        if key not in self._waiting:
            if len(self._waiting) >= MAX_UNRESOLVED:
                self.node.dataplane.count("DROP_NO_NEIGHBOR")
                return
            self._waiting[key] = time.monotonic() + _PATIENCE, []
            self.node.watcher.solicit(*key)
        self._waiting[key][1].append(punt)
        self._waiting_bytes += len(punt.frame)
        if self._is_ready(key):
            self._release(key)

    def _is_ready(self, key: Neighbour) -> bool:
        """The kernel hears of a neighbour before the program does."""
        neighbour = self.node.host.neighbours.get(key)
        return bool(neighbour and neighbour.mac) and self.node.forwarder.admit(key)

    def _neighbour(self, outcome: Fate, packet: IpPacket) -> Neighbour | None:
        hop = outcome.path.hop if outcome.path else None
        interface = hop and find_interface(self.node.host, hop.dev)
        return (interface.link.index, hop.via or packet.destination) if hop and interface else None

    def _follow_neighbours(self, change: HostChange) -> None:
        for key in change.neighbours:
            if key in self._waiting and self._is_ready(key):
                self._release(key)

    def _expire(self, _: None) -> None:
        now = time.monotonic()
        for key in list(self._waiting):
            if self._is_ready(key) or self._waiting[key][0] < now:
                self._release(key)

    def _release(self, key: Neighbour) -> None:
        for place, punt in enumerate(self._waiting.pop(key)[1]):
            self._waiting_bytes -= len(punt.frame)
            if not self.node.send(frame := Frame.decode(punt.frame), punt.port):
                self.node.dataplane.count("DROP_NO_NEIGHBOR")
                if place < _ANSWERED:
                    self._errors.send(Problem.NO_NEIGHBOR, punt.port, frame)


def _is_as_it_came(frame: Frame, port: Port) -> bool:
    """That a bond has no member shows only after the rewrite, when the frame's table is lost."""
    return frame.destination in (bytes(6), port.mac, *(one.mac for one in port.stacked))
