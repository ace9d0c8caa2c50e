"""Imports what is not eldp's, exports what is not imported, and keeps the sysctls for that."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain
from typing import Any

from eldp.config.frr import reads_ospf
from eldp.config.kernel import KernelConfig
from eldp.config.load import Config
from eldp.features.kernel_mpls.export import PAST_THE_LIMIT, Export, FecExport, LabelExport
from eldp.features.kernel_mpls.importing import Import
from eldp.features.kernel_mpls.vrf_import import VrfImport
from eldp.kernel.mpls import LOOPBACK, FecTable, LabelTable
from eldp.kernel.mpls_sysctls import Sysctls
from eldp.model.host import HostChange
from eldp.model.route import Action, Source
from eldp.rib.rib import Change
from eldp.rib.table import Table
from eldp.router.core import Core
from eldp.router.scheduler import Priority
from eldp.router.service import Row
from eldp.state import State
from eldp.steps import Steps, in_order, pausing, pieces, snapshot

log = logging.getLogger(__name__)

_SYSCTLS = "kernel-sysctls"


def sysctls_of(state: State) -> Sysctls:
    return Sysctls(state.load(_SYSCTLS, {}), partial(state.save, _SYSCTLS))


class Exchange:
    def __init__(self, node: Core) -> None:
        self.importing_for: Config | None = None
        self._node = node
        self._config = KernelConfig()
        self._sysctls = sysctls_of(node.state)
        self._exporting = self._accepting = False
        with ExitStack() as stack:
            self._table = stack.enter_context(closing(LabelTable(self._follow_labels)))
            fec_table = stack.enter_context(closing(FecTable(node.state.name)))
            self._tables = stack.pop_all()
        self._import = Import(node, self._table)
        self._vrfs = VrfImport(node, self._import.lead_into)
        self._labels = LabelExport(node, self._table, self._sysctls)
        self._fecs = FecExport(node, fec_table)
        self._settings = node.reconciler.keep(
            "the kernel's MPLS sysctls", Priority.KERNEL, self._mend_sysctls, self._audit_sysctls
        )
        asyncio.get_running_loop().add_reader(self._table.events.socket, self._import.job.wake)
        node.on_host.connect(self._follow_host)
        node.on_routes.connect(self._follow_routes)

    def close(self) -> None:
        self._node.on_host.disconnect(self._follow_host)
        self._node.on_routes.disconnect(self._follow_routes)
        asyncio.get_running_loop().remove_reader(self._table.events.socket)
        for job in (self._import.job, self._labels.job, self._fecs.job, self._settings):
            self._node.reconciler.release(job)
        self._vrfs.close()
        self._tables.close()

    async def start_import(self, config: Config) -> None:
        self._config = config.section(KernelConfig) or KernelConfig()
        self.importing_for = config
        await self._vrfs.configure(config, committed=False)
        self._import.configure(config, self._config)
        await self._import.job.done()
        followed = self._config.import_routes or reads_ospf(config)
        if self._table.foreign and config.node.core and not followed:
            log.warning(
                "the kernel has %d label routes of others, whose packets eldp drops on its core "
                "interfaces; set kernel.import = true to forward them",
                self._table.foreign,
            )

    async def start_export(self) -> None:
        await self._vrfs.configure(self._node.config, committed=True)
        await self._labels.configure(self._config.export_labels)
        await self._fecs.configure(self._config.export_fecs)
        self._exporting = True
        self._settings.wake()
        await self._settings.done()

    async def withdraw(self) -> None:
        """By the claims in memory, which a full state folder may lack."""
        for export in (self._labels, self._fecs):
            await export.configure(False)
            await export.job.done()
        self._settings.wake()
        await self._settings.done()

    def rows(self) -> Iterator[Row | None]:
        for name, export, table in self._views():
            offers = table.offers.get(Source.KERNEL, {})
            known = chain(list(export.written), list(export.problems), snapshot(export.waiting))
            keys = yield from pausing(in_order(chain(known, snapshot(offers))))
            last = None
            for key in keys:
                for state, note in sorted(_states(export, table, key)) if key != last else ():
                    shown = key if name == "label" else str(key)
                    yield {"table": name, "route": shown, "state": state, "note": note}
                last = key
        for vrf, table in list(self._node.rib.vrfs.items()):
            offers = table.offers.get(Source.KERNEL, {})
            for prefix in (yield from pausing(in_order(snapshot(offers)))):
                if prefix in offers:
                    state, note = _imported(table, prefix)
                    yield {
                        "table": f"vrf {vrf}",
                        "route": str(prefix),
                        "state": state,
                        "note": note,
                    }

    def counts(self) -> Iterator[dict[tuple[str, str], int]]:
        """A part in each step."""
        for name, export, table in self._views():
            yield {(name, state): 0 for state in ("imported", "overridden", "left")}
            yield from _count_imported(name, table)
            missing = len(export.problems) + len(export.waiting)
            yield {(name, "exported"): len(export.written), (name, "not exported"): missing}
        for table in list(self._node.rib.vrfs.values()):
            yield from _count_imported("fec", table)

    def _views(self) -> list[tuple[str, Export[Any], Table[Any]]]:
        rib = self._node.rib
        return [("label", self._labels, rib.labels), ("fec", self._fecs, rib.fecs)]

    def _follow_labels(self, labels: list[int]) -> None:
        self._labels.follow_kernel(labels)
        self._import.follow(labels=labels)
        if self._sysctls.unsaved or self._accepting != bool(self._labels.written):
            self._settings.wake()

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            for part in (self._import, self._labels, self._fecs):
                part.follow_links()
            self._settings.wake()
        self._fecs.follow_kernel(change.routes)
        self._import.follow(prefixes=change.routes)

    def _follow_routes(self, change: Change) -> None:
        self._labels.follow(change.labels, change.rerouted)
        self._fecs.follow(change.fecs.get(None, ()), change.rerouted)

    def _audit_sysctls(self) -> Steps[None]:
        """They are few, and written only if they differ."""
        self._settings.wake()
        yield None

    def _mend_sysctls(self) -> Steps[None]:
        if not self._exporting:
            return
        self._accepting = bool(self._labels.written)
        if self._labels.claims:
            links = self._node.host.links
            names = (*self._node.config.node.core, *self._config.input)
            # What lies below a popped label comes in again through the loopback device.
            self._sysctls.accept_on({LOOPBACK, *(links[n].index for n in names if n in links)})
        elif not self._labels.enabled:
            yield from self._table.catch_up()
            self._sysctls.restore(self._table.routes)
        self._sysctls.save()


def _states(export: Export[Any], table: Table[Any], key: int) -> Iterator[tuple[str, str | None]]:
    if key in export.written:
        yield "exported", None
    elif key in export.problems or key in export.waiting:
        yield "not exported", export.problems.get(key, PAST_THE_LIMIT)
    if key in table.offers.get(Source.KERNEL, ()):
        yield _imported(table, key)


def _count_imported(name: str, table: Table[Any]) -> Iterator[dict[tuple[str, str], int]]:
    for piece in pieces(snapshot(table.offers.get(Source.KERNEL, ())), 512):
        yield Counter((name, _imported(table, key)[0]) for key in piece if key in table.best)


def _imported(table: Table[Any], key: int) -> tuple[str, str | None]:
    best = table.best[key]
    if best.source is not Source.KERNEL:
        return "overridden", f"by {best.source}"
    return "left" if best.route.action is Action.KERNEL else "imported", best.route.note or None
