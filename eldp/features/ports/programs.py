"""Notices what other tools do to the programs on the ports."""

import asyncio
from collections.abc import Iterator
from functools import partial

from eldp.config.load import Config
from eldp.kernel.programs import DeviceEvents
from eldp.model.notice import Level, Notice
from eldp.router import queue_hook
from eldp.router.core import Core
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, blocking


class PortPrograms(Service[Core]):
    """It only looks. The forwarder mends, as nothing else may attach a program."""

    _events: DeviceEvents

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._attachments = node.forwarder.attachments
        self._touched: set[int] = set()
        self._filtered: set[int] = set()
        """The devices with someone else's ingress filter."""
        self._job: Job | None = None

    async def configure(self, config: Config) -> None:
        if not self._job:
            self._events = DeviceEvents()
            keep = self.node.reconciler.keep
            self._job = keep("the ports' programs", Priority.PROTOCOL, self._follow, self._audit)
            asyncio.get_running_loop().add_reader(self._events.socket, self._take_events)
            self.node.on_tick.connect(self._tick)
        self._touched |= self._attachments.modes.keys()
        self._job.wake()
        await self._job.done()

    async def stop(self, *, withdraw: bool) -> None:
        if self._job:
            self.node.on_tick.disconnect(self._tick)
            self.node.reconciler.release(self._job)
            asyncio.get_running_loop().remove_reader(self._events.socket)
            self._events.socket.close()

    def rows(self, table: str) -> Iterator[Row]:
        if table != "notices":
            return
        yield from (notice.row() for notice in self._attachments.notices())
        for ifindex in self._filtered & self._attachments.modes.keys():
            if link := self.node.host.link_at(ifindex):
                text = "its tc ingress filters are not applied to the packets that eldp forwards"
                yield Notice(Level.NOTE, link.name, text).row()

    def _take_events(self) -> None:
        if self._job and (ports := self._events.touched() & self._attachments.modes.keys()):
            self._touched |= ports
            self._job.wake()

    def _tick(self, _: None) -> None:
        if self._attachments.tick():
            self.node.forwarder.ports.wake()

    def _follow(self) -> Steps[None]:
        while self._touched:
            yield from self._examine(self._touched.pop())

    def _audit(self) -> Steps[None]:
        """For events that were lost, and for tcx, which sends none."""
        for ifindex in list(self._attachments.modes):
            yield from self._examine(ifindex)

    def _examine(self, ifindex: int) -> Steps[None]:
        as_left, filtered = yield from blocking(partial(self._look, ifindex))
        (self._filtered.add if filtered else self._filtered.discard)(ifindex)
        if not as_left:
            self._attachments.suspects.add(ifindex)
            self.node.forwarder.ports.wake()

    def _look(self, ifindex: int) -> tuple[bool, bool]:
        filtered = not all(hook.own for hook in queue_hook.read(ifindex))
        return self._attachments.is_as_left(ifindex), filtered
