"""UDP sockets that tell each datagram's TTL and interface."""

import asyncio
import contextlib
import random
import socket
import struct
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

from eldp.errors import EldpError
from eldp.kernel.limits import enlarge_buffers
from eldp.model.prefix import Address

NETWORK_CONTROL = 0xC0
_IP_PKTINFO, _IP_RECVTTL = 8, 12
_SO_BINDTOIFINDEX = 62
_BATCH = 64


def source_port(seed: int | None = None) -> int:
    """In the range of RFC 5881 section 4, above the ports that Linux hands out."""
    ports = range(61_000, 65_536)
    return random.choice(ports) if seed is None else ports[seed % len(ports)]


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


def open_port(version: int, port: int) -> socket.socket:
    """On every address of one IP version. Port 0 takes any that is free."""
    udp = udp_socket(version)
    level = socket.IPPROTO_IP if version == 4 else socket.IPPROTO_IPV6
    v6_options = socket.IPV6_RECVPKTINFO, socket.IPV6_RECVHOPLIMIT
    try:
        for option in (_IP_PKTINFO, _IP_RECVTTL) if version == 4 else v6_options:
            udp.setsockopt(level, option, 1)
        enlarge_buffers(udp)  # all sessions share it
        udp.bind(("", port))
    except OSError:
        udp.close()
        raise
    return udp


def open_sender(
    version: int, discriminator: int, *, ifindex: int = 0, local: Address | None = None
) -> socket.socket:
    """A session keeps its port (RFC 5881 section 4), in the next process too."""
    udp, address = udp_socket(version), str(local or "")
    try:
        udp.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, ifindex)
        try:
            udp.bind((address, source_port(discriminator)))
        except OSError:
            udp.bind((address, source_port()))
    except OSError:
        udp.close()
        raise
    return udp


def port_refusal(version: int, port: int, what: str, error: OSError) -> EldpError:
    return EldpError(
        f"cannot listen on UDP port {port} for IPv{version}: {error.strerror}; "
        f"stop the other BFD daemon, or remove {what}"
    )


class Received(NamedTuple):
    payload: bytes
    source: Address
    ttl: int
    ifindex: int


class Listener:
    """Reads a socket from `open_port`."""

    def __init__(self, udp: socket.socket, take: Callable[[Received], object]) -> None:
        self.socket, self._take = udp, take
        self.port: int = udp.getsockname()[1]
        asyncio.get_running_loop().add_reader(udp, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self.socket)
        self.socket.close()

    def _read(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(_BATCH):
                payload, ancillary, _, sender = self.socket.recvmsg(65535, 128)
                facts = {kind: value for _, kind, value in ancillary}
                if self.socket.family == socket.AF_INET:
                    ttl, index = facts[socket.IP_TTL], facts[_IP_PKTINFO][:4]
                else:
                    ttl, index = facts[socket.IPV6_HOPLIMIT], facts[socket.IPV6_PKTINFO][16:]
                source = ip_address(sender[0].partition("%")[0])
                self._take(Received(payload, source, *struct.unpack("ii", ttl + index)))
