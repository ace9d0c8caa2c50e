"""Reports how evenly each group's paths are loaded, as RFC 6790 section 9 asks."""

import hashlib
import heapq
import time
from collections.abc import Iterator
from itertools import chain, islice

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.datapath.groups import Group
from eldp.features.fairness.adaptive import AdaptiveTables, restore_weights
from eldp.features.fairness.group_loads import GroupLoads, Reading, live_weights
from eldp.model.labels import format_stack
from eldp.router.core import Core
from eldp.router.metrics import counter, gauge
from eldp.router.service import Row, Service

MAX_SERIES = 100
MAX_ROWS = 1000


class Fairness(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._loads: GroupLoads | None = None
        self._adaptive: AdaptiveTables | None = None
        self._moves = 0

    async def configure(self, config: Config) -> None:
        self.node.on_tick.connect(self._tick)
        self._current_loads()

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_tick.disconnect(self._tick)

    def rows(self, table: str) -> Iterator[Row]:
        for group, reading in self._busiest(MAX_ROWS) if table == "groups" else ():
            rate, excess = reading.rate, reading.imbalance
            yield {
                "group": _name(group),
                "use": group.use.name.lower(),
                "next_hops": _next_hops(group),
                "labels": [format_stack(path.labels) for path in group.paths],
                "weights": list(reading.weights),
                "shares": [round(part / rate, 3) for part in reading.rates] if rate else [],
                "bits_per_second": round(8 * rate),
                "imbalance": None if excess is None else round(excess, 3),
            }

    def metrics(self) -> Iterator[Metric]:
        limit = min(MAX_SERIES, self.node.config.metrics.max_paths)
        readings = {(_name(g), " ".join(_next_hops(g))): r for g, r in self._busiest(limit)}
        labels = ["group", "next_hops"]
        text = "How far the busiest path is above its weight's share; 1 is twice that share."
        excess = {name: reading.imbalance or 0 for name, reading in readings.items()}
        yield gauge("group_imbalance_ratio", text, labels, excess)
        rates = {name: round(reading.rate) for name, reading in readings.items()}
        yield gauge("group_bytes_per_second", "The load behind the imbalance.", labels, rates)
        yield counter("adaptive_moves", "Buckets moved to a cooler path.", [], {(): self._moves})

    def _tick(self, _: None) -> None:
        now = time.monotonic()
        self._current_loads().step(now)
        if self._adaptive:
            self._moves += self._adaptive.step(now)

    def _current_loads(self) -> GroupLoads:
        """Starts afresh when the data plane was replaced."""
        dataplane = self.node.dataplane
        if self._loads is None or self._loads.dataplane is not dataplane:
            self._loads = GroupLoads(dataplane, time.monotonic())
            self._adaptive = AdaptiveTables(self._loads) if dataplane.settings.adaptive else None
            if not self._adaptive:
                restore_weights(dataplane)
        return self._loads

    def _busiest(self, limit: int) -> list[tuple[Group, Reading]]:
        """Groups of several paths, by falling load."""
        loads = self._current_loads()
        loads.step(time.monotonic())
        dataplane, readings = loads.dataplane, loads.readings
        used = (item for item in readings.items() if item[0].users)
        unused = (
            (group, Reading(0, live_weights(dataplane, group.table), [], []))
            for group in dataplane.groups.all.values()
            if len(group.paths) > 1 and group not in readings
        )
        busiest = heapq.nlargest(limit, used, key=lambda item: item[1].rate)
        return list(islice(chain(busiest, unused), limit))


def _name(group: Group) -> str:
    """Short, and the same after a restart."""
    identity = repr((group.paths, group.use.name))
    return hashlib.blake2s(identity.encode(), digest_size=4).hexdigest()


def _next_hops(group: Group) -> list[str]:
    return [f"{path.via}%{path.dev}" if path.via else str(path.dev) for path in group.paths]
