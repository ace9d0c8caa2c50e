"""Single-hop BFD (RFC 5881): takes a next hop out when it falls silent while its link stays up."""

import logging
import socket
from collections.abc import Iterable

from eldp.config.oam import Neighbor
from eldp.model.interface import find_interface
from eldp.model.prefix import Address
from eldp.oam.bfd.endpoint import Endpoint, Endpoints, source_port
from eldp.oam.bfd.packet import PORT, Control, State
from eldp.oam.sockets import Received, udp_socket
from eldp.router.api import Node
from eldp.router.service import Row

log = logging.getLogger(__name__)

_OWNER = "bfd"


class NeighborEndpoint(Endpoint):
    role = "neighbor"

    def __init__(self, node: Node, endpoints: Endpoints, neighbor: Neighbor) -> None:
        super().__init__(endpoints, neighbor.timers, neighbor.address)
        self.ifindex = 0
        self._node, self._neighbor = node, neighbor
        self._dev = neighbor.dev
        self._held_on: str | None = None
        self._socket: socket.socket | None = None
        self.follow_host()

    def follow_host(self) -> None:
        host = self._node.host
        if not self._neighbor.dev and (link := host.link_towards(self._neighbor.address)):
            self._dev = link.name
        interface = find_interface(host, self._dev or "")
        if (ifindex := interface.link.index if interface else 0) != self.ifindex:
            self.ifindex = ifindex
            self._close_socket()
            self.changed()

    def transmit(self, packet: Control) -> None:
        try:
            if self.ifindex:
                self._socket = self._socket or self._open_socket()
                self._socket.sendto(packet.encode(), (str(self._neighbor.address), PORT))
        except OSError as error:
            log.debug("cannot send BFD to %s: %s", self._neighbor.address, error)

    def receive(self, packet: Control, source: Address) -> None:
        super().receive(packet, source)
        if self.failed and packet.state is State.ADMIN_DOWN:  # it is back, and wants no BFD
            self.failed = False
            self.changed()

    def changed(self) -> None:
        self._hold(self._dev if self.failed else None)

    @property
    def place(self) -> str:
        return f"on {self._dev}"

    def about(self) -> Row:
        return {"dev": self._dev}

    def close(self, *, release: bool = True) -> None:
        super().close()
        self._close_socket()
        if release:
            self._hold(None)

    def _hold(self, dev: str | None) -> None:
        if dev != self._held_on:
            for name, down in ((self._held_on, False), (dev, True)):
                if name:
                    self._node.hold_down(name, self._neighbor.address, _OWNER, down)
            self._held_on = dev

    def _open_socket(self) -> socket.socket:
        """Bound to the device, so that its packets enter no LSP."""
        udp = udp_socket(self._neighbor.address.version)
        try:
            name = socket.if_indextoname(self.ifindex).encode()
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
            udp.bind(("", source_port()))
        except OSError:
            udp.close()
            raise
        return udp

    def _close_socket(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None


class Neighbors:
    def __init__(self, node: Node, endpoints: Endpoints) -> None:
        self._node, self._endpoints = node, endpoints
        self._all: dict[tuple[Address, str | None], NeighborEndpoint] = {}

    def configure(self, neighbors: Iterable[Neighbor], *, release: bool = True) -> None:
        wanted = {(neighbor.address, neighbor.dev): neighbor for neighbor in neighbors}
        for key in self._all.keys() - wanted.keys():
            self._all.pop(key).close(release=release)
        for key, neighbor in wanted.items():
            if key not in self._all:
                self._all[key] = NeighborEndpoint(self._node, self._endpoints, neighbor)
            self._all[key].set_timers(neighbor.timers)

    def follow_host(self) -> None:
        for endpoint in self._all.values():
            endpoint.follow_host()

    def take(self, received: Received) -> None:
        if received.ttl != 255:  # it has crossed a router (RFC 5881 section 5)
            self._endpoints.drops["ttl"] += 1
        elif packet := self._endpoints.decode(received.payload):
            for endpoint in self._all.values():
                here = endpoint.ifindex == received.ifindex and endpoint.peer == received.source
                if here and packet.yours in (0, endpoint.session.discriminator):
                    endpoint.receive(packet, received.source)
                    return
            self._endpoints.drops["no_session"] += 1
