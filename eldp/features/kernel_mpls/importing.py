"""Offers the RIB the labelled routes that others have put in the kernel."""

import logging
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import Any

from eldp.config.kernel import KernelConfig
from eldp.config.load import Config
from eldp.features.kernel_mpls.translation import Translator
from eldp.kernel.mpls import LabelTable
from eldp.model.host import Link
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Route, Source
from eldp.rib.rib import Update
from eldp.rib.table import Table
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.steps import Steps, pieces, snapshot

log = logging.getLogger(__name__)

_MAX_LOGGED = 20


class Import:
    def __init__(self, node: Node, kernel: LabelTable) -> None:
        self.job = node.scheduler.job("the imported routes", Priority.PROTOCOL, self._import)
        self._node, self._kernel = node, kernel
        self._translator: Translator | None = None
        self._unreviewed = False
        self._prefixes: deque[Iterable[Prefix]] = deque()
        self._labels: deque[Iterable[int]] = deque()
        self._devices: dict[int, tuple[str, bool]] = {}
        """The state of those that the label table uses."""
        self._vrfs: Mapping[int, str] = {}
        self._left = 0

    def configure(self, config: Config, kernel: KernelConfig) -> None:
        host = self._node.host
        self._translator = Translator(host, config.node, kernel) if kernel.import_routes else None
        self._unreviewed = True
        self.job.wake()

    def follow(self, prefixes: Collection[Prefix] = (), labels: Collection[int] = ()) -> None:
        if self._translator and (prefixes or labels):
            self._prefixes.append(prefixes)
            self._labels.append(labels)
            self.job.wake()

    def follow_links(self) -> None:
        self.job.wake()

    def lead_into(self, vrfs: Mapping[int, str]) -> Steps[None]:
        """Returns once the labels of these VRF devices, and of no others, end in these VRFs."""
        self._vrfs = vrfs
        offered = self._node.rib.labels.offers.get(Source.KERNEL, ())
        yield from self._import_labels(snapshot(offered))

    def _import(self) -> Steps[None]:
        node, kernel = self._node, self._kernel
        try:
            yield from self._follow_devices()
            if self._unreviewed:
                self._unreviewed = False
                self._prefixes.append(snapshot(node.rib.fecs.offers.get(Source.KERNEL, ())))
                self._labels.append(snapshot(node.rib.labels.offers.get(Source.KERNEL, ())))
                if self._translator:
                    self._prefixes.append(snapshot(node.host.routes))
                    self._labels.append(snapshot(kernel.routes))
            self._left = 0
            while self._prefixes or self._labels:
                yield from self._import_labels(_drained(self._labels))
                for prefixes in pieces(_drained(self._prefixes), 32):
                    fecs = _news(node.rib.fecs, {prefix: self._fec(prefix) for prefix in prefixes})
                    self._announce("FEC", fecs, Update(fecs))
                    yield None
        except Exception:
            self._unreviewed = True
            raise
        if self._left > _MAX_LOGGED:
            log.warning("so are %d more; see `eldp show kernel`", self._left - _MAX_LOGGED)

    def _import_labels(self, labels: Iterable[int]) -> Steps[None]:
        for piece in pieces(labels, 32):
            routes = _news(self._node.rib.labels, {n: self._label_route(n) for n in piece})
            self._announce("label", routes, Update(labels=routes))
            yield None

    def _follow_devices(self) -> Steps[None]:
        """A next hop goes with its device, and no event says so."""
        kernel, host = self._kernel, self._node.host
        now = {index: _state(host.link_at(index)) for index in self._devices}
        if now != self._devices:
            kernel.upsets += 1
            self._devices = {index: state for index, state in now.items() if state}
            self.follow(labels=list(kernel.routes))
        yield from kernel.catch_up()
        for index in kernel.devices - self._devices.keys():
            if state := _state(host.link_at(index)):
                self._devices[index] = state

    def _fec(self, prefix: Prefix) -> Route | None:
        return self._translator.fec(prefix) if self._translator else None

    def _label_route(self, label: int) -> Route | None:
        found = self._kernel.routes.get(label)
        if not self._translator or not found or found.own:
            return None
        return self._translator.label(found.route, self._vrfs)

    def _announce(self, what: str, routes: Mapping[Any, Route | None], update: Update) -> None:
        if routes:
            self._node.announce(Source.KERNEL, update)
        for key, route in routes.items():
            if route and route.action is Action.KERNEL:
                self._left += 1
                if self._left <= _MAX_LOGGED:
                    log.warning("%s %s is left to the kernel: %s", what, key, route.note)


def _state(link: Link | None) -> tuple[str, bool] | None:
    """What a label's route depends on: the name, and whether it is a VRF device that is down."""
    return (link.name, link.kind == "vrf" and not link.enabled) if link else None


def _drained(backlog: deque[Iterable[Any]]) -> Iterable[Any]:
    return chain(*[backlog.popleft() for _ in range(len(backlog))])


def _news(table: Table[Any], routes: dict[Any, Route | None]) -> dict[Any, Route | None]:
    offers = table.offers.get(Source.KERNEL, {})
    return {
        key: route
        for key, route in routes.items()
        if route != (offers[key].route if key in offers else None)
    }
