"""Copies the RIB's best routes to the kernel, without their pairs."""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Iterable
from itertools import chain, islice
from typing import Generic, TypeVar

from eldp.errors import EldpError
from eldp.kernel.messages import Hop
from eldp.kernel.mpls import POP_HERE, FecTable, KernelLabel, LabelRoute, LabelTable
from eldp.kernel.mpls_sysctls import Sysctls
from eldp.model.host import Host, unlist
from eldp.model.labels import MAX_LABEL, without_pairs
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Source
from eldp.rib.table import Entry, Table
from eldp.router.claims import Claims
from eldp.router.core import Core
from eldp.router.scheduler import Priority
from eldp.state import State
from eldp.steps import Steps, pieces, snapshot

log = logging.getLogger(__name__)

K = TypeVar("K", bound=int)

MAX_FECS = 10_000
PAST_THE_LIMIT = f"past the limit of {MAX_FECS} exported FECs"
_FROM_THE_KERNEL = (Source.CONNECTED, Source.KERNEL, Source.IP)
_CLAIMED_AT_ONCE = 4096
_FEW = 2000
"""Routes that start and reload wait for: 1,000 of eldp's, and as many of the kernel's."""
_MAX_LOGGED = 20


def label_claims(state: State) -> Claims[int]:
    return Claims(state, "kernel-labels", int, files=(MAX_LABEL >> 12) + 1)


def fec_claims(state: State) -> Claims[Prefix]:
    return Claims(state, "kernel-fecs", Prefix)


def exportable(entry: Entry) -> bool:
    action = entry.route.action
    return entry.source not in _FROM_THE_KERNEL and action in (Action.FORWARD, Action.POP)


def hops_for(entry: Entry, host: Host) -> tuple[Hop, ...]:
    """The paths that the kernel can follow: it knows no tag that eldp alone handles."""
    if entry.route.action is Action.POP:
        return (POP_HERE,)
    hops = (
        Hop(link.index, path.via, without_pairs(path.labels), path.weight)
        for path in entry.paths
        if path.via and not path.mac and (link := host.links.get(path.dev or ""))
    )
    return tuple(dict.fromkeys(hops))


