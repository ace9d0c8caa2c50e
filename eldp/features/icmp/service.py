"""Finishes the packets that XDP cannot: answers with ICMP, fragments, or waits for a neighbour."""

import contextlib
import socket
import time
from collections import Counter
from collections.abc import Iterable

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.features.icmp.packets import Problem, deserves_error, error_packet, fragments
from eldp.model.forwarding import Punt, Role
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import Frame, IpPacket
from eldp.model.prefix import LOOPBACKS, Address, Prefix
from eldp.router.core import Core
from eldp.router.metrics import counter
from eldp.router.service import Service

MAX_WAITING_BYTES = 4 << 20
MAX_UNRESOLVED = 256
"""A scan of a connected subnet must not fill the kernel's neighbour table."""
_PATIENCE = 3.0


class Icmp(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._sent: Counter[str] = Counter(dict.fromkeys(("time_exceeded", "too_big"), 0))
        self._waiting: dict[tuple[int, Address], tuple[float, list[Punt]]] = {}
        self._waiting_bytes = 0

    async def configure(self, config: Config) -> None:
        self.node.on_punt.connect(self._take)
        self.node.on_host.connect(self._follow_neighbours)
        self.node.on_tick.connect(self._expire)

    def metrics(self) -> Iterable[Metric]:
        sent = {(kind,): count for kind, count in self._sent.items()}
        yield counter("icmp_sent", "ICMP errors sent.", ["type"], sent)

    def _take(self, punt: Punt) -> None:
        frame = Frame.decode(punt.frame)
        if (packet := frame.ip) is None:
            return
        mtu = len(packet.header) + len(packet.payload) - punt.excess
        if punt.reason == "ttl_expired":
            self._report(Problem.TIME_EXCEEDED, punt, frame, packet)
        elif punt.reason == "too_big":
            self._report(Problem.TOO_BIG, punt, frame, packet, mtu)
        elif punt.reason == "fragment":
            self._fragment(punt, frame, packet, mtu)
        elif punt.reason == "resolve":
            self._await_neighbour(punt, frame, packet)

    def _report(
        self, problem: Problem, punt: Punt, frame: Frame, packet: IpPacket, mtu: int = 0
    ) -> None:
        way, sender = self.node.config.node.icmp, self._sender(punt, packet)
        if way == "off" or sender is None or mtu < 0 or not _answerable(frame, packet):
            return
        error = Frame(b"", b"", (), error_packet(problem, sender, packet, frame.stack, mtu))
        bottom = frame.stack and self.node.rib.labels.best.get(frame.labels[-1])
        if bottom and bottom.route.vrf:  # the global table must not see a customer's address
            way = "along"
        elif way == "auto":
            # Below a service label the source means something only at the far end.
            known = self.node.rib.lookup(Prefix.of(packet.source))
            way = "back" if known and len(_forwarding_labels(frame)) <= 1 else "along"
        if frame.stack and way == "along":  # RFC 3032 section 2.3.2
            sent = self._send_along(error._replace(stack=_renewed(frame.stack)), punt)
        else:
            sent = self._send_back(error, punt, packet.source)
        self._sent[problem.name.lower()] += sent

    def _sender(self, punt: Punt, packet: IpPacket) -> Address | None:
        """The address of the interface that the packet came in on, or else any that will do."""
        if punt.port.role is Role.HOST:
            return packet.source
        interface = find_interface(self.node.host, punt.port.name)
        links = [*([interface.link] if interface else []), *self.node.host.links.values()]
        first, *others = [[own.ip for own in link.addresses] for link in links]
        candidates = (
            *first,
            self.node.config.node.router_id,
            *(a for some in others for a in some),
        )
        usable = (a for a in candidates if a and not (a.is_link_local or a.is_loopback))
        return next((a for a in usable if a.version == packet.source.version), None)

    def _send_along(self, error: Frame, punt: Punt) -> bool:
        outcome = self.node.probe(error, punt.port)
        if outcome.verdict == "kernel" and (packet := error.ip):  # the LSP ends here
            return _send_by_kernel(error.payload, packet.destination)
        if outcome.verdict == "resolve" and (packet := error.ip):
            whole = error._replace(destination=bytes(6), source=bytes(6)).encode()
            self._await_neighbour(punt._replace(frame=whole), error, packet)
            return True
        return self.node.packets.transmit(outcome)

    def _send_back(self, error: Frame, punt: Punt, destination: Address) -> bool:
        if punt.port.vrf:  # only the customer knows where its addresses are
            came = Frame.decode(punt.frame)
            tags = (punt.port.vlan,) if punt.port.vlan else ()
            reply = error._replace(destination=came.source, source=punt.port.mac, vlans=tags)
            return self.node.send_frame(punt.port.ifindex, reply.encode())
        return self.node.send(error) or _send_by_kernel(error.payload, destination)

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
        hop = outcome.path.hop if outcome.path else None
        interface = hop and find_interface(self.node.host, hop.dev)
        if not hop or not interface or self._waiting_bytes > MAX_WAITING_BYTES:
            self.node.dataplane.count("DROP_NO_NEIGHBOR")
            return
        key = interface.link.index, hop.via or packet.destination
        if key not in self._waiting:
            if len(self._waiting) >= MAX_UNRESOLVED:
                self.node.dataplane.count("DROP_NO_NEIGHBOR")
                return
            self._waiting[key] = time.monotonic() + _PATIENCE, []
            self.node.watcher.solicit(*key)
        self._waiting[key][1].append(punt)
        self._waiting_bytes += len(punt.frame)

    def _follow_neighbours(self, change: HostChange) -> None:
        for key in change.neighbours & self._waiting.keys():
            if (neighbour := self.node.host.neighbours.get(key)) and neighbour.mac:
                self._release(key)

    def _expire(self, _: None) -> None:
        now = time.monotonic()
        for key in [key for key, (deadline, _) in self._waiting.items() if deadline < now]:
            self._release(key)

    def _release(self, key: tuple[int, Address]) -> None:
        for punt in self._waiting.pop(key)[1]:
            self._waiting_bytes -= len(punt.frame)
            if not self.node.send(Frame.decode(punt.frame), punt.port):
                self.node.dataplane.count("DROP_NO_NEIGHBOR")


def _answerable(frame: Frame, packet: IpPacket) -> bool:
    """Not an LSP ping, which has its own responder, nor a pseudowire that merely looks like IP."""
    declared = int.from_bytes(packet.header[2:4])
    if packet.source.version == 6:
        declared = 40 + int.from_bytes(packet.header[4:6])
    whole = declared == len(frame.payload) or declared < len(frame.payload) <= 46
    probe = any(packet.destination in prefix for prefix in LOOPBACKS)
    return (whole or not frame.stack) and not probe and deserves_error(packet)


def _forwarding_labels(frame: Frame) -> list[int]:
    labels = frame.labels
    return [n for above, n in zip([0, *labels], labels, strict=False) if ELI not in (above, n)]


def _renewed(stack: tuple[StackEntry, ...]) -> tuple[StackEntry, ...]:
    """The stack with fresh TTLs. An EL's TTL field is none."""
    above = [0, *(entry.label for entry in stack)]
    return tuple(e if a == ELI else e._replace(ttl=255) for a, e in zip(above, stack, strict=False))


def _send_by_kernel(packet: bytes, destination: Address) -> bool:
    family = socket.AF_INET if destination.version == 4 else socket.AF_INET6
    with (
        contextlib.suppress(OSError),
        socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw,
    ):
        raw.sendto(packet, socket.MSG_DONTWAIT, (str(destination), 0))
        return True
    return False
