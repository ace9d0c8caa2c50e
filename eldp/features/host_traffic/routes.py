"""Mirrors the global table's best routes into the steering table."""

import os
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain

from eldp.errors import EldpError
from eldp.kernel.netlink import Netlink
from eldp.kernel.steering import AT_ONCE, MTU, THROW, Inlet, SteeringTable
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.labels import depth
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Source
from eldp.rib.rib import Change
from eldp.rib.table import Entry
from eldp.router.core import Core
from eldp.router.scheduler import Priority
from eldp.steps import Steps, pieces, snapshot

KERNELS = Source.IP, Source.CONNECTED
_FEW = 2000
"""Routes that start and reload wait for: 1,000 FECs, and as many of the kernel's."""


class SteeredRoutes:
    def __init__(self, node: Core, table: SteeringTable, netlink: Netlink) -> None:
        self._node, self._table, self._netlink = node, table, netlink
        self._inlet: Inlet | None = None
        self._compared = False
        """Nothing is written until the table has been read, and its gaps are known."""
        self._mtus: dict[Entry, int] = {}
        """By pathlist, for an entry that has one."""
        self._device_mtus: dict[str, int | None] = {}
        self._doubted: deque[Iterable[Entry]] = deque()
        self._changed: list[Iterable[Prefix]] = []
        self._urgent: deque[Iterator[list[Prefix]]] = deque()
        self._sweeps: deque[Iterator[list[Prefix]]] = deque()
        self._refused: dict[Prefix, int] = {}
        self._writing = node.reconciler.keep(
            "the routes for the router's own packets", Priority.KERNEL, self._mend, self._audit
        )
        self._comparing = node.scheduler.job(
            "reading the routes for the router's own packets", Priority.KERNEL, self._compare
        )
        node.on_routes.connect(self._follow_routes)
        node.on_host.connect(self._follow_host)

    async def close(self) -> None:
        self._inlet = None
        await self._writing.done()  # a thread may be writing
        self._node.on_routes.disconnect(self._follow_routes)
        self._node.on_host.disconnect(self._follow_host)
        self._node.reconciler.release(self._writing)
        self._comparing.close()

    def lead_to(self, inlet: Inlet | None) -> None:
        self._inlet, self._compared = inlet, False
        for backlog in (self._changed, self._urgent, self._sweeps):
            backlog.clear()
        self._refused.clear()
        self.review()

    def review(self) -> None:
        """Relies on nothing that it was told."""
        self._mtus.clear()
        self._device_mtus.clear()
        self._comparing.wake()

    async def written_if_few(self) -> None:
        if len(self._node.rib.fecs.best) <= _FEW:
            await self._comparing.done()
            await self._writing.done()

    def _follow_routes(self, change: Change) -> None:
        if self._inlet:
            if fecs := change.fecs.get(None):
                self._changed.append(fecs)
            self._doubted.append(change.entries)
            self._writing.wake()

    def _follow_host(self, change: HostChange) -> None:
        known = self._device_mtus
        if change.links and any(self._read_mtu(dev) != mtu for dev, mtu in known.items()):
            known.update({dev: self._read_mtu(dev) for dev in known})
            self._doubted.append(list(self._mtus))
            self._writing.wake()

    # What the table is to hold

    def _wanted(self, prefix: Prefix) -> int | None:
        if (entry := self._node.rib.fecs.best.get(prefix)) is None:
            return None
        mtu = self._mtus.get(entry := entry.pathlist or entry)
        return self._mtu(entry) if mtu is None else mtu

    def _mtu(self, entry: Entry) -> int:
        """What fits every path of the route, up or down."""
        mtu, known = THROW, self._device_mtus
        if entry.route.action is Action.FORWARD and self._node.config.node.host_traffic:
            mtu = MTU
            for path in entry.paths:
                if (dev := path.dev or "") not in known:
                    known[dev] = self._read_mtu(dev)
                if room := known[dev]:
                    mtu = min(mtu, room - 4 * depth(path.labels))
        self._mtus[entry] = mtu
        return mtu

    def _read_mtu(self, dev: str) -> int | None:
        interface = find_interface(self._node.host, dev)
        return interface.link.mtu if interface else None

    # Writing

    def _mend(self) -> Steps[None]:
        if self._writing.retrying:
            self._urgent.append(pieces(list(self._refused), AT_ONCE))
        while True:
            yield from self._follow_mtus()
            if self._changed and not self._urgent:
                self._urgent.append(pieces(chain(*self._changed), AT_ONCE))
                self._changed = []
            if not (self._inlet and self._compared and (backlog := self._urgent or self._sweeps)):
                break
            if (piece := next(backlog[0], None)) is None:
                backlog.popleft()
            elif piece:
                yield from self._write(piece, self._inlet)
            yield None
        if self._refused:
            reason = os.strerror(next(iter(self._refused.values())))
            raise EldpError(f"cannot steer {len(self._refused)} prefixes: {reason}")

    def _write(self, prefixes: list[Prefix], inlet: Inlet) -> Steps[None]:
        routes = [(prefix, self._wanted(prefix)) for prefix in prefixes]
        routes.sort(key=lambda route: route[1] != THROW)
        for prefix in prefixes if self._refused else ():
            self._refused.pop(prefix, None)
        try:
            refused = yield from self._table.write(self._netlink, routes, inlet)
        except OSError as error:
            refused = dict.fromkeys(prefixes, error.errno or 0)
        self._refused |= refused if inlet is self._inlet else {}

    def _follow_mtus(self) -> Steps[None]:
        moved: set[Entry] = set()
        while self._doubted:
            for piece in pieces(self._doubted.popleft()):
                for entry in piece:
                    before = self._mtus.pop(entry, None)
                    if before is not None and entry.selected and self._mtu(entry) != before:
                        moved.add(entry)
                yield None
        if moved:
            best = self._node.rib.fecs.best
            self._sweeps.append(
                _among(best, lambda p: p in best and (best[p].pathlist or best[p]) in moved)
            )

    # Reading

    def _audit(self) -> Steps[None]:
        if self._compared and not (self._sweeps or self._comparing.busy):
            yield from self._compare()

    def _compare(self) -> Steps[None]:
        """Finds what is missing by sums over a few prefixes each, as a set of all is too large."""
        if (inlet := self._inlet) is None:
            return
        far = self._node.host.links.get(self._table.far)
        if not far or far.index not in self._node.forwarder.attachments.modes:
            raise EldpError(f"{self._table.far} does not have the program yet")
        fecs = self._node.rib.fecs
        size = len(fecs.best) // 16 * 2 + 251
        sums, stale = [0] * size, []

        def take(prefix: Prefix, mtu: int) -> None:
            if mtu == (wanted := self._wanted(prefix)):
                sums[prefix % size] += prefix + 1
            elif wanted is None:
                stale.append(prefix)

        yield from self._table.read(inlet, take)
        if any(sums):
            for piece in pieces(snapshot(fecs.best), 2048):
                for prefix in piece:
                    sums[prefix % size] -= prefix + 1
                yield None
        else:
            sums = [1] * size
        if inlet is not self._inlet:
            return
        if any(sums):
            self._fill_gaps(lambda prefix: sums[prefix % size] != 0)
        if stale:
            self._sweeps.append(pieces(stale, AT_ONCE))
        self._compared = True
        if self._urgent or self._sweeps:
            self._writing.wake()

    def _fill_gaps(self, doubted: Callable[[Prefix], bool]) -> None:
        """The kernel's own destinations come first: a FEC must not capture them for a moment."""
        fecs = self._node.rib.fecs

        def is_fec(prefix: Prefix) -> bool:
            return prefix in fecs.best and fecs.best[prefix].source not in KERNELS

        for source in KERNELS:
            self._urgent.appendleft(_among(fecs.offers.get(source, ()), doubted))
        self._sweeps.append(_among(fecs.best, lambda prefix: doubted(prefix) and is_fec(prefix)))


def _among(
    prefixes: Collection[Prefix], chosen: Callable[[Prefix], object]
) -> Iterator[list[Prefix]]:
    """Of those that are there when its turn comes."""
    for piece in pieces(snapshot(prefixes), AT_ONCE):
        yield list(filter(chosen, piece))
