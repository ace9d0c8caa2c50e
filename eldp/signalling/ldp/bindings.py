"""The label information base: downstream unsolicited, with liberal retention (RFC 5036)."""

from collections import Counter
from collections.abc import Collection, Iterator

from eldp.model.prefix import Address, Prefix
from eldp.model.route import NextHop
from eldp.signalling.backlog import Backlog
from eldp.signalling.ldp.messages import (
    Addresses,
    Kind,
    LabelMessage,
    LdpId,
    Message,
    Notification,
    Payload,
    PwMessage,
    Status,
)
from eldp.signalling.ldp.peer import Binding, Peer
from eldp.signalling.ldp.tlvs import LdpError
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
        self._named: dict[Address, Peer] = {}
        self._owners: dict[NextHop, Peer | None] = {}
        """Of the next hops that decisions rest on."""

    def peer_named(self, address: Address) -> Peer | None:
        """By its transport address, or else its router id."""
        return self._named.get(address)

    def peer_at(self, hop: NextHop) -> Peer | None:
        """The peer on that link that has that address (section 2.7)."""
        try:
            return self._owners[hop]
        except KeyError:
            return self._owners.setdefault(hop, self._find_owner(hop))

    def place(self, peer: Peer, links: dict[str, Address]) -> None:
        if links != peer.links:
            peer.links = links
            self._readdress({*peer.addresses, peer.transport})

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
        self._name_peers()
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
        peer.pending, peer.unreleased = Backlog(), {}
        peer.pseudowires.close()

    def expire(self, now: float) -> None:
        for peer in list(self.peers.values()):
            if peer.stale_until is None or peer.stale_until > now:
                continue
            self.dirty.consume(peer.stale)
            peer.addresses -= (gone := peer.stale_addresses)
            peer.stale, peer.stale_addresses, peer.stale_until = {}, set(), None
            peer.pseudowires.expire()
            if not peer.up:
                del self.peers[peer.id]
                self._name_peers()
            self._readdress({*gone, peer.transport})

    def receive(self, peer: Peer, message: Payload, message_id: int) -> Iterator[Message | None]:
        """Yields the answers, and None where a wildcard takes long enough for a pause."""
        match message:
            case Addresses(addresses):
                _require_ipv4(addresses)
                self._take_addresses(peer, message)
            case LabelMessage(_, fecs):
                _require_ipv4(fecs)
                yield from self._take_labels(peer, message, message_id)
            case PwMessage(kind, fec, label):
                new = kind is Kind.LABEL_MAPPING and not peer.pseudowires.mapping(fec.key)
                if new and fec.id is not None and self._is_full(peer):
                    yield PwMessage(Kind.LABEL_RELEASE, fec.bare, label)
                else:
                    yield from peer.pseudowires.receive(message, message_id)
            case Notification(message_type=Kind.LABEL_REQUEST) | Notification(Status.NO_ROUTE):
                peer.pseudowires.on_refusal()

    def _take_labels(
        self, peer: Peer, message: LabelMessage, message_id: int
    ) -> Iterator[Message | None]:
        if message.kind is Kind.LABEL_MAPPING and message.label is not None:
            binding = Binding(message.label, message.elc, message.passed_on)
            for fec in message.fecs:
                yield from self._take_mapping(peer, fec, binding)
        elif message.kind is Kind.LABEL_WITHDRAW:
            yield from self._take_withdrawal(peer, message)
            yield LabelMessage(Kind.LABEL_RELEASE, message.fecs, message.label)
        elif message.kind is Kind.LABEL_RELEASE:
            yield from self._take_release(peer, message)
        elif message.kind is Kind.LABEL_REQUEST:
            for fec in message.fecs:
                yield from self._take_request(peer, fec, message_id)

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
            self._readdress(set(message.addresses))

    def _take_mapping(self, peer: Peer, fec: Prefix, binding: Binding) -> Iterator[Message]:
        old = peer.mapping(fec)
        if old is None and self._is_full(peer):
            yield LabelMessage(Kind.LABEL_RELEASE, (fec,), binding.label)
            return
        stale = peer.stale.pop(fec, None)
        if not stale and old and old.label != binding.label:
            yield LabelMessage(Kind.LABEL_RELEASE, (fec,), old.label)
        peer.received[fec] = binding
        if stale or binding != old:
            self.dirty.add(fec)

    def _is_full(self, peer: Peer) -> bool:
        if full := peer.mappings >= self.max_mappings:
            self._errors["too_many_mappings"] += 1
        return full

    def _take_withdrawal(self, peer: Peer, message: LabelMessage) -> Iterator[None]:
        for piece in pieces(message.fecs or [*peer.received, *peer.stale], 1024):
            for fec in piece:
                if (old := peer.mapping(fec)) and message.label in (None, old.label):
                    peer.received.pop(fec, None)
                    peer.stale.pop(fec, None)
                    self.dirty.add(fec)
            if not message.fecs:
                yield None
        if not message.fecs:
            yield from peer.pseudowires.on_withdrawal(None, message.label)

    def _take_release(self, peer: Peer, message: LabelMessage) -> Iterator[None]:
        for piece in pieces(message.fecs or list(peer.unreleased), 1024):
            for fec in piece:
                if fec in peer.unreleased and message.label in (None, peer.unreleased[fec]):
                    del peer.unreleased[fec]
                    self.dirty.add(fec)
            if not message.fecs:
                yield None
        if not message.fecs:
            peer.pseudowires.on_release(None, message.label)

    def _take_request(self, peer: Peer, fec: Prefix, message_id: int) -> Iterator[Message]:
        """It is answered at once, so none is ever left to abort."""
        if own := self.local.get(fec):
            yield from peer.advertise(fec, own, message_id)
        else:
            yield Notification(Status.NO_ROUTE, False, message_id, Kind.LABEL_REQUEST)

    def _name_peers(self) -> None:
        peers = sorted(self.peers.values(), key=lambda peer: peer.up)
        self._named = {peer.id.lsr: peer for peer in peers}
        self._named |= {peer.transport: peer for peer in peers}

    def _find_owner(self, hop: NextHop) -> Peer | None:
        """Of several that list the address, the one that says hello from it has it there."""
        on_link = (peer for peer in reversed(self.peers.values()) if hop.dev in peer.links)
        listing = (peer for peer in on_link if hop.via and peer.has_address(hop.via))
        return max(
            listing, key=lambda peer: (peer.links[hop.dev] == hop.via, peer.up), default=None
        )

    def _readdress(self, addresses: Collection[Address]) -> None:
        """An address that is nobody's next hop concerns no FEC."""
        for hop, old in self._owners.items():
            if hop.via in addresses and (new := self._find_owner(hop)) is not old:
                self._owners[hop] = new
                for peer in filter(None, (old, new)):
                    self.reconsider(peer)


def _require_ipv4(items: Collection[Address | Prefix]) -> None:
    if any(item.version != 4 for item in items):
        raise LdpError(Status.UNSUPPORTED_ADDRESS_FAMILY, "IPv6")
