"""Keeps a moving average of each group's load, at a cost that does not grow with the tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import log

from eldp.datapath.dataplane import Dataplane
from eldp.datapath.groups import BucketTable, Group
from eldp.datapath.paths import Load
from eldp.rib.buckets import imbalance

GROUPS_PER_STEP = 200
HALF_LIFE = 10.0
MIN_PACKETS = 100
"""With fewer than about this many in its average, a group's imbalance would be chance."""

_MEAN_LIFE = HALF_LIFE / log(2)


def live_weights(dataplane: Dataplane, table: BucketTable) -> tuple[int, ...]:
    """0 for each member that is down."""
    rewrites = dataplane.adjacencies.rewrites
    return tuple(weight * rewrites[hop].usable for hop, weight in table.members)


@dataclass(slots=True)
class Reading:
    at: float
    weights: tuple[int, ...]
    counted: list[Load]
    rates: list[float]
    """Each path's bytes a second."""
    packet_rate: float = 0.0

    @property
    def rate(self) -> float:
        return sum(self.rates)

    @property
    def imbalance(self) -> float | None:
        """Among the paths that are up. None if the group is all but idle."""
        up = [path for path, weight in enumerate(self.weights) if weight]
        if self.packet_rate * _MEAN_LIFE < MIN_PACKETS:
            return None
        return max(0.0, imbalance([self.rates[p] for p in up], [self.weights[p] for p in up]))


class GroupLoads:
    """Sweeps over one data plane's groups, a few at each step."""

    def __init__(self, dataplane: Dataplane, now: float) -> None:
        self.dataplane = dataplane
        self.readings: dict[Group, Reading] = {}
        """Of the groups that have carried anything. One that is gone stays until the sweep ends."""
        self.sweeps = 0
        self._map = dataplane.paths.counters.descriptor
        self._pending: Iterator[Group] | None = None
        self._began = self._began_before = now

    def step(self, now: float) -> None:
        groups, counters = self.dataplane.groups, self.dataplane.paths.counters
        if self._map is not counters.descriptor:  # they moved, and count from 0 again
            self._map = counters.descriptor
            for reading in self.readings.values():
                reading.counted = [Load()] * len(reading.counted)
        if self._pending is None:
            self._pending = iter(list(groups.all.values()) if groups.tables else ())
            self._began_before, self._began = self._began, now
        batch = list(islice(self._pending, GROUPS_PER_STEP))
        for group in batch:
            if group.users and len(group.paths) > 1:
                self._read(group, now)
        if len(batch) < GROUPS_PER_STEP:
            self._pending = None
            self.readings = {group: r for group, r in self.readings.items() if group.users}
            self.sweeps += 1

    def _read(self, group: Group, now: float) -> None:
        # Not the totals, which jump when a path inherits from one that is gone.
        counters, count = self.dataplane.paths.counters, len(group.paths)
        counted = [Load(*counters.counted(group.first + path)) for path in range(count)]
        if group not in self.readings and not any(load.bytes for load in counted):
            return
        weights = live_weights(self.dataplane, group.table)
        blank = Reading(self._began_before, weights, [Load()] * count, [0.0] * count)
        old = self.readings.get(group, blank)
        if old.weights != weights:  # what was sent before says nothing of the new shares
            self.readings[group] = Reading(now, weights, counted, [0.0] * count)
        elif (elapsed := now - old.at) > 0:
            kept = 0.5 ** (elapsed / HALF_LIFE)
            gain = (1 - kept) / elapsed
            pairs = list(zip(counted, old.counted, strict=True))
            rates = [
                rate * kept + (new.bytes - was.bytes) * gain
                for rate, (new, was) in zip(old.rates, pairs, strict=True)
            ]
            packets = sum(new.packets - was.packets for new, was in pairs)
            packet_rate = old.packet_rate * kept + packets * gain
            self.readings[group] = Reading(now, weights, counted, rates, packet_rate)
