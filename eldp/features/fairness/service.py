"""Reports how evenly each group's paths are loaded, as RFC 6790 section 9 asks."""

import hashlib
import heapq
import time
from collections.abc import Iterator, Sequence

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.datapath.groups import Group
from eldp.datapath.pathlists import Pathlist
from eldp.features.fairness.adaptive import AdaptiveTables, restore_weights
from eldp.features.fairness.group_loads import GroupLoads, Reading, live_weights
from eldp.model.labels import format_stack, shown
from eldp.model.route import Path
from eldp.router.core import Core
from eldp.router.metrics import counter, gauge
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, pausing, pieces

MAX_SERIES = 100
MAX_ROWS = 1000


class Fairness(Service[Core]):
    _job: Job | None = None

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._loads: GroupLoads | None = None
        self._adaptive: AdaptiveTables | None = None
        self._moves = 0
        """Made in earlier data planes."""

    async def configure(self, config: Config) -> None:
        if self._job is None:
            self._job = self.node.scheduler.job("fairness", Priority.SAVING, self._step, share=0.02)
            self.node.on_tick.connect(self._tick)
        dataplane = self._current_loads().dataplane
        if not dataplane.settings.adaptive:
            await self.node.scheduler.run(Priority.PROTOCOL, restore_weights(dataplane))

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_tick.disconnect(self._tick)
        if self._job:
            self._job.close()

    def rows(self, table: str) -> Iterator[Row | None]:
        busiest = (yield from pausing(self._busiest(MAX_ROWS))) if table == "groups" else ()
        for group, paths, reading in busiest:
            rate, excess = reading.rate, reading.imbalance
            yield {
                "group": _name(group, paths),
                "use": group.use.name.lower(),
                "next_hops": _next_hops(group),
                "labels": [format_stack(shown(path.labels)) for path in paths],
                "weights": list(reading.weights),
                "shares": [round(part / rate, 3) for part in reading.rates] if rate else [],
                "bits_per_second": round(8 * rate),
                "imbalance": None if excess is None else round(excess, 3),
            }

    def metrics(self) -> Iterator[Metric | None]:
        limit = min(MAX_SERIES, self.node.config.metrics.max_paths)
        busiest = yield from pausing(self._busiest(limit))
        readings = {(_name(g, paths), " ".join(_next_hops(g))): r for g, paths, r in busiest}
        labels = ["group", "next_hops"]
        text = "How far the busiest path is above its weight's share; 1 is twice that share."
        excess = {name: reading.imbalance or 0 for name, reading in readings.items()}
        yield gauge("group_imbalance_ratio", text, labels, excess)
        rates = {name: round(reading.rate) for name, reading in readings.items()}
        yield gauge("group_bytes_per_second", "The load behind the imbalance.", labels, rates)
        moves = self._moves + (self._adaptive.moves if self._adaptive else 0)
        yield counter("adaptive_moves", "Buckets moved to a cooler path.", [], {(): moves})

    def _tick(self, _: None) -> None:
        if self._job:
            self._job.wake()

    def _step(self) -> Steps[None]:
        yield from self._current_loads().sweep()
        if self._adaptive:
            yield from self._adaptive.step()

    def _current_loads(self) -> GroupLoads:
        """Starts afresh when the data plane was replaced."""
        dataplane = self.node.dataplane
        if self._loads is None or self._loads.dataplane is not dataplane:
            self._loads = GroupLoads(dataplane, time.monotonic())
            self._moves += self._adaptive.moves if self._adaptive else 0
            self._adaptive = AdaptiveTables(self._loads) if dataplane.settings.adaptive else None
        return self._loads

    def _busiest(self, limit: int) -> Steps[list[tuple[Group, Sequence[Path], Reading]]]:
        """Groups of several paths, by falling load."""
        loads = self._current_loads()
        dataplane, readings = loads.dataplane, loads.readings
        if len(dataplane.groups.all) <= MAX_ROWS:  # then it costs little to be up to date
            yield from loads.sweep()
        busiest: list[tuple[Group, Reading]] = []
        for piece in pieces(list(readings.items()), 512):
            used = (item for item in piece if item[0].users)
            busiest = heapq.nlargest(limit, [*busiest, *used], key=lambda item: item[1].rate)
            yield None
        for group in list(dataplane.groups.all) if dataplane.groups.tables else ():
            if len(busiest) >= limit:
                break
            if group.users and len(group.paths) > 1 and group not in readings:
                busiest.append((group, Reading(0, live_weights(dataplane, group.table), [], [])))
            yield None
        alone = {one.first: one for one in dataplane.pathlists.all if len(one.members) == 1}
        return [(group, _whole(group, alone.get(group.first)), r) for group, r in busiest]


def _whole(group: Group, pathlist: Pathlist | None) -> tuple[Path, ...]:
    """A pathlist's holes stay open, unless all its routes have the same labels."""
    if pathlist is None or not group.shared:
        return group.paths
    return tuple(path.filled(next(iter(pathlist.members))) for path in group.paths)


def _name(group: Group, paths: Sequence[Path]) -> str:
    """Short, and the same after a restart."""
    identity = repr((paths, group.use.name))
    return hashlib.blake2s(identity.encode(), digest_size=4).hexdigest()


def _next_hops(group: Group) -> list[str]:
    return [f"{path.via}%{path.dev}" if path.via else str(path.dev) for path in group.paths]
