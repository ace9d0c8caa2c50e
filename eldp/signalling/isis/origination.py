"""Packs what this router says into fragments, and keeps the database's copies of them true."""

import logging
import math
from collections.abc import Hashable

from eldp.signalling.isis import authentication
from eldp.signalling.isis.contents import Contents, Item, TlvList
from eldp.signalling.isis.database import Database, Record
from eldp.signalling.isis.pdus import ATTACHED, LSP_HEADER_SIZE, MAX_SEQUENCE, OVERLOAD, Lsp
from eldp.signalling.isis.wire import Tlv

log = logging.getLogger(__name__)

MAX_FRAGMENTS = 256
_QUICKEST, _SLOWEST = 0.05, 1.0
"""Seconds between two generations: the gap doubles for as long as changes keep coming."""


class Originator:
    def __init__(self, database: Database) -> None:
        self.left_out = 0
        """How many items found no room in any fragment."""
        self._database = database
        self._said: object = None
        self._fragments: dict[int, tuple[Tlv, ...]] = {}
        self._homes: dict[Hashable, int] = {}
        self._attached = False
        self._issued: dict[int, object] = {}
        self._gap = _QUICKEST
        self._not_before = 0.0
        self._stale = False

    @property
    def due(self) -> float:
        wanted = self._fragments and (self._stale or self._database.challenged)
        return self._not_before if wanted else math.inf

    def say(self, contents: Contents, *, attached: bool) -> None:
        config = self._database.config
        room = config.lsp_mtu - LSP_HEADER_SIZE - authentication.overhead(config.keys)
        if (contents, attached, room) != self._said:
            self._said, self._attached = (contents, attached, room), attached
            self._pack(list(contents.items()), room)
            self.review()

    def review(self) -> None:
        """Has the next `poll` look for what is out of date."""
        self._stale = True

    def poll(self, now: float) -> None:
        if now < self.due:
            return
        database = self._database
        self._stale = database.challenged = False
        own = {
            lsp_id: record
            for lsp_id, record in database.records.items()
            if lsp_id.startswith(database.config.system_id)
        }
        issued = False
        for number in self._fragments:
            lsp_id = database.config.system_id + bytes((0, number))
            issued |= self._renew(lsp_id, own.pop(lsp_id, None), now)
        for record in own.values():  # fragments that emptied, or that an earlier daemon left
            if record.live:
                database.purge(record.lsp, now)
        if issued:
            busy = now < self._not_before + _SLOWEST
            self._gap = min(2 * self._gap, _SLOWEST) if busy else _QUICKEST
            self._not_before = now + self._gap

    def _renew(self, lsp_id: bytes, held: Record | None, now: float) -> bool:
        database, config, number = self._database, self._database.config, lsp_id[-1]
        flags = 3 if 2 in config.levels else 1
        if number == 0:
            overload = config.overload or now < database.overloaded_until
            flags |= OVERLOAD * overload | ATTACHED * self._attached
        wanted = flags, self._fragments[number], config.keys, config.lsp_lifetime
        age = now - held.issued if held and held.live and held.issued is not None else math.inf
        if age < config.lsp_refresh and self._issued.get(number) == wanted:
            return False
        if held and held.lsp.sequence == MAX_SEQUENCE:
            if held.live:  # once the purge is forgotten, the numbers start again
                log.error("an IS-IS LSP of this router has run out of sequence numbers")
                database.purge(held.lsp, now)
            return False
        sequence = held.lsp.sequence + 1 if held else 1
        tlvs = self._fragments[number]
        database.issue(Lsp(database.level, lsp_id, sequence, config.lsp_lifetime, flags, tlvs), now)
        self._issued[number] = wanted
        return True

    def _pack(self, items: list[Item], room: int) -> None:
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
        number, left_out = 0, 0
        for item in homeless:
            while number < MAX_FRAGMENTS and not fragments[number].add(item, room):
                number += 1
            if number < MAX_FRAGMENTS:
                homes[item.key] = number
            else:
                left_out += 1
        if left_out and not self.left_out:
            log.error("%d IS-IS advertisements fit into no fragment; raise isis.lsp_mtu", left_out)
        self._homes, self.left_out = homes, left_out
        self._fragments = {n: each.tlvs() for n, each in enumerate(fragments) if each.size}
