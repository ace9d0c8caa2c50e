"""BGP's TCP sockets, which connect and which listen."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable, Iterable
from ipaddress import ip_address

from eldp.config.secret import Secret
from eldp.model.prefix import Address, Prefix
from eldp.signalling import tcp_md5
from eldp.signalling.bgp.messages import PORT

log = logging.getLogger(__name__)

CONNECT_TIMEOUT = 4
_NETWORK_CONTROL = 0xC0


async def connect(address: Address, source: Address | None, key: Secret | None) -> socket.socket:
    with contextlib.ExitStack() as unless_connected:
        tcp = unless_connected.enter_context(_socket(address.version))
        if key:
            tcp_md5.set_key(tcp, Prefix.of(address), key)
        if source:
            tcp.bind((str(source), 0))
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await asyncio.get_running_loop().sock_connect(tcp, (str(address), PORT))
        unless_connected.pop_all()
    return tcp


class Listener:
    """Hands on the connections of neighbours, and closes any other unread."""

    def __init__(self, take: Callable[[Address, socket.socket], None]) -> None:
        self.strangers = 0
        self._take = take
        self._sockets: list[socket.socket] = []
        self._passwords: dict[Address, Secret | None] = {}

    def admit(self, passwords: dict[Address, Secret | None]) -> None:
        """Listens in the IP versions of these neighbours, with their MD5 keys."""
        if passwords == self._passwords:
            return
        self.close()
        for version in sorted({address.version for address in passwords}):
            keys = [(a, key) for a, key in passwords.items() if key and a.version == version]
            try:
                self._sockets.append(tcp := _listen(version, keys))
            except OSError as error:
                log.warning("BGP connects but cannot listen on port 179: %s", error.strerror)
            else:
                asyncio.get_running_loop().add_reader(tcp, self._accept, tcp)
        self._passwords = passwords

    def close(self) -> None:
        for tcp in self._sockets:
            asyncio.get_running_loop().remove_reader(tcp)
            tcp.close()
        self._sockets, self._passwords = [], {}

    def _accept(self, listening: socket.socket) -> None:
        try:
            tcp, (host, *_) = listening.accept()
        except OSError:
            return
        if (address := ip_address(host)) in self._passwords:
            self._take(address, tcp)
        else:
            self.strangers += 1
            tcp.close()


def _listen(version: int, keys: Iterable[tuple[Address, Secret]]) -> socket.socket:
    with contextlib.ExitStack() as unless_listening:
        tcp = unless_listening.enter_context(_socket(version))
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for address, key in keys:
            tcp_md5.set_key(tcp, Prefix.of(address), key)
        tcp.bind(("", PORT))
        tcp.listen(socket.SOMAXCONN)
        unless_listening.pop_all()
    return tcp


def _socket(version: int) -> socket.socket:
    """Sends with TTL 255, which a neighbour may insist on (RFC 5082)."""
    tcp = socket.socket(socket.AF_INET if version == 4 else socket.AF_INET6)
    tcp.setblocking(False)
    if version == 4:
        tcp.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _NETWORK_CONTROL)
        tcp.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
    else:
        tcp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, _NETWORK_CONTROL)
        tcp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 255)
        tcp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    return tcp
