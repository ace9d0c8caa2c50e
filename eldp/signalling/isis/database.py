"""One level's link-state database, and its reliable flooding (ISO 10589 sections 7.3.15 to 17)."""

import math
from bisect import bisect_left, bisect_right, insort
from collections import Counter, OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from eldp.config.isis import IsisConfig
from eldp.signalling.isis import authentication, pdus
from eldp.signalling.isis.adjacency import Rejected
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.pdus import FIRST_LSP_ID, LAST_LSP_ID, Lsp, LspEntry, Snp
from eldp.signalling.isis.peer import Peer
from eldp.signalling.isis.rivalries import Rivalries
from eldp.signalling.isis.wire import LspId, NodeId, SystemId
from eldp.steps import Steps, pieces

ZERO_AGE_LIFETIME = 60
RETRANSMIT = 5
BURST, BURST_GAP = 10, 0.01
"""LSPs go to a neighbour so many at a time, and so many seconds apart."""
_ACKNOWLEDGE_WITHIN = 0.1
_OVERLOAD_TIME = 60
_OCTETS_EACH = 1000
"""How large `max_lsps` LSPs may be on average."""


@dataclass(frozen=True, slots=True)
class Record:
    lsp: Lsp
    data: bytes
    """What is flooded: the octets that came, whatever they mean."""
    contents: Contents
    expires: float
    """When its lifetime runs out; for a purge, when it is forgotten."""
    issued: float | None = None
    """When this daemon made it, if it did."""

    @property
    def live(self) -> bool:
        return self.lsp.lifetime > 0

    def entry(self, now: float) -> LspEntry:
        lifetime = max(int(self.expires - now), 1) if self.live else 0
        return LspEntry(lifetime, self.lsp.lsp_id, self.lsp.sequence, self.lsp.checksum)


def _recency(entry: LspEntry | Lsp) -> tuple[int, bool]:
    """Of two with one sequence number, a purge is the newer (section 7.3.16.3)."""
    return entry.sequence, not entry.lifetime


def _confused(ours: Lsp, theirs: LspEntry | Lsp) -> bool:
    """Two different LSPs with one sequence number (section 7.3.16.2)."""
    alike = _recency(ours) == _recency(theirs)
    return alike and ours.lifetime > 0 and ours.checksum != theirs.checksum


