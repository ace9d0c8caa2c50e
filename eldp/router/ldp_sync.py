"""How LDP tells the IGP which links to keep traffic off (RFC 5443)."""

from eldp.router.events import Signal


class LdpSync:
    def __init__(self) -> None:
        self.waiting: frozenset[str] = frozenset()
        """The interfaces on which LDP is configured, and is not fully operational."""
        self.on_change: Signal[None] = Signal()

    def report(self, waiting: frozenset[str]) -> None:
        if waiting != self.waiting:
            self.waiting = waiting
            self.on_change.emit(None)
