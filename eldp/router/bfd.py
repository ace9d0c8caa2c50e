"""How a protocol asks for BFD with its neighbours, and hears of a failure (RFC 5882)."""

from collections.abc import Iterable, Mapping

from eldp.model.bfd import BfdPeer, SessionStatus
from eldp.router.events import Signal

HELD = "held"
"""The client that keeps the last daemon's sessions until the protocols have asked for them."""


class BfdSessions:
    """There is one session for each peer, however many clients want it."""

    def __init__(self) -> None:
        self.on_failure: Signal[BfdPeer] = Signal()
        """A session that was up has gone down, and not because either end turned it off."""
        self.on_report: Signal[None] = Signal()
        """Any session's status may have changed."""
        self.on_wanted: Signal[None] = Signal()
        """For those that run the sessions."""
        self._wanted: dict[str, frozenset[BfdPeer]] = {}
        self._status: dict[BfdPeer, SessionStatus] = {}

    def want(self, client: str, peers: Iterable[BfdPeer]) -> None:
        """States all that `client` wants. The sessions have the timers of `[bfd]`."""
        if (wanted := frozenset(peers)) != self._wanted.get(client, frozenset()):
            self._wanted[client] = wanted
            self.on_wanted.emit(None)

    def status(self, peer: BfdPeer) -> SessionStatus:
        return self._status.get(peer, SessionStatus())

    def has(self, peer: BfdPeer) -> bool:
        """Whether a session runs, for a client or for `[[bfd.neighbor]]`."""
        return peer in self._status

    def is_up(self, peer: BfdPeer) -> bool:
        return self.status(peer).up

    # For those that run the sessions

    @property
    def wanted(self) -> set[BfdPeer]:
        return set().union(*self._wanted.values())

    def clients(self, peer: BfdPeer) -> list[str]:
        return sorted(client for client, peers in self._wanted.items() if peer in peers)

    def report(self, statuses: Mapping[BfdPeer, SessionStatus | None]) -> None:
        """None is for a session that has ended."""
        for peer, status in statuses.items():
            before = self._status.pop(peer, None)
            if status:
                self._status[peer] = status
            if before and status and status.failures > before.failures:
                self.on_failure.emit(peer)
        self.on_report.emit(None)
