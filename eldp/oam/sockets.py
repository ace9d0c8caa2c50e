"""How LSP ping and BFD reach the IP network: this router's address, and UDP sockets."""

import asyncio
import contextlib
import logging
import socket
import struct
from collections.abc import Callable, Iterator
from ipaddress import ip_address
from typing import NamedTuple

from eldp.config.oam import OamConfig
from eldp.model.interface import find_interface
from eldp.model.packet import Frame
from eldp.model.prefix import Address
from eldp.oam.datagram import NETWORK_CONTROL, ROUTER_ALERT, Datagram
from eldp.router.api import Node

log = logging.getLogger(__name__)

_IP_PKTINFO, _IP_RECVTTL = 8, 12
_BATCH = 64
_DEFAULTS = OamConfig()


def settings_of(node: Node) -> OamConfig:
    return node.config.section(OamConfig) or _DEFAULTS


def addresses_on(node: Node, dev: str) -> list[Address]:
    interface = find_interface(node.host, dev)
    return [own.ip for own in interface.link.addresses] if interface else []


def own_addresses(node: Node, *devs: str) -> Iterator[Address]:
    """Those that others may be able to reach, best first; lastly, those of `devs`."""
    named = (*settings_of(node).sources, node.config.node.router_id)
    yield from (address for address in named if address and node.host.owns(address))
    for dev in ("lo", *devs):
        yield from (a for a in addresses_on(node, dev) if not (a.is_loopback or a.is_link_local))


def udp_socket(version: int, ttl: int = 255, tos: int = NETWORK_CONTROL) -> socket.socket:
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    udp = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    if version == 4:
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
    else:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, ttl)
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, tos)
    return udp


def has_ipv6() -> bool:
    try:
        udp_socket(6).close()
    except OSError:
        return False
    return True


def send_routed(node: Node, datagram: Datagram) -> bool:
    """Over an LSP if one leads there, and otherwise by the kernel, which can also fragment."""
    if node.send(Frame(b"", b"", (), datagram.encode())):
        return True
    version = datagram.source.version
    try:
        with udp_socket(version, datagram.ttl, datagram.tos) as udp:
            if datagram.alert and version == 4:
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, ROUTER_ALERT[4])
            elif datagram.alert:
                udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_HOPOPTS, ROUTER_ALERT[6])
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            udp.bind((str(datagram.source), datagram.source_port))
            udp.sendto(datagram.payload, (str(datagram.destination), datagram.port))
    except OSError as error:
        log.debug("cannot send to %s: %s", datagram.destination, error)
        return False
    return True


class Received(NamedTuple):
    payload: bytes
    source: Address
    ttl: int
    ifindex: int


class Listener:
    """A UDP port on every address of one IP version. Port 0 takes any that is free."""

    def __init__(self, version: int, port: int, take: Callable[[Received], object]) -> None:
        self._socket, self._take = udp_socket(version), take
        level = socket.IPPROTO_IP if version == 4 else socket.IPPROTO_IPV6
        v6_options = socket.IPV6_RECVPKTINFO, socket.IPV6_RECVHOPLIMIT
        try:
            for option in (_IP_PKTINFO, _IP_RECVTTL) if version == 4 else v6_options:
                self._socket.setsockopt(level, option, 1)
            self._socket.bind(("", port))
        except OSError:
            self._socket.close()
            raise
        self.port: int = self._socket.getsockname()[1]
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(_BATCH):
                payload, ancillary, _, sender = self._socket.recvmsg(65535, 128)
                facts = {kind: value for _, kind, value in ancillary}
                if self._socket.family == socket.AF_INET:
                    ttl, index = facts[socket.IP_TTL], facts[_IP_PKTINFO][:4]
                else:
                    ttl, index = facts[socket.IPV6_HOPLIMIT], facts[socket.IPV6_PKTINFO][16:]
                source = ip_address(sender[0].partition("%")[0])
                self._take(Received(payload, source, *struct.unpack("ii", ttl + index)))
