"""BFD with a protocol's neighbour that is more than one hop away (RFC 5883)."""

import logging
import socket

from eldp.liveness.endpoint import Endpoint, Endpoints
from eldp.liveness.packet import MULTIHOP_PORT, Control
from eldp.liveness.udp import open_sender
from eldp.model.bfd import BfdPeer, Timers
from eldp.model.prefix import Address
from eldp.router.bfd import BfdSessions
from eldp.router.service import Row

log = logging.getLogger(__name__)


class MultihopEndpoint(Endpoint):
    """The kernel routes its packets, as it does those of the protocol."""

    role = "multihop"

    def __init__(
        self, endpoints: Endpoints, timers: Timers, ends: BfdPeer, sessions: BfdSessions
    ) -> None:
        super().__init__(endpoints, timers, ends.address)
        self._ends, self._sessions = ends, sessions
        self._socket: socket.socket | None = None
        self.changed()

    def transmit(self, packet: Control) -> None:
        address, _, local = self._ends
        try:
            self._socket = self._socket or open_sender(
                address.version, self.session.discriminator, local=local
            )
            self._socket.sendto(packet.encode(), (str(address), MULTIHOP_PORT))
        except OSError as error:
            log.debug("cannot send BFD to %s: %s", address, error)

    def receive(self, packet: Control, source: Address) -> None:
        super().receive(packet, self._ends.address)
        self.changed()  # the C bit may have

    def changed(self) -> None:
        self._sessions.report({self._ends: self.status})

    @property
    def place(self) -> str:
        return f"from {self._ends.local}"

    def about(self) -> Row:
        return {"clients": self._sessions.clients(self._ends)}

    def close(self) -> None:
        super().close()
        self._sessions.report({self._ends: None})
        if self._socket:
            self._socket.close()


class Multihop:
    def __init__(self, endpoints: Endpoints, sessions: BfdSessions) -> None:
        self.by_address: dict[Address, MultihopEndpoint] = {}
        self._endpoints, self._sessions = endpoints, sessions
        self._all: dict[BfdPeer, MultihopEndpoint] = {}

    @property
    def wanted(self) -> set[BfdPeer]:
        return {peer for peer in self._sessions.wanted if peer.dev is None}

    def keep(self, peers: set[BfdPeer], timers: Timers) -> None:
        for peer in self._all.keys() - peers:
            self._all.pop(peer).close()
        for endpoint in self._all.values():
            endpoint.set_timers(timers)
        for peer in peers - self._all.keys():
            self._all[peer] = MultihopEndpoint(self._endpoints, timers, peer, self._sessions)
        self.by_address = {peer.address: endpoint for peer, endpoint in self._all.items()}
