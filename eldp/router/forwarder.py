"""The reconciler's job for the maps and the programs. Nothing else changes their shape."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

from eldp.datapath.dataplane import PROBE, XDP, Dataplane
from eldp.datapath.manifest import Manifest
from eldp.datapath.maps import Array
from eldp.datapath.previous import PreviousDataplane
from eldp.datapath.punts import PuntReader
from eldp.errors import CapacityError, EldpError
from eldp.kernel.watch import HostWatcher
from eldp.model.host import HostChange
from eldp.model.policy import Selector
from eldp.model.prefix import Prefix
from eldp.model.slices import Slicing
from eldp.rib.rib import Change, Rib
from eldp.router.attachments import Attachments
from eldp.router.events import Signal
from eldp.router.interfaces import Assignment
from eldp.router.next_hops import NextHops
from eldp.router.packets import Packets
from eldp.router.ports import PortKeeper
from eldp.router.reconciler import Reconciler
from eldp.router.repair import Neighbour, Repair
from eldp.router.scheduler import Priority
from eldp.state import State
from eldp.steps import Steps, blocking, pieces

log = logging.getLogger(__name__)

T = TypeVar("T")


class Chore(Enum):
    """What the job has been asked for, beside following the RIB."""

    LINKS = auto()
    PROGRAMS = auto()
    SECOND = auto()
    RELINK = auto()
    REBUILD = auto()


@dataclass
class _Successor:
    """A data plane that is being built aside."""

    dataplane: Dataplane
    complete: bool
    """Whether the RIB has the routes that it is for."""
    filled: bool = False


class Forwarder:
    dataplane: Dataplane
    watches: Array
    """The words that the liveness process writes. Every data plane has this same map."""

    def __init__(
        self, state: State, watcher: HostWatcher, rib: Rib, reconciler: Reconciler, packets: Packets
    ) -> None:
        self.on_routes: Signal[Change] = Signal()
        self.attachments = Attachments(state, watcher.host)
        wake = partial(self._ask, Chore.PROGRAMS)
        self.ports = PortKeeper(state, watcher.host, self.attachments, wake)
        self.next_hops = NextHops(watcher.host, watcher.solicit)
        self.next_hops.is_queued = self.ports.is_queued
        self.next_hops.takes_one_buffer = self.ports.takes_one_buffer
        self.previous: PreviousDataplane | None = None
        """What is forwarding while a successor is built."""
        self.relinking = False
        self.vrfs: set[str] | None = None
        """The VRFs whose tries are wanted even if they are empty. None for all."""
        self.job = reconciler.keep("the data plane", Priority.FORWARDING, self._mend, self._audit)
        self._repairing = reconciler.keep("the next hops", Priority.REPAIR, self._repair_steps)
        self._watcher, self._rib, self._packets = watcher, rib, packets
        self._repair: Repair | None = None
        self._successor: _Successor | None = None
        self._chores: set[Chore] = set()
        self._failed: dict[Chore, Exception] = {}
        self._errands: deque[tuple[Steps[Any], asyncio.Future[Any]]] = deque()
        self._installed: object = None
        """The programs that the devices were last given."""
        self._unreported: deque[Change] = deque()

    @property
    def live(self) -> bool:
        """Whether this daemon has a data plane on the devices."""
        return self._repair is not None

    @property
    def busy(self) -> bool:
        return self.job.busy or self._repairing.busy

    def assign(self, assigned: Mapping[str, Assignment], xdp_mode: str, slicing: Slicing) -> None:
        ports = self.ports
        ports.assigned, ports.xdp_mode, ports.slicing = assigned, xdp_mode, slicing
        self.next_hops.roles = {name: one.role for name, one in assigned.items()}
        self.follow(HostChange(links=True))

    def set_policy(self, selectors: Sequence[Selector]) -> None:
        if selectors != self.ports.selectors:
            self.ports.selectors = selectors
            self._ask(Chore.LINKS)

    @property
    def rebuilding(self) -> bool:
        return self._successor is not None

    def relink(self) -> None:
        """Loads the programs again, with the time of day as it is now."""
        self.relinking = True
        self._ask(Chore.RELINK)

    def begin(self, successor: Dataplane | None) -> Steps[None]:
        """An errand. The data plane in use keeps its routes until `successor` replaces it."""
        self.attachments.commit()
        self.vrfs = None
        if successor:
            if self._successor:
                self._successor.dataplane.close()
            self._successor = _Successor(successor, complete=False)
        yield None

    def make_room(self, needs: Mapping[str, int]) -> Steps[None]:
        """An errand. Grows the live maps, even if that has failed before."""
        self.dataplane.growth_error = None
        yield from self.dataplane.grow(needs)

    def complete(self) -> None:
        """The RIB has all of a configuration's routes."""
        if self._successor:
            self._successor.complete = True
        self.attachments.assigned()
        self.job.wake()

    def follow(self, change: HostChange) -> None:
        if self._repair and change.neighbours:
            self._repair.follow_neighbours(change.neighbours)
            self._repairing.wake()
        if change.links:
            self.follow_next_hops()
            self._ask(Chore.LINKS, Chore.PROGRAMS)
        if change.links or change.routes:
            self._rib.links_changed |= change.links or any(map(self._is_on_link, change.routes))
            self.job.wake()

    def follow_next_hops(self) -> None:
        if self._repair:
            self._repair.follow_links()
            self._repairing.wake()

    def admit(self, neighbour: Neighbour) -> bool:
        """Whether the program knows now what the host knows of it."""
        return bool(self._repair and self._repair.admit(neighbour))

    def tick(self) -> None:
        if self._repair:
            self._repair.tick()
            self._repairing.wake()
            self._ask(Chore.SECOND)

    async def settled(self) -> None:
        """A next hop may turn out to need the TC program, and that changes next hops: so twice."""
        for job in (self.job, self._repairing) * 2:
            await job.done()

    async def exclusively(self, steps: Steps[T]) -> T:
        """Runs these within the job, where they may attach programs and grow maps."""
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._errands.append((steps, result))
        self.job.wake()
        return await asyncio.shield(result)

    def _ask(self, *chores: Chore) -> None:
        self._chores.update(chores)
        self.job.wake()

    def _is_on_link(self, prefix: Prefix) -> bool:
        route = self._watcher.host.routes.get(prefix)
        return bool(route and route.paths and route.paths[0].via is None)

    def _repair_steps(self) -> Steps[None]:
        if self._repair:
            yield from self._repair.mend()

    def _mend(self) -> Steps[None]:
        yield from self._run_errands()
        successor = self._successor
        if not (successor.complete if successor else self.live):
            if not self.live:  # the first data plane is filled from the whole RIB
                yield from self._rib.settle()
            return
        dataplane = successor.dataplane if successor else self.dataplane
        if self.job.retrying or not self.job.fault:
            dataplane.growth_error = None
            self._chores |= self._failed.keys()
        chores, self._chores = self._chores, set()
        if successor:
            yield from self._build(successor)
            chores = {Chore.RELINK} if self.relinking else set()
        else:
            yield from self._update(chores)
        if Chore.RELINK in chores:
            yield from self._attempt(Chore.RELINK, dataplane.grow({}))
        if dataplane.programs is not self._installed or Chore.PROGRAMS in chores:
            yield from self._attempt(Chore.PROGRAMS, self._install())
        if Chore.RELINK in chores:
            self.relinking = Chore.RELINK in {*self._failed, *self._chores}
        yield from self._report()
        if Chore.SECOND in chores:
            yield from self._attempt(Chore.SECOND, self._tidy())
        if Chore.REBUILD in chores:
            yield from self._attempt(Chore.REBUILD, self._begin_again())
        if error := dataplane.fib.error or next(iter(self._failed.values()), None):
            raise copy(error)

    def _attempt(self, chore: Chore, steps: Steps[None]) -> Steps[None]:
        """A chore that fails holds up no other."""
        self._failed.pop(chore, None)
        try:
            yield from steps
        except (EldpError, OSError) as error:
            self._failed[chore] = copy(error)

    def _run_errands(self) -> Steps[None]:
        while self._errands:
            steps, result = self._errands.popleft()
            try:
                result.set_result((yield from steps))
            except Exception as error:
                result.set_exception(error)

    def _update(self, chores: set[Chore]) -> Steps[None]:
        dataplane = self.dataplane
        if Chore.LINKS in chores:
            yield from self._attempt(Chore.LINKS, self.ports.populate(dataplane))
        yield from self._follow_rib(dataplane)
        if Chore.LINKS in chores and Chore.LINKS not in self._failed:
            yield from self._attempt(Chore.LINKS, self.ports.set_ports(dataplane))
            self.follow_next_hops()

    def _follow_rib(self, dataplane: Dataplane) -> Steps[None]:
        try:
            change = yield from self._rib.settle()
            self._unreported.append(change)
            yield from dataplane.fib.apply(self._rib, change)
            if self.job.retrying:
                yield from dataplane.fib.retry(self._rib)
        except Exception:  # a bug, after which nobody knows what the maps hold
            self._chores.add(Chore.REBUILD)
            raise

    def _report(self) -> Steps[None]:
        while self._unreported:
            for piece in self._unreported.popleft().pieces():
                self.on_routes.emit(piece)
                yield None

    def _install(self) -> Steps[None]:
        self._installed = self.dataplane.programs
        try:
            yield from self.ports.install(self.dataplane)
        finally:
            self.follow_next_hops()

    def _build(self, successor: _Successor) -> Steps[None]:
        """Fills it, and swaps it in. After a failure it goes on from where it was."""
        new = successor.dataplane
        if not successor.filled:
            yield from self._fill(new)
            successor.filled = True
        repair = Repair(new, self._watcher.host, self.next_hops, self._watcher.solicit)
        yield from self.ports.populate(new)
        yield from self._follow_rib(new)
        if new.fib.error and not (self.live and isinstance(new.fib.error, CapacityError)):
            raise copy(new.fib.error)
        yield from self.ports.set_ports(new)
        with contextlib.suppress(EldpError, OSError):  # each second brings another try
            yield from new.make_headroom()
        for kind in (XDP, PROBE) if self._packets.probing else (XDP,):
            yield from new.load(kind)
        if self.previous:
            yield from new.inherit_counters(self.previous)
        repair.follow_links()
        yield from repair.mend()
        reader, new.store.live = PuntReader(new.store), True
        try:
            yield from blocking(partial(self.attachments.swap, new.program))
        except Exception:
            reader.close()
            raise
        new.swap = lambda programs: self.attachments.swap(programs[XDP])
        new.on_thaw, new.fib.actions.recall = self._repairing.wake, None
        if self.live:
            self.dataplane.close()
        else:
            self._unreported.clear()
        self.dataplane, self._repair, previous, self.previous = new, repair, self.previous, None
        self._successor = None
        self._packets.follow(new, reader)
        repair.follow_neighbours(list(self._watcher.host.neighbours))
        yield from self._attempt(Chore.PROGRAMS, self._install())
        if previous:  # what the old program counted during the swap
            yield from new.inherit_counters(previous)

    def _fill(self, new: Dataplane) -> Steps[None]:
        if self.live and (manifest := Manifest.of(self.dataplane.program)):
            self.previous = PreviousDataplane(manifest)
            yield from self.previous.read()
        if self.previous:
            self.next_hops.macs = self.previous.macs | self.next_hops.macs
            new.fib.actions.recall = self.previous.precedent
        yield from self.ports.poll()
        yield from self.ports.populate(new)
        self._unreported.append((yield from self._rib.settle()))
        yield from new.fib.fill(self._rib)

    def _begin_again(self) -> Steps[None]:
        self._successor = _Successor((yield from blocking(self.dataplane.twin)), complete=True)
        self.job.wake()

    def _tidy(self) -> Steps[None]:
        dataplane, macs = self.dataplane, self.next_hops.macs
        if self.vrfs is not None and Chore.LINKS not in {*self._failed, *self._chores}:
            dataplane.fib.keep_vrfs(self.vrfs)
        yield from dataplane.store.collect()
        for piece in pieces(list(macs)):
            for hop in piece:
                if hop not in dataplane.adjacencies.rewrites:
                    macs.pop(hop, None)
            yield None
        if (yield from self.ports.poll()):
            self.follow_next_hops()
        yield from dataplane.make_headroom()

    def _audit(self) -> Steps[None]:
        if not self.live or self._successor:
            return
        dataplane = self.dataplane
        if mended := (yield from dataplane.store.audit()):
            log.warning("someone has written to the maps; mended %s", ", ".join(mended))
        if not (yield from dataplane.fib.nodes.audit()):
            log.warning("someone has written to the prefix table; building the maps again")
            self._ask(Chore.REBUILD)
        if dataplane.pathlists.carried:
            yield from dataplane.loads()
