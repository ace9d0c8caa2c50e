"""Keeps a moving average of each group's load."""

import time
import weakref
from dataclasses import dataclass
from math import log

from eldp.datapath.dataplane import Dataplane
from eldp.datapath.groups import BucketTable, Group
from eldp.datapath.paths import Load
from eldp.rib.buckets import imbalance
from eldp.steps import Steps

HALF_LIFE = 10.0
MIN_PACKETS = 100
"""With fewer than about this many in its average, a group's imbalance would be chance."""

_MEAN_LIFE = HALF_LIFE / log(2)


def live_weights(dataplane: Dataplane, table: BucketTable) -> tuple[int, ...]:
    """0 for each member that is down."""
    rewrites = dataplane.adjacencies.rewrites
    return tuple(member.weight * rewrites[member.hop].usable for member in table.members)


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
    def __init__(self, dataplane: Dataplane, now: float) -> None:
        self.dataplane = dataplane
        self.readings: dict[Group, Reading] = {}
        """Of the groups that have carried anything. One that is gone stays until the next sweep."""
        self._map = weakref.ref(dataplane.paths.counters.descriptor)
        self._began = self._began_before = now

    def sweep(self) -> Steps[None]:
        groups, counters = self.dataplane.groups, self.dataplane.paths.counters
        self._began_before, self._began = self._began, time.monotonic()
        for group in list(self.readings):
            if not group.users:
                self.readings.pop(group, None)
            yield None
        used: set[int] = set()
        for found in counters.scan(0, self.dataplane.paths.slots.end) if groups.tables else ():
            used.update(found)
            yield None
        for group in list(groups.all) if used else ():
            if self._map() is not counters.descriptor:  # they moved, and count from 0 again
                self._map = weakref.ref(counters.descriptor)
                for reading in self.readings.values():
                    reading.counted = [Load()] * len(reading.counted)
            slots = range(group.first, group.first + len(group.paths))
            if group.users and len(slots) > 1 and not used.isdisjoint(slots):
                self._read(group, time.monotonic())
            yield None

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
