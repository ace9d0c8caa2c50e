"""Joins the circuits to the databases: where each level floods, and which LANs it speaks for."""

import math
from collections.abc import Iterable, Iterator, Mapping

from eldp.signalling.isis.adjacency import Rejected
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.lan import Lan
from eldp.signalling.isis.origination import Originator
from eldp.signalling.isis.pdus import Lsp, Snp
from eldp.signalling.isis.wire import NodeId
from eldp.steps import Steps

Sent = tuple[str, bytes]
"""An interface, and a PDU for it."""


class Flooding:
    def __init__(
        self,
        circuits: Mapping[str, Circuit],
        databases: Mapping[int, Database],
        originators: Mapping[int, Originator],
    ) -> None:
        self._circuits, self._databases, self._originators = circuits, databases, originators
        self._pseudonodes: dict[tuple[str, int], NodeId | None] = {}
        self._seen: dict[str, object] = {}

    def follow(self, circuit: Circuit, now: float) -> bool:
        """Whether its adjacencies, or a DIS, have changed since the last call."""
        dev, up = circuit.interface.name, circuit.up
        seen = (
            [(a, a.since, a.said.addresses, a.said.versions, a.said.topologies) for a in up],
            circuit.sound,
            [circuit.pseudonode(level) for level in self._databases],
        )
        if seen == self._seen.get(dev):
            return False
        self._seen[dev] = seen
        for level, database in self._databases.items():
            neighbors = [each.system_id for each in up if level in each.levels]
            far_end = neighbors[0] if neighbors and not isinstance(circuit, Lan) else None
            peer = database.peers.get(dev)
            if not neighbors:
                database.peers.pop(dev, None)
            elif not peer or peer.system_id != far_end:
                database.add_peer(dev, far_end, now).next_burst = circuit.next_hello
                self.describe_soon(circuit, [level])
            self._follow_election(circuit, level, now)
        return True

    def describe_soon(self, circuit: Circuit, levels: Iterable[int]) -> None:
        """CSNPs follow the hello that brings the neighbour up, or it would drop them."""
        circuit.hurry()
        for level in levels:
            if peer := self._databases[level].peers.get(circuit.interface.name):
                peer.next_csnp, peer.last_news = circuit.next_hello, math.inf

    def receive(
        self, circuit: Circuit, pdu: Lsp | Snp, data: bytes, mac: bytes, now: float
    ) -> Steps[None]:
        """Raises Rejected."""
        if not (sender := circuit.sender(pdu.level, mac)):
            raise Rejected("no_adjacency")
        database = self._databases[pdu.level]
        peer = database.peers[circuit.interface.name]
        if isinstance(pdu, Lsp):
            database.receive_lsp(peer, pdu, data, now)
        elif pdu.source.startswith(sender.system_id):
            yield from database.receive_snp(peer, pdu, now)
        else:
            raise Rejected("other_neighbor")

    def transmit(self, now: float) -> Iterator[Sent | None]:
        """The PDUs that are due. A peer may go between any two."""
        for database in self._databases.values():
            for dev, peer in list(database.peers.items()):
                if database.peers.get(dev) is not peer or now < peer.due:
                    continue
                for data in database.transmit(peer, self._circuits[dev].room, now):
                    yield (dev, data) if data else None
                    if database.peers.get(dev) is not peer:
                        break

    def _follow_election(self, circuit: Circuit, level: int, now: float) -> None:
        dev, system_id = circuit.interface.name, circuit.config.system_id
        database, originator = self._databases[level], self._originators[level]
        pseudonode, previous = circuit.pseudonode(level), self._pseudonodes.get((dev, level))
        self._pseudonodes[dev, level] = pseudonode
        ours = pseudonode if pseudonode and pseudonode.startswith(system_id) else None
        if peer := database.peers.get(dev):
            peer.designated = bool(ours)
        if not ours:
            originator.resign(dev)
            return
        members = (each.system_id for each in circuit.sound if level in each.levels)
        originator.represent(dev, ours, [system_id, *members])
        self.describe_soon(circuit, [level])
        if previous and not previous.startswith(system_id):  # the last DIS may have died
            for record in list(database.fragments(previous)):
                database.purge(record.lsp, now)
