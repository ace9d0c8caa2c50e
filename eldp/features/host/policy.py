"""Has the program hand the kernel those packets that the host's policy may concern."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from eldp.config.load import Config
from eldp.features.host.concerns import Concerns, find_concerns
from eldp.kernel.netlink import Events
from eldp.kernel.policy import PolicyWatcher, firewall_events, ipsec_events, rule_events
from eldp.model.forwarding import Role
from eldp.model.host import HostChange
from eldp.model.prefix import Prefix
from eldp.model.route import Action
from eldp.rib.rib import Change
from eldp.router import interfaces
from eldp.router.core import Core
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, pieces, snapshot

_READINGS = 3
"""A long dump can skip an entry while others are being deleted, so it is then repeated."""


class HostPolicy(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._watcher = PolicyWatcher(node.host.skipped)
        self._roles: dict[str, Role] = {}
        self._concerns = Concerns()
        self._mtus: dict[Prefix, int] = {}
        """Of the host's routes that have one."""
        self._special: set[Prefix] = set()
        """Those, and the others whose change may alter a selector."""
        self._readings: list[Job] = []
        self._events: list[Events] = []

    async def prepare(self, config: Config) -> None:
        """Before the first packet, so that none slips past a rule during a start."""
        self._roles = {name: one.role for name, one in interfaces.assignments(config).items()}
        if not self._readings:
            await self._start()
        self._selecting.wake()
        await self._selecting.done()

    async def configure(self, config: Config) -> None:
        await self.prepare(config)  # again, now that the FECs are known
        await self.node.installed()

    async def stop(self, *, withdraw: bool) -> None:
        for events in self._events:
            asyncio.get_running_loop().remove_reader(events.socket)
            events.socket.close()

    def rows(self, table: str) -> Iterable[Row | None]:
        return [notice.row() for notice in self._concerns.notices] if table == "notices" else ()

    async def _start(self) -> None:
        node, watcher = self.node, self._watcher
        self._selecting = node.scheduler.job(
            "the packets that policy may concern", Priority.PROTOCOL, self._select, share=0.2
        )
        self._keep("the host's rules", rule_events(), watcher.read_rules, 0.1)
        self._keep("the host's IPsec policies", ipsec_events(), watcher.read_ipsec, 0.1)
        self._keep("the host's firewall", firewall_events(), watcher.read_firewall, 0.02)
        node.on_host.connect(self._follow_host)
        node.on_routes.connect(self._follow_routes)
        await node.scheduler.run(Priority.PROTOCOL, self._note_all())
        for job in self._readings:
            job.wake()
            await job.done()

    def _keep(
        self, what: str, sockets: list[Events], read: Callable[[], Steps[None]], share: float
    ) -> None:
        disturbed = asyncio.Event()

        def mend() -> Steps[None]:
            before = vars(self._watcher.policy).copy()
            for _ in range(_READINGS):
                disturbed.clear()
                yield from read()
                if not disturbed.is_set():
                    break
            if vars(self._watcher.policy) != before:
                self._selecting.wake()

        def audit() -> Steps[None]:
            job.wake()
            yield None

        def drain(events: Events) -> None:
            events.take()
            disturbed.set()
            job.wake()

        job = self.node.reconciler.keep(what, Priority.PROTOCOL, mend, audit, share=share)
        self._readings.append(job)
        for events in sockets:
            self._events.append(events)
            asyncio.get_running_loop().add_reader(events.socket, partial(drain, events))

    def _follow_host(self, change: HostChange) -> None:
        if change.links:  # routes go with a link, and no event says so
            self._readings[0].wake()
        if self._note(change.routes) or change.links:
            self._selecting.wake()

    def _follow_routes(self, change: Change) -> None:
        if self._mtus and not self._mtus.keys().isdisjoint(change.fecs.get(None, ())):
            self._selecting.wake()

    def _note_all(self) -> Steps[None]:
        host = self.node.host
        for prefixes in (host.routes, host.local, host.confined):
            for piece in pieces(snapshot(prefixes), 1024):
                self._note(piece)
                yield None

    def _note(self, prefixes: Iterable[Prefix]) -> bool:
        """Returns whether any of them is or was special."""
        host, found = self.node.host, False
        for prefix in prefixes:
            if prefix in self._special:
                found = True
                self._special.remove(prefix)
                self._mtus.pop(prefix, None)
            if (route := host.routes.get(prefix)) and route.mtu:
                self._mtus[prefix] = route.mtu
            elif prefix not in host.confined and (prefix not in host.local or prefix.is_host):
                continue
            found = True
            self._special.add(prefix)
        return found

    def _limited_fecs(self) -> Iterator[tuple[Prefix, int]]:
        best = self.node.rib.fecs.best
        for prefix, mtu in self._mtus.items():
            if prefix in best and best[prefix].route.action is Action.FORWARD:
                yield prefix, mtu

    def _select(self) -> Steps[None]:
        node, host = self.node, self.node.host
        local = [prefix for prefix in self._special if prefix in host.local]
        self._concerns = yield from find_concerns(
            self._watcher.policy, host, self._roles, local, list(self._limited_fecs())
        )
        node.forwarder.set_policy(self._concerns.selectors)
