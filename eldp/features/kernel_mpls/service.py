"""Shares routes with the kernel's own MPLS, in both directions."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from prometheus_client.metrics_core import Metric

from eldp.config.kernel import KernelConfig
from eldp.config.load import Config
from eldp.errors import CapacityError
from eldp.features.kernel_mpls.export import (
    FEC_CLAIMS,
    LABEL_CLAIMS,
    Export,
    FecExport,
    LabelExport,
)
from eldp.features.kernel_mpls.translation import Translator, left_to_kernel
from eldp.kernel.mpls import LOOPBACK, FecTable, LabelTable, decode_label_route
from eldp.kernel.mpls_sysctls import Sysctls, has_mpls, hides_next_hops
from eldp.model.host import HostChange
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Route, Source
from eldp.rib.rib import Change, Update
from eldp.rib.table import Table
from eldp.router.core import Core
from eldp.router.metrics import gauge
from eldp.router.service import Row, Service
from eldp.state import State

log = logging.getLogger(__name__)

_SYSCTLS = "kernel-sysctls"
_PAUSE = 0.005
_MAX_LOGGED = 20


class KernelMpls(Service[Core]):
    """Waits for the kernel to have MPLS routing, whose module may be loaded late."""

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._exchange: Exchange | None = None
        self._said = False

    async def prepare(self, config: Config) -> None:
        if not self._exchange and has_mpls():
            self._exchange = Exchange(self.node, config)
        if self._exchange:
            self._exchange.start_import(config)

    async def configure(self, config: Config) -> None:
        if self._exchange:
            self._exchange.start_export()
            return
        self.node.on_tick.connect(self._look_again)
        if not self._said:
            self._said = True
            log.log(
                logging.WARNING if config.section(KernelConfig) else logging.INFO,
                "this kernel has no MPLS routing (modprobe mpls_router), so nothing is exported "
                "or imported; eldp forwards all the same",
            )

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_tick.disconnect(self._look_again)
        if self._exchange:
            self._exchange.close()
        if withdraw:
            self.clean_up(self.node.state)

    def rows(self, table: str) -> Iterable[Row]:
        return self._exchange.rows() if self._exchange and table == "kernel" else ()

    def metrics(self) -> Iterator[Metric]:
        yield gauge(
            "kernel_mpls", "Whether the kernel routes MPLS.", [], {(): bool(self._exchange)}
        )
        if self._exchange:
            text = "Routes shared with the kernel, and those that could not be."
            yield gauge("kernel_routes", text, ["table", "state"], self._exchange.counts())

    @classmethod
    def clean_up(cls, state: State) -> None:
        if not has_mpls():
            return
        with contextlib.closing(FecTable(state.name)) as fecs:
            for prefix in state.load(FEC_CLAIMS, ()):
                fecs.delete(Prefix(prefix))
        with contextlib.closing(LabelTable()) as labels:
            for label in state.load(LABEL_CLAIMS, ()):
                labels.poll()
                labels.delete(label)
            _sysctls(state).restore({*labels.own, *labels.foreign})

    def _look_again(self, _: None) -> None:
        if not self._exchange and has_mpls():
            log.info("the kernel has MPLS routing now")
            self._exchange = Exchange(self.node, self.node.config)
            self._exchange.start_import(self.node.config)
            self._exchange.start_export()


def _sysctls(state: State) -> Sysctls:
    return Sysctls(state.load(_SYSCTLS, {}), partial(state.save, _SYSCTLS))


class Exchange:
    """Imports what is not eldp's, and exports what is not imported."""

    def __init__(self, node: Core, config: Config) -> None:
        self._node = node
        self._adopt(config)
        self._table, self._fec_table = LabelTable(), FecTable(node.state.name)
        self._sysctls = _sysctls(node.state)
        self._labels = LabelExport(node, self._table, self._sysctls)
        self._fecs = FecExport(node, self._fec_table)
        self._names = self._link_names()
        self._policy_routing = node.host.policy_routing
        self._exporting = False
        self._steps: Iterator[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._table.events.socket, self._poll)
        node.on_host.connect(self._follow_host)
        node.on_routes.connect(self._follow_routes)

    def close(self) -> None:
        self._node.on_host.disconnect(self._follow_host)
        self._node.on_routes.disconnect(self._follow_routes)
        self._loop.remove_reader(self._table.events.socket)
        if self._timer:
            self._timer.cancel()
        self._table.close()
        self._fec_table.close()

    def start_import(self, config: Config) -> None:
        self._adopt(config)
        self._follow_labels(self._table.poll())
        self._import_all()
        if self._config.import_routes and hides_next_hops():
            log.warning(
                "routes that use nexthop objects are left to the kernel; "
                "set net.ipv4.nexthop_compat_mode = 1 and restart eldp to import them"
            )
        if self._table.foreign and config.node.core and not self._config.import_routes:
            log.warning(
                "the kernel has %d label routes of others, whose packets eldp drops on its core "
                "interfaces; set kernel.import = true to forward them",
                len(self._table.foreign),
            )

    def start_export(self) -> None:
        """A small table is in the kernel when this returns; a large one follows."""
        self._exporting = True
        self._labels.enabled = self._config.export_labels
        self._fecs.enabled = self._config.export_fecs
        for export in (self._labels, self._fecs):
            export.written.clear()
            export.review_all()
        self._step()

    def rows(self) -> Iterator[Row]:
        for name, export, table in self._tables():
            found: list[tuple[int, str, str | None]] = [
                *((key, "exported", None) for key in export.written),
                *((key, "not exported", problem) for key, problem in export.problems.items()),
                *(_imported(table, key) for key in table.offers.get(Source.KERNEL, ())),
            ]
            for key, state, note in sorted(found, key=lambda row: row[:2]):
                shown = key if name == "label" else str(key)
                yield {"table": name, "route": shown, "state": state, "note": note}

    def counts(self) -> Mapping[tuple[str, str], int]:
        counts: dict[tuple[str, str], int] = {}
        for name, export, table in self._tables():
            states = Counter({"imported": 0, "overridden": 0, "left": 0})
            states.update(_imported(table, key)[1] for key in table.offers.get(Source.KERNEL, ()))
            states.update({"exported": len(export.written), "not exported": len(export.problems)})
            counts |= {(name, state): count for state, count in states.items()}
        return counts

    def _tables(self) -> list[tuple[str, Export[Any], Table[Any]]]:
        rib = self._node.rib
        return [("label", self._labels, rib.labels), ("fec", self._fecs, rib.fecs)]

    def _adopt(self, config: Config) -> None:
        self._config = config.section(KernelConfig) or KernelConfig()
        self._translator = Translator(self._node.host, config.node, self._config)

    def _link_names(self) -> dict[int, str]:
        return {link.index: link.name for link in self._node.host.links.values()}

    def _poll(self) -> None:
        self._follow_labels(self._table.poll())
        self._schedule()

    def _follow_labels(self, labels: set[int]) -> None:
        self._labels.follow_kernel(labels)
        self._import((), labels)

    def _follow_host(self, change: HostChange) -> None:
        host = self._node.host
        if change.links:
            self._fecs.written.clear()
            self._fecs.review_all()
            now = self._link_names(), host.policy_routing
            if now != (self._names, self._policy_routing):
                self._names, self._policy_routing = now
                self._table.poll()
                self._table.read_again()  # a next hop goes with its device, and no event says so
                self._labels.follow_kernel(set(self._labels.claimed))
                self._labels.review_all()
                self._import_all()
        self._fecs.follow_kernel(change.routes)
        self._import(change.routes, ())
        self._schedule()

    def _follow_routes(self, change: Change) -> None:
        self._labels.follow(change.labels, change.entries)
        self._fecs.follow(change.fecs.get(None, ()), change.entries)
        self._schedule()

    def _import_all(self) -> None:
        rib = self._node.rib
        fecs, labels = (
            rib.fecs.offers.get(Source.KERNEL, {}),
            rib.labels.offers.get(Source.KERNEL, {}),
        )
        if self._config.import_routes:
            self._import({*fecs, *self._node.host.routes}, {*labels, *self._table.foreign})
        elif fecs or labels:
            self._node.announce(Source.KERNEL, Update(), complete=True)

    def _import(self, prefixes: Iterable[Prefix], labels: Iterable[int]) -> None:
        if not self._config.import_routes:
            return
        rib = self._node.rib
        update = Update(
            _news(rib.fecs, {prefix: self._translator.fec(prefix) for prefix in prefixes}),
            _news(rib.labels, {label: self._label_route(label) for label in labels}),
        )
        if not (update.fecs or update.labels):
            return
        try:
            self._node.announce(Source.KERNEL, update)
        except CapacityError as error:
            left = left_to_kernel(str(error))
            update = Update(
                {prefix: route and left for prefix, route in update.fecs.items()},
                {label: route and left for label, route in update.labels.items()},
            )
            self._node.announce(Source.KERNEL, update)
        _log_left("FEC", update.fecs)
        _log_left("label", update.labels)

    def _label_route(self, label: int) -> Route | None:
        raw = self._table.foreign.get(label)
        return self._translator.label(decode_label_route(raw), self._names) if raw else None

    def _schedule(self) -> None:
        busy = self._steps or self._labels.pending or self._fecs.pending
        if self._exporting and busy and not self._timer:
            self._timer = self._loop.call_later(_PAUSE, self._step)

    def _step(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        self._follow_labels(self._table.poll())  # who owns what, as late as can be known
        steps, self._steps = self._steps or self._export(), None
        try:
            next(steps)
            self._steps = steps
        except StopIteration:
            pass
        except OSError as error:
            log.error("cannot export to the kernel: %s", error)
        self._schedule()

    def _export(self) -> Iterator[None]:
        yield from self._labels.steps()
        yield from self._fecs.steps()
        if self._labels.claimed:
            links = self._node.host.links
            names = (*self._node.config.node.core, *self._config.input)
            # What lies below a popped label comes in again through the loopback device.
            self._sysctls.accept_on({LOOPBACK, *(links[n].index for n in names if n in links)})
        elif not self._labels.enabled:
            self._sysctls.restore({*self._table.own, *self._table.foreign})


def _news(table: Table[Any], routes: dict[Any, Route | None]) -> dict[Any, Route | None]:
    offers = table.offers.get(Source.KERNEL, {})
    return {
        key: route
        for key, route in routes.items()
        if route != (offers[key].route if key in offers else None)
    }


def _imported(table: Table[Any], key: int) -> tuple[int, str, str | None]:
    best = table.best[key]
    if best.source is not Source.KERNEL:
        return key, "overridden", f"by {best.source}"
    return (
        key,
        "left" if best.route.action is Action.KERNEL else "imported",
        best.route.note or None,
    )


def _log_left(what: str, routes: Mapping[Any, Route | None]) -> None:
    left = [(key, r.note) for key, r in routes.items() if r and r.action is Action.KERNEL]
    for key, reason in left[:_MAX_LOGGED]:
        log.warning("%s %s is left to the kernel: %s", what, key, reason)
    if len(left) > _MAX_LOGGED:
        log.warning("so are %d more; see `eldp show kernel`", len(left) - _MAX_LOGGED)
