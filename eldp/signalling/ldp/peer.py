"""What has been exchanged with one peer, and what it has yet to be told."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from eldp.model.prefix import Address, Prefix
from eldp.signalling.backlog import Backlog
from eldp.signalling.ldp.messages import Addresses, Kind, LabelMessage, LdpId, Message, Tlv
from eldp.signalling.ldp.pw_exchange import PwExchange

_ADDRESSES_PER_MESSAGE = 50  # fits the least PDU that a peer can ask for


class Binding(NamedTuple):
    label: int
    elc: bool = False
    passed_on: tuple[Tlv, ...] = ()

    def mapping(self, fec: Prefix, request_id: int | None = None) -> LabelMessage:
        return LabelMessage(Kind.LABEL_MAPPING, (fec,), *self, request_id)


@dataclass(eq=False)
class Peer:
    """Outlives its session while the neighbour restarts (RFC 3478)."""

    id: LdpId
    transport: Address
    up: bool = False
    complete: bool = False
    """Whether the first exchange of labels is taken to be over."""
    links: dict[str, Address] = field(default_factory=dict)
    """The interfaces on which its labels count, each with the source of its hellos."""
    addresses: set[Address] = field(default_factory=set)
    received: dict[Prefix, Binding] = field(default_factory=dict)
    stale: dict[Prefix, Binding] = field(default_factory=dict)
    """Received in an earlier session, and not yet in this one."""
    stale_addresses: set[Address] = field(default_factory=set)
    stale_until: float | None = None
    sent: dict[Prefix, Binding] = field(default_factory=dict)
    sent_addresses: frozenset[Address] = frozenset()
    unreleased: dict[Prefix, int] = field(default_factory=dict)
    """The labels that were withdrawn from it, with no answer yet."""
    pending: Backlog[Prefix] = field(default_factory=Backlog)
    """Where `sent` may be out of date. As a set, it bounds what a slow peer can cost."""
    pseudowires: PwExchange = field(default_factory=PwExchange)

    def mapping(self, fec: Prefix) -> Binding | None:
        return self.received.get(fec) or self.stale.get(fec)

    def has_address(self, address: Address) -> bool:
        return address in self.addresses or address == self.transport

    def serves(self, dev: str) -> bool:
        """Whether a route over it on this link would find its label."""
        return self.complete and dev in self.links and self.has_address(self.links[dev])

    @property
    def mappings(self) -> int:
        return len(self.received) + len(self.stale) + self.pseudowires.mappings

    @property
    def has_news(self) -> bool:
        return bool(self.pending or self.pseudowires.pending)

    def news(
        self, addresses: frozenset[Address], local: Mapping[Prefix, Binding], limit: int
    ) -> Iterator[Message]:
        """What brings it up to date on the addresses, and on at most `limit` FECs of each kind."""
        if addresses is not self.sent_addresses:
            yield from _address_messages(addresses - self.sent_addresses, withdraw=False)
            yield from _address_messages(self.sent_addresses - addresses, withdraw=True)
            self.sent_addresses = addresses
        for fec in self.pending.take(limit):
            yield from self.advertise(fec, local.get(fec))
        yield from self.pseudowires.news(limit)

    def advertise(
        self, fec: Prefix, new: Binding | None, request_id: int | None = None
    ) -> Iterator[Message]:
        old = self.sent.pop(fec, None)
        if old and not (new and new.label == old.label):
            self.unreleased[fec] = old.label
            yield LabelMessage(Kind.LABEL_WITHDRAW, (fec,), old.label)
        if new:
            self.sent[fec] = new
            if new != old or request_id is not None:
                yield new.mapping(fec, request_id)


def _address_messages(addresses: Iterable[Address], *, withdraw: bool) -> Iterator[Addresses]:
    ordered = tuple(sorted(addresses, key=int))
    for start in range(0, len(ordered), _ADDRESSES_PER_MESSAGE):
        yield Addresses(ordered[start : start + _ADDRESSES_PER_MESSAGE], withdraw)
