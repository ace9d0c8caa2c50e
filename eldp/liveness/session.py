"""The state machine of a BFD session in asynchronous mode (RFC 5880 section 6.8). No I/O."""

from typing import NamedTuple

from eldp.liveness.packet import Control, Diagnostic, State

SLOW = 1_000_000
"""The shortest interval while a session is not up."""


class Intervals(NamedTuple):
    """In microseconds."""

    tx: int
    rx: int


class Session:
    def __init__(self, discriminator: int, wanted: Intervals, multiplier: int) -> None:
        self.discriminator = discriminator
        self.multiplier = multiplier
        self.state = State.DOWN
        self.diagnostic = Diagnostic.NONE
        self.remote = Control(State.DOWN, 0, 0, 0, 0, 1)
        """The last packet received; `mine` is zero after a detection time without one."""
        self.polling = False
        self._wanted = wanted
        self._advertised = self._agreed = self._due()

    @property
    def tx_interval(self) -> float:
        """In seconds. A longer one waits until the peer has agreed to it (section 6.8.3)."""
        return max(min(self._advertised.tx, self._agreed.tx), self.remote.required_rx) / 1e6

    @property
    def detection_time(self) -> float:
        """In seconds. Likewise, a shorter one waits."""
        interval = max(self._advertised.rx, self._agreed.rx, self.remote.desired_tx)
        return self.remote.multiplier * interval / 1e6

    @property
    def on_demand(self) -> bool:
        """Whether the peer is in demand mode (section 6.6)."""
        return self.remote.demand and self.state is self.remote.state is State.UP

    @property
    def periodic(self) -> bool:
        """Whether the peer wants packets at intervals (section 6.8.7)."""
        return self.remote.required_rx > 0 and (self.polling or not self.on_demand)

    def jittered(self, chance: float) -> float:
        """The time between two packets, for a `chance` from 0 to 1."""
        longest = 0.9 if self.multiplier == 1 else 1
        return self.tx_interval * (0.75 + chance * (longest - 0.75))

    def packet(self, *, final: bool = False) -> Control:
        ends = self.discriminator, self.remote.mine
        poll = self.polling and not final
        return Control(
            self.state, self.multiplier, *ends, *self._advertised, self.diagnostic, poll, final
        )

    def configure(self, wanted: Intervals, multiplier: int) -> None:
        unheard = self.on_demand and multiplier != self.multiplier  # but for a poll
        self._wanted, self.multiplier = wanted, multiplier
        self._advertise()
        self.polling |= unheard

    def resume(self, remote: Control) -> None:
        """Goes on where another process left off. It polls, in case the timers have changed."""
        self.state, self.remote, self.polling = State.UP, remote, True
        self._advertised = self._agreed = self._due()

    def receive(self, packet: Control) -> None:
        self.remote = packet
        if packet.final:
            self.polling, self._agreed = False, self._advertised
        match self.state, packet.state:
            case (State.INIT | State.UP, State.ADMIN_DOWN) | (State.UP, State.DOWN):
                self._enter(State.DOWN, Diagnostic.NEIGHBOR_SIGNALED_DOWN)
            case State.DOWN, State.DOWN:
                self._enter(State.INIT, self.diagnostic)
            case (State.DOWN, State.INIT) | (State.INIT, State.INIT | State.UP):
                self._enter(State.UP, Diagnostic.NONE)
        self._advertise()

    def expire(self) -> None:
        """A detection time has passed in silence. The peer may have restarted (section 6.8.18)."""
        self.remote = self.remote._replace(mine=0, state=State.DOWN, required_rx=1)
        if self.state in (State.INIT, State.UP):
            self._enter(State.DOWN, Diagnostic.DETECTION_TIME_EXPIRED)

    def disable(self) -> None:
        self._enter(State.ADMIN_DOWN, Diagnostic.ADMINISTRATIVELY_DOWN)

    def _enter(self, state: State, diagnostic: Diagnostic) -> None:
        self.state, self.diagnostic = state, diagnostic
        self._advertise()

    def _due(self) -> Intervals:
        tx, rx = self._wanted
        return Intervals(tx if self.state is State.UP else max(tx, SLOW), rx)

    def _advertise(self) -> None:
        """One change at a time, so that it is clear which one a Final answers."""
        if self.state is not State.UP:
            self._advertised = self._agreed = self._due()
            self.polling = False
        elif not self.polling and self._advertised != self._due():
            self._advertised, self.polling = self._due(), True
