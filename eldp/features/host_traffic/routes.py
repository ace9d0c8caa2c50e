"""Mirrors the global table's best routes into the steering table."""

import asyncio
import os
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from eldp.errors import EldpError
from eldp.features.host_traffic.sources import Choice, Sources
from eldp.kernel.netlink import Netlink
from eldp.kernel.own_routes import Deletions
from eldp.kernel.steering import AT_ONCE, THROW, Steer, SteeringTable
from eldp.kernel.veth import MTU
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.labels import depth
from eldp.model.prefix import V6, Prefix
from eldp.model.route import Action, Source
from eldp.rib.rib import Change
from eldp.rib.table import Entry
from eldp.router.core import Core
from eldp.router.damping import Damper
from eldp.router.scheduler import Priority
from eldp.steps import Steps, pieces, snapshot

KERNELS = Source.IP, Source.CONNECTED
_FEW = 2000
"""Routes that start and reload wait for: 1,000 FECs, and as many of the kernel's."""


class _Lsp(NamedTuple):
    """What a route's paths mean for its steering."""

    mtu: int
    """What fits every one, up or down. 0 if it is not steered."""
    sources: tuple[Choice, Choice] = (), ()
    """For IPv4 and for IPv6."""


class SteeredRoutes:
    def __init__(self, node: Core, table: SteeringTable, netlink: Netlink) -> None:
        self._node, self._table, self._netlink = node, table, netlink
        self._inlet: int | None = None
        """The veth's interface index."""
        self._compared = False
        """Nothing is written until the table has been read, and its gaps are known."""
        self._lsps: dict[Entry, _Lsp] = {}
        """By pathlist, for an entry that has one."""
        self._device_mtus: dict[str, int | None] = {}
        self._doubted: deque[Iterable[Entry]] = deque()
        self._changed: list[Iterable[Prefix]] = []
        self._urgent: deque[Iterator[list[Prefix]]] = deque()
        self._sweeps: deque[Iterator[list[Prefix]]] = deque()
        self._refused: dict[Prefix, int] = {}
        self._sources, self._addresses = Sources(node), self._read_addresses()
        self._deletions, self._damper, self._robbed = Deletions(), Damper(), False
        self._writing = node.reconciler.keep(
            "the routes for the router's own packets", Priority.KERNEL, self._mend, self._audit
        )
        self._comparing = node.scheduler.job(
            "reading the routes for the router's own packets", Priority.KERNEL, self._catch_up
        )
        asyncio.get_running_loop().add_reader(self._deletions.socket, self._follow_deletions)
        node.on_routes.connect(self._follow_routes)
        node.on_host.connect(self._follow_host)

    async def close(self) -> None:
        self._inlet = None
        await self._writing.done()  # a thread may be writing
        self._node.on_routes.disconnect(self._follow_routes)
        self._node.on_host.disconnect(self._follow_host)
        self._node.reconciler.release(self._writing)
        self._comparing.close()
        asyncio.get_running_loop().remove_reader(self._deletions.socket)
        self._deletions.socket.close()

    def lead_to(self, inlet: int | None) -> None:
        self._inlet, self._compared = inlet, False
        for backlog in (self._changed, self._urgent, self._sweeps):
            backlog.clear()
        self._refused.clear()
        self.review()

    def review(self) -> None:
        """Relies on nothing that it was told."""
        self._lsps.clear()
        self._sources.forget()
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
        known, fecs = self._device_mtus, self._node.rib.fecs
        if change.links and any(self._read_mtu(dev) != mtu for dev, mtu in known.items()):
            known.update({dev: self._read_mtu(dev) for dev in known})
            self._doubted.append(list(self._lsps))
            self._writing.wake()
        if change.links and self._addresses != (addresses := self._read_addresses()):
            self._addresses = addresses
            self.review()
        if change.routes and self._inlet:
            self._sources.note_routes(change.routes)
            self._writing.wake()
            if shadowed := [prefix for prefix in change.routes if self._is_fec(prefix)]:
                self._changed.append(shadowed)
            if len(fecs.best) <= _FEW:  # or else the audit finds the FECs within these routes
                self._comparing.wake()

    def _follow_deletions(self) -> None:
        deleted = [
            prefix for table, prefix in self._deletions.routes() if table == self._table.table
        ]
        lost, self._deletions.lost = self._deletions.lost, False
        if self._compared and (lost or any(map(self._wanted, deleted))):
            self._robbed |= not lost
            self._comparing.wake()

    # What the table is to hold

    def _wanted(self, prefix: Prefix) -> Steer | None:
        if (entry := self._node.rib.fecs.best.get(prefix)) is None:
            return None
        lsp = self._lsps.get(entry := entry.pathlist or entry) or self._lsp(entry)
        if not lsp.mtu:
            return THROW
        shadowed = self._sources.shadowed(prefix)
        mtu = min(lsp.mtu, shadowed.mtu) if shadowed and shadowed.mtu else lsp.mtu
        return Steer(mtu, self._sources.pick(prefix, shadowed, lsp.sources[prefix >= V6]))

    def _lsp(self, entry: Entry) -> _Lsp:
        lsp, known = _Lsp(0), self._device_mtus
        if entry.route.action is Action.FORWARD and self._node.config.node.host_traffic:
            mtu, paths, sources = MTU, entry.paths, self._sources
            for path in paths:
                if (dev := path.dev or "") not in known:
                    known[dev] = self._read_mtu(dev)
                if room := known[dev]:
                    mtu = min(mtu, room - 4 * depth(path.labels))
            lsp = _Lsp(mtu, (sources.for_lsp(paths, 4), sources.for_lsp(paths, 6)))
        self._lsps[entry] = lsp
        return lsp

    def _is_fec(self, prefix: Prefix) -> bool:
        entry = self._node.rib.fecs.best.get(prefix)
        return bool(entry and entry.source not in KERNELS)

    def _read_addresses(self) -> object:
        return [link.addresses for link in self._node.host.links.values() if link.addresses]

    def _read_mtu(self, dev: str) -> int | None:
        interface = find_interface(self._node.host, dev)
        return interface.link.mtu if interface else None

    # Writing

    def _mend(self) -> Steps[None]:
        if self._writing.retrying:
            self._urgent.append(pieces(list(self._refused), AT_ONCE))
        if self._inlet and self._compared:
            yield from self._table.throw_confined(self._node.host.confined)
        while True:
            yield from self._follow_lsps()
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

    def _write(self, prefixes: list[Prefix], inlet: int) -> Steps[None]:
        routes = [(prefix, self._wanted(prefix)) for prefix in prefixes]
        routes.sort(key=lambda route: route[1] != THROW)
        for prefix in prefixes if self._refused else ():
            self._refused.pop(prefix, None)
        try:
            refused = yield from self._table.write(self._netlink, routes, inlet)
        except OSError as error:
            refused = dict.fromkeys(prefixes, error.errno or 0)
        self._refused |= refused if inlet == self._inlet else {}

    def _follow_lsps(self) -> Steps[None]:
        moved: set[Entry] = set()
        while self._doubted:
            for piece in pieces(self._doubted.popleft()):
                for entry in piece:
                    before = self._lsps.pop(entry, None)
                    if before is not None and entry.selected and self._lsp(entry) != before:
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

    def _catch_up(self) -> Steps[None]:
        if self._robbed:
            self._damper.permit()
            self._robbed = False
        yield from self._compare()

    def _compare(self) -> Steps[None]:
        """Finds what is missing by sums over a few prefixes each, as a set of all is too large."""
        if (inlet := self._inlet) is None:
            return
        far = self._node.host.links.get(self._table.veth.far)
        if not far or far.index not in self._node.forwarder.attachments.modes:
            raise EldpError(f"{self._table.veth.far} does not have the program yet")
        for piece in pieces(snapshot(self._node.host.routes), 2048):
            self._sources.note_routes(piece)
            yield None
        fecs = self._node.rib.fecs
        size = len(fecs.best) // 16 * 2 + 251
        sums, stale = [0] * size, []

        def take(prefix: Prefix, steer: Steer) -> None:
            if steer == (wanted := self._wanted(prefix)):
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
        if inlet != self._inlet:
            return
        if any(sums):
            self._fill_gaps(lambda prefix: sums[prefix % size] != 0)
        if stale:
            self._sweeps.append(pieces(stale, AT_ONCE))
        self._compared = True
        self._writing.wake()

    def _fill_gaps(self, doubted: Callable[[Prefix], bool]) -> None:
        """The kernel's own destinations come first: a FEC must not capture them for a moment."""
        fecs = self._node.rib.fecs
        for source in KERNELS:
            self._urgent.appendleft(_among(fecs.offers.get(source, ()), doubted))
        self._sweeps.append(_among(fecs.best, lambda p: doubted(p) and self._is_fec(p)))


def _among(
    prefixes: Collection[Prefix], chosen: Callable[[Prefix], object]
) -> Iterator[list[Prefix]]:
    """Of those that are there when its turn comes."""
    for piece in pieces(snapshot(prefixes), AT_ONCE):
        yield list(filter(chosen, piece))
