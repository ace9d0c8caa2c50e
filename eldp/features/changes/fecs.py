"""Logs the FECs that lose their last path or their EL. Those with one cause share a line."""

import logging
from collections import Counter, defaultdict

from eldp.model.labels import EL
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Source, is_circuit_table, with_backups
from eldp.rib.rib import Change
from eldp.rib.table import Entry
from eldp.router.core import Core
from eldp.router.next_hops import UNANSWERED
from eldp.steps import Steps, pieces, snapshot

log = logging.getLogger(__name__)

_NO_PATH, _NO_EL, _PATH_AGAIN = "lost the last path", "lost the EL", "found a path again"
_NAMED = 3
_UNLABELLED = Source.CONNECTED, Source.IP
_BY_HAND = Source.STATIC, Source.API

_Event = tuple[str, str]
"""What has happened, and why."""


class FecLog:
    """An entry stands for all the FECs that have it, and a pathlist for the entries on it."""

    def __init__(self, node: Core) -> None:
        self._node = node
        self._pathless: set[Entry] = set()
        self._paired: set[Entry] = set()
        """Those that push an EL."""
        self._unnamed: dict[Entry, _Event] = {}
        """Those whose FECs have yet to be looked for."""
        self._counts: Counter[_Event] = Counter()
        self._names: dict[_Event, list[str]] = defaultdict(list)

    def follow_routes(self, change: Change) -> None:
        for vrf, fecs in change.fecs.items():
            former = change.former.get(vrf, {})
            for prefix, entry in fecs.items() if former else ():
                if (old := former.get(prefix)) and (event := self._replaced(prefix, old, entry)):
                    self._note(event, prefix, vrf)
        for entry in change.entries:
            self._review(entry, quietly=entry not in change.rerouted)

    def review_all(self, *, quietly: bool = False) -> Steps[None]:
        for piece in pieces(self._node.rib.entries(), 32):
            for holder in {entry.pathlist or entry for entry in piece}:
                self._review(holder, quietly=quietly)
            yield None

    def report(self) -> Steps[None]:
        events, self._unnamed = self._unnamed, {}
        for vrf, table in self._node.rib.prefix_tables().items() if events else ():
            for piece in pieces(snapshot(table.best), 1024):
                for prefix, entry in zip(piece, map(table.best.get, piece), strict=True):
                    if entry and (event := events.get(entry.pathlist or entry)):
                        self._note(event, prefix, vrf)
                yield None
        while self._counts:
            event, count = self._counts.popitem()
            (what, cause), level = event, logging.WARNING if event[1] else logging.INFO
            subject = _subject(self._names.pop(event), count)
            log.log(level, "%s %s%s", subject, what, cause and f": {cause}")
            yield None

    def _note(self, event: _Event, prefix: Prefix, vrf: str | None) -> None:
        if not is_circuit_table(vrf):
            self._counts[event] += 1
            if len(names := self._names[event]) < _NAMED:
                names.append(f"{prefix} in {vrf}" if vrf else str(prefix))

    def _replaced(self, prefix: Prefix, old: Entry, new: Entry | None) -> _Event | None:
        if not _is_lsp(old) or (old.pathlist or old) in self._pathless:
            return None
        if new is None or new.source in _UNLABELLED:
            if prefix in self._node.rib.fecs.dormant:
                return _NO_PATH, "the links are down, and the host's route is in use"
            if old.source is Source.HELD:
                return _NO_PATH, "held since the restart, and not learnt again"
            return None if old.source in _BY_HAND else (_NO_PATH, f"withdrawn by {old.source}")
        if cause := self._why_pathless(new):
            return _NO_PATH, cause
        if _has_el(old) and not _has_el(new):
            return _NO_EL, new.problem or new.route.note or f"the {new.source} route has none"
        return None

    def _review(self, entry: Entry, *, quietly: bool) -> None:
        if entry.pathlist or entry.switched or entry.source in _UNLABELLED:
            return
        had_path, had_el = entry not in self._pathless, entry in self._paired
        cause = entry.offered and self._why_pathless(entry)
        has_el = bool(entry.offered and _has_el(entry))
        (self._pathless.add if cause else self._pathless.discard)(entry)
        (self._paired.add if has_el else self._paired.discard)(entry)
        if quietly or not entry.selected:
            return
        if had_path == bool(cause):
            self._unnamed[entry] = (_NO_PATH, cause) if cause else (_PATH_AGAIN, "")
        elif had_el and not (has_el or cause):
            self._unnamed[entry] = _NO_EL, entry.problem or "the LSP below has none"

    def _why_pathless(self, entry: Entry) -> str | None:
        """A next hop that has yet to answer counts as a path."""
        if not (paths := with_backups((entry.pathlist or entry).resolved)):
            forwards = entry.route.action in (Action.FORWARD, Action.DROP)
            return (entry.problem or entry.route.note or "it has none") if forwards else None
        causes = {self._node.forwarder.next_hops.why_down(path.next_hop) for path in paths}
        return None if causes & {None, UNANSWERED} else ", and ".join(sorted(map(str, causes))[:3])


def _is_lsp(entry: Entry) -> bool:
    return entry.source not in _UNLABELLED and entry.route.action is Action.FORWARD


def _has_el(entry: Entry) -> bool:
    return any(EL in path.labels for path in (entry.pathlist or entry).resolved)


def _subject(names: list[str], count: int) -> str:
    if count == 1:
        return f"FEC {names[0]} has"
    return f"{count:,} FECs ({', '.join(names)}{', ...' * (count > len(names))}) have"
