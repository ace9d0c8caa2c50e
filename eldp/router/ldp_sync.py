"""How LDP tells the IGP which links to keep traffic off (RFC 5443)."""

from eldp.router.events import Signal


class LdpSync:
    def __init__(self) -> None:
        self.waiting: frozenset[str] = frozenset()
        """The interfaces on which LDP is configured, and is not fully operational."""
        self.in_session: frozenset[str] = frozenset()
        """Those of them that wait for labels alone, and so may carry LSPs already."""
        self.on_change: Signal[None] = Signal()

    def report(self, waiting: frozenset[str], in_session: frozenset[str]) -> None:
        if (waiting, in_session) != (self.waiting, self.in_session):
            self.waiting, self.in_session = waiting, in_session
            self.on_change.emit(None)
