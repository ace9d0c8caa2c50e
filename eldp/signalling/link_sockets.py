"""A datagram or raw socket on each of a protocol's interfaces, for as long as it is up."""

import asyncio
import socket
from collections.abc import Callable, Collection
from ipaddress import IPv4Address

from eldp.errors import EldpError
from eldp.model.host import Link
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.steps import Steps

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
        self, node: Node, protocol: str, open_on: Callable[[Link], socket.socket], receive: Receiver
    ) -> None:
        self.open: dict[str, socket.socket] = {}
        self._node, self._protocol, self._open_on, self._receive = node, protocol, open_on, receive
        self._interfaces: Collection[str] = ()
        self._indexes: dict[str, int] = {}
        self._job = node.reconciler.keep(f"{protocol}'s interfaces", Priority.PROTOCOL, self._mend)

    def follow(self, interfaces: Collection[str]) -> None:
        """Call it for each change of the links too. What fails is tried again."""
        self._interfaces = interfaces
        if self._update():
            self._job.wake()

    def close(self) -> None:
        self._node.reconciler.release(self._job)
        self.follow(())

    def _mend(self) -> Steps[None]:
        if problem := self._update():
            raise EldpError(problem)
        yield None

    def _update(self) -> str | None:
        links, problem = map(self._node.host.links.get, self._interfaces), None
        usable = {link.name: link for link in links if link and link.up}
        for name in list(self.open):
            if name not in usable or usable[name].index != self._indexes[name]:
                unwatch(self.open.pop(name))
        self._indexes = {name: link.index for name, link in usable.items()}
        for name in sorted(usable.keys() - self.open.keys()):
            try:
                self.open[name] = watch(self._open_on(usable[name]), self._receive, name)
            except OSError as error:
                problem = f"{self._protocol} cannot run on {name}: {error.strerror}"
        return problem
