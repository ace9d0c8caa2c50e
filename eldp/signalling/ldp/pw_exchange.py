"""The pseudowire labels exchanged with one peer (RFC 8077), with no socket and no clock."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from eldp.signalling.ldp.messages import (
    Kind,
    Message,
    Notification,
    PwFec,
    PwKey,
    PwMessage,
    PwStatus,
    Status,
)
from eldp.signalling.ldp.tlvs import LdpError
from eldp.steps import pieces


class PwBinding(NamedTuple):
    fec: PwFec
    label: int
    status: PwStatus | None
    """None from a router that withdraws its label instead."""


class PwExchange:
    """Mappings are retained, so a pseudowire that is configured later finds its label."""

    def __init__(self) -> None:
        self.received: dict[PwKey, PwBinding] = {}
        self.stale: dict[PwKey, PwBinding] = {}
        """Received in an earlier session, and not yet in this one."""
        self.sent: dict[PwKey, PwBinding] = {}
        self.refused: set[PwKey] = set()
        """Those whose label the peer has given back unasked."""
        self.pending: set[PwKey] = set()
        """Where `sent` may be out of date."""
        self.changed: set[PwKey] = set()
        """Of the offered PW IDs, those of which the peer has said something new."""
        self._offers: dict[PwKey, PwBinding] = {}
        self._by_withdrawal: set[PwKey] = set()
        self._unreleased: Counter[PwKey] = Counter()
        self._renegotiating: set[PwKey] = set()
        self._requested: set[PwKey] = set()

    @property
    def mappings(self) -> int:
        return len(self.received) + len(self.stale)

    def mapping(self, key: PwKey) -> PwBinding | None:
        return self.received.get(key) or self.stale.get(key)

    def offer(self, key: PwKey, own: PwBinding | None) -> None:
        """States what this end wants. Its C-bit is the preference."""
        before = self._offers.pop(key, None)
        if own:
            self._offers[key] = own
        if own != before:
            self.pending.add(key)
        if (own and own.fec) != (before and before.fec):
            self.refused.discard(key)

    def renegotiate(self, key: PwKey) -> None:
        """This end has come to prefer the control word."""
        self._renegotiating.add(key)
        self.pending.add(key)

    def close(self) -> None:
        """The session is gone, and the next one is told everything."""
        self.received, self.stale, self.sent = {}, self.stale | self.received, {}
        self.pending = set(self._offers)
        for of_session in (self.refused, self._unreleased, self._renegotiating, self._requested):
            of_session.clear()

    def expire(self) -> None:
        self.changed.update(self._offers)
        self.pending.update(self._offers)
        self.stale = {}

    def news(self, limit: int) -> Iterator[PwMessage]:
        for _ in range(min(limit, len(self.pending))):
            key = self.pending.pop()
            if key in self._renegotiating:
                yield from self._start_again(key)
            yield from self._advertise(key)

    def receive(self, message: PwMessage, message_id: int) -> Iterator[Message | None]:
        """Yields the answers, and None where a wildcard takes long enough for a pause."""
        kind, fec = message.kind, message.fec
        if fec.identifiers is not None:
            raise LdpError(Status.UNKNOWN_FEC, "a generalized PWid element")
        if kind is Kind.LABEL_MAPPING:
            yield from self._on_mapping(message)
        elif kind is Kind.LABEL_REQUEST:
            yield from self._on_request(fec.key, message_id)
        elif kind is Kind.LABEL_WITHDRAW:
            yield from self.on_withdrawal(fec, message.label)
            # Also for a wrong C-bit: FRR sends its next mapping only after this.
            yield PwMessage(Kind.LABEL_RELEASE, fec.bare, message.label)
        elif kind is Kind.LABEL_RELEASE:
            self.on_release(fec, message.label)
        elif kind is Kind.NOTIFICATION:
            yield from self._on_status(fec, message.pw_status)

    def on_withdrawal(self, fec: PwFec | None, label: int | None) -> Iterator[None]:
        """Without `fec`, it is of all FECs."""
        for table in (self.received, self.stale):
            for piece in pieces(_named(table, fec, label), 1024):
                for key in piece:
                    table.pop(key, None)
                    self._note(key)
                yield None

    def on_release(self, fec: PwFec | None, label: int | None) -> None:
        if fec and self._unreleased[fec.key]:
            self._unreleased[fec.key] -= 1
            return
        for key in _named(self.sent, fec, label):
            del self.sent[key]
            self.refused.add(key)
            self._note(key)

    def on_refusal(self) -> None:
        """A Label Request has failed, so no mapping is to be waited for."""
        self.pending |= self._requested
        self._requested.clear()

    def _on_mapping(self, message: PwMessage) -> Iterator[PwMessage]:
        assert message.label is not None
        key = message.fec.key
        if (old := self.received.get(key)) and old.label != message.label:
            yield PwMessage(Kind.LABEL_RELEASE, old.fec.bare, old.label)
        self.stale.pop(key, None)
        self.received[key] = PwBinding(message.fec, message.label, message.pw_status)
        self.refused.discard(key)
        self._requested.discard(key)
        self._note(key)

    def _on_request(self, key: PwKey, message_id: int) -> Iterator[Message]:
        """It may be the end of a renegotiation, after which the C-bit is the preference again."""
        self.refused.discard(key)
        self._requested.discard(key)
        if not self.mapping(key):
            self.sent.pop(key, None)
        yield from self._advertise(key, message_id)
        if key not in self.sent:
            yield Notification(Status.NO_ROUTE, False, message_id, Kind.LABEL_REQUEST)

    def _on_status(self, fec: PwFec, status: PwStatus | None) -> Iterator[None]:
        for piece in pieces(_named(self.received, fec, None), 1024):
            for key in self.received.keys() & piece:
                self.received[key] = self.received[key]._replace(status=status)
                self._note(key)
            yield None

    def _note(self, key: PwKey) -> None:
        if key in self._offers:
            self.pending.add(key)
        if key in self._offers or key.twin in self._offers:
            self.changed.add(key)

    def _start_again(self, key: PwKey) -> Iterator[PwMessage]:
        """Section 7.3."""
        self._renegotiating.remove(key)
        if old := self.sent.get(key):
            yield self._withdraw(old)
        if theirs := self.received.pop(key, None):
            yield PwMessage(Kind.LABEL_RELEASE, theirs.fec.bare, theirs.label)
            yield PwMessage(Kind.LABEL_REQUEST, theirs.fec.bare)
            self._requested.add(key)
            self.changed.add(key)

    def _advertise(self, key: PwKey, request_id: int | None = None) -> Iterator[PwMessage]:
        old, theirs, new = self.sent.get(key), self.mapping(key), self._wanted(key)
        if old and not (new and (new.fec, new.label) == (old.fec, old.label)):
            overruled = new and theirs and old.fec.control_word > theirs.fec.control_word
            yield self._withdraw(old, Status.WRONG_C_BIT if overruled else None)
            old = None
        if new and (not old or request_id is not None):
            self.sent[key] = new
            self.changed.add(key)
            yield PwMessage(Kind.LABEL_MAPPING, *new, request_id=request_id)
        elif new and new != old and theirs and theirs.status is not None:
            self.sent[key] = new
            yield PwMessage(Kind.NOTIFICATION, new.fec.bare, pw_status=new.status)

    def _wanted(self, key: PwKey) -> PwBinding | None:
        """Sections 6.3.3 and 7.2. What was agreed outlasts the peer's mapping."""
        own, theirs = self._offers.get(key), self.mapping(key)
        if not own or (theirs and theirs.status is not None):
            self._by_withdrawal.discard(key)
        elif theirs:
            self._by_withdrawal.add(key)
        if not own or key in self.refused or key in self._requested:
            return None
        if own.status and key in self._by_withdrawal:
            return None
        said = filter(None, (own, theirs, self.sent.get(key)))
        control_word = all(each.fec.control_word for each in said)
        return own._replace(fec=own.fec._replace(control_word=control_word))

    def _withdraw(self, old: PwBinding, why: Status | None = None) -> PwMessage:
        del self.sent[old.fec.key]
        self._unreleased[old.fec.key] += 1
        return PwMessage(Kind.LABEL_WITHDRAW, old.fec.bare, old.label, status=why)


def _named(table: dict[PwKey, PwBinding], fec: PwFec | None, label: int | None) -> list[PwKey]:
    """An element without a PW ID names its whole group (section 6.5)."""
    if fec and fec.id is not None:
        keys = [fec.key] if fec.key in table else []
    else:
        keys = [key for key, each in table.items() if not fec or each.fec.group == fec.group]
    return [key for key in keys if label in (None, table[key].label)]
