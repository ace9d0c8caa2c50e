"""When a router that has booted (RFC 3277), or restarted, knows enough to carry on."""

import math
from collections.abc import Callable, Mapping
from enum import Enum, auto

from eldp.signalling.isis.adjacency import Adjacency
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.database import RETRANSMIT, Database
from eldp.steps import Steps

LONGEST_BOOT = 120
_POLL = 0.1
_QUIET = 1
"""A neighbour that sends no CSNP has told all once it has had no news for so long."""
_LISTING = 10
"""How long a new neighbour has to put this router into its LSP."""
_HEAD_START = 2


class Phase(Enum):
    BOOTING = auto()
    """It cannot forward yet, and says so with the overload bit."""
    RESTARTING = auto()
    """Forwarding is intact. It originates nothing while it relearns: its old LSPs still stand."""
    RUNNING = auto()


class Startup:
    def __init__(self, circuits: Mapping[str, Circuit], databases: Mapping[int, Database]) -> None:
        self.phase = Phase.RUNNING
        self.due = math.inf
        self._circuits, self._databases = circuits, databases
        self._can_forward: Callable[[], bool] = lambda: True
        self._deadline = math.inf
        self._opened = math.inf
        """Since when neighbours have been let in."""
        self._pilots: dict[int, tuple[str, float]] = {}
        """By level, the circuit that has the first adjacency, and when its head start ends."""

    def boot(self, can_forward: Callable[[], bool]) -> None:
        """Its time runs from the first neighbour, before whom the overload bit costs nothing."""
        self.phase, self._can_forward = Phase.BOOTING, can_forward

    def restart(self, now: float, patience: float) -> None:
        self.phase, self.due, self._deadline = Phase.RESTARTING, now, now + patience

    def must_wait(self, dev: str, levels: frozenset[int], now: float) -> bool:
        """Whether a hello is to be put aside, because another circuit has a head start.

        The network may still hold an LSP from before the boot, without the overload bit. With
        two adjacencies, that would draw traffic; so it is replaced while there is only one.
        """
        if self.phase is not Phase.BOOTING:
            return False
        if self._deadline == math.inf:
            self.due, self._opened, self._deadline = now, now, now + LONGEST_BOOT
        for level in levels & self._pilots.keys():
            pilot, until = self._pilots[level]
            if self._has_replaced_lsp(level, pilot):
                self._pilots[level] = pilot, now
            elif pilot != dev and now < until:
                self._opened = now
                return True
        self._pilots |= dict.fromkeys(levels - self._pilots.keys(), (dev, now + _HEAD_START))
        return False

    def poll(self, now: float) -> Steps[None]:
        """Call it when it is `due`."""
        self.due = now + _POLL
        if now >= self._deadline or (
            self._has_neighbors(now) and (yield from self._has_learnt(now)) and self._can_forward()
        ):
            self.phase, self.due = Phase.RUNNING, math.inf

    def _has_replaced_lsp(self, level: int, dev: str) -> bool:
        database = self._databases[level]
        lsp_id, peer = database.config.system_id + bytes(2), database.peers.get(dev)
        record = database.records.get(lsp_id)
        if not record or record.issued is None or not peer or not peer.synchronised:
            return False
        return lsp_id not in peer.unsent and lsp_id not in peer.unacknowledged

    def _has_neighbors(self, now: float) -> bool:
        """Whether all that are expected are up, and have said so in their LSPs."""
        for circuit in self._circuits.values():
            if self.phase is Phase.BOOTING:
                complete = circuit.up and circuit.up == circuit.adjacencies
                if not complete and now < self._opened + 2 * circuit.interface.hello_interval:
                    return False
            elif not all(each.heard for each in circuit.adjacencies):
                return False
            for each in circuit.up:
                if now < each.since + _LISTING and not self._is_listed(circuit, each):
                    return False
        return True

    def _is_listed(self, circuit: Circuit, adjacency: Adjacency) -> bool:
        us, neighbor = circuit.config.system_id + b"\0", adjacency.system_id + b"\0"
        for level in adjacency.levels:
            listed_by = self._databases[level].listed_by
            if lan := circuit.pseudonode(level):
                if lan not in listed_by(neighbor) or not {us, neighbor} <= listed_by(lan):
                    return False
            elif us not in listed_by(neighbor):
                return False
        return True

    def _has_learnt(self, now: float) -> Steps[bool]:
        """A neighbour that has not seen the adjacency come up owes no CSNP, but answers ours."""
        for level, database in self._databases.items():
            unsure = [peer for peer in database.peers.values() if not peer.synchronised]
            quiet = min((now - peer.last_news for peer in unsure), default=math.inf)
            if quiet < _QUIET:
                return False
            if quiet < RETRANSMIT + _QUIET and (
                any(peer.awaited for peer in unsure) or (yield from self._has_gaps(level))
            ):
                return False
        return True

    def _has_gaps(self, level: int) -> Steps[bool]:
        """Whether the links lead to a system whose LSP is missing."""
        database = self._databases[level]
        up = (each for circuit in self._circuits.values() for each in circuit.up)
        pending = [each.system_id + b"\0" for each in up if level in each.levels]
        seen = set(pending)
        while pending:
            node = pending.pop()
            if node + b"\0" not in database.records:
                return True
            pending += (new := database.listed_by(node) - seen)
            seen |= new
            yield None
        return False
