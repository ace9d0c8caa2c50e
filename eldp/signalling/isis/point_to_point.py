"""A point-to-point circuit, and the three-way handshake of RFC 5303."""

from collections.abc import Iterator
from dataclasses import replace

from eldp.config.isis import Interface, IsisConfig
from eldp.signalling.isis.adjacency import Adjacency, Heard, Rejected
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.contents import State, ThreeWay
from eldp.signalling.isis.families import topologies_of
from eldp.signalling.isis.pdus import Hello
from eldp.signalling.isis.wire import SystemId

_REMEMBERED = 16


class PointToPoint(Circuit):
    def __init__(self, config: IsisConfig, interface: Interface) -> None:
        super().__init__(config, interface)
        self._speakers: dict[SystemId, float] = {}
        """Who has been heard, the latest last, and until when that holds."""
        self._crowded = False
        """A third system is on the link. A LAN hello then invites the neighbour to make it one."""

    @property
    def adjacency(self) -> Adjacency | None:
        return next(iter(self.adjacencies), None)

    def resume(self, system_id: SystemId, circuit_id: int | None, now: float) -> None:
        """Takes up an adjacency from before a restart.

        A neighbour that is up stays up on hearing Initializing, where Down would reset it.
        """
        expires = now + self.interface.hold_time
        self.adjacencies = [Adjacency(system_id, frozenset(), expires, now, circuit_id=circuit_id)]

    def is_outgrown(self, heard: Heard, now: float) -> bool:
        """Only the neighbour can end an adjacency so: it may be unable to follow."""
        hello, speakers = heard.hello, self._speakers
        if hello.lan_level:
            self._crowded = True
            return not self.adjacency or self.adjacency.system_id == hello.source
        # One that takes turns with another, unlike one that has replaced it.
        interrupted = next(reversed(speakers), None) != hello.source
        self._crowded |= now < speakers.pop(hello.source, 0) and interrupted
        speakers[hello.source] = now + hello.hold_time
        if len(speakers) > _REMEMBERED:
            del speakers[next(iter(speakers))]
        return False

    def receive(self, heard: Heard, levels: frozenset[int], now: float) -> None:
        hello, option = heard.hello, heard.contents.three_way
        theirs = option or ThreeWay(State.INITIALIZING)  # without the option, trust the link
        self._screen(heard, theirs)
        if old := self.adjacency:
            if (old.system_id, old.circuit_id) != (hello.source, theirs.circuit):
                self.drop(old, "another system or circuit answers")
            elif self.up and old.levels != levels:
                self.drop(old, "its levels changed")
        if not self.adjacency:
            self.hurry()
            if theirs.state is State.UP:  # it is we who restarted, and it has to hear so
                return
            self.adjacencies = [
                Adjacency(hello.source, levels, now, now, circuit_id=theirs.circuit)
            ]
        (adjacency,) = self.adjacencies
        adjacency.levels, adjacency.expires = levels, now + hello.hold_time
        adjacency.heard, adjacency.mac = heard, heard.mac
        adjacency.resuming = bool(self.up and option and theirs.state is State.INITIALIZING)
        if adjacency.resuming:
            self.hurry()
        state = State.INITIALIZING if theirs.state is State.DOWN else State.UP
        self._enter(adjacency, state, now, "it restarted")

    def sender(self, level: int, mac: bytes) -> Adjacency | None:
        return next((each for each in self.up if level in each.levels), None)

    def _screen(self, heard: Heard, theirs: ThreeWay) -> None:
        assert self.link
        if heard.hello.lan_level:
            raise Rejected("lan_hello", "it takes the link for a LAN; give both ends one network")
        own_id, own_circuit = (None, self.config.system_id), (None, self.link.index)
        if theirs.neighbor not in own_id or theirs.neighbor_circuit not in own_circuit:
            problem = "its neighbour is another system or circuit"
            raise Rejected("other_neighbor", f'{problem}; on a LAN, set network = "broadcast"')
        if set(heard.contents.topologies or (0,)).isdisjoint(topologies_of(self.config) or (0,)):
            if self.adjacency and self.adjacency.system_id == heard.hello.source:
                self.drop(self.adjacency, "it has left the topology")
            problem = "it shares no topology; set multi_topology and families alike at both ends"
            raise Rejected("topology_mismatch", problem)

    def _drafts(self) -> Iterator[Hello]:
        assert self.link
        index, adjacency = self.link.index, self.adjacency
        three_way = ThreeWay(State.DOWN, index)
        if adjacency:
            three_way = ThreeWay(adjacency.state, index, adjacency.system_id, adjacency.circuit_id)
        yield replace(self._draft(three_way), circuit_id=index & 0xFF)
        if self._crowded:
            self._crowded = False
            for level in sorted(self.interface.levels):
                yield replace(self._draft(), lan_level=level, priority=self.interface.priority)
