"""Offers each segment list to the RIB as a tunnel, placed anew whenever the topology changes."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from prometheus_client.metrics_core import Metric

from eldp.config import sr
from eldp.config.load import Config
from eldp.config.sr import SrConfig
from eldp.features.segment_routing import views
from eldp.model.route import Over, Route, Source
from eldp.model.topology import IGPS, Topology
from eldp.placement.head_end import Placed, Placements
from eldp.placement.merge import merge
from eldp.rib.rib import Update
from eldp.rib.table import Table
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.metrics import counter, gauge
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, pieces

log = logging.getLogger(__name__)

_LOGGED = 10


class SegmentRouting(Service[Node]):
    _config: SrConfig

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._announcer = Announcer(node, Source.SR)
        self._job: Job | None = None
        self._topology = Topology()
        self._placements = Placements()
        self._running: dict[str | int, Placed] = {}
        """The policies and binding SIDs that it offers."""
        self._learnt: set[str] = set()
        """The file's routers that a protocol has ever described."""
        self._stale = False
        self._reloading = False
        """The tunnels of the previous configuration stay until its routes have gone."""
        self._times_placed = 0

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        await self.node.scheduler.run(Priority.PROTOCOL, self._check(config))

    async def prepare(self, config: Config) -> None:
        self._config, self._stale, self._reloading = _settings(config), True, True
        if not self._job:
            self._job = self.node.scheduler.job("segment lists", Priority.PROTOCOL, self._follow)
            self.node.on_topology.connect(self._on_topology)
        self._job.wake()
        await self._job.done()

    async def configure(self, config: Config) -> None:
        assert self._job
        self._reloading = False
        self._job.wake()
        await self._job.done()

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_topology.disconnect(self._on_topology)
        self.node.converged(Source.SR)
        if self._job:
            self._job.close()
        if withdraw:
            withdrawal = self._announcer.state(labels={}, tunnels={})
            await self.node.scheduler.run(Priority.PROTOCOL, withdrawal)

    def rows(self, table: str) -> Iterable[Row | None]:
        if table == "topology":
            return views.routers(self._topology)
        return views.policies(self._placements, self._is_kept) if table == "policies" else ()

    def metrics(self) -> Iterator[Metric | None]:
        placements, running = self._placements, self._running
        counts = Counter({("up",): len(placements.placed), ("kept",): 0, ("down",): 0})
        for key in placements.refused:
            counts[("kept" if self._is_kept(key) else "down",)] += 1
            yield None
        yield gauge("sr_policies", "Segment lists and binding SIDs.", ["state"], counts)
        points = {("true",): 0, ("false",): 0}
        for placed in running.values():
            points[("true",)] += len(placed.covered)
            points[("false",)] += len(placed.uncovered)
            yield None
        yield gauge("sr_choice_points", "Routers that need an EL on them.", ["covered"], points)
        yield gauge("sr_routers", "Routers in the topology.", [], {(): len(self._topology.routers)})
        yield counter("sr_placements", "Times that all were placed.", [], {(): self._times_placed})

    def _check(self, config: Config) -> Steps[None]:
        """Refuses to replace a route that forwards with a segment list that cannot yet."""
        settings, rib = _settings(config), self.node.rib
        policies = settings.head_end.policies
        new = {name: policies[name] for name in policies if name not in rib.tunnels.best}
        if not new or not (rib.fecs.best or rib.labels.best):
            return
        head_end = replace(settings.head_end, policies=new, install=False)
        topology = yield from self._merged(settings)
        refused = (settings.placements or (yield from head_end.work_out(topology))).refused
        tables = rib.prefix_tables()
        successors: list[tuple[Mapping[Any, Route], Table[Any] | None]] = [
            (config.routes.labels, rib.labels),
            *((fecs, tables.get(vrf)) for vrf, fecs in config.routes.fecs.items()),
        ]
        for routes, table in successors if refused else ():
            for key, route in routes.items():
                for name in _policies_of(route):
                    entry = table.best.get(key) if table else None
                    if name in new and name in refused and entry and entry.paths:
                        problem = f"{refused[name]}; {key} keeps its running route"
                        raise config.routes.policies[name].table.error("segments", problem)
                yield None

    def _merged(self, settings: SrConfig) -> Steps[Topology]:
        if settings.placements:  # a protocol that is being removed may not have withdrawn yet
            return settings.topology
        sources = self.node.topologies
        names = sorted(sources, key=lambda name: (name not in IGPS, name))
        return (
            yield from merge([sources[name] for name in names], settings.topology, self._learnt)
        )

    def _on_topology(self, source: str) -> None:
        assert self._job
        self._stale = True
        self.node.expect(Source.SR)  # that protocol may be the last that held routes wait for
        self._job.wake()

    def _follow(self) -> Steps[None]:
        assert self._job
        topology, placements = self._topology, self._placements
        if self._stale or self._job.fault:
            self._stale, settings = False, self._config
            topology = yield from self._merged(settings)
            listed, merged = settings.topology.routers, topology.routers
            self._learnt |= {name for name, r in listed.items() if merged.get(name, r) is not r}
            if settings.placements:
                self._learnt.clear()
            placements = settings.placements or (yield from settings.head_end.work_out(topology))
            self._times_placed += 1
            if topology.routers:
                yield from self._log_refusals(placements)
        yield from self._install(placements)
        self._topology, self._placements = topology, placements
        if not self._stale:
            self.node.converged(Source.SR)

    def _install(self, placements: Placements) -> Steps[None]:
        """An invalid list is withdrawn (RFC 9256 section 8.1)."""
        former = self._running.items() if self._reloading else ()
        running = {key: old for key, old in former if isinstance(key, str)} | placements.placed
        routes = {key: placed.route for key, placed in running.items()}
        labels = placements.labels | {key: r for key, r in routes.items() if isinstance(key, int)}
        tunnels = {key: route for key, route in routes.items() if isinstance(key, str)}
        yield from self._announcer.state(tunnels=tunnels, labels=labels)
        self._running = running
        if self._knows_topology() and not self._stale:
            yield from self._release_held(placements.refused)

    def _knows_topology(self) -> bool:
        """An IGP gives its topology whole. Of BGP-LS, only the end of the hold says so."""
        protocols = self._config.protocols
        return "bgp-ls" not in protocols and protocols <= self.node.topologies.keys()

    def _is_kept(self, key: str | int) -> bool:
        """Whether it still forwards as it did before the restart."""
        table = self.node.rib.tunnels if isinstance(key, str) else self.node.rib.labels
        return key in table.offers.get(Source.HELD, ())

    def _release_held(self, keys: Iterable[str | int]) -> Steps[None]:
        for piece in pieces(keys):
            if kept := list(filter(self._is_kept, piece)):
                tunnels = dict.fromkeys(key for key in kept if isinstance(key, str))
                labels = dict.fromkeys(key for key in kept if isinstance(key, int))
                self.node.announce(Source.HELD, Update(labels=labels, tunnels=tunnels))
            yield None

    def _log_refusals(self, placements: Placements) -> Steps[None]:
        known, new = self._placements.refused, 0
        for key, error in placements.refused.items():
            if str(error) != str(known.get(key)) and (new := new + 1) <= _LOGGED:
                log.warning("%s is invalid: %s", views.title(key), error)
            yield None
        if new > _LOGGED:
            log.warning("%d more cannot be placed; see `eldp show policies`", new - _LOGGED)


def _settings(config: Config) -> SrConfig:
    return config.section(SrConfig) or sr.parse(config.root, config)


def _policies_of(route: Route) -> Iterator[str]:
    return (p.lsp for p in route.paths if isinstance(p, Over) and isinstance(p.lsp, str))