class Export(ABC, Generic[K]):
    """Reconciles one table. A key is claimed, in the state folder, before its route is written.

    The claims tell this daemon's routes from another eldp's, and `eldp detach` what to remove.
    """

    what: str

    def __init__(self, node: Core, table: Table[K], claims: Claims[K]) -> None:
        self.enabled = False
        self.claims = claims
        self.written: dict[K, tuple[Hop, ...]] = {}
        self.problems: dict[K, str] = {}
        """Why a route that should be in the kernel is not."""
        self.waiting: dict[K, None] = {}
        """Those that are past the limit."""
        self.job = node.reconciler.keep(
            f"the exported {self.what}s", Priority.KERNEL, self._mend, self._audit
        )
        self._node, self._table = node, table
        self._started = self._unreviewed = False
        self._dirty: deque[Iterable[K]] = deque()
        self._refused: dict[K, str] = {}
        self._entry_of: dict[K, Entry] = {}
        self._keys_of: dict[Entry, set[K]] = {}
        """By pathlist, for an entry that has one."""
        self._links: dict[str, object] = {}
        """What matters of each device that a path has used."""

    async def configure(self, enabled: bool) -> None:
        """A small table is in the kernel when this returns; a large one follows."""
        self.enabled, self._started, self._unreviewed = enabled, True, True
        self.job.wake()
        if len(self.claims) <= _FEW and not (enabled and len(self._table.best) > _FEW):
            await self.job.done()

    def follow(self, keys: Collection[K], entries: Iterable[Entry]) -> None:
        """Takes note of keys with another best entry, and of entries with other paths."""
        if self.enabled:
            moved = self._keys_of.keys() & entries
            self._mark(
                chain(keys, *(list(self._keys_of[entry]) for entry in moved)) if moved else keys
            )

    def follow_links(self) -> None:
        links = self._links
        if any(self._essence(name) != known for name, known in links.items()):
            links.update({name: self._essence(name) for name in links})
            self._mark(list(self._entry_of))

    def _mark(self, keys: Iterable[K]) -> None:
        if keys and self._started:
            self._dirty.append(keys)
            self.job.wake()

    def _write_again(self, keys: list[K]) -> None:
        for key in keys:
            self.written.pop(key, None)
        self._mark(keys)

    def _mend(self) -> Steps[None]:
        if self.job.retrying:
            self._dirty.append(list(self._refused))
        everything, self._unreviewed = self._unreviewed, False
        try:
            yield from self.claims.load()
            if everything:
                known = chain(self.claims, list(self.problems), snapshot(self.waiting))
                keys = chain(known, snapshot(self._table.best) if self.enabled else ())
                for batch in pieces(keys, _CLAIMED_AT_ONCE):
                    yield from self._export(batch)
                    yield from self._export_dirty()
            yield from self._export_dirty()
        except Exception:
            self._unreviewed = True
            raise
        yield from self.claims.save()
        for key, reason in self._refused.items():
            raise EldpError(f"the kernel refuses {len(self._refused)}, such as {key}: {reason}")

    def _export_dirty(self) -> Steps[None]:
        while self._dirty or (self.waiting and self._room()):
            sources = [self._dirty.popleft() for _ in range(len(self._dirty))]
            keys = chain(*sources) if sources else list(islice(self.waiting, self._room()))
            for batch in pieces(keys, _CLAIMED_AT_ONCE):
                yield from self._export(batch)

    def _export(self, batch: list[K]) -> Steps[None]:
        yield from self._catch_up()
        for piece in pieces(batch):
            for key in piece:
                if self._wanted(key) and self._is_free(key) and self._room():
                    self.claims.add(key)
            yield None
        yield from self.claims.try_to_save()
        for piece in pieces(dict.fromkeys(batch), 16):
            yield from self._catch_up()
            for key in piece:
                self._reconcile(key)
            yield None

    def _wanted(self, key: K) -> Entry | None:
        entry = self._table.best.get(key) if self.enabled else None
        return entry if entry and exportable(entry) else None

    def _reconcile(self, key: K) -> None:
        entry, hops, problem = self._wanted(key), tuple[Hop, ...](), ""
        was_waiting = self.waiting.pop(key, False) is None
        self._refused.pop(key, None)
        before = self.problems.pop(key, None)
        if entry and key not in self.claims and self._is_free(key):
            if self._room():  # it has changed again since the claims were made
                self._dirty.append([key])
            else:
                self.waiting[key] = None
                if not was_waiting and len(self.waiting) <= _MAX_LOGGED:
                    log.warning("%s %s is not exported: %s", self.what, key, PAST_THE_LIMIT)
            return
        self._index(key, entry)
        if entry and (key not in self.claims or not self._is_ours(key)):
            problem = "the kernel has someone else's route for it"
        elif entry and not (hops := self._hops(key, entry)):
            problem = "the kernel can follow none of its paths"
        if hops and self.written.get(key) != hops:
            try:
                self._write(key, hops)
                self.written[key] = hops
            except OSError as error:
                self._refused[key] = str(error.strerror)
                problem = f"the kernel refused it: {error.strerror}"
        if (problem or not entry) and key in self.claims:  # no route is better than a stale one
            self._delete(key)
            self.written.pop(key, None)
            if key not in self._refused:
                self.claims.discard(key)
        if problem:
            self.problems[key] = problem
        if problem and problem != before:
            level = logging.WARNING if len(self.problems) <= _MAX_LOGGED else logging.DEBUG
            log.log(level, "%s %s is not exported: %s", self.what, key, problem)

    def _index(self, key: K, entry: Entry | None) -> None:
        if old := self._entry_of.pop(key, None):
            unlist(self._keys_of, old, key)
        if entry:
            shared = self._entry_of[key] = entry.pathlist or entry
            self._keys_of.setdefault(shared, set()).add(key)
            for path in shared.paths:
                if (name := path.dev or "") not in self._links:
                    self._links[name] = self._essence(name)

    def _essence(self, name: str) -> object:
        link = self._node.host.links.get(name)
        return link and link.index

    def _room(self) -> int:
        """For how many more claims."""
        return MAX_LABEL

    def _is_free(self, key: K) -> bool:
        return True

    def _is_ours(self, key: K) -> bool:
        """Of one that is claimed."""
        return True

    def _catch_up(self) -> Steps[None]:
        yield from ()

    @abstractmethod
    def _audit(self) -> Steps[None]: ...

    @abstractmethod
    def _hops(self, key: K, entry: Entry) -> tuple[Hop, ...]: ...

    @abstractmethod
    def _write(self, key: K, hops: tuple[Hop, ...]) -> None: ...

    @abstractmethod
    def _delete(self, key: K) -> None: ...


