"""The label information base: downstream unsolicited, with liberal retention (RFC 5036)."""

from collections import Counter
from collections.abc import Iterator

from eldp.model.prefix import Address, Prefix
from eldp.signalling.ldp.codec import LdpError
from eldp.signalling.ldp.messages import (
    Addresses,
    Kind,
    LabelMessage,
    LdpId,
    Message,
    Notification,
    Status,
)
from eldp.signalling.ldp.peer import Binding, Peer

MAX_ADDRESSES = 8192
"""Of one peer."""


class Bindings:
    def __init__(self, errors: Counter[str], max_mappings: int) -> None:
        self.max_mappings = max_mappings
        self.peers: dict[LdpId, Peer] = {}
        self.local: dict[Prefix, Binding] = {}
        """What this router advertises, to every peer alike."""
        self.dirty: set[Prefix] = set()
        """The FECs that have to be decided again."""
        self._errors = errors
        self._owners: dict[Address, Peer] | None = None

    def peer_at(self, address: Address | None) -> Peer | None:
        """The peer that a next hop or a transport address belongs to (section 2.7)."""
        if self._owners is None:
            peers = self.peers.values()
            self._owners = {own: peer for peer in peers for own in peer.addresses}
            self._owners |= {peer.transport: peer for peer in peers}
        return self._owners.get(address) if address else None

    def bind(self, fec: Prefix, binding: Binding | None) -> None:
        if binding == self.local.get(fec):
            return
        if binding:
            self.local[fec] = binding
        else:
            del self.local[fec]
        for peer in self.peers.values():
            if peer.up:
                peer.pending.add(fec)

    def is_held_upstream(self, fec: Prefix) -> bool:
        """Whether a peer may still send with a label that it was given for `fec`."""
        return any(fec in peer.sent or fec in peer.unreleased for peer in self.peers.values())

    def open(self, peer_id: LdpId, transport: Address, recovered_by: float) -> Peer:
        """A session is up. What the last one left is stale, and good until `recovered_by`."""
        peer = self.peers.setdefault(peer_id, Peer(peer_id, transport))
        peer.up, peer.transport, peer.pending = True, transport, set(self.local)
        if peer.stale_until is not None:
            peer.stale_until = recovered_by
        self._readdress(peer)
        return peer

    def close(self, peer: Peer, keep_until: float) -> None:
        """Its session is gone. What it advertised lasts until `expire` sees `keep_until` pass."""
        self.dirty |= peer.unreleased | (peer.sent.keys() - self.local.keys())
        peer.up, peer.stale_until = False, keep_until
        peer.stale, peer.stale_addresses = set(peer.received), set(peer.addresses)
        peer.sent, peer.sent_addresses = {}, frozenset()
        peer.pending, peer.unreleased = set(), set()

    def expire(self, now: float) -> None:
        for peer in list(self.peers.values()):
            if peer.stale_until is None or peer.stale_until > now:
                continue
            if peer.stale_addresses or not peer.up:
                peer.addresses -= peer.stale_addresses
                self._readdress(peer)
            for fec in peer.stale:
                del peer.received[fec]
            self.dirty |= peer.stale
            peer.stale, peer.stale_addresses, peer.stale_until = set(), set(), None
            if not peer.up:
                del self.peers[peer.id]

    def receive(
        self, peer: Peer, message: Addresses | LabelMessage, message_id: int
    ) -> Iterator[Message]:
        """Yields the answers."""
        items = message.addresses if isinstance(message, Addresses) else message.fecs
        if any(item.version != 4 for item in items):
            raise LdpError(Status.UNSUPPORTED_ADDRESS_FAMILY, "IPv6")
        if isinstance(message, Addresses):
            self._take_addresses(peer, message)
        elif message.kind is Kind.LABEL_MAPPING and message.label is not None:
            binding = Binding(message.label, message.elc, message.passed_on)
            for fec in message.fecs:
                yield from self._take_mapping(peer, fec, binding)
        elif message.kind is Kind.LABEL_WITHDRAW:
            self._take_withdrawal(peer, message)
            yield LabelMessage(Kind.LABEL_RELEASE, message.fecs, message.label)
        elif message.kind is Kind.LABEL_RELEASE:
            released = peer.unreleased.intersection(message.fecs or peer.unreleased)
            peer.unreleased -= released
            self.dirty |= released
        elif message.kind is Kind.LABEL_REQUEST:  # answered at once, so none is left to abort
            if own := self.local.get(message.fecs[0]):
                yield from peer.advertise(message.fecs[0], own, message_id)
            else:
                yield Notification(Status.NO_ROUTE, False, message_id, message.kind)

    def _take_addresses(self, peer: Peer, message: Addresses) -> None:
        peer.stale_addresses.difference_update(message.addresses)
        before = len(peer.addresses)
        if message.withdraw:
            peer.addresses.difference_update(message.addresses)
        elif before + len(set(message.addresses) - peer.addresses) > MAX_ADDRESSES:
            self._errors["too_many_addresses"] += 1
        else:
            peer.addresses.update(message.addresses)
        if len(peer.addresses) != before:
            self._readdress(peer)

    def _take_mapping(self, peer: Peer, fec: Prefix, binding: Binding) -> Iterator[Message]:
        old = peer.received.get(fec)
        if old is None and len(peer.received) >= self.max_mappings:
            self._errors["too_many_mappings"] += 1
            yield LabelMessage(Kind.LABEL_RELEASE, (fec,), binding.label)
            return
        if old and old.label != binding.label and fec not in peer.stale:
            yield LabelMessage(Kind.LABEL_RELEASE, (fec,), old.label)
        peer.stale.discard(fec)
        if binding != old:
            peer.received[fec] = binding
            self.dirty.add(fec)

    def _take_withdrawal(self, peer: Peer, message: LabelMessage) -> None:
        for fec in message.fecs or list(peer.received):
            if (old := peer.received.get(fec)) and message.label in (None, old.label):
                del peer.received[fec]
                peer.stale.discard(fec)
                self.dirty.add(fec)

    def _readdress(self, peer: Peer) -> None:
        self._owners = None
        self.dirty.update(peer.received)
