"""Single-hop BFD (RFC 5881): takes a next hop out when it falls silent while its link stays up."""

import logging
import socket
from collections.abc import Callable
from ipaddress import ip_address

from eldp.liveness.endpoint import Endpoint, Endpoints, Row
from eldp.liveness.messages import Peer
from eldp.liveness.packet import PORT, Control, Diagnostic, State
from eldp.liveness.session import SLOW
from eldp.liveness.udp import Received, open_sender
from eldp.liveness.words import Down, Words
from eldp.model.bfd import Timers
from eldp.model.prefix import Address

log = logging.getLogger(__name__)

_REMOTE = ("multiplier", "mine", "desired_tx", "required_rx")
"""What a watch keeps of the neighbour's last packet."""


class NeighborEndpoint(Endpoint):
    """Keeps its state in its watch, and starts from what an earlier process left there."""

    role = "neighbor"

    def __init__(
        self, endpoints: Endpoints, peer: Peer, words: Words, on_change: Callable[[bool], None]
    ) -> None:
        watch = peer["watch"]
        was_up = bool(words.read(watch, "up"))
        discriminator = words.read(watch, "discriminator") if was_up else 0
        self.address = ip_address(peer["address"])
        super().__init__(endpoints, Timers(*peer["timers"]), self.address, discriminator)
        self._peer, self._words, self._on_change = peer, words, on_change
        self._socket: socket.socket | None = None
        self._saved: Control | None = None
        self._resuming = was_up
        self.failed = not was_up and bool(words.read(watch, "down") & Down.SILENT)
        if was_up:
            multiplier, mine, tx, rx = (words.read(watch, f"remote_{name}") for name in _REMOTE)
            self.session.resume(Control(State.UP, multiplier, mine, discriminator, tx, rx))
            # A neighbour that has given up on the earlier process sends only once a second.
            self._expect_within(self.session.detection_time + SLOW / 1e6)
        elif self.failed:
            self.session.diagnostic = Diagnostic(words.read(watch, "diagnostic"))

    def configure(self, peer: Peer, words: Words) -> None:
        if peer["ifindex"] != self._peer["ifindex"]:
            self._close_socket()
        self._peer, self._words = peer, words
        self.failed &= not peer["excused"]
        self.set_timers(Timers(*peer["timers"]))
        self.changed()

    def transmit(self, packet: Control) -> None:
        try:
            if ifindex := self._peer["ifindex"]:  # bound to it, the packets enter no LSP
                self._socket = self._socket or open_sender(
                    self.address.version, self.session.discriminator, ifindex=ifindex
                )
                payload = packet._replace(independent=True).encode()
                self._socket.sendto(payload, (self._peer["address"], PORT))
        except OSError as error:
            log.debug("cannot send BFD to %s: %s", self.address, error)

    def receive(self, packet: Control, source: Address) -> None:
        super().receive(packet, self.address)
        if packet.final or not self.up:  # any other packet may have waited in the socket
            self._resuming = False
        if self.failed and packet.state is State.ADMIN_DOWN:  # it is back, and wants no BFD
            self.failed = False
            self.changed()
        elif self.up and packet != self._saved:
            self.changed()

    def is_failure(self) -> bool:
        """A neighbour that missed the earlier process, and says so, is itself alive."""
        missed = self._resuming and self.session.diagnostic is Diagnostic.NEIGHBOR_SIGNALED_DOWN
        return super().is_failure() and not missed

    def changed(self) -> None:
        watch, session = self._peer["watch"], self.session
        marked = self._words.mark(watch, Down.SILENT, self.failed)
        self._saved = session.remote
        if self.up:
            remote = {f"remote_{name}": getattr(session.remote, name) for name in _REMOTE}
            self._words.write(watch, discriminator=session.discriminator, **remote)
        self._words.write(watch, diagnostic=session.diagnostic, up=self.up)
        self._on_change(marked)

    @property
    def place(self) -> str:
        return f"on {self._peer['dev']}"

    def about(self) -> Row:
        return {"dev": self._peer["dev"]}

    def close(self) -> None:
        self._words.write(self._peer["watch"], up=False)
        super().close()
        self._close_socket()

    def _close_socket(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None


class Neighbors:
    def __init__(self, on_change: Callable[[bool], None]) -> None:
        """`on_change` is told of any news of a session, and whether that changed its word."""
        self.endpoints = Endpoints()
        self._on_change = on_change
        self._all: dict[tuple[str, str | None], NeighborEndpoint] = {}
        self._at: dict[tuple[int, Address], NeighborEndpoint] = {}

    def configure(self, peers: list[Peer], words: Words) -> None:
        wanted = {(peer["address"], peer["dev"]): peer for peer in peers}
        for key in self._all.keys() - wanted.keys():
            self._all.pop(key).close()
        self._at = {}
        for key, peer in wanted.items():
            if key not in self._all:
                self._all[key] = NeighborEndpoint(self.endpoints, peer, words, self._on_change)
            endpoint = self._all[key]
            endpoint.configure(peer, words)
            self._at.setdefault((peer["ifindex"], endpoint.address), endpoint)

    def close(self) -> None:
        while self._all:
            self._all.popitem()[1].close()

    def take(self, received: Received) -> None:
        if received.ttl != 255:  # it has crossed a router (RFC 5881 section 5)
            self.endpoints.drops["ttl"] += 1
        else:
            first = self._at.get((received.ifindex, received.source))
            self.endpoints.deliver(received.payload, received.source, first)
