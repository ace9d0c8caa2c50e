"""Runs adaptive balancing on the busiest bucket tables."""

import heapq
import logging
from collections import defaultdict

from eldp.datapath.dataplane import Dataplane
from eldp.datapath.groups import BucketTable
from eldp.features.fairness.group_loads import GroupLoads, live_weights
from eldp.rib.adaptive import Balancer
from eldp.rib.buckets import rebalance

log = logging.getLogger(__name__)

MAX_TABLES = 16


class AdaptiveTables:
    def __init__(self, loads: GroupLoads) -> None:
        self._loads, self._dataplane = loads, loads.dataplane
        self._followed: dict[BucketTable, tuple[Balancer, list[int]]] = {}
        """With the bytes of each bucket at the last step."""
        self._chosen_in = -1

    def step(self, now: float) -> int:
        """Returns how many buckets it moved: at most one in each table."""
        if self._chosen_in != self._loads.sweeps:
            self._chosen_in = self._loads.sweeps
            self._choose(now)
        return sum(self._adapt(table, now) for table in self._followed if table.users)

    def _choose(self, now: float) -> None:
        rates: dict[BucketTable, float] = defaultdict(float)
        for group, reading in self._loads.readings.items():
            if group.users and reading.rate >= 1:
                rates[group.table] += reading.rate
        self._followed = {
            table: self._followed.get(table) or (Balancer(now), self._totals(table))
            for table in heapq.nlargest(MAX_TABLES, rates, key=rates.__getitem__)
        }

    def _totals(self, table: BucketTable) -> list[int]:
        return self._dataplane.store.counters["bucket_loads"].total(table.index)

    def _adapt(self, table: BucketTable, now: float) -> bool:
        (balancer, before), totals = self._followed[table], self._totals(table)
        sent = [total - earlier for total, earlier in zip(totals, before, strict=True)]
        before[:] = totals
        groups = self._dataplane.groups
        move = balancer.step(now, sent, groups.read(table), live_weights(self._dataplane, table))
        if move:
            groups.move_bucket(table, move.bucket, move.target)
            source, target = (table.members[m][0].dev for m in (move.source, move.target))
            log.debug("moved bucket %d from %s to %s", move.bucket, source, target)
        return move is not None


def restore_weights(dataplane: Dataplane) -> None:
    """Gives each member its share of buckets again: tables outlive the setting that skewed them."""
    groups = dataplane.groups
    for members, tables in groups.tables.items():
        weights = tuple(weight for _, weight in members)
        up = tuple(map(bool, live_weights(dataplane, tables[0])))
        for table in tables:
            content = groups.read(table)
            if (even := rebalance(content, weights, up)) != content:
                for bucket, member in enumerate(even):
                    groups.move_bucket(table, bucket, member)
