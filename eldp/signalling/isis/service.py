"""IS-IS in the daemon: its life cycle, and what it keeps in the kernel and the state folder."""

import logging
import time
from collections.abc import Iterable
from contextlib import ExitStack

from prometheus_client.metrics_core import Metric

from eldp.config.isis import IsisConfig
from eldp.config.load import Config
from eldp.kernel import ip_routes
from eldp.model.host import HostChange
from eldp.model.prefix import Address
from eldp.model.route import Source
from eldp.rib.rib import Update
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.signalling.isis import reporting, saving
from eldp.signalling.isis.instance import Instance
from eldp.signalling.isis.pdus import LLC
from eldp.signalling.isis.ports import Port
from eldp.signalling.isis.transport import open_port
from eldp.state import State
from eldp.steps import Steps, finish

log = logging.getLogger(__name__)


def _section(config: Config) -> IsisConfig:
    section = config.section(IsisConfig)
    assert section
    return section


class Isis(Service[Node]):
    _kernel_job: Job
    _saving_job: Job

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._instance: Instance | None = None
        self._announcer = Announcer(node, Source.ISIS)
        self._kernel = ip_routes.IpRoutes(node.host)
        self._acquired: list[Port] = []
        self._saved: saving.Saved | None = None
        """What the state folder holds."""
        self._forwarding = False
        """Whether the routes of the daemon that saved it are still in place."""

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        isis, running = _section(config), self._instance
        self._check(isis, config)
        if not running:
            self._saved = self.node.state.load("isis")
        ports = running.transport.ports if running and not self._is_replaced_by(isis) else {}
        undo.callback(self._close_acquired)
        await self.node.scheduler.run(Priority.PROTOCOL, self._open(isis, set(ports)))

    async def prepare(self, config: Config) -> None:
        self._forwarding = self.node.taking_over

    async def configure(self, config: Config) -> None:
        isis, old = _section(config), self._instance
        ports, self._acquired = self._acquired, []
        if old and not self._is_replaced_by(isis):
            return old.configure(isis, ports)
        if old:
            old.close(leave=True)
            old.local.release_labels()
        else:
            self._start()
        self._instance = Instance(
            self.node, isis, self._announcer, self._on_installed, self._saving_job.wake
        )
        saved = self._saved if self._forwarding else None
        return self._instance.start(ports, saved, self._kernel_job)

    async def stop(self, *, withdraw: bool) -> None:
        node, instance = self.node, self._instance
        self._close_acquired()
        if not instance:
            return
        node.on_host.disconnect(self._on_host)
        node.on_announce.disconnect(self._on_announce)
        instance.close(leave=withdraw)
        unsaved = self._saving_job.busy or self._saving_job.fault
        node.reconciler.release(self._kernel_job)
        node.reconciler.release(self._saving_job)
        try:
            if withdraw:
                await node.scheduler.run(Priority.PROTOCOL, self._withdraw(instance))
            elif unsaved:
                finish(self._save())
        except OSError as error:
            log.error("IS-IS has not stopped cleanly: %s", error.strerror)
        self._instance = None

    @classmethod
    def clean_up(cls, state: State) -> None:
        if state.load("isis"):
            finish(ip_routes.remove_all())

    def rows(self, table: str) -> Iterable[Row | None]:
        if not (instance := self._instance):
            return
        if view := reporting.TABLES.get(table):
            yield from view(instance.speaker, time.monotonic())
        if table == "notices":
            yield from (notice.row() for notice in instance.decision.notices())

    def reset_neighbor(self, address: Address) -> Iterable[str]:
        return self._instance.reset_neighbor(address) if self._instance else ()

    def metrics(self) -> Iterable[Metric]:
        if instance := self._instance:
            uninstalled = self.node.uninstalled(Source.ISIS)
            yield from reporting.metrics(instance.speaker, instance.decision.table, uninstalled)
            yield from instance.decision.protection.metrics()

    def _check(self, isis: IsisConfig, config: Config) -> None:
        table = config.root.table("isis")
        running = self._instance.speaker.circuits if self._instance else {}
        for interface in isis.interfaces:
            name, link = interface.name, self.node.host.links.get(interface.name)
            if link is None and "." in name and name not in running:
                raise table.error("interfaces", "IS-IS needs a VLAN device; create it", name)
            if link and link.mtu - len(LLC) < isis.lsp_mtu:
                remedy = f"raise it, or set lsp_mtu = {link.mtu - len(LLC)} on every router"
                raise table.error("interfaces", f"its MTU is too small for LSPs; {remedy}", name)

    def _is_replaced_by(self, isis: IsisConfig) -> bool:
        assert self._instance
        old = self._instance.speaker.config
        return (old.system_id, old.levels) != (isis.system_id, isis.levels)

    def _open(self, isis: IsisConfig, already_open: set[str]) -> Steps[None]:
        for interface in isis.interfaces:
            link = self.node.host.links.get(interface.name)
            if link and link.name not in already_open and (port := open_port(link)):
                self._acquired.append(port)
            yield None

    def _close_acquired(self) -> None:
        while self._acquired:
            self._acquired.pop().close()

    def _start(self) -> None:
        node = self.node
        self._kernel_job = node.reconciler.keep(
            "IS-IS kernel routes", Priority.KERNEL, self._mend_kernel, self._audit_kernel
        )
        self._saving_job = node.reconciler.keep("IS-IS state", Priority.SAVING, self._save)
        self._saving_job.wake()
        node.expect(Source.ISIS)
        node.on_host.connect(self._on_host)
        node.on_announce.connect(self._on_announce)

    def _withdraw(self, instance: Instance) -> Steps[None]:
        node = self.node
        yield from self._announcer.state(labels={}, fecs={})
        node.set_topology("isis", None)
        node.converged(Source.ISIS)
        instance.local.release_labels()
        yield from ip_routes.remove_all()
        node.state.save("isis", None)

    def _on_host(self, change: HostChange) -> None:
        assert self._instance
        if self._kernel.follow(change):
            self._kernel_job.wake()
        if change.links:
            self._instance.on_links()
        if not self._instance.speaker.config.redistribute.keys().isdisjoint(change.routes):
            self._instance.decision.schedule()

    def _on_announce(self, event: tuple[Source, Update]) -> None:
        source, update = event
        if self._instance and source in (Source.LDP, Source.HELD):
            self._instance.decision.follow_ldp(update.fecs)

    def _on_installed(self) -> None:
        assert self._instance
        self._kernel.set(self._instance.decision.table.ip)
        self._kernel_job.wake()

    def _mend_kernel(self) -> Steps[None]:
        return self._kernel.mend(retry=self._kernel_job.retrying)

    def _audit_kernel(self) -> Steps[None]:
        if not self._kernel_job.busy and (yield from self._kernel.audit()):
            self._kernel_job.wake()

    def _save(self) -> Steps[None]:
        """Before the first SPF, it only leaves a file by which `clean_up` knows to look."""
        instance = self._instance
        if instance and (instance.redistributed is not None or not self._saved):
            value = yield from saving.record(instance.speaker, instance.redistributed or {})
            if value != self._saved:
                self.node.state.save("isis", value)
                self._saved = value
