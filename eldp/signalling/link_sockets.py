"""A datagram or raw socket on each of a protocol's interfaces, for as long as it is up."""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterable
from ipaddress import IPv4Address

from eldp.model.host import Host, Link

log = logging.getLogger(__name__)

Receiver = Callable[[bytes, IPv4Address, str], None]
"""Takes a packet, its source and its interface."""

_BURST = 64
"""Packets read in one turn, so that a flood leaves time for other work."""


def watch(source: socket.socket, receive: Receiver, dev: str) -> socket.socket:
    def read() -> None:
        for _ in range(_BURST):
            try:
                data, (address, _) = source.recvfrom(65535)
            except OSError:
                return
            receive(data, IPv4Address(address), dev)

    asyncio.get_running_loop().add_reader(source, read)
    return source


def unwatch(source: socket.socket) -> None:
    asyncio.get_running_loop().remove_reader(source)
    source.close()


class LinkSockets:
    def __init__(
        self, protocol: str, open_on: Callable[[Link], socket.socket], receive: Receiver
    ) -> None:
        self.open: dict[str, socket.socket] = {}
        self._protocol, self._open_on, self._receive = protocol, open_on, receive
        self._indexes: dict[str, int] = {}

    def follow(self, host: Host, interfaces: Iterable[str]) -> None:
        usable = {link.name: link for link in map(host.links.get, interfaces) if link and link.up}
        for name in list(self.open):
            if name not in usable or usable[name].index != self._indexes[name]:
                unwatch(self.open.pop(name))
        self._indexes = {name: link.index for name, link in usable.items()}
        for name in usable.keys() - self.open.keys():
            try:
                self.open[name] = watch(self._open_on(usable[name]), self._receive, name)
            except OSError as error:
                log.error("%s cannot run on %s: %s", self._protocol, name, error.strerror)

    def close(self) -> None:
        self.follow(Host(), ())
