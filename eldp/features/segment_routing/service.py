"""Offers each segment list to the RIB as a tunnel, placed anew whenever the topology changes."""

import asyncio
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from prometheus_client.metrics_core import Metric

from eldp.config import sr
from eldp.config.load import Config
from eldp.config.sr import SrConfig
from eldp.errors import EldpError
from eldp.model.route import Over, Route, Source
from eldp.model.topology import Topology
from eldp.placement.head_end import Placed, Placements
from eldp.placement.merge import merge
from eldp.rib.rib import Update
from eldp.rib.table import Table
from eldp.router.core import Core
from eldp.router.metrics import counter, gauge
from eldp.router.service import Row, Service

log = logging.getLogger(__name__)

_LOGGED = 10
_RETRY = 5.0
"""Seconds until routes that did not fit are offered again."""


class SegmentRouting(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._config: SrConfig | None = None
        self._topology = Topology()
        self._outcome = Placements()
        self._running: dict[str | int, Placed] = {}
        """The last valid placement of each policy and binding SID."""
        self._learnt: set[str] = set()
        """The file's routers that a protocol has ever described."""
        self._stale = False
        self._worker: asyncio.Task[None] | None = None
        self._placements = 0

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        """Refuses to replace a route that forwards with a segment list that cannot yet."""
        settings, rib = _settings(config), self.node.rib
        policies = settings.head_end.policies
        new = {name: policies[name] for name in policies if name not in rib.tunnels.best}
        if not new or not (rib.fecs.best or rib.labels.best):
            return
        head_end = replace(settings.head_end, policies=new, install=False)
        refused = (settings.outcome or head_end.work_out(self._merged(settings))).refused
        tables = rib.prefix_tables()
        successors: list[tuple[Mapping[Any, Route], Table[Any] | None]] = [
            (config.routes.labels, rib.labels),
            *((fecs, tables.get(vrf)) for vrf, fecs in config.routes.fecs.items()),
        ]
        for routes, table in successors if refused else ():
            for key, name in _policies_of(routes):
                if (
                    name in new
                    and name in refused
                    and table
                    and key in table.best
                    and table.best[key].paths
                ):
                    problem = f"{refused[name]}; {key} keeps its running route"
                    raise config.routes.policies[name].table.error("segments", problem)

    async def prepare(self, config: Config) -> None:
        """The tunnels of the previous configuration stay until its routes have gone."""
        self._config = settings = _settings(config)
        topology = self._merged(settings)
        self._adopt(
            topology, settings.outcome or settings.head_end.work_out(topology), complete=False
        )
        self.node.on_topology.connect(self._follow)

    async def configure(self, config: Config) -> None:
        self._adopt(self._topology, self._outcome, complete=True)

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_topology.disconnect(self._follow)
        if self._worker:
            self._worker.cancel()
        if withdraw:
            self.node.announce(Source.SR, Update(), complete=True)

    def rows(self, table: str) -> Iterable[Row]:
        if table == "topology":
            return _topology_rows(self._topology)
        return self._policy_rows() if table == "policies" else ()

    def metrics(self) -> Iterator[Metric]:
        states = [row["state"] for row in self._policy_rows()]
        counts = {(state,): states.count(state) for state in ("up", "kept", "down")}
        yield gauge("sr_policies", "Segment lists and binding SIDs.", ["state"], counts)
        points = {
            ("true",): sum(len(placed.covered) for placed in self._running.values()),
            ("false",): sum(len(placed.uncovered) for placed in self._running.values()),
        }
        yield gauge("sr_choice_points", "Routers that need an EL on them.", ["covered"], points)
        yield gauge("sr_routers", "Routers in the topology.", [], {(): len(self._topology.routers)})
        yield counter("sr_placements", "Times that all were placed.", [], {(): self._placements})

    def _merged(self, settings: SrConfig) -> Topology:
        file, sources = settings.topology, self.node.topologies
        if settings.outcome:  # a protocol that is being removed may not have withdrawn yet
            self._learnt.clear()
            return file
        learnt = [
            sources[name] for name in sorted(sources, key=lambda name: (name != "isis", name))
        ]
        topology = merge(learnt, file, self._learnt)
        merged = topology.routers
        self._learnt |= {name for name, r in file.routers.items() if merged.get(name, r) is not r}
        return topology

    def _follow(self, source: str) -> None:
        self._stale = True
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._catch_up())

    async def _catch_up(self) -> None:
        """Places in a thread, so that thousands of policies delay no hello. Changes coalesce."""
        while self._stale and (settings := self._config):
            self._stale = False
            topology = self._merged(settings)
            outcome = await asyncio.to_thread(settings.head_end.work_out, topology)
            if settings is not self._config:  # a reload has placed them all meanwhile
                continue
            try:
                self._adopt(topology, outcome, complete=False)
            except (EldpError, OSError) as error:
                log.error("cannot follow the topology: %s", error)
                self._stale = True
                await asyncio.sleep(_RETRY)

    def _adopt(self, topology: Topology, outcome: Placements, *, complete: bool) -> None:
        """Without `complete`, tunnels that the configuration does not name are left alone."""
        kept = {key: self._running[key] for key in outcome.refused if key in self._running}
        running = kept | outcome.placed
        routes = {key: placed.route for key, placed in running.items()}
        labels = outcome.labels | {key: r for key, r in routes.items() if isinstance(key, int)}
        tunnels = {key: route for key, route in routes.items() if isinstance(key, str)}
        gone = dict.fromkeys(self.node.rib.labels.offers.get(Source.SR, ()))
        self.node.announce(Source.SR, Update({}, gone | labels, tunnels), complete=complete)
        if topology.routers:
            self._log_refusals(outcome)
        self._placements += outcome is not self._outcome
        self._topology, self._outcome = topology, outcome
        self._running = running if complete else self._running | running

    def _log_refusals(self, outcome: Placements) -> None:
        known = self._outcome.refused
        new = [key for key, error in outcome.refused.items() if str(error) != str(known.get(key))]
        for key in new[:_LOGGED]:
            fate = "keeps its running route" if key in self._running else "is down"
            log.warning("%s %s: %s", _title(key), fate, outcome.refused[key])
        if new[_LOGGED:]:
            log.warning("%d more cannot be placed; see `eldp show policies`", len(new) - _LOGGED)

    def _policy_rows(self) -> Iterator[Row]:
        refused = self._outcome.refused
        for key in sorted([*self._outcome.placed, *refused], key=str):
            placed = self._running.get(key)
            yield {
                "policy": _title(key),
                "state": "up" if key not in refused else "kept" if placed else "down",
                "stack": placed.stack if placed else [],
                "covered": placed.covered if placed else [],
                "uncovered": placed.uncovered if placed else [],
                "note": str(refused.get(key) or (placed and placed.route.note)),
            }


