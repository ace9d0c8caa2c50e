"""BFD on adjacencies (RFC 5882): which sessions there are to be, and what a failure does."""

import time
from collections.abc import Callable

from eldp.model.bfd import BfdPeer
from eldp.model.prefix import Address
from eldp.router.api import Node
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.speaker import Speaker


class AdjacencyBfd:
    """An adjacency has a session in each IP version, since neighbours differ in which they run.

    One that BFD has ended may come up again by its hellos, as the neighbour may run BFD only
    then. But it carries no routes until BFD is back too (section 4.1).
    """

    def __init__(self, node: Node, speaker: Speaker, on_change: Callable[[], None]) -> None:
        self._node, self._sessions = node, node.bfd
        self._speaker, self._on_change = speaker, on_change
        node.bfd.on_failure.connect(self._on_failure)
        node.bfd.on_report.connect(self._review_suspects)
        node.on_tick.connect(self._review_suspects)

    def follow_adjacencies(self) -> None:
        peers = (
            BfdPeer(address, dev)
            for dev, circuit in self._speaker.circuits.items()
            if circuit.interface.bfd
            for adjacency in circuit.up
            for address in circuit.gateways(adjacency).values()
        )
        self._sessions.want("isis", peers)

    def close(self, *, withdraw: bool) -> None:
        self._sessions.on_failure.disconnect(self._on_failure)
        self._sessions.on_report.disconnect(self._review_suspects)
        self._node.on_tick.disconnect(self._review_suspects)
        if withdraw:
            self._sessions.want("isis", ())

    def _review_suspects(self, _: None) -> None:
        now = time.monotonic()
        for circuit in self._speaker.circuits.values():
            for address, until in list(circuit.suspects.items()):
                present = any(address in each.said.addresses for each in circuit.adjacencies)
                if self._is_cleared(circuit, address) or (now >= until and not present):
                    self._speaker.acquit(circuit, address, now)
                    self._on_change()
                elif present:
                    circuit.suspects[address] = now + circuit.interface.hold_time

    def _is_cleared(self, circuit: Circuit, address: Address) -> bool:
        peer = BfdPeer(address, circuit.interface.name)
        status, watched = (
            self._sessions.status(peer),
            circuit.interface.bfd or self._sessions.has(peer),
        )
        return status.up or status.disabled or not watched

    def _on_failure(self, peer: BfdPeer) -> None:
        """Of any session, whoever asked for it."""
        if not (circuit := self._speaker.circuits.get(peer.dev or "")):
            return
        now = time.monotonic()
        for adjacency in circuit.up:
            if peer.address in adjacency.said.addresses:
                circuit.suspects[peer.address] = now + circuit.interface.hold_time
                self._speaker.drop(circuit, adjacency, "BFD has failed", now)
                self._on_change()
