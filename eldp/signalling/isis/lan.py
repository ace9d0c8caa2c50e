"""A broadcast circuit: its adjacencies, and the election of its DIS (ISO 10589 section 8.4)."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from eldp.config.isis import Interface, IsisConfig
from eldp.signalling.isis.adjacency import Adjacency, Heard, Rejected
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.contents import State
from eldp.signalling.isis.pdus import NO_LAN_ID, Hello
from eldp.signalling.isis.wire import NodeId, SystemId, format_id

log = logging.getLogger(__name__)

MAX_NEIGHBORS = 128
"""In each level. A hello has to list them all."""


class Lan(Circuit):
    def __init__(self, config: IsisConfig, interface: Interface, number: int) -> None:
        super().__init__(config, interface)
        self.number = number
        """That of its pseudonode, whenever this router is the DIS."""
        self.lan_ids: dict[int, NodeId] = {}
        """The pseudonode of each level that has one."""

    def pseudonode(self, level: int) -> NodeId | None:
        return self.lan_ids.get(level)

    def resume(
        self,
        lan_ids: Mapping[int, NodeId],
        neighbors: Iterable[tuple[int, bytes, SystemId]],
        now: float,
    ) -> None:
        """Takes up the state from before a restart, so that the next hello is like the last."""
        expires, levels = now + self.interface.hold_time, self.interface.levels
        self.lan_ids = {level: node for level, node in lan_ids.items() if level in levels}
        self.adjacencies = [
            Adjacency(system_id, frozenset({level}), expires, now, mac=mac)
            for level, mac, system_id in neighbors
            if level in levels
        ]

    def is_outgrown(self, heard: Heard, now: float) -> bool:
        alone = all(each.mac == heard.mac for each in self.adjacencies)
        return alone and not heard.hello.lan_level

    def receive(self, heard: Heard, levels: frozenset[int], now: float) -> None:
        assert self.link
        hello = heard.hello
        if not hello.lan_level:
            for each in [each for each in self.adjacencies if each.mac == heard.mac]:
                self.drop(each, "it has left the LAN")
            self.hurry()  # it may only be waiting to hear that this is one
            problem = "it takes the link for point-to-point; give both ends one network"
            raise Rejected("p2p_hello", problem)
        if heard.mac == self.link.mac:
            raise Rejected("own_mac", "it has this interface's MAC address; change one of them")
        adjacency = self._adjacency_for(heard, hello.lan_level, now)
        adjacency.heard, adjacency.expires = heard, now + hello.hold_time
        state = State.UP if self.link.mac in hello.neighbors else State.INITIALIZING
        self._enter(adjacency, state, now, "it no longer hears this router")
        self.elect()

    def sender(self, level: int, mac: bytes) -> Adjacency | None:
        found = (each for each in self.adjacencies if each.mac == mac and level in each.levels)
        return next((each for each in found if each.state is State.UP), None)

    def drop(self, adjacency: Adjacency, why: str) -> None:
        super().drop(adjacency, why)
        self.elect()

    def drop_all(self, why: str) -> None:
        """With no election among those that are left for the moment."""
        for adjacency in list(self.adjacencies):
            super().drop(adjacency, why)
        self.lan_ids.clear()

    def elect(self) -> None:
        for level in self.interface.levels:
            lan_id = self._elected(level)
            if lan_id == self.lan_ids.get(level):
                continue
            self.hurry()
            if lan_id is None:
                del self.lan_ids[level]
            else:
                self.lan_ids[level] = lan_id
                dev = self.interface.name
                log.info("the level %d DIS on %s is %s", level, dev, format_id(lan_id[:6]))

    def _elected(self, level: int) -> NodeId | None:
        """The highest priority wins, and then the highest MAC address (section 8.4.5).

        The old pseudonode serves until the winner names its own, which may take it a while.
        """
        standing, around = self.lan_ids.get(level), self._in(level)
        if not all(each.heard for each in around):  # a restart has yet to hear from all
            return standing
        rivals = [each.heard for each in self.sound if each.heard and level in each.levels]
        if not rivals or not self.link:
            return None
        best = max(rivals, key=lambda heard: (heard.hello.priority, heard.mac))
        if (self.interface.priority, self.link.mac) > (best.hello.priority, best.mac):
            return self.config.system_id + bytes((self.number,))
        claim = best.hello.lan_id
        return claim if claim.startswith(best.hello.source) and claim[6] else standing

    def _in(self, level: int) -> list[Adjacency]:
        return [each for each in self.adjacencies if level in each.levels]

    def _adjacency_for(self, heard: Heard, level: int, now: float) -> Adjacency:
        if known := next((each for each in self._in(level) if each.mac == heard.mac), None):
            if known.system_id == heard.hello.source:
                return known
            self.drop(known, "another system has its MAC address")
        if len(self._in(level)) >= MAX_NEIGHBORS:
            raise Rejected("lan_full", f"the LAN has {MAX_NEIGHBORS} neighbours already; split it")
        adjacency = Adjacency(heard.hello.source, frozenset({level}), now, now, mac=heard.mac)
        self.adjacencies.append(adjacency)
        self.hurry()
        return adjacency

    def _drafts(self) -> Iterator[Hello]:
        for level in sorted(self.interface.levels):
            yield replace(
                self._draft(),
                lan_level=level,
                priority=self.interface.priority,
                lan_id=self.lan_ids.get(level, NO_LAN_ID),
                neighbors=tuple(each.mac for each in self._in(level)),
            )