def _settings(config: Config) -> SrConfig:
    return config.section(SrConfig) or sr.parse(config.root, config)


def _policies_of(routes: Mapping[Any, Route]) -> Iterator[tuple[Any, str]]:
    for key, route in routes.items():
        for path in route.paths:
            if isinstance(path, Over) and isinstance(path.lsp, str):
                yield key, path.lsp


def _title(key: str | int) -> str:
    return key if isinstance(key, str) else f"binding SID {key}"


def _topology_rows(topology: Topology) -> Iterator[Row]:
    links: dict[str, list[Row]] = {name: [] for name in topology.routers}
    for link in topology.links:
        links[link.source].append(
            {
                "to": link.target,
                "name": link.name or None,
                "metric": link.metric,
                "sid": link.sid,
                "set_sid": link.set_sid,
                "msd": link.msd,
                "via": link.remote_address and str(link.remote_address),
                "lag": link.lag,
            }
        )
    for name, router in sorted(topology.routers.items()):
        yield {
            "name": name,
            "router_id": router.router_id and str(router.router_id),
            "system_id": router.system_id,
            "elc": router.elc,
            "erld": router.erld,
            "msd": router.msd,
            "index": router.node_index,
            "srgb": [f"{block.start}-{block.stop - 1}" for block in router.srgb],
            "overload": router.overload,
            "origin": router.origin,
            "neighbors": list(dict.fromkeys(link["to"] for link in links[name])),
            "prefixes": [
                {"prefix": str(r.prefix), "index": r.index, "elc": r.elc, "php": not r.no_php}
                for r in router.prefixes
                if r.index is not None or r.elc
            ],
            "links": links[name],
        }
