"""A whole IS-IS system without sockets or a clock: PDUs and the time go in, PDUs come out."""

import logging
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from ipaddress import IPv4Address
from itertools import chain

from eldp.config.isis import IsisConfig
from eldp.model.host import Link
from eldp.signalling.isis import authentication, pdus
from eldp.signalling.isis.adjacency import Adjacency, Heard, Rejected
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.circuits import Circuits
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.lan import Lan
from eldp.signalling.isis.origination import Originator
from eldp.signalling.isis.pdus import Hello, Lsp, Pdu, Snp
from eldp.signalling.isis.startup import Phase, Startup
from eldp.signalling.isis.wire import IsisError, NodeId, SystemId
from eldp.steps import Steps, finish

log = logging.getLogger(__name__)

_COMPLAINT_GAP = 60
_USUAL = ("no_adjacency", "lan_hello", "p2p_hello")
"""The reasons for a few drops as any adjacency comes up."""
_MAX_PUT_ASIDE = 1024

Sent = tuple[str, bytes]
"""An interface, and a PDU for it."""


class Speaker:
    """Its system ID and levels are fixed; all else follows `configure`."""

    def __init__(self, config: IsisConfig) -> None:
        self.config = config
        self.circuits = Circuits()
        self.events: Counter[str] = Counter()
        self.received: Counter[str] = Counter()
        self.rejected: Counter[tuple[str, str]] = Counter()
        """By interface and reason."""
        self.databases = {level: Database(level, config, self.events) for level in config.levels}
        self.originators = {level: Originator(db) for level, db in self.databases.items()}
        self.adjacencies_changed = False
        """For the owner to clear."""
        self.startup = Startup(self.circuits, self.databases)
        self._put_aside: dict[Hashable, tuple[str, Heard]] = {}
        """Each sender's last hello, while a boot is not ready for it."""
        self._pseudonodes: dict[tuple[str, int], NodeId | None] = {}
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
        for circuit in self.circuits.configure(config, links, router_id, now):
            self._follow(circuit, now)

    @property
    def restarting(self) -> bool:
        return self.startup.phase is Phase.RESTARTING

    @property
    def booting(self) -> bool:
        return self.startup.phase is Phase.BOOTING

    def receive(self, dev: str, data: bytes, now: float, mac: bytes = b"") -> None:
        finish(self.process(dev, data, now, mac))

    def process(self, dev: str, data: bytes, now: float, mac: bytes = b"") -> Steps[None]:
        """Takes in a PDU from `mac`. Counts and drops whatever is not acceptable."""
        circuit = self.circuits.get(dev)
        if circuit is None or circuit.link is None:
            return
        pdu = None
        try:
            pdu, data = pdus.decode(data), pdus.trimmed(data)
            self._authenticate(circuit, pdu, data, mac, now)
            if isinstance(pdu, Hello):
                self._on_hello(dev, Heard(pdu, Contents.decode(pdu.tlvs), mac, len(data)), now)
            else:
                yield from self._on_flooded(circuit, pdu, data, mac, now)
        except (IsisError, Rejected) as error:
            if pdus.hello_type(data):
                self._refuse(circuit, pdu if isinstance(pdu, Hello) else None, mac, error, now)
            else:
                self.reject(dev, error.reason, now)

    def poll(self, now: float) -> Iterator[Sent]:
        """Runs all timers. Call it after any other method, and again when it is `due`."""
        return filter(None, chain(self.greet(now), self.update(now)))

    def greet(self, now: float) -> Iterator[Sent]:
        """The part of `poll` that cannot wait: hellos and holding times."""
        for dev, circuit in self.circuits.items():
            for adjacency in [each for each in circuit.adjacencies if now >= each.expires]:
                self.drop(circuit, adjacency, "its holding time ran out", now)
            if circuit.link and now >= circuit.next_hello:
                circuit.forget_refusals(now)
                yield from ((dev, hello) for hello in circuit.hellos(now))

    def update(self, now: float) -> Iterator[Sent | None]:
        """The rest: ageing, origination and flooding. Anything may happen between two items."""
        if now >= self.startup.due:
            for dev, heard in list(self._put_aside.values()):
                self._on_hello(dev, heard, now)
            yield from (None for _ in self.startup.poll(now))
            self.adjacencies_changed |= self.startup.phase is Phase.RUNNING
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
        times += [each.expires for circuit in circuits for each in circuit.adjacencies]
        return min(times, default=math.inf)

    @property
    def update_due(self) -> float:
        return min(
            self._next_ageing,
            self.startup.due,
            *(peer.due for db in self.databases.values() for peer in db.peers.values()),
            *(math.inf if self.restarting else o.due for o in self.originators.values()),
        )

    def pause(self, now: float) -> Iterator[Sent]:
        """The daemon is about to restart: asks the neighbours to wait for it."""
        for dev, circuit in self.circuits.items():
            if circuit.link and circuit.adjacencies:
                hold_time = max(self.config.restart_time, circuit.interface.hold_time)
                yield from ((dev, hello) for hello in circuit.hellos(now, hold_time))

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
        """Tells the neighbours on a circuit that their adjacencies are over."""
        circuit = self.circuits[dev]
        if circuit.link and circuit.adjacencies:
            circuit.drop_all("IS-IS is stopping there")
            self._follow(circuit, now)
            yield from ((dev, hello) for hello in circuit.hellos(now, hold_time=1))

    def drop(self, circuit: Circuit, adjacency: Adjacency, why: str, now: float) -> None:
        circuit.drop(adjacency, why)
        self._follow(circuit, now)

    def reject(self, dev: str, reason: str, now: float) -> None:
        self.rejected[dev, reason] += 1
        if reason not in _USUAL and now >= self._complained.get((dev, reason), 0):
            self._complained[dev, reason] = now + _COMPLAINT_GAP
            log.warning("dropped an IS-IS PDU on %s: %s", dev, reason.replace("_", " "))

    def _refuse(
        self,
        circuit: Circuit,
        hello: Hello | None,
        mac: bytes,
        error: IsisError | Rejected,
        now: float,
    ) -> None:
        self.reject(circuit.interface.name, error.reason, now)
        until = now + (hello.hold_time if hello else circuit.interface.hold_time)
        problem = str(error) if hello else f"its hellos cannot be read: {error}"
        circuit.refuse(mac, hello.source if hello else None, problem, until)
        circuit.silent_since = now

    def _authenticate(
        self, circuit: Circuit, pdu: Pdu, data: bytes, mac: bytes, now: float
    ) -> None:
        keys = circuit.interface.keys if isinstance(pdu, Hello) else self.config.keys
        if not authentication.verify(pdu, data, keys):
            if not isinstance(pdu, Hello) and (sender := circuit.sender(pdu.level, mac)):
                sender.unauthentic_at = now
            how = "signed with another key" if authentication.is_signed(pdu) else "not signed"
            raise Rejected("authentication", f"its hellos are {how}; give both ends one key")
        self.received[pdus.kind_of(data)] += 1

    def _on_hello(self, dev: str, heard: Heard, now: float) -> None:
        sender = dev, heard.mac, heard.hello.lan_level
        self._put_aside.pop(sender, None)
        circuit = self.circuits.get(dev)
        if circuit is None or circuit.link is None:
            return
        circuit.silent_since = now
        try:
            if not (levels := circuit.admit(heard)):  # a LAN hello of the other level
                return
            if self.startup.must_wait(dev, levels, now):
                if len(self._put_aside) < _MAX_PUT_ASIDE:
                    self._put_aside[sender] = dev, heard
                return
            circuit = self.circuits.adapt(dev, heard, now)
            circuit.receive(heard, levels, now)
            circuit.refusals.pop(heard.mac, None)
            if any(each.resuming for each in circuit.up):
                self._describe_soon(circuit, levels)
        except Rejected as error:
            self._refuse(circuit, heard.hello, heard.mac, error, now)
        finally:
            self._follow(circuit, now)

    def _on_flooded(
        self, circuit: Circuit, pdu: Lsp | Snp, data: bytes, mac: bytes, now: float
    ) -> Steps[None]:
        if not (sender := circuit.sender(pdu.level, mac)):
            raise Rejected("no_adjacency")
        database = self.databases[pdu.level]
        peer = database.peers[circuit.interface.name]
        if isinstance(pdu, Lsp):
            database.receive_lsp(peer, pdu, data, now)
        elif pdu.source.startswith(sender.system_id):
            yield from database.receive_snp(peer, pdu, now)
        else:
            raise Rejected("other_neighbor")

    def _describe_soon(self, circuit: Circuit, levels: Iterable[int]) -> None:
        """CSNPs follow the hello that brings the neighbour up, or it would drop them."""
        circuit.hurry()
        for level in levels:
            if peer := self.databases[level].peers.get(circuit.interface.name):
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
        """Brings flooding and the pseudonodes into line with a circuit's adjacencies."""
        dev, up = circuit.interface.name, circuit.up
        seen = (
            [(each, each.since, circuit.gateways(each)) for each in up],
            [circuit.pseudonode(level) for level in self.databases],
        )
        if seen == self._seen.get(dev):
            return
        self._seen[dev], self.adjacencies_changed = seen, True
        for level, database in self.databases.items():
            neighbors = [each.system_id for each in up if level in each.levels]
            far_end = neighbors[0] if neighbors and not isinstance(circuit, Lan) else None
            peer = database.peers.get(dev)
            if not neighbors:
                database.peers.pop(dev, None)
            elif not peer or peer.system_id != far_end:
                database.add_peer(dev, far_end, now).next_burst = circuit.next_hello
                self._describe_soon(circuit, [level])
            self._follow_election(circuit, level, neighbors, now)

    def _follow_election(
        self, circuit: Circuit, level: int, neighbors: list[SystemId], now: float
    ) -> None:
        dev, database, system_id = (
            circuit.interface.name,
            self.databases[level],
            self.config.system_id,
        )
        pseudonode, previous = circuit.pseudonode(level), self._pseudonodes.get((dev, level))
        self._pseudonodes[dev, level] = pseudonode
        designated = bool(pseudonode and pseudonode.startswith(system_id))
        if peer := database.peers.get(dev):
            peer.designated = designated
        if not pseudonode or not designated:
            self.originators[level].resign(dev)
            return
        self.originators[level].represent(dev, pseudonode, [system_id, *neighbors])
        self._describe_soon(circuit, [level])
        if previous and not previous.startswith(system_id):  # its DIS may be unable to
            for record in list(database.fragments(previous)):
                database.purge(record.lsp, now)
