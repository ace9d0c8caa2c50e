"""Labelled BGP routes over one LSP, from one scripted neighbour, for eldp and for FRR."""

import contextlib
import re
import socket
import time
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address

from bench.ldp import wait_until_idle
from eldp.lab import End, Lab, wait_for
from eldp.model.labels import decode_stack
from eldp.model.packet import ETH_MPLS
from eldp.model.prefix import Address, Prefix
from eldp.signalling.bgp.attributes import Attributes
from eldp.signalling.bgp.messages import PORT, Family, Kind, Open, frame, take_message
from eldp.signalling.bgp.nlri import Dialect, Key, Labels
from eldp.signalling.bgp.update import Announcement, encode_end_of_rib
from tests.support.frr import Frr

_ASN = 65001
_FAMILY = Family.IPV4_LABELED
_NEXT_HOP = IPv4Address("198.18.255.9")
_FIRST_ADDRESS, _FIRST_LABEL, _LSP_LABEL = IPv4Address("198.19.0.0"), 1000, 500


class Neighbour:
    """Advertises a host route as the LSP to its next hop, and then routes over that."""

    def __init__(self, tcp: socket.socket, end: End, count: int) -> None:
        self._tcp, self._address = tcp, end.address
        routes = {Prefix.of(_FIRST_ADDRESS + n): (_FIRST_LABEL + n,) for n in range(count)}
        self._table = _updates(_NEXT_HOP, dict(routes.items())) + encode_end_of_rib(_FAMILY)

    def advertise_lsp(self, label: int) -> None:
        self._tcp.sendall(_updates(self._address, {Prefix.of(_NEXT_HOP): (label,)}))

    def advertise_table(self) -> None:
        self._tcp.sendall(self._table)


def _updates(next_hop: Address, routes: Mapping[Key, Labels]) -> bytes:
    return b"".join(
        Announcement(_FAMILY, next_hop, Attributes(local_pref=100), routes).encode(Dialect())
    )


@contextlib.contextmanager
def _session(end: End, router: Address, count: int) -> Iterator[Neighbour]:
    """It asks for no keepalives."""

    def connect() -> socket.socket | None:
        tcp, buffer = end.node.socket(kind=socket.SOCK_STREAM), bytearray()
        tcp.settimeout(120)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(ConnectionError):  # FRR turns a new neighbour away at first
            tcp.connect((str(router), PORT))
            hello = Open(_ASN, 0, end.address, frozenset({_FAMILY})).encode()
            tcp.sendall(hello + frame(Kind.KEEPALIVE))
            while data := tcp.recv(4096):
                buffer += data
                while message := take_message(buffer):
                    if message[0] is Kind.KEEPALIVE:
                        return tcp
        tcp.close()
        return None

    with wait_for(connect, "the session") as tcp:
        neighbour = Neighbour(tcp, end, count)
        neighbour.advertise_lsp(_LSP_LABEL)
        yield neighbour


def frr_intake(count: int) -> float:
    """Seconds until zebra's data plane has handled each route.

    A kernel without MPLS may refuse them, or get them without labels, which spares FRR some work.
    """
    with Lab() as lab:
        near, far = lab.link(lab.host("frr"), lab.host("neighbour"))
        near.node.ip(f"route add {_NEXT_HOP} via {far.address}")
        settings = f"""router bgp {_ASN}
            bgp router-id {near.address}
            no bgp default ipv4-unicast
            neighbor {far.address} remote-as {_ASN}
            neighbor {far.address} passive
            address-family ipv4 labeled-unicast
            neighbor {far.address} activate"""
        frr = Frr(near.node, ["bgpd"], settings)  # type: ignore[no-untyped-call]
        with _session(far, near.address, count) as neighbour, socket.socket(socket.AF_UNIX) as vty:
            vty.connect(str(frr.folder / "zebra.vty"))
            wait_for(lambda: str(_NEXT_HOP) in frr.vtysh("show ip route bgp"), "the LSP")
            before, started = _handled(vty), time.monotonic()
            neighbour.advertise_table()
            wait_for(lambda: _handled(vty) - before >= count, "FRR's routes", 300)
            return time.monotonic() - started


def _handled(vty: socket.socket) -> int:
    """Asked without vtysh, whose start would take a share of the machine."""
    vty.sendall(b"show zebra dplane\0")
    answer = b""
    while answer[-4:-1] != bytes(3):
        answer += vty.recv(4096)
    updates, queued = (
        int(re.findall(rf"Route {name}: *(\d+)", answer.decode())[0])
        for name in ("updates", "update queue depth")
    )
    return updates - queued


def eldp_intake(count: int, changes: int) -> tuple[float, list[float]]:
    """Seconds until packets carry the routes' labels; then the same for each new label below."""
    with Lab() as lab:
        router, source = lab.router("router"), lab.host("source")
        (near, far), (edge, _) = lab.link(router, lab.host("neighbour")), lab.link(router, source)
        source.ip(f"route add 198.18.0.0/15 via {edge.address}")
        node = {"router_id": near.address, "core": near.dev, "edge": edge.dev}
        bgp = {"asn": _ASN, "neighbors": [{"address": far.address, "asn": _ASN}]}
        router.start({"node": node, "bgp": bgp})
        with (
            _session(far, near.address, count) as neighbour,
            source.socket() as sender,
            far.node.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_MPLS)) as wire,
        ):
            _wait_for_packets(sender, wire, {_NEXT_HOP: [_LSP_LABEL]})
            wait_until_idle(router)
            started = time.monotonic()
            neighbour.advertise_table()
            wait_for(lambda: router.show("status")["fecs"] > count, "eldp's routes", 300)
            _wait_for_packets(sender, wire, _sample(count, 64, _LSP_LABEL))
            intake, delays = time.monotonic() - started, []
            for label in range(_LSP_LABEL + 1, _LSP_LABEL + 1 + changes):
                wait_until_idle(router)
                started = time.monotonic()
                neighbour.advertise_lsp(label)
                _wait_for_packets(sender, wire, _sample(count, 8, label))
                delays.append(time.monotonic() - started)
            return intake, delays


def _sample(count: int, size: int, lsp: int) -> dict[Address, list[int]]:
    """The stacks of some routes, spread evenly over the table."""
    spread = range(count - 1, -1, -max(count // size, 1))
    return {_FIRST_ADDRESS + n: [lsp, _FIRST_LABEL + n] for n in spread}


def _wait_for_packets(
    sender: socket.socket, wire: socket.socket, stacks: Mapping[Address, list[int]]
) -> None:
    wire.setblocking(False)
    deadline = time.monotonic() + 120

    def arrived() -> Iterator[list[int]]:
        with contextlib.suppress(BlockingIOError):
            while True:
                yield [entry.label for entry in decode_stack(wire.recv(256))[0]]

    for address, stack in stacks.items():
        while sender.sendto(b"?", (str(address), 9)) and stack not in list(arrived()):
            if time.monotonic() > deadline:
                raise TimeoutError(f"packets to {address} do not carry {stack}")
            time.sleep(0.0002)
