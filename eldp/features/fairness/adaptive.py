"""Runs adaptive balancing on the busiest bucket tables."""

import heapq
import logging
import time
from collections import defaultdict

from eldp.datapath.dataplane import Dataplane
from eldp.datapath.groups import BucketTable
from eldp.features.fairness.group_loads import GroupLoads, live_weights
from eldp.rib.adaptive import Balancer
from eldp.steps import Steps

log = logging.getLogger(__name__)

MAX_TABLES = 16


class AdaptiveTables:
    def __init__(self, loads: GroupLoads) -> None:
        self._loads, self._dataplane = loads, loads.dataplane
        self._followed: dict[BucketTable, tuple[Balancer, list[int]]] = {}
        """With the bytes of each bucket at the last step."""
        self.moves = 0

    def step(self) -> Steps[None]:
        """Moves at most one bucket in each table."""
        rates: dict[BucketTable, float] = defaultdict(float)
        for group, reading in list(self._loads.readings.items()):
            if group.users and reading.rate >= 1:
                rates[group.table] += reading.rate
            yield None
        known, self._followed = self._followed, {}
        for table in heapq.nlargest(MAX_TABLES, rates, key=rates.__getitem__):
            now = time.monotonic()
            if table.users:
                self._followed[table] = known.get(table) or (Balancer(now), self._totals(table))
                self.moves += self._adapt(table, now)
            yield None
        yield from self._dataplane.groups.tend()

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
            source, target = (table.members[m].hop.dev for m in (move.source, move.target))
            log.debug("moved bucket %d from %s to %s", move.bucket, source, target)
        return move is not None


def restore_weights(dataplane: Dataplane) -> Steps[None]:
    """Gives each member its share of buckets again: tables outlive the setting that skewed them."""
    groups = dataplane.groups
    groups.rebalance(table for tables in groups.tables.values() for table in tables)
    return groups.tend()
