"""Announces IS-IS's routes: first as SPF gives them, and once those forward, with their backups.

When a next hop is lost, its routes stay on their detours for `isis.microloop_delay`. The neighbours
have yet to hear of the loss, and would send a packet with no repair list straight back (RFC 8333).
"""

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from prometheus_client.metrics_core import Metric

from eldp.model.route import NextHop, Path, Route
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.metrics import gauge
from eldp.router.scheduler import Priority
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.tilfa.backups import Backups, Protects, protect
from eldp.steps import Steps

ON_DETOUR = "on its detour, while the network converges"

_TABLES = "labels", "fecs"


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
        self._counts = Backups().counts
        self._new_detours = False
        """Whether some have yet to forward. The delay counts from then."""
        self._held_since = 0.0
        self._hold: asyncio.TimerHandle | None = None
        self._job = node.scheduler.job("IS-IS backups", Priority.BACKUPS, self._protect)

    def on_spf_started(self) -> None:
        self._spf_running, self._basis, self._backups = True, None, None

    def announce(self, given: Snapshot, table: RoutingTable) -> Steps[None]:
        """Writes only the routes that SPF has changed. The others keep their backups for now."""
        hops = {NextHop(e.dev, via) for e in given.exits for via in e.gateways.values()}
        wanted = {}
        for name in _TABLES:
            before, after = getattr(self._primaries, name), getattr(table, name)
            routes = wanted[name] = dict(after)
            for key, old in self._announcer.announced(name).items():
                new = after.get(key)
                if new is before.get(key) or new == before.get(key):
                    if self._is_holding if old.protection == ON_DETOUR else new:
                        routes[key] = old
                elif given.config.microloop_delay and (detour := _detour(name, old, new, hops)):
                    routes[key], self._new_detours = detour, True
                yield None
        yield from self._announcer.state(**wanted)
        self._primaries, self._spf_running = table, False

    def on_installed(self, given: Snapshot, table: RoutingTable) -> None:
        if self._spf_running or table is not self._primaries:
            return
        if self._is_holding:
            loop = asyncio.get_running_loop()
            if self._new_detours:
                self._new_detours, self._held_since = False, loop.time()
            self._end_hold()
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
        self._end_hold()

    @property
    def _is_holding(self) -> bool:
        return self._new_detours or self._hold is not None

    def _end_hold(self) -> None:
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
        if self._backups:
            backups = self._backups
        elif given.config.fast_reroute:
            backups = self._backups = yield from protect(given, table, self._node.config.node.msd)
        else:
            backups = Backups(table.fecs, table.labels)
        wanted = {}
        for name in _TABLES:
            routes = wanted[name] = dict(getattr(backups, name))
            announced: Mapping[Any, Route] = self._announcer.announced(name)
            for key, old in announced.items() if self._is_holding else ():
                if old.protection == ON_DETOUR:
                    routes[key] = old
                yield None
        yield from self._announcer.state(**wanted)
        self._counts = backups.counts


def _detour(table: str, old: Route, new: Route | None, hops: set[NextHop]) -> Route | None:
    """The route by its backup alone, if its next hop is lost and SPF would send it otherwise.

    An adjacency SID has no successor, but the head ends use it until they hear of the loss.
    """
    path = old.paths[0] if old.paths else None
    if not isinstance(path, Path) or not (backup := path.backup):
        return None
    if path.next_hop in hops or backup.next_hop not in hops:
        return None
    if new is None:
        needed = table == "labels" and old.fec is None
    else:
        needed = bool(new.paths) and new.elc == old.elc and backup not in new.paths
    return replace(new or old, paths=(backup,), protection=ON_DETOUR) if needed else None
