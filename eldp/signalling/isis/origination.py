"""Packs what this router says into fragments, and keeps the database's copies of them true."""

import logging
import math
from collections.abc import Hashable, Iterable
from dataclasses import replace

from eldp.signalling.isis import authentication
from eldp.signalling.isis.contents import Contents, Item, TlvList, overloaded
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.pdus import ATTACHED, LSP_HEADER_SIZE, MAX_SEQUENCE, OVERLOAD, Lsp
from eldp.signalling.isis.reachability import Neighbor, Reach
from eldp.signalling.isis.wire import LspId, NodeId, SystemId, Tlv
from eldp.steps import Steps, pieces

log = logging.getLogger(__name__)

MAX_FRAGMENTS = 256
_MEMBERS_EACH = 32
"""As many of a LAN's routers as fit a fragment of the least size, with any digest."""
_QUICKEST, _SLOWEST = 0.05, 1.0
"""Seconds between two generations: the gap doubles for as long as changes keep coming."""


class Originator:
    def __init__(self, database: Database) -> None:
        self.left_out = 0
        """How many items found no room in any fragment."""
        self._database = database
        self._said: object = None
        self._prefixes: list[Reach] = []
        self._fragments: dict[int, tuple[Tlv, ...]] = {}
        self._homes: dict[Hashable, int] = {}
        self._attached = self._overload = False
        self._pseudonodes: dict[str, dict[LspId, tuple[Tlv, ...]]] = {}
        """The fragments for each interface on which this router is the DIS, by LSP ID."""
        self._issued: dict[LspId, object] = {}
        self._gap = _QUICKEST
        self._not_before = 0.0
        self._stale = False

    @property
    def due(self) -> float:
        wanted = self._fragments and (self._stale or self._database.challenged)
        return self._not_before if wanted else math.inf

    def say(self, contents: Contents, *, attached: bool, overload: bool = False) -> Steps[None]:
        config = self._database.config
        room = config.lsp_mtu - LSP_HEADER_SIZE - authentication.overhead(config.keys)
        said = replace(contents, prefixes=[]), attached, overload, room
        if said != self._said or (yield from _differ(contents.prefixes, self._prefixes)):
            yield from self._pack(contents.items(), room)
            self._said, self._prefixes = said, list(contents.prefixes)
            self._attached, self._overload = attached, overload
            self.review()

    def represent(self, dev: str, pseudonode: NodeId, members: Iterable[SystemId]) -> None:
        """Speaks for a LAN. Its LSP serves every topology (RFC 5120 section 3)."""
        neighbors = (Neighbor(member + b"\0", 0) for member in sorted(set(members)))
        self._pseudonodes[dev] = {
            pseudonode + bytes((number,)): Contents(neighbors=list(piece)).encode()
            for number, piece in enumerate(pieces(neighbors, _MEMBERS_EACH))
        }
        self.review()

    def resign(self, dev: str) -> None:
        if self._pseudonodes.pop(dev, None):
            self.review()

    def review(self) -> None:
        """Has the next `poll` look for what is out of date."""
        self._stale = True

    def poll(self, now: float) -> Steps[None]:
        if now < self.due:
            return
        database = self._database
        self._stale = database.challenged = False
        node, issued = database.config.system_id + b"\0", False
        fragments = {node + bytes((number,)): tlvs for number, tlvs in self._fragments.items()}
        for pseudonode in self._pseudonodes.values():
            fragments |= pseudonode
        for lsp_id, tlvs in fragments.items():
            issued |= self._renew(lsp_id, tlvs, now)
            yield None
        for record in database.own():  # emptied, resigned from, or left by an earlier daemon
            if record.live and record.lsp.lsp_id not in fragments:
                database.purge(record.lsp, now)
            yield None
        if issued:
            busy = now < self._not_before + _SLOWEST
            self._gap = min(2 * self._gap, _SLOWEST) if busy else _QUICKEST
            self._not_before = now + self._gap

    def _renew(self, lsp_id: LspId, tlvs: tuple[Tlv, ...], now: float) -> bool:
        database, config = self._database, self._database.config
        held = database.records.get(lsp_id)
        flags = 3 if 2 in config.levels else 1
        if lsp_id.endswith(bytes(2)):
            overload = self._overload or now < database.overloaded_until
            # Never both: FRR would take its default route from an overloaded router.
            flags |= OVERLOAD if overload else ATTACHED * self._attached
            tlvs = overloaded(tlvs) if overload else tlvs
        wanted = flags, tlvs, config.keys, config.lsp_lifetime
        age = now - held.issued if held and held.live and held.issued is not None else math.inf
        if age < config.lsp_refresh and self._issued.get(lsp_id) == wanted:
            return False
        if held and held.lsp.sequence == MAX_SEQUENCE:
            if held.live:  # once the purge is forgotten, the numbers start again
                log.error("an IS-IS LSP of this router has run out of sequence numbers")
                database.purge(held.lsp, now)
            return False
        sequence = held.lsp.sequence + 1 if held else 1
        database.issue(Lsp(database.level, lsp_id, sequence, config.lsp_lifetime, flags, tlvs), now)
        self._issued[lsp_id] = wanted
        return True

    def _pack(self, items: Iterable[Item], room: int) -> Steps[None]:
        """An item stays in its fragment: one that moved would vanish for a moment on the way."""
        fragments = [TlvList() for _ in range(MAX_FRAGMENTS)]
        homes: dict[Hashable, int] = {}
        homeless = []
        for item in items:
            home = 0 if item.key is None else self._homes.get(item.key)
            if home is not None and fragments[home].add(item, room):
                homes[item.key] = home
            else:
                homeless.append(item)
            yield None
        number, left_out = 0, 0
        for item in homeless:
            while number < MAX_FRAGMENTS and not fragments[number].add(item, room):
                number += 1
            if number < MAX_FRAGMENTS:
                homes[item.key] = number
            else:
                left_out += 1
            yield None
        if left_out and not self.left_out:
            log.error("%d IS-IS advertisements fit into no fragment; raise isis.lsp_mtu", left_out)
        self._homes, self.left_out = homes, left_out
        self._fragments = {n: each.tlvs() for n, each in enumerate(fragments) if each.size}


def _differ(ours: list[Reach], theirs: list[Reach]) -> Steps[bool]:
    for start in range(0, max(len(ours), len(theirs)), 512):
        if ours[start : start + 512] != theirs[start : start + 512]:
            return True
        yield None
    return False
