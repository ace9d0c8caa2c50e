"""Keeps off the offloads and filters that stand in the program's way."""

import asyncio
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial

from eldp.config.load import Config
from eldp.features.offloads.changes import Change, Changes
from eldp.features.offloads.needs import AGAINST_NATIVE, Finding, needs_of, survey
from eldp.features.offloads.via_tc import hidden_tags, with_fixed_offloads
from eldp.kernel.netlink import Events
from eldp.kernel.programs import attached_xdp
from eldp.model.host import HostChange
from eldp.model.notice import Notice
from eldp.router.core import Core
from eldp.router.restraint import Restraint, giving_way
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, blocking, gather

_LINK_EVENTS = 1
_HELD_BY_PROGRAMS = {feature for offload in AGAINST_NATIVE for feature in offload.features}


class Offloads(Service[Core]):
    """Turns off before a program is attached, and back on only after it has gone."""

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._changes = Changes(node.state)
        self._configs: list[Config] = []
        """The one in force; and while it is being committed, the one before."""
        self._coming: Config | None = None
        self._settled = False
        """Whether the programs are on the ports of the one in force, and on no others."""
        self._off: set[tuple[int, str]] = set()
        """The needs that the last run found met, or met itself."""
        self._restraint = Restraint[tuple[int, str]]()
        self._notices: list[Notice] = []
        self._job: Job | None = None
        self._events: Events | None = None

    async def take(self, config: Config, undo: ExitStack) -> None:
        await self.node.scheduler.run(Priority.KERNEL, self._changes.load())
        self._coming = config
        undo.callback(self._give_back, set(self._changes))
        await self._run()

    async def prepare(self, config: Config) -> None:
        self._configs, self._coming, self._settled = [*self._configs, config], None, False
        self._restraint.forgive()
        self.node.forwarder.ports.steers = config.node.host_traffic
        await self._run()

    async def configure(self, config: Config) -> None:
        if not self._events:
            # The host's copy does not have features, so it tells of no change to them.
            self._events = Events(_LINK_EVENTS)
            asyncio.get_running_loop().add_reader(self._events.socket, self._hear, self._events)
            self.node.on_host.connect(self._follow_host)
        self._configs, self._settled = [config], True
        await self._run()

    async def stop(self, *, withdraw: bool) -> None:
        """Undoes nothing, since the programs are still attached: `eldp detach` does."""
        self.node.on_host.disconnect(self._follow_host)
        if self._events:
            asyncio.get_running_loop().remove_reader(self._events.socket)
            self._events.socket.close()
        if self._job:
            await self._job.done()
            self.node.reconciler.release(self._job)

    def rows(self, table: str) -> Iterable[Row]:
        return [notice.row() for notice in self._notices] if table == "notices" else ()

    async def _run(self) -> None:
        self._job = self._job or self.node.reconciler.keep(
            "offloads and filters", Priority.KERNEL, self._mend, self._audit, share=0.25
        )
        self._job.wake()
        await self._job.done()

    def _give_back(self, before: set[Change]) -> None:
        self._coming = None
        if self._settled:
            self._wake()
        else:  # a start has failed, and the job will not run again
            self._changes.undo_now(set(self._changes) - before)

    def _wake(self) -> None:
        if self._job:
            self._job.wake()

    def _hear(self, events: Events) -> None:
        events.take()
        self._wake()

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._wake()

    def _audit(self) -> Steps[None]:
        self._wake()
        yield None

    def _mend(self) -> Steps[None]:
        changes, settled = self._changes, self._settled
        findings = yield from self._survey()
        refusals = []
        if due := self._due(findings):
            refusals += yield from changes.make(due)
            findings = yield from self._survey()
        if settled:
            if spare := (yield from self._spare(findings)):
                refusals += yield from changes.undo(spare)
                findings = yield from self._survey()
            notices = [self._notice(found) for found in findings if found.active]
            self._notices = notices + (
                yield from gather(hidden_tags(self.node.host, self._configs[-1]))
            )
        self._fit_ports(with_fixed_offloads(findings))
        off = [found for found in findings if not found.switchable] + ([] if refusals else due)
        self._off = {found.need.key for found in off}
        yield from changes.save()
        if refusals:
            raise refusals[0]

    def _fit_ports(self, fixed: set[int]) -> None:
        forwarder = self.node.forwarder
        if self._configs and forwarder.ports.fixed_offloads != fixed:
            forwarder.ports.fixed_offloads = fixed
            forwarder.follow(HostChange(links=True))

    def _due(self, findings: list[Finding]) -> list[Finding]:
        """A change may reset the NIC, so eldp does not go on making it against another tool."""
        on = [found for found in findings if found.need.managed and found.switchable]
        self._restraint.tick()
        for key in self._off.intersection(found.need.key for found in on):
            self._restraint.note(key)
        return [found for found in on if not self._restraint.holds(found.need.key)]

    def _notice(self, found: Finding) -> Notice:
        if self._restraint.holds(found.need.key):
            return giving_way(
                found.need.device.name, f"`{found.command}`", f"it {found.need.offload.harm}"
            )
        return found.notice()

    def _survey(self) -> Steps[list[Finding]]:
        host, needs = self.node.host, []
        for config in self._configs:
            needs += yield from gather(needs_of(host, config))
        if self._coming:
            coming = yield from gather(needs_of(host, self._coming))
            needs += (need for need in coming if need.managed and need.offload in AGAINST_NATIVE)
        return (yield from blocking(partial(survey, needs))) if needs else []

    def _spare(self, findings: list[Finding]) -> Steps[list[Change]]:
        """The changes that nothing needs any more."""
        needs = [found.need for found in findings if found.need.managed]
        needed = {(need.device.index, name) for need in needs for name in need.offload.features}
        spare = []
        for ifindex, feature in set(self._changes) - needed:
            held = feature in _HELD_BY_PROGRAMS and self.node.host.link_at(ifindex)
            if not (held and attached_xdp(ifindex)):
                spare.append((ifindex, feature))
            yield None
        return spare
