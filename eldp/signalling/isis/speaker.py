"""A whole IS-IS system without sockets or a clock: PDUs and the time go in, PDUs come out."""

import logging
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from ipaddress import IPv4Address
from itertools import chain

from eldp.config.isis import IsisConfig, Network
from eldp.model.host import Link
from eldp.model.prefix import Address
from eldp.signalling.isis import authentication, pdus
from eldp.signalling.isis.adjacency import Adjacency, Heard, Refusal, Rejected
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.circuits import Circuits
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.flooding import Flooding, Sent
from eldp.signalling.isis.lan import Lan
from eldp.signalling.isis.origination import Originator
from eldp.signalling.isis.pdus import Hello, Pdu
from eldp.signalling.isis.startup import Phase, Startup
from eldp.signalling.isis.wire import IsisError, format_id
from eldp.steps import Steps, finish

log = logging.getLogger(__name__)

_COMPLAINT_GAP = 60
_OTHER_NETWORK = ("lan_hello", "p2p_hello", "other_neighbor")
_USUAL = ("no_adjacency", "lan_hello", "p2p_hello")
"""The reasons for a few drops as any adjacency comes up."""
_MAX_PUT_ASIDE = 1024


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
        self._flooding = Flooding(self.circuits, self.databases, self.originators)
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
                yield from self._flooding.receive(circuit, pdu, data, mac, now)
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
        yield from self._flooding.transmit(now)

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

    def acquit(self, circuit: Circuit, address: Address, now: float) -> None:
        """Forgets that BFD with this address has failed."""
        del circuit.suspects[address]
        if isinstance(circuit, Lan):
            circuit.elect()
        self._follow(circuit, now)

    def reset(self, address: Address, now: float) -> list[str]:
        """Ends the adjacencies with the router that has this address, and names them."""
        ended = []
        for dev, circuit in self.circuits.items():
            for adjacency in [each for each in circuit.adjacencies if self._has(each, address)]:
                ended.append(f"IS-IS with {format_id(adjacency.system_id)} on {dev}")
                self.drop(circuit, adjacency, "the operator has cleared it", now)
        return list(dict.fromkeys(ended))

    def reject(self, dev: str, reason: str, now: float) -> None:
        self.rejected[dev, reason] += 1
        if reason not in _USUAL and now >= self._complained.get((dev, reason), 0):
            self._complained[dev, reason] = now + _COMPLAINT_GAP
            log.warning("dropped an IS-IS PDU on %s: %s", dev, reason.replace("_", " "))

    def _has(self, adjacency: Adjacency, address: Address) -> bool:
        node = adjacency.system_id + b"\0"
        lsps = (record for each in self.databases.values() for record in each.fragments(node))
        return address in (*adjacency.said.addresses, *(each.contents.router_id for each in lsps))

    def _refuse(
        self,
        circuit: Circuit,
        hello: Hello | None,
        mac: bytes,
        error: IsisError | Rejected,
        now: float,
    ) -> None:
        self.reject(circuit.interface.name, error.reason, now)
        interface = circuit.interface
        until = now + (hello.hold_time if hello else interface.hold_time)
        adapting = interface.network is Network.AUTO and error.reason in _OTHER_NETWORK
        shown = now + 2 * interface.hello_interval * adapting
        problem = str(error) if hello else f"its hellos cannot be read: {error}"
        circuit.refuse(mac, Refusal(hello.source if hello else None, problem, shown, until))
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
                self._flooding.describe_soon(circuit, levels)
        except Rejected as error:
            self._refuse(circuit, heard.hello, heard.mac, error, now)
        finally:
            self._follow(circuit, now)

    def _follow(self, circuit: Circuit, now: float) -> None:
        if self._flooding.follow(circuit, now):
            self.adjacencies_changed = True
            if self.restarting:  # on a LAN, it may have dropped this neighbour's answers so far
                self._flooding.describe_soon(circuit, self.databases)
