"""A whole IS-IS system without sockets or a clock: PDUs and the time go in, PDUs come out."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address
from itertools import chain

from eldp.config.isis import IsisConfig
from eldp.model.host import Link
from eldp.signalling.isis import authentication, pdus
from eldp.signalling.isis.circuit import Circuit, Rejected
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.origination import MAX_FRAGMENTS, Originator
from eldp.signalling.isis.pdus import Hello, Lsp
from eldp.signalling.isis.wire import IsisError, SystemId
from eldp.steps import Steps, finish

log = logging.getLogger(__name__)

_COMPLAINT_GAP = 60

Sent = tuple[str, bytes]
"""An interface, and a PDU for it."""


class Speaker:
    """Its system ID and levels are fixed; all else follows `configure`."""

    def __init__(self, config: IsisConfig) -> None:
        self.config = config
        self.circuits: dict[str, Circuit] = {}
        self.events: Counter[str] = Counter()
        self.received: Counter[str] = Counter()
        self.rejected: Counter[tuple[str, str]] = Counter()
        """By interface and reason."""
        self.databases = {level: Database(level, config, self.events) for level in config.levels}
        self.originators = {level: Originator(db) for level, db in self.databases.items()}
        self.adjacencies_changed = False
        """For the owner to clear."""
        self.restarting = False
        """While it relearns the network, it originates nothing: its old LSPs still stand."""
        self._resumed: set[str] = set()
        self._restart_deadline = 0.0
        self._seen: dict[str, object] = {}
        self._next_ageing = 0.0
        self._complained: dict[tuple[str, str], float] = {}

    def configure(
        self,
        config: IsisConfig,
        links: Mapping[str, Link],
        now: float,
        router_id: IPv4Address | None = None,
    ) -> None:
        """Follows the configuration and the host's links."""
        self.config = config
        for level, database in self.databases.items():
            database.config = config
            self.originators[level].review()
        for dev in self.circuits.keys() - {interface.name for interface in config.interfaces}:
            self.circuits[dev].drop("it is no longer configured")
            self._follow(self.circuits.pop(dev), now)
        for interface in config.interfaces:
            circuit = self.circuits.setdefault(interface.name, Circuit(config, interface))
            link = links.get(interface.name)
            link = link if link and link.up else None
            if not link or (circuit.link and circuit.link.index != link.index):
                circuit.drop("the link is down")
            elif (circuit.interface.levels, circuit.config.areas) != (
                interface.levels,
                config.areas,
            ):
                circuit.drop("the levels or areas were reconfigured")
            if (circuit.interface, circuit.link) != (interface, link):
                circuit.hurry()
            circuit.config, circuit.interface, circuit.link = config, interface, link
            circuit.unnumbered = router_id
            self._follow(circuit, now)

    def resume(
        self, adjacencies: Mapping[str, tuple[SystemId, int | None]], now: float, patience: float
    ) -> None:
        """Picks up the adjacencies from before a restart, waiting `patience` seconds at most."""
        for dev, (system_id, circuit_id) in adjacencies.items():
            if (circuit := self.circuits.get(dev)) and circuit.link:
                circuit.resume(system_id, circuit_id, now)
                self._resumed.add(dev)
        self.restarting, self._restart_deadline = bool(self._resumed), now + patience

    def receive(self, dev: str, data: bytes, now: float) -> None:
        finish(self.process(dev, data, now))

    def process(self, dev: str, data: bytes, now: float) -> Steps[None]:
        """Takes in a PDU. Counts and drops whatever is not acceptable."""
        circuit = self.circuits.get(dev)
        if circuit is None or circuit.link is None:
            return
        try:
            yield from self._receive(circuit, data, now)
        except IsisError as error:
            self.reject(dev, error.reason, now)
        except Rejected as error:
            self.reject(dev, str(error), now)
        if self.circuits.get(dev) is circuit:
            self._follow(circuit, now)

    def poll(self, now: float) -> Iterator[Sent]:
        """Runs all timers. Call it after any other method, and again when it is `due`."""
        return filter(None, chain(self.greet(now), self.update(now)))

    def greet(self, now: float) -> Iterator[Sent]:
        """The part of `poll` that cannot wait: hellos and holding times."""
        for dev, circuit in self.circuits.items():
            if circuit.adjacency and now >= circuit.adjacency.expires:
                circuit.drop("its holding time ran out")
                self._follow(circuit, now)
            if circuit.link and now >= circuit.next_hello:
                yield dev, circuit.hello(now)

    def update(self, now: float) -> Iterator[Sent | None]:
        """The rest: ageing, origination and flooding. Anything may happen between two items."""
        if self.restarting and (
            now >= self._restart_deadline or all(map(self._has_recovered, self._resumed))
        ):
            self.restarting, self.adjacencies_changed = False, True
        if now >= self._next_ageing:
            self._next_ageing = now + 1
            for level, database in self.databases.items():
                yield from (None for _ in database.age(now))
                self.originators[level].review()
        for originator in () if self.restarting else self.originators.values():
            yield from (None for _ in originator.poll(now))
        yield from self._flood(now)

    @property
    def due(self) -> float:
        return min(self.greeting_due, self.update_due)

    @property
    def greeting_due(self) -> float:
        circuits = [circuit for circuit in self.circuits.values() if circuit.link]
        times = [circuit.next_hello for circuit in circuits]
        times += [circuit.adjacency.expires for circuit in circuits if circuit.adjacency]
        return min(times, default=math.inf)

    @property
    def update_due(self) -> float:
        return min(
            self._next_ageing,
            *(peer.due for db in self.databases.values() for peer in db.peers.values()),
            *(math.inf if self.restarting else o.due for o in self.originators.values()),
        )

    def pause(self, now: float) -> Iterator[Sent]:
        """The daemon is about to restart: asks the neighbours to wait for it."""
        for dev, circuit in self.circuits.items():
            if circuit.link and circuit.adjacency:
                hold_time = max(self.config.restart_time, circuit.interface.hold_time)
                yield dev, circuit.hello(now, hold_time)

    def leave(self, now: float) -> Iterator[Sent]:
        """Purges this router's LSPs and ends its adjacencies."""
        for database in self.databases.values():
            for record in database.own():
                if record.live:
                    database.purge(record.lsp, now)
                    data = database.records[record.lsp.lsp_id].data
                    yield from ((dev, data) for dev in database.peers)
        for dev in self.circuits:
            yield from self.close(dev, now)

    def close(self, dev: str, now: float) -> Iterator[Sent]:
        """Tells the neighbour on a circuit that the adjacency is over."""
        circuit = self.circuits[dev]
        if circuit.link and circuit.adjacency:
            circuit.drop("IS-IS is stopping there")
            self._follow(circuit, now)
            yield dev, circuit.hello(now, hold_time=1)

    def _receive(self, circuit: Circuit, data: bytes, now: float) -> Steps[None]:
        pdu, data = pdus.decode(data), pdus.trimmed(data)
        keys = circuit.interface.keys if isinstance(pdu, Hello) else self.config.keys
        if not authentication.verify(pdu, data, keys):
            raise Rejected("authentication")
        self.received[pdus.kind_of(data)] += 1
        if isinstance(pdu, Hello):
            circuit.receive(pdu, now)
            if circuit.up and circuit.up.resuming:
                self._describe_soon(circuit)
            return
        database = self.databases.get(pdu.level)
        peer = database and database.peers.get(circuit.interface.name)
        if not database or not peer:
            raise Rejected("no_adjacency")
        if isinstance(pdu, Lsp):
            database.receive_lsp(peer, pdu, data, now)
        elif pdu.source.startswith(peer.system_id):
            yield from database.receive_snp(peer, pdu, now)
        else:
            raise Rejected("other_neighbor")

    def _describe_soon(self, circuit: Circuit) -> None:
        """CSNPs follow the hello that brings the neighbour up, or it would drop them."""
        for database in self.databases.values():
            if peer := database.peers.get(circuit.interface.name):
                peer.next_csnp = circuit.next_hello

    def _flood(self, now: float) -> Iterator[Sent | None]:
        for database in self.databases.values():
            for dev, peer in list(database.peers.items()):
                if database.peers.get(dev) is not peer or now < peer.due:
                    continue
                for data in database.transmit(peer, self.circuits[dev].room, now):
                    yield (dev, data) if data else None
                    if database.peers.get(dev) is not peer:
                        break

    def _follow(self, circuit: Circuit, now: float) -> None:
        """Brings flooding into line with a circuit's adjacency."""
        dev, up = circuit.interface.name, circuit.up
        seen = up and (up.system_id, up.since, up.levels, up.addresses, up.versions)
        if seen == self._seen.get(dev):
            return
        self._seen[dev], self.adjacencies_changed = seen, True
        for level, database in self.databases.items():
            peer = database.peers.get(dev)
            if not up or level not in up.levels:
                database.peers.pop(dev, None)
            elif not peer or peer.system_id != up.system_id:
                database.add_peer(dev, up.system_id, now)
                peer = database.peers[dev]
                peer.next_csnp = peer.next_burst = circuit.next_hello

    def _has_recovered(self, dev: str) -> bool:
        """Whether there is nothing more to wait for on a circuit whose adjacency was resumed."""
        circuit = self.circuits.get(dev)
        if circuit is None or circuit.adjacency is None:
            return True
        if not circuit.up:
            return False
        databases = [self.databases[level] for level in circuit.up.levels]
        return all(
            db.peers[dev].synchronised and self._is_listed_by(circuit.up.system_id, db)
            for db in databases
        )

    def _is_listed_by(self, neighbor: SystemId, database: Database) -> bool:
        fragments = (database.records.get(neighbor + bytes((0, n))) for n in range(MAX_FRAGMENTS))
        listed = (each.node for record in fragments if record for each in record.contents.neighbors)
        return self.config.system_id + b"\0" in listed

    def reject(self, dev: str, reason: str, now: float) -> None:
        self.rejected[dev, reason] += 1
        if reason != "no_adjacency" and now >= self._complained.get((dev, reason), 0):
            self._complained[dev, reason] = now + _COMPLAINT_GAP
            log.warning("dropped an IS-IS PDU on %s: %s", dev, reason.replace("_", " "))
