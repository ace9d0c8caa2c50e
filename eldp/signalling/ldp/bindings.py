"""The label information base: downstream unsolicited, with liberal retention (RFC 5036)."""

from collections import Counter
from collections.abc import Iterable, Iterator

from eldp.model.prefix import Address, Prefix
from eldp.signalling.backlog import Backlog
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
from eldp.steps import pieces

MAX_ADDRESSES = 8192
"""Of one peer."""


class Bindings:
    def __init__(self, errors: Counter[str], max_mappings: int) -> None:
        self.max_mappings = max_mappings
        self.peers: dict[LdpId, Peer] = {}
        self.local: dict[Prefix, Binding] = {}
        """What this router advertises, to every peer alike."""
        self.dirty: Backlog[Prefix] = Backlog()
        """The FECs that have to be decided again."""
        self._errors = errors
        self._owners: dict[Address, Peer | None] = {}
        """Of the addresses that decisions rest on."""

    def peer_at(self, address: Address | None) -> Peer | None:
        """The peer that a next hop or a transport address belongs to (section 2.7)."""
        if address is None:
            return None
        try:
            return self._owners[address]
        except KeyError:
            return self._owners.setdefault(address, self._find_owner(address))

    def reconsider(self, peer: Peer) -> None:
        """Marks all the FECs that it has mapped."""
        self.dirty.add_all(peer.received)
        self.dirty.add_all(peer.stale)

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
        before, peer.up, peer.transport = peer.transport, True, transport
        peer.pending.add_all(self.local)
        if peer.stale_until is not None:
            peer.stale_until = recovered_by
        self._readdress((before, transport))
        return peer

    def close(self, peer: Peer, keep_until: float) -> None:
        """Its session is gone. What it advertised lasts until `expire` sees `keep_until` pass."""
        self.dirty.add_all(peer.unreleased)
        self.dirty.add_all(peer.pending.marked)  # among them, those that it was yet to give back
        peer.up, peer.stale_until = False, keep_until
        fewer, more = sorted((peer.stale, peer.received), key=len)
        more.update(fewer)
        peer.received, peer.stale, peer.stale_addresses = {}, more, set(peer.addresses)
        peer.sent, peer.sent_addresses = {}, frozenset()
        peer.pending, peer.unreleased = Backlog(), set()

    def expire(self, now: float) -> None:
        for peer in list(self.peers.values()):
            if peer.stale_until is None or peer.stale_until > now:
                continue
            self.dirty.consume(peer.stale)
            peer.addresses -= (gone := peer.stale_addresses)
            peer.stale, peer.stale_addresses, peer.stale_until = {}, set(), None
            if not peer.up:
                del self.peers[peer.id]
            self._readdress((*gone, peer.transport))

    def receive(
        self, peer: Peer, message: Addresses | LabelMessage, message_id: int
    ) -> Iterator[Message | None]:
        """Yields the answers, and None where a wildcard takes long enough for a pause."""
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
            yield from self._take_withdrawal(peer, message)
            yield LabelMessage(Kind.LABEL_RELEASE, message.fecs, message.label)
        elif message.kind is Kind.LABEL_RELEASE and message.fecs:
            self.dirty.add_all(peer.unreleased.intersection(message.fecs))
            peer.unreleased.difference_update(message.fecs)
        elif message.kind is Kind.LABEL_RELEASE:
            self.dirty.add_all(peer.unreleased)
            peer.unreleased = set()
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
            self._readdress(message.addresses)

    def _take_mapping(self, peer: Peer, fec: Prefix, binding: Binding) -> Iterator[Message]:
        old = peer.mapping(fec)
        if old is None and peer.mappings >= self.max_mappings:
            self._errors["too_many_mappings"] += 1
            yield LabelMessage(Kind.LABEL_RELEASE, (fec,), binding.label)
            return
        stale = peer.stale.pop(fec, None)
        if not stale and old and old.label != binding.label:
            yield LabelMessage(Kind.LABEL_RELEASE, (fec,), old.label)
        peer.received[fec] = binding
        if stale or binding != old:
            self.dirty.add(fec)

    def _take_withdrawal(self, peer: Peer, message: LabelMessage) -> Iterator[None]:
        for piece in pieces(message.fecs or [*peer.received, *peer.stale], 1024):
            for fec in piece:
                if (old := peer.mapping(fec)) and message.label in (None, old.label):
                    peer.received.pop(fec, None)
                    peer.stale.pop(fec, None)
                    self.dirty.add(fec)
            if not message.fecs:
                yield None

    def _find_owner(self, address: Address) -> Peer | None:
        peers = list(reversed(self.peers.values()))
        listing = (peer for peer in peers if address in peer.addresses)
        return next((peer for peer in peers if peer.transport == address), next(listing, None))

    def _readdress(self, addresses: Iterable[Address]) -> None:
        """An address that is nobody's next hop concerns no FEC."""
        for address in self._owners.keys() & addresses:
            old, self._owners[address] = self._owners[address], self._find_owner(address)
            if old is not self._owners[address]:
                for peer in filter(None, (old, self._owners[address])):
                    self.reconsider(peer)