class Database:
    def __init__(self, level: int, config: IsisConfig, events: Counter[str]) -> None:
        self.level = level
        self.config = config
        self.records: dict[LspId, Record] = {}
        self.peers: dict[str, Peer] = {}
        """By interface."""
        self.changed = False
        """Set when what another system or a pseudonode says has changed; for the owner to clear."""
        self.challenged = False
        """Set when the network holds an LSP in our name that we did not make; likewise."""
        self.overloaded_until = 0.0
        self.rivalries = Rivalries()
        self._events = events
        self._octets = 0
        self._order: list[LspId] = []

    def between(self, first: LspId = FIRST_LSP_ID, last: LspId = LAST_LSP_ID) -> Iterator[Record]:
        """In order. It passes over those that go meanwhile."""
        ids = self._order[bisect_left(self._order, first) : bisect_right(self._order, last)]
        return filter(None, map(self.records.get, ids))

    def own(self) -> Iterator[Record]:
        """The LSPs in this router's name."""
        return self.between(self.config.system_id + bytes(2), self.config.system_id + b"\xff\xff")

    def fragments(self, node: NodeId) -> Iterator[Record]:
        """Those that are not purged."""
        return (record for record in self.between(node + b"\0", node + b"\xff") if record.live)

    def listed_by(self, node: NodeId) -> set[NodeId]:
        return {each.node for record in self.fragments(node) for each in record.contents.neighbors}

    def add_peer(self, dev: str, system_id: SystemId | None, now: float) -> Peer:
        """Offers a neighbour everything, after a pause in which its CSNPs can say what it has."""
        waiting = OrderedDict.fromkeys(self.records if system_id else (), now + RETRANSMIT)
        peer = self.peers[dev] = Peer(system_id, unacknowledged=waiting)
        return peer

    def issue(self, lsp: Lsp, now: float) -> None:
        """Signs, stores and floods an LSP or a purge that this router makes."""
        data = authentication.sign(lsp, self.config.keys)
        signed = pdus.decode(data)
        assert isinstance(signed, Lsp)
        self._store(signed, data, now, issued=now)
        for peer in self.peers.values():
            peer.offer(lsp.lsp_id)

    def purge(self, lsp: Lsp, now: float) -> None:
        # Who follows RFC 5304 but not RFC 6233 refuses a signed purge that names its originator.
        tlvs = () if self.config.keys else Contents(purged_by=self.config.system_id).encode()
        self.issue(replace(lsp, lifetime=0, tlvs=tlvs), now)
        self._events["purge"] += 1

    def age(self, now: float) -> Steps[None]:
        for piece in pieces(list(self.records.values()), 1024):
            for record in [record for record in piece if record.expires <= now]:
                if self.records.get(record.lsp.lsp_id) is record:
                    self.purge(record.lsp, now) if record.live else self._forget(record)
                    yield None
            yield None

    def _forget(self, record: Record) -> None:
        lsp_id = record.lsp.lsp_id
        del self.records[lsp_id], self._order[bisect_left(self._order, lsp_id)]
        self._octets -= len(record.data)
        self.rivalries.forget(lsp_id)
        for peer in self.peers.values():
            peer.settle(lsp_id)

    def receive_lsp(self, peer: Peer, lsp: Lsp, data: bytes, now: float) -> None:
        """Raises Rejected."""
        lsp_id, held = lsp.lsp_id, self.records.get(lsp.lsp_id)
        own = lsp_id.startswith(self.config.system_id)
        if lsp_id in peer.awaited or (held is None and lsp.lifetime):
            peer.last_news = max(peer.last_news, now)
        peer.awaited.discard(lsp_id)
        if not lsp.sequence:
            raise Rejected("malformed")
        if held and _recency(lsp) < _recency(held.lsp):
            peer.offer(lsp_id)
            return
        confused = held is not None and _confused(held.lsp, lsp)
        if confused and not own:
            self.purge(lsp, now)
            return
        if confused or (_recency(lsp) > _recency(held.lsp) if held else lsp.lifetime):
            if not self._has_room(data, held):
                self.overloaded_until = now + _OVERLOAD_TIME
                raise Rejected("database_full")
            self._store(lsp, data, now)
            self.challenged |= own
            for other in self.peers.values():
                other.awaited.discard(lsp_id)
                (other.settle if own else other.offer)(lsp_id)
        peer.settle(lsp_id)
        if peer.on_lan:
            peer.to_report.pop(lsp_id, None)
        else:
            self._report(peer, LspEntry(lsp.lifetime, lsp_id, lsp.sequence, lsp.checksum))

    def receive_snp(self, peer: Peer, snp: Snp, now: float) -> Steps[None]:
        if peer.on_lan and not snp.span and not peer.designated:  # only the DIS answers requests
            return
        if snp.span and snp.span[0] == FIRST_LSP_ID:
            peer.awaited.clear()
            peer.described = False
        for entry in snp.entries:
            self._compare(peer, entry, now)
        if snp.span:
            listed = {entry.lsp_id for entry in snp.entries}
            for record in self.between(*snp.span):
                if record.live and record.lsp.lsp_id not in listed:
                    peer.offer(record.lsp.lsp_id)
                yield None
            peer.described |= snp.span[1] == LAST_LSP_ID and not peer.on_lan

    def transmit(self, peer: Peer, room: int, now: float) -> Iterator[bytes | None]:
        """The PDUs that are due, none longer than `room`. None is just a pause."""
        keys, source = self.config.keys, self.config.system_id + b"\0"
        space = min(room, self.config.lsp_mtu) - pdus.CSNP_HEADER_SIZE
        each = max(pdus.entries_within(space - authentication.overhead(keys)), 1)
        if now >= peer.next_csnp:
            periodic = peer.designated or not peer.on_lan
            peer.next_csnp = now + self.config.csnp_interval if periodic else math.inf
            peer.last_news = min(peer.last_news, now)
            for entries, span in self._pages(each, now):
                yield authentication.sign(Snp(self.level, source, entries, span), keys)
        if peer.to_report and now >= peer.next_psnp:
            reports = tuple(peer.to_report.values())
            peer.to_report, peer.next_psnp = {}, now + _ACKNOWLEDGE_WITHIN
            for start in range(0, len(reports), each):
                psnp = Snp(self.level, source, reports[start : start + each])
                yield authentication.sign(psnp, keys)
        while peer.unacknowledged and next(iter(peer.unacknowledged.values())) <= now:
            peer.offer(next(iter(peer.unacknowledged)))
            self._events["retransmission"] += 1
            yield None
        if peer.unsent and now >= peer.next_burst:
            peer.next_burst = now + BURST_GAP
            yield from self._burst(peer, room, now)

    def _burst(self, peer: Peer, room: int, now: float) -> Iterator[bytes]:
        for _ in range(BURST):
            if not peer.unsent:
                return
            lsp_id, _ = peer.unsent.popitem(last=False)
            record = self.records[lsp_id]
            if len(record.data) > room:
                self._events["lsp_too_big"] += 1
                continue
            if not peer.on_lan:
                peer.unacknowledged[lsp_id] = now + RETRANSMIT
            yield pdus.with_lifetime(record.data, record.entry(now).lifetime)

    def _pages(
        self, size: int, now: float
    ) -> Iterator[tuple[tuple[LspEntry, ...], tuple[LspId, LspId]]]:
        """The database in spans that leave no LSP ID out."""
        order, first, last = self._order, FIRST_LSP_ID, b""
        while last != LAST_LSP_ID:
            start = bisect_left(order, first)
            page = order[start : start + size]
            last = page[-1] if start + size < len(order) else LAST_LSP_ID
            yield tuple(self.records[lsp_id].entry(now) for lsp_id in page), (first, last)
            first = ((int.from_bytes(last) + 1) % (1 << 64)).to_bytes(8)

    def _compare(self, peer: Peer, entry: LspEntry, now: float) -> None:
        lsp_id, held = entry.lsp_id, self.records.get(entry.lsp_id)
        if held is None:
            if entry.lifetime and entry.sequence and entry.checksum:
                self._request(peer, entry._replace(sequence=0))
        elif _recency(entry) > _recency(held.lsp):
            self._request(peer, held.entry(now))
        elif _confused(held.lsp, entry) and held.issued is not None:
            self.records[lsp_id] = replace(held, issued=None)
            self.challenged = True
        elif _recency(entry) < _recency(held.lsp) or _confused(held.lsp, entry):
            peer.offer(lsp_id)
        else:
            peer.settle(lsp_id)

    def _request(self, peer: Peer, older: LspEntry) -> None:
        peer.settle(older.lsp_id)
        if self._report(peer, older) and len(peer.awaited) < self.config.max_lsps:
            peer.awaited.add(older.lsp_id)

    def _report(self, peer: Peer, entry: LspEntry) -> bool:
        """False if there is no room; the neighbour's retransmission will bring it up again."""
        fits = len(peer.to_report) < self.config.max_lsps or entry.lsp_id in peer.to_report
        if fits:
            peer.to_report[entry.lsp_id] = entry
        return fits

    def _has_room(self, data: bytes, held: Record | None) -> bool:
        growth, limit = len(data) - len(held.data if held else b""), self.config.max_lsps
        if held is None and len(self.records) >= limit:
            return False
        return growth <= 0 or self._octets + growth <= limit * _OCTETS_EACH

    def _store(self, lsp: Lsp, data: bytes, now: float, issued: float | None = None) -> None:
        held = self.records.get(lsp.lsp_id)
        contents = Contents.decode(lsp.tlvs if lsp.lifetime else ())
        self._events["malformed_tlv"] += len(contents.malformed)
        if held and held.contents == contents:
            contents = held.contents
        elif held and held.live and lsp.lifetime:
            self.rivalries.note(lsp.lsp_id, held.contents, contents, now)
        expires = now + (lsp.lifetime or ZERO_AGE_LIFETIME)
        record = self.records[lsp.lsp_id] = Record(lsp, data, contents, expires, issued)
        self._octets += len(data) - len(held.data if held else b"")
        if held is None:
            insort(self._order, lsp.lsp_id)
        if not lsp.lsp_id.startswith(self.config.system_id + b"\0"):
            self.changed |= held is None or _meaning(held) != _meaning(record)


def _meaning(record: Record) -> object:
    """All that SPF reads, so that a mere refresh starts none."""
    return record.live, record.lsp.flags, record.contents
