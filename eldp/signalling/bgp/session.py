"""The state of one TCP connection to a neighbour (RFC 4271 section 8): bytes in, bytes out."""

from collections.abc import Iterator
from enum import StrEnum

from eldp.signalling.bgp import messages
from eldp.signalling.bgp.messages import BgpError, Family, Fault, Kind, Notification, Open
from eldp.signalling.bgp.nlri import Dialect
from eldp.signalling.bgp.update import Update

OPEN_WAIT = 30
"""Seconds that a new connection has for its OPEN."""
_STALL = 1


class State(StrEnum):
    OPEN_SENT = "open-sent"
    OPEN_CONFIRM = "open-confirm"
    ESTABLISHED = "established"
    CLOSED = "closed"


Event = State | Update | Family
"""A new state, an UPDATE, or the family that a ROUTE-REFRESH asks for."""


class Session:
    """The owner feeds it, calls `tick` by `deadline`, and sends what gathers in `output`."""

    theirs: Open

    def __init__(self, ours: Open, peer_asn: int, now: float) -> None:
        self.ours = ours
        self.state = State.OPEN_SENT
        self.output = bytearray(ours.encode())
        self.families: frozenset[Family] = frozenset()
        self.dialect = Dialect()
        self.hold_time = OPEN_WAIT
        self.reason = ""
        """Why it closed."""
        self.notified = False
        """Whether a NOTIFICATION closed it, which rules out a graceful restart."""
        self.offended = False
        """Whether it closed over a bad message from the neighbour."""
        self._peer_asn = peer_asn
        self._input = bytearray()
        self._heard = self._spoke = now

    @property
    def deadline(self) -> float | None:
        if self.state is State.CLOSED or not self.hold_time:
            return None
        expiry = self._heard + self.hold_time
        if self.state is State.OPEN_SENT:
            return expiry
        return min(expiry, self._spoke + self.hold_time / 3)

    def tick(self, now: float) -> None:
        if self.deadline is None or now < self.deadline:
            return
        if now > self.deadline + _STALL:  # what the neighbour sent meanwhile is still unread
            self._heard = max(self._heard, now + _STALL - self.hold_time)
        if now >= self._heard + self.hold_time:
            self.fail(Fault.HOLD_TIMER_EXPIRED.error())
        elif self.state is not State.OPEN_SENT:
            self._keep_alive(now)

    def excuse(self, now: float) -> None:
        """The neighbour's input is waiting for its turn, so the silence is not the neighbour's."""
        if self.state is not State.OPEN_SENT:
            self._heard = now

    def receive(self, data: bytes, now: float) -> Iterator[Event]:
        """The owner may close the session between two events, which ends them."""
        self._input += data
        try:
            while self.state is not State.CLOSED and (found := messages.take_message(self._input)):
                self._heard = max(self._heard, now)
                if (event := self._handle(*found, now)) is not None:
                    yield event
                if self.state is State.OPEN_CONFIRM:  # it has not lost a collision
                    self._keep_alive(now)
        except BgpError as error:
            self.fail(error)

    def fail(self, error: BgpError) -> None:
        if self.state is not State.CLOSED:
            self.output += error.notification.encode()
            self.offended = error.notification.blames_a_message
            self.close(f"sent: {error}", notified=True)

    def close(self, reason: str, *, notified: bool = False) -> None:
        if self.state is not State.CLOSED:
            self.state, self.reason, self.notified = State.CLOSED, reason, notified

    def _handle(self, kind: Kind, body: bytes, now: float) -> Event | None:
        match kind, self.state:
            case Kind.UPDATE, State.ESTABLISHED:
                return Update.decode(body, self.dialect)
            case Kind.KEEPALIVE, State.ESTABLISHED:
                return None
            case Kind.ROUTE_REFRESH, State.ESTABLISHED:
                family = messages.refreshed_family(body)
                return family if family in self.families else None
            case Kind.NOTIFICATION, _:
                self.close(f"received: {Notification.decode(body)}", notified=True)
                return None
            case Kind.OPEN, State.OPEN_SENT:
                self._negotiate(Open.decode(body))
                self.state = State.OPEN_CONFIRM
            case Kind.KEEPALIVE, State.OPEN_CONFIRM:
                self.state = State.ESTABLISHED
            case _:
                raise Fault.UNEXPECTED_MESSAGE.error(f"{kind.name} in {self.state}")
        return self.state

    def _negotiate(self, theirs: Open) -> None:
        ours, external = self.ours, self._peer_asn != self.ours.asn
        if theirs.asn != self._peer_asn:
            raise Fault.BAD_PEER_AS.error(f"it is in AS {theirs.asn}, not {self._peer_asn}")
        if not int(theirs.identifier) or (theirs.identifier == ours.identifier and not external):
            raise Fault.BAD_IDENTIFIER.error(str(theirs.identifier))
        if theirs.hold_time in (1, 2):
            raise Fault.UNACCEPTABLE_HOLD_TIME.error(str(theirs.hold_time))
        if not ours.families & theirs.families:
            raise ours.refuse_for_families()
        self.theirs, self.families = theirs, ours.families & theirs.families
        self.hold_time = min(ours.hold_time, theirs.hold_time)
        stacked = dict(ours.label_counts).keys() & dict(theirs.label_counts).keys()
        self.dialect = Dialect(theirs.four_byte_as, external, frozenset(stacked))

    def _keep_alive(self, now: float) -> None:
        self.output += messages.frame(Kind.KEEPALIVE)
        self._spoke = now


def keeps_own_connection(ours: Open, theirs: Open) -> bool:
    """In a collision, the higher identifier keeps the one it opened (section 6.8, RFC 6286)."""
    return (ours.identifier, ours.asn) > (theirs.identifier, theirs.asn)
