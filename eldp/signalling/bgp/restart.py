"""This router's own graceful restart: whom it waits for before it selects (RFC 4724 4.1)."""

import contextlib
from collections.abc import Iterable

from eldp.errors import EldpError
from eldp.signalling.bgp.messages import Family, Restart
from eldp.signalling.bgp.neighbor import Neighbor
from eldp.state import State


class OwnRestart:
    def __init__(self, state: State, until: float, *, forwarding: bool) -> None:
        """`forwarding` is whether an earlier daemon's routes are still in use."""
        self.until = until
        """When the waiting ends, whoever has not answered."""
        self.happened = False
        self._state = state
        self._before: list[str] | None = None
        """The neighbours that had a session when the last daemon ended, if it has said."""
        with contextlib.suppress(EldpError):
            self.happened = forwarding and bool(state.load("bgp"))
            self._before = state.load("bgp-sessions") if self.happened else []
        self._deferred = frozenset(Family if self.happened else ())
        self._saved: list[str] | None = None
        state.keep("bgp", True)

    def capability(self, neighbor: Neighbor, seconds: int, now: float) -> Restart:
        first = not neighbor.identifier
        preserved = neighbor.families if self.happened or not first else frozenset()
        restarting = self.happened and first and (now < self.until or self._had_session(neighbor))
        return Restart(seconds, restarting, neighbor.families, preserved)

    def deferred(self, neighbors: Iterable[Neighbor], now: float) -> frozenset[Family]:
        """The families in which an End-of-RIB must come before any route is selected."""
        if self._deferred:  # it only shrinks, whichever session is lost later
            waiting = (
                one.awaited for one in neighbors if now < self.until and self._waits_for(one)
            )
            self._deferred &= frozenset().union(*waiting)
        return self._deferred

    def save(self, neighbors: Iterable[Neighbor]) -> None:
        """So that the next daemon does not wait for a neighbour that was down anyway."""
        names = [
            one.name
            for one in neighbors
            if one.peering or one.stale or (self._deferred and self._had_session(one))
        ]
        if names != self._saved:
            self._saved = names
            self._state.keep("bgp-sessions", names)

    def forget(self) -> None:
        self._state.keep("bgp", False)

    def _had_session(self, neighbor: Neighbor) -> bool:
        return self._before is None or neighbor.name in self._before

    def _waits_for(self, neighbor: Neighbor) -> bool:
        if neighbor.peering is None:
            return self._had_session(neighbor)
        restart = neighbor.peering.theirs.restart
        return restart is not None and not restart.restarting
