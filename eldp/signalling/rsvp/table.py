"""The LSPs that pass this router, by session and by the time at which each next needs a look."""

import heapq
from collections.abc import Collection, Iterator
from itertools import count
from math import inf

from eldp.signalling.rsvp.lsp import Lsp
from eldp.signalling.rsvp.messages import Sender, Session
from eldp.steps import Steps

_SPARE_TIMERS = 1024


class LspTable:
    def __init__(self) -> None:
        self.sessions: dict[Session, dict[Sender, Lsp]] = {}
        self.changes = 0
        """Rises with each change of the Paths and Resvs that it holds."""
        self._lsps: dict[Lsp, None] = {}
        self._timers: list[tuple[float, int, Lsp]] = []
        """A heap. An entry counts if its time is the LSP's `armed`."""
        self._serial = count()

    def __len__(self) -> int:
        return len(self._lsps)

    def __iter__(self) -> Iterator[Lsp]:
        return iter(self._lsps)

    def __contains__(self, lsp: Lsp) -> bool:
        return lsp in self._lsps

    def find(self, session: Session, sender: Sender) -> Lsp | None:
        return self.sessions.get(session, {}).get(sender)

    def of(self, session: Session) -> Collection[Lsp]:
        return self.sessions.get(session, {}).values()

    def add(self, lsp: Lsp) -> Lsp:
        self.sessions.setdefault(lsp.path.session, {})[lsp.path.sender] = lsp
        self._lsps[lsp] = None
        return lsp

    def remove(self, lsp: Lsp) -> None:
        del self.sessions[lsp.path.session][lsp.path.sender]
        if not self.sessions[lsp.path.session]:
            del self.sessions[lsp.path.session]
        del self._lsps[lsp]
        self.changes += 1

    def arm(self, lsp: Lsp) -> None:
        """Follows each change that may bring one of its times forward."""
        if (due := lsp.due) < lsp.armed:
            lsp.armed = due
            heapq.heappush(self._timers, (due, next(self._serial), lsp))

    def due(self, now: float) -> Iterator[Lsp | None]:
        """Each must be armed again. None stands for a timer that no longer counts."""
        while self._timers and self._timers[0][0] <= now:
            armed, _, lsp = heapq.heappop(self._timers)
            if counts := armed == lsp.armed and lsp in self:
                lsp.armed = inf
            yield lsp if counts else None

    def sweep(self) -> Steps[None]:
        """Drops the timers of LSPs that are gone, once they are many."""
        if len(self._timers) > 4 * len(self) + _SPARE_TIMERS:
            old, self._timers = self._timers, []
            while old:
                if (timer := old.pop())[0] == timer[2].armed and timer[2] in self:
                    heapq.heappush(self._timers, timer)
                yield None
