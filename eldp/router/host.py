"""Follows the host, and offers its IP routes to the RIB."""

import asyncio
from collections.abc import Callable, Iterable, Mapping

from eldp.kernel.netlink import Events
from eldp.kernel.watch import HostWatcher
from eldp.model.forwarding import Role
from eldp.model.host import HostChange
from eldp.model.prefix import Prefix
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.interfaces import Assignment
from eldp.router.mirror import BUILT_IN, mirror
from eldp.router.scheduler import Priority
from eldp.steps import Steps, pieces, snapshot


class HostFollower:
    def __init__(
        self, node: Node, watcher: HostWatcher, report: Callable[[HostChange], None]
    ) -> None:
        """`report` only marks what is dirty."""
        self._node, self._watcher, self._report = node, watcher, report
        self._ports: frozenset[str] = frozenset()
        self._started, self._stale = False, True
        job, keep = node.scheduler.job, node.reconciler.keep
        self._neighbours = keep(
            "the host's neighbours",
            Priority.FORWARDING,
            watcher.take_neighbours,
            watcher.audit_links,
        )
        self._routes = keep(
            "the host's routes", Priority.PROTOCOL, watcher.take_routes, watcher.audit_routes
        )
        self._reading = job("reading the host", Priority.PROTOCOL, watcher.read_again)
        self._mirroring = job("the host's routes in the RIB", Priority.PROTOCOL, self._mirror_all)

    async def read(self) -> None:
        """Returns once the host is as the kernel has it now. Before `start`, may raise OSError."""
        await self._node.scheduler.run(Priority.PROTOCOL, self._catch_up())
        await self._reading.done()

    def start(self) -> None:
        self._started = True
        self._watcher.report, self._watcher.on_doubt = self._follow, self._reading.wake
        for events, reader in self._readers().items():
            asyncio.get_running_loop().add_reader(events.socket, reader)
        self._reading.wake()

    def close(self) -> None:
        for events in self._readers():
            asyncio.get_running_loop().remove_reader(events.socket)
        for job in (self._neighbours, self._routes, self._reading, self._mirroring):
            self._node.reconciler.release(job)
        self._watcher.close()

    async def assign(self, assigned: Mapping[str, Assignment]) -> None:
        """Returns once the RIB has the host's routes as they are with these ports."""
        roles = Role.EDGE, Role.CORE
        ports = frozenset(name for name, one in assigned.items() if one.role in roles)
        self._stale |= ports != self._ports
        self._ports = ports
        await self._reading.done()
        self._mirroring.wake()
        await self._mirroring.done()

    def _readers(self) -> dict[Events, Callable[[], None]]:
        watcher = self._watcher
        return {
            watcher.links.events: watcher.poll,
            watcher.neighbours.events: self._neighbours.wake,
            watcher.route_events: self._routes.wake,
        }

    def _catch_up(self) -> Steps[None]:
        yield from self._watcher.links.take_events()
        yield from self._watcher.take_neighbours()
        yield from self._watcher.take_routes()
        if not self._started:
            yield from self._watcher.read_again()

    def _follow(self, change: HostChange) -> None:
        if change.routes:
            self._mirror(change.routes)
        self._report(change)

    def _mirror_all(self) -> Steps[None]:
        if not self._stale:
            return
        self._stale, host = False, self._node.host
        try:
            for prefixes in (BUILT_IN, host.local, host.routes):
                for piece in pieces(snapshot(prefixes)):
                    self._mirror(piece)
                    yield None
        except Exception:
            self._stale = True
            raise

    def _mirror(self, prefixes: Iterable[Prefix]) -> None:
        for source, fecs in mirror(self._node.host, prefixes, self._ports).items():
            self._node.announce(source, Update(fecs))
