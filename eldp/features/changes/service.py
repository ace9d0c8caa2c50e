"""Looks for changes when the host has some, and each second, with time that nothing else wants."""

from eldp.config.load import Config
from eldp.features.changes.fecs import FecLog
from eldp.features.changes.links import LinkLog
from eldp.model.host import HostChange
from eldp.router.core import Core
from eldp.router.scheduler import Priority
from eldp.router.service import Service
from eldp.steps import Steps


class ChangeLog(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._links, self._fecs = LinkLog(node), FecLog(node)
        self._started = self._surveyed = False

    async def configure(self, config: Config) -> None:
        if not self._started:
            node, self._started = self.node, True
            self._job = node.scheduler.job("the log", Priority.ANSWER, self._review, share=0.05)
            node.on_routes.connect(self._fecs.follow_routes)
            node.on_host.connect(self._follow_host)
            node.on_tick.connect(self._wake)
            self._wake()

    def _wake(self, _: None = None) -> None:
        self._job.wake()

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._wake()

    def _review(self) -> Steps[None]:
        if (yield from self._links.review()) or not self._surveyed:
            yield from self._fecs.review_all(quietly=not self._surveyed)
            self._surveyed = True
        yield from self._fecs.report()
