"""Copies the RIB's best routes to the kernel, without their pairs, a few at a time."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

from eldp.kernel.messages import Hop
from eldp.kernel.mpls import POP_HERE, FecTable, LabelRoute, LabelTable
from eldp.kernel.mpls_sysctls import Sysctls
from eldp.model.host import Host
from eldp.model.labels import without_pairs
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Source
from eldp.rib.table import Entry, Table
from eldp.router.core import Core

log = logging.getLogger(__name__)

K = TypeVar("K", bound=int)

MAX_FECS = 10_000
LABEL_CLAIMS, FEC_CLAIMS = "kernel-labels", "kernel-fecs"
_FROM_THE_KERNEL = (Source.CONNECTED, Source.KERNEL, Source.IP)
_CHUNK = 50
_MAX_LOGGED = 20


def exportable(entry: Entry | None) -> bool:
    return (
        entry is not None
        and entry.source not in _FROM_THE_KERNEL
        and entry.route.action in (Action.FORWARD, Action.POP)
    )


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

    def __init__(self, node: Core, table: Table[K], file: str, key: Callable[[int], K]) -> None:
        self.enabled = False
        self.claimed = set(map(key, node.state.load(file, ())))
        self.pending: set[K] = set()
        self.written: dict[K, tuple[Hop, ...]] = {}
        self.problems: dict[K, str] = {}
        """Why a route that should be in the kernel is not."""
        self._node, self._table, self._file = node, table, file
        self._saved = set(self.claimed)

    def review_all(self) -> None:
        self.pending.update(self.claimed, self.problems, self._table.best if self.enabled else ())

    def follow(self, keys: Iterable[K], entries: Iterable[Entry]) -> None:
        """Takes note of keys with another best entry, and of entries with other paths."""
        if not self.enabled:
            return
        best, changed = self._table.best, set(keys)
        self.pending |= changed
        covered = Counter(best.get(key) for key in changed)
        if moved := {e for e in entries if e.selected > covered[e] and self._holds(e)}:
            self.pending.update(key for key, entry in best.items() if entry in moved)

    def steps(self) -> Iterator[None]:
        """Works off what is pending now. Between steps the event loop may run."""
        keys, self.pending = sorted(self.pending), set()
        self._claim([key for key in keys if self._wanted(key)])
        self._save()
        for start in range(0, len(keys), _CHUNK):
            if start:
                yield
            for key in keys[start : start + _CHUNK]:
                if key not in self.pending:  # or it has changed again, and needs a new claim
                    self._reconcile(key)
        self._save()

    def _wanted(self, key: K) -> bool:
        return self.enabled and exportable(self._table.best.get(key))

    def _reconcile(self, key: K) -> None:
        wanted = self._wanted(key)
        hops = self._hops(self._table.best[key]) if wanted else ()
        problem = self._obstacle(key) or ("" if hops else "the kernel can follow none of its paths")
        if not problem and self.written.get(key) != hops:
            try:
                self._write(key, hops)
                self.written[key] = hops
            except OSError as error:
                problem = f"the kernel refused it: {error.strerror}"
        if problem and key in self.claimed:  # no route is better than a stale one
            self._delete(key)
            self.claimed.discard(key)
            self.written.pop(key, None)
        if not (wanted and problem):
            self.problems.pop(key, None)
        elif self.problems.get(key) != problem:
            self.problems[key] = problem
            level = logging.WARNING if len(self.problems) <= _MAX_LOGGED else logging.DEBUG
            log.log(level, "%s %s is not exported: %s", self.what, key, problem)

    def _save(self) -> None:
        if self.claimed != self._saved:
            self._node.state.save(self._file, list(self.claimed))
            self._saved = set(self.claimed)

    def _holds(self, entry: Entry) -> bool:
        return exportable(entry) and entry.switched == (self._table is self._node.rib.labels)

    def _hops(self, entry: Entry) -> tuple[Hop, ...]:
        return hops_for(entry, self._node.host)

    @abstractmethod
    def _claim(self, keys: list[K]) -> None: ...

    @abstractmethod
    def _obstacle(self, key: K) -> str | None: ...

    @abstractmethod
    def _write(self, key: K, hops: tuple[Hop, ...]) -> None: ...

    @abstractmethod
    def _delete(self, key: K) -> None: ...


class LabelExport(Export[int]):
    what = "label"

    def __init__(self, node: Core, kernel: LabelTable, sysctls: Sysctls) -> None:
        super().__init__(node, node.rib.labels, LABEL_CLAIMS, int)
        self._kernel, self._sysctls = kernel, sysctls

    def follow_kernel(self, labels: set[int]) -> None:
        """Someone may have deleted or replaced an exported route, or given up a label."""
        for label in labels - self._kernel.own:
            self.written.pop(label, None)
            if label in self.claimed or label in self.problems:
                self.pending.add(label)

    def _claim(self, keys: list[int]) -> None:
        kernel = self._kernel
        self.claimed.update(k for k in keys if k not in kernel.own and k not in kernel.foreign)

    def _obstacle(self, key: int) -> str | None:
        if key in self._kernel.foreign or key not in self.claimed:
            return "the kernel has someone else's route for it"
        return None

    def _write(self, key: int, hops: tuple[Hop, ...]) -> None:
        self._sysctls.make_room(key)
        pipe = self._node.config.node.ttl == "pipe"
        self._kernel.write(key, LabelRoute(hops, False if pipe else None))

    def _delete(self, key: int) -> None:
        self._kernel.delete(key)


class FecExport(Export[Prefix]):
    what = "FEC"

    def __init__(self, node: Core, kernel: FecTable) -> None:
        super().__init__(node, node.rib.fecs, FEC_CLAIMS, Prefix)
        self._kernel = kernel

    def follow_kernel(self, prefixes: set[Prefix]) -> None:
        for prefix in prefixes & self.claimed:
            if prefix not in self._node.host.routes:
                self.written.pop(prefix, None)
                self.pending.add(prefix)

    def _hops(self, entry: Entry) -> tuple[Hop, ...]:
        """One next hop on a link that is down would have the whole route refused."""
        up = {link.index for link in self._node.host.links.values() if link.up}
        return tuple(hop for hop in super()._hops(entry) if hop.ifindex in up)

    def _claim(self, keys: list[Prefix]) -> None:
        new = [key for key in keys if key not in self.claimed]
        self.claimed.update(new[: MAX_FECS - len(self.claimed)])

    def _obstacle(self, key: Prefix) -> str | None:
        return None if key in self.claimed else f"past the limit of {MAX_FECS} exported FECs"

    def _write(self, key: Prefix, hops: tuple[Hop, ...]) -> None:
        self._kernel.write(key, hops)

    def _delete(self, key: Prefix) -> None:
        self._kernel.delete(key)
