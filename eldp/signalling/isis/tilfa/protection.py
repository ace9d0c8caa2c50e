"""Announces IS-IS's routes: first as SPF gives them, and once those forward, with their backups.

When a next hop is lost, its routes stay on their detours for `isis.microloop_delay`. The neighbours
have yet to hear of the loss, and would send a packet with no repair list straight back (RFC 8333).
"""

import asyncio
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from prometheus_client.metrics_core import Metric

from eldp.model.route import NextHop, Route, Source
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.metrics import gauge
from eldp.router.scheduler import Priority
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.tilfa.backups import (
    LABELS,
    TABLES,
    Backups,
    Key,
    Protects,
    next_hops,
    only_path,
    protect,
)
from eldp.steps import Steps

ON_DETOUR = "on its detour, while the network converges"


class _Basis(NamedTuple):
    given: Snapshot
    table: RoutingTable


class Protection:
    def __init__(self, node: Node, announcer: Announcer) -> None:
        self._node, self._announcer = node, announcer
        self._primaries = RoutingTable()
        self._spf_running = False
        self._basis: _Basis | None = None
        """What the backups are for. None from the start of SPF until its routes forward."""
        self._backups: Backups | None = None
        """None from the start of SPF until they are announced."""
        self._counts = Counter[Protects]()
        self._detours: dict[Key, Route] = {}
        self._new_detours = False
        """Whether some have yet to forward. The delay counts from then."""
        self._held_since = 0.0
        self._hold: asyncio.TimerHandle | None = None
        self._job = node.scheduler.job("IS-IS backups", Priority.BACKUPS, self._protect)
        node.protection[Source.ISIS] = self._verdict

    def on_spf_started(self) -> None:
        self._spf_running, self._basis, self._backups = True, None, None

    def announce(self, given: Snapshot, table: RoutingTable) -> Steps[None]:
        """Writes only the routes that SPF has changed. The others keep their backups for now."""
        hops, held = next_hops(given), self._detours if self._is_holding else {}
        kept: dict[Key, Route] = {}
        detours: dict[Key, Route] = {}
        for name in TABLES:
            before, after = getattr(self._primaries, name), getattr(table, name)
            for index, old in self._announcer.announced(name).items():
                key, new = (name, index), after.get(index)
                if new is before.get(index) or new == before.get(index):
                    if key in held:
                        detours[key] = old
                    elif new and key not in self._detours:
                        kept[key] = old
                elif given.config.microloop_delay and (detour := _detour(name, old, new, hops)):
                    detours[key], self._new_detours = detour, True
                yield None
        self._detours = detours
        yield from self._state(table, kept | detours)
        self._primaries, self._spf_running = table, False

    def on_installed(self, given: Snapshot, table: RoutingTable) -> None:
        if self._spf_running or table is not self._primaries:
            return
        if self._is_holding:
            loop = asyncio.get_running_loop()
            if self._new_detours:
                self._new_detours, self._held_since = False, loop.time()
            self._cancel_hold()
            until = self._held_since + given.config.microloop_delay
            self._hold = loop.call_at(until, self._on_hold_over)
        self._basis = _Basis(given, table)
        self._job.wake()

    def metrics(self) -> Iterator[Metric]:
        counts = self._counts
        if total := counts.total():
            samples = {(protects.value,): counts[protects] for protects in Protects}
            yield gauge("isis_sids", "SIDs, by what protects them.", ["protection"], samples)
            share = {(): 1 - counts[Protects.NONE] / total}
            yield gauge("isis_protected_ratio", "SIDs with a backup or ECMP, of all.", [], share)

    def close(self) -> None:
        self._job.close()
        self._cancel_hold()
        del self._node.protection[Source.ISIS]

    @property
    def _is_holding(self) -> bool:
        return self._new_detours or self._hold is not None

    def _verdict(self, table: str, index: int) -> str | None:
        if (key := (table, index)) in self._detours:
            return ON_DETOUR
        return self._backups.verdicts.get(key) if self._backups else None

    def _cancel_hold(self) -> None:
        if self._hold:
            self._hold.cancel()
        self._hold = None

    def _on_hold_over(self) -> None:
        self._hold = None
        self._job.wake()

    def _protect(self) -> Steps[None]:
        """Gives up as soon as SPF starts again."""
        if basis := self._basis:
            for pause in self._announce_backups(*basis):
                yield pause
                if self._basis is not basis:
                    return

    def _announce_backups(self, given: Snapshot, table: RoutingTable) -> Steps[None]:
        backups = self._backups or Backups()
        if given.config.fast_reroute and not self._backups:
            backups = yield from protect(given, table, self._node.config.node.msd)
        detours = self._detours if self._is_holding else {}
        yield from self._state(table, backups.routes | detours)
        self._backups, self._counts, self._detours = backups, backups.counts, detours

    def _state(self, table: RoutingTable, instead: Mapping[Key, Route]) -> Steps[None]:
        wanted = {name: dict(getattr(table, name)) for name in TABLES}
        for (name, index), route in instead.items():
            wanted[name][index] = route
            yield None
        yield from self._announcer.state(**wanted)


def _detour(table: str, old: Route, new: Route | None, hops: Container[NextHop]) -> Route | None:
    """The route by its backup alone, if its next hop is lost and SPF would send it otherwise.

    An adjacency SID has no successor, but the head ends use it until they hear of the loss.
    """
    if len(old.paths) != 1 or not (backup := only_path(old).backup):
        return None
    if only_path(old).next_hop in hops or backup.next_hop not in hops:
        return None
    if table == LABELS and old.fec is None:
        needed = new is None
    elif new and new.paths:
        needed = (new.fec, new.elc) == (old.fec, old.elc) and backup not in new.paths
    else:
        needed = False
    return replace(new or old, paths=(backup,)) if needed else None
