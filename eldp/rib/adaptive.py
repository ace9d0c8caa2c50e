"""Decides when to move a bucket from a group's hottest path to its coolest, and which.

A move may reorder the flows in that bucket once, so each rule here is a reason not to make one.
"""

from collections.abc import Sequence
from typing import NamedTuple

from eldp.rib.buckets import BUCKETS, imbalance

START, STOP = 0.10, 0.05
"""Moves begin above the one imbalance, and end below the other."""
PATIENCE = 3.0
"""Seconds that the imbalance must last."""
REST = 60.0
"""Seconds that a bucket stays where it was put."""
HALF_LIFE = 3.0
"""Of the buckets' averages, in seconds."""
MIN_RATE = 125_000
"""Bytes a second. In less traffic, an imbalance is mostly chance."""
MIN_GAIN = 0.25
"""The part of the load it moves by which a move must lower the peak."""


class Move(NamedTuple):
    bucket: int
    source: int
    target: int


class Balancer:
    """Follows one bucket table."""

    def __init__(self, now: float) -> None:
        self._rates = [0.0] * BUCKETS
        self._at = now
        self._uneven_since: float | None = None
        self._moved_at: dict[int, float] = {}

    def step(
        self, now: float, sent: Sequence[int], table: bytes, weights: Sequence[int]
    ) -> Move | None:
        """Takes each bucket's bytes since the last step. A member that is down has weight 0."""
        elapsed, self._at = now - self._at, now
        if elapsed <= 0:
            return None
        kept = 0.5 ** (elapsed / HALF_LIFE)
        self._rates = [
            rate * kept + amount / elapsed * (1 - kept)
            for rate, amount in zip(self._rates, sent, strict=True)
        ]
        loads = {member: 0.0 for member, weight in enumerate(weights) if weight}
        for member, rate in zip(table, self._rates, strict=True):
            if member in loads:
                loads[member] += rate
        busy = min(sum(loads.values()), sum(sent) / elapsed) >= MIN_RATE
        excess = imbalance(list(loads.values()), [weights[m] for m in loads]) if busy else 0.0
        if not self._is_due(now, excess):
            return None
        if move := self._best_move(now, table, loads, weights):
            self._moved_at[move.bucket] = now
        return move

    def _is_due(self, now: float, excess: float) -> bool:
        since = now if self._uneven_since is None else self._uneven_since
        due = now - since >= PATIENCE
        self._uneven_since = since if excess > (STOP if due else START) else None
        return due and self._uneven_since is not None

    def _best_move(
        self, now: float, table: bytes, loads: dict[int, float], weights: Sequence[int]
    ) -> Move | None:
        hot = max(loads, key=lambda member: loads[member] / weights[member])
        cool = min(loads, key=lambda member: loads[member] / weights[member])
        if table.count(hot) == 1:
            return None

        def relief(bucket: int) -> float:
            """How much less the hotter of the two would carry, in the hot one's terms."""
            rate = self._rates[bucket]
            return min(rate, loads[hot] - (loads[cool] + rate) * weights[hot] / weights[cool])

        worthwhile = [
            bucket
            for bucket, member in enumerate(table)
            if member == hot
            and now - self._moved_at.get(bucket, -float("inf")) >= REST
            and relief(bucket) > MIN_GAIN * self._rates[bucket]
        ]
        return Move(max(worthwhile, key=relief), hot, cool) if worthwhile else None
