"""One LDP session's state machine (RFC 5036 section 2.5.4), with no socket and no clock."""

from collections import Counter
from collections.abc import Iterable
from enum import StrEnum
from typing import Protocol

from eldp.signalling.ldp import codec
from eldp.signalling.ldp.codec import Envelope
from eldp.signalling.ldp.messages import (
    DEFAULT_MAX_PDU,
    Addresses,
    Initialization,
    KeepAlive,
    Kind,
    LabelMessage,
    LdpId,
    Message,
    Notification,
    Payload,
    PwMessage,
    Status,
    status_name,
)
from eldp.signalling.ldp.tlvs import LdpError
from eldp.steps import Steps

SETUP_TIME = 30
"""Seconds in which a connection must become operational."""


class State(StrEnum):
    INITIALIZED = "initialized"
    OPENSENT = "opensent"
    OPENREC = "openrec"
    OPERATIONAL = "operational"
    CLOSED = "closed"


class Owner(Protocol):
    def opened(self, session: "Session") -> None: ...

    def received(self, message: Payload, message_id: int) -> Iterable[Message | None]:
        """Returns the answers. None is a pause."""


class Counts:
    """Of all sessions and of discovery."""

    def __init__(self) -> None:
        self.messages: Counter[tuple[str, str]] = Counter()
        self.errors: Counter[str] = Counter()


_NAMES = {kind.value: kind.name.lower() for kind in Kind}


class Session:
    """`feed` it what arrives, `tick` it, and write out what `take_output` returns."""

    def __init__(
        self, local: LdpId, proposal: Initialization, owner: Owner, counts: Counts, now: float
    ) -> None:
        self.peer = proposal.receiver
        self.state = State.INITIALIZED
        self.keepalive_time = proposal.keepalive_time
        self.theirs: Initialization | None = None
        self.reason = ""
        """Why it closed."""
        self.deliberate = False
        """Whether it was ended on purpose or for a fault, rather than lost."""
        self._local, self._proposal, self._owner, self._counts = local, proposal, owner, counts
        self._max_pdu = DEFAULT_MAX_PDU
        self._input = bytearray()
        self._output: list[bytes] = []
        self._next_id = 1
        self._started = self._heard = self._spoke = now

    def initiate(self) -> None:
        """The active side speaks first."""
        self.send(self._proposal)
        self.state = State.OPENSENT

    def send(self, message: Message) -> None:
        data = codec.encode_message(message, self._next_id)
        if len(data) + codec.PDU_HEADER_SIZE > self._max_pdu and isinstance(message, LabelMessage):
            data = codec.encode_message(message._replace(passed_on=()), self._next_id)
        self._next_id = self._next_id % 0xFFFF_FFFF + 1
        self._counts.messages["out", _NAMES[int.from_bytes(data[:2])]] += 1
        self._output.append(data)

    def take_output(self, now: float) -> bytes:
        if not self._output:
            return b""
        messages, self._output, self._spoke = self._output, [], now
        return codec.encode_pdus(self._local, messages, self._max_pdu)

    def close(self, status: Status, about: Envelope | None = None) -> None:
        if self.state is not State.CLOSED:
            self.send(Notification(status, True, *((about.id, about.type) if about else ())))
            self._end(status, "sent")

    def tick(self, now: float) -> None:
        if self.state is not State.OPERATIONAL:
            if now - self._started > SETUP_TIME:
                self.close(Status.KEEPALIVE_TIMER_EXPIRED)
        elif now - self._heard > self.keepalive_time:
            self.close(Status.KEEPALIVE_TIMER_EXPIRED)
        elif now - self._spoke >= self.keepalive_time / 3:
            self.send(KeepAlive())

    def excuse(self, now: float) -> None:
        """The peer's input is waiting for its turn, so the silence is not the peer's."""
        self._heard = now

    def feed(self, data: bytes, now: float) -> Steps[None]:
        self._input += data
        try:
            while self.state is not State.CLOSED:
                size = codec.pdu_size(bytes(self._input[:4]), self._max_pdu)
                if size is None or size > len(self._input):
                    return
                sender, envelopes = codec.split_pdu(bytes(self._input[:size]))
                del self._input[:size]
                if sender != self.peer:
                    unmatched = self.state is State.INITIALIZED  # section 2.5.3, step 2a
                    status = Status.NO_HELLO if unmatched else Status.BAD_LDP_IDENTIFIER
                    raise LdpError(status, str(sender))
                self._heard = max(self._heard, now)
                for envelope in envelopes:
                    yield from self._take(envelope)
                yield None
        except LdpError as error:
            self._complain(error.status, None)

    def _take(self, envelope: Envelope) -> Steps[None]:
        if self.state is State.CLOSED:
            return
        self._counts.messages["in", _NAMES.get(envelope.type, "unknown")] += 1
        try:
            if (message := codec.decode_message(envelope)) is not None:
                yield from self._handle(message, envelope.id)
        except LdpError as error:
            self._complain(error.status, envelope)

    def _handle(self, message: Message, message_id: int) -> Steps[None]:
        match self.state, message:
            case _, Notification(status, fatal=True):
                if status == Status.SHUTDOWN and self.state is not State.OPERATIONAL:
                    self.send(Notification(status, True))  # section 3.5.1.1
                self._end(status, "received")
            case State.OPERATIONAL, LabelMessage() | Addresses() | PwMessage() | Notification():
                for answer in self._owner.received(message, message_id):
                    if answer is None:
                        yield None
                    else:
                        self.send(answer)
            case (State.OPERATIONAL, KeepAlive()) | (_, Notification()):
                pass
            case State.OPERATIONAL, _:  # section 2.5.4: no other message ends that state
                self._counts.errors["out_of_turn"] += 1
            case State.INITIALIZED | State.OPENSENT, Initialization():
                self._negotiate(message)
            case State.OPENREC, KeepAlive():
                self.state = State.OPERATIONAL
                self._owner.opened(self)
            case _:
                raise LdpError(Status.SHUTDOWN, "a message out of turn")

    def _negotiate(self, theirs: Initialization) -> None:
        """Off ATM and Frame Relay it is downstream unsolicited, whatever the peer proposes."""
        if theirs.receiver != self._local:
            raise LdpError(Status.NO_HELLO, f"meant for {theirs.receiver}")
        if not theirs.keepalive_time:
            raise LdpError(Status.BAD_KEEPALIVE_TIME, "0")
        self.theirs = theirs
        self.keepalive_time = min(self.keepalive_time, theirs.keepalive_time)
        self._max_pdu = min(self._max_pdu, theirs.max_pdu)
        if self.state is State.INITIALIZED:
            self.send(self._proposal)
        self.send(KeepAlive())
        self.state = State.OPENREC

    def _complain(self, status: Status, about: Envelope | None) -> None:
        self._counts.errors[status_name(status)] += 1
        if about is None or status.fatal:
            self.close(status, about)
        else:
            self.send(Notification(status, False, about.id, about.type))

    def _end(self, status: int, how: str) -> None:
        self.state, self.reason = State.CLOSED, f"{how} {status_name(status)}"
        self.deliberate = status not in (Status.HOLD_TIMER_EXPIRED, Status.KEEPALIVE_TIMER_EXPIRED)