class LabelExport(Export[int]):
    what = "label"

    def __init__(self, node: Core, kernel: LabelTable, sysctls: Sysctls) -> None:
        super().__init__(node, node.rib.labels, label_claims(node.state))
        self._kernel, self._sysctls = kernel, sysctls
        self._pipe = False

    async def configure(self, enabled: bool) -> None:
        if self._pipe != (pipe := self._node.config.node.ttl == "pipe"):
            self._pipe = pipe
            self.written.clear()
        await super().configure(enabled)

    def follow_kernel(self, labels: list[int]) -> None:
        """Someone may have deleted or replaced an exported route, or given up a label."""
        routes, written = self._kernel.routes, self.written
        self._write_again(
            [
                label
                for label in labels
                if (label in self.problems and label not in self._refused)
                or (
                    label in written
                    and routes.get(label) != KernelLabel(True, self._route(written[label]))
                )
            ]
        )

    def _audit(self) -> Steps[None]:
        return self._kernel.read_again()

    def _catch_up(self) -> Steps[None]:
        """Who owns what, as late as can be known."""
        return self._kernel.catch_up()

    def _is_free(self, key: int) -> bool:
        return key not in self._kernel.routes

    def _is_ours(self, key: int) -> bool:
        return self._is_free(key) or self._kernel.is_own(key)

    def _hops(self, key: int, entry: Entry) -> tuple[Hop, ...]:
        return tuple(hop._replace(weight=1) for hop in hops_for(entry, self._node.host))

    def _route(self, hops: tuple[Hop, ...]) -> LabelRoute:
        return LabelRoute(hops, False if self._pipe else None)

    def _write(self, key: int, hops: tuple[Hop, ...]) -> None:
        self._sysctls.make_room(key)
        self._kernel.write(key, self._route(hops))

    def _delete(self, key: int) -> None:
        self._kernel.delete(key)


class FecExport(Export[Prefix]):
    what = "FEC"

    def __init__(self, node: Core, kernel: FecTable) -> None:
        super().__init__(node, node.rib.fecs, fec_claims(node.state))
        self._kernel = kernel

    def follow_kernel(self, prefixes: set[Prefix]) -> None:
        routes = self._node.host.routes
        self._write_again([p for p in prefixes if p in self.written and p not in routes])

    def _audit(self) -> Steps[None]:
        if not (before := dict(self.written)):
            return
        found = yield from self._kernel.read()
        for piece in pieces(before.items()):
            self._write_again([p for p, hops in piece if found.get(p) != {hop[:3] for hop in hops}])
            yield None

    def _essence(self, name: str) -> object:
        link = self._node.host.links.get(name)
        return link and (link.index, link.up)

    def _room(self) -> int:
        return max(MAX_FECS - len(self.claims), 0)

    def _hops(self, key: Prefix, entry: Entry) -> tuple[Hop, ...]:
        """One next hop that is down, or IPv4 for IPv6, would have the whole route refused."""
        host = self._node.host
        return tuple(
            hop
            for hop in hops_for(entry, host)
            if hop.via and hop.via.version >= key.version and host.links.by_index[hop.ifindex].up
        )

    def _write(self, key: Prefix, hops: tuple[Hop, ...]) -> None:
        self._kernel.write(key, hops)

    def _delete(self, key: Prefix) -> None:
        self._kernel.delete(key)
