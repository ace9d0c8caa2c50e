"""Weighted bucket tables that move as few flows as they can."""

import functools
from collections.abc import Hashable, Sequence

from eldp.steps import Steps

BUCKETS = 1024
VACANT = 255
"""Marks the buckets of a member that has left."""


def quotas(weights: Sequence[int], held: Sequence[int]) -> list[int]:
    """Apportions the buckets by Adams's method.

    Every member with a weight gets at least one; and as with any divisor method, one member's
    leaving never costs another a bucket. Ties go to whoever holds the bucket already.
    """
    members = [member for member, weight in enumerate(weights) if weight]
    counts = [weight * (BUCKETS - len(members)) // sum(weights) for weight in weights]
    for _ in range(BUCKETS - sum(counts)):
        counts[min(members, key=lambda m: (counts[m] / weights[m], held[m] <= counts[m]))] += 1
    return counts


@functools.lru_cache(256)
def fresh(weights: tuple[int, ...]) -> bytes:
    """The table of a new group with every member up."""
    counts = quotas(weights, [0] * len(weights))
    return b"".join(bytes([member]) * count for member, count in enumerate(counts))


@functools.lru_cache(256)
def rebalance(table: bytes, weights: tuple[int, ...], up: tuple[bool, ...]) -> bytes:
    """Gives the members that are up their shares; a bucket moves only if its member has too many.

    Where there is a choice, a bucket goes to the member that has it in a fresh table, so that a
    path that flaps gets its own flows back.
    """
    live = [weight * alive for weight, alive in zip(weights, up, strict=True)]
    held = [table.count(member) for member in range(len(weights))]
    wanted = quotas(live if any(live) else weights, held)
    surplus = {member: held[member] - wanted[member] for member in range(len(weights))}
    surplus[VACANT] = table.count(VACANT)
    result, home = bytearray(table), fresh(weights)

    def move(bucket: int, to: int) -> None:
        if surplus[result[bucket]] > 0 > surplus[to]:
            surplus[result[bucket]] -= 1
            surplus[to] += 1
            result[bucket] = to

    for bucket in range(BUCKETS):
        move(bucket, home[bucket])
    for bucket in sorted(range(BUCKETS), key=lambda b: result[b] == home[b]):
        if surplus[result[bucket]] > 0:
            move(bucket, min(surplus, key=surplus.__getitem__))
    return bytes(result)


def standbys(
    table: bytes, weights: tuple[int, ...], up: tuple[bool, ...], hops: Sequence[Hashable]
) -> Steps[bytes]:
    """Where `rebalance` will put each bucket if the next hop of its member fails."""
    outcomes = {}
    for hop in {hops[member] for member in set(table)}:
        left = tuple(alive and other != hop for alive, other in zip(up, hops, strict=True))
        outcomes[hop] = rebalance(table, weights, left)
        yield None
    by_member = [outcomes.get(hop, table) for hop in hops]
    return bytes(by_member[member][bucket] for bucket, member in enumerate(table))


def renumber(table: bytes, successors: Sequence[int | None]) -> bytes:
    """`table` for a new list of members, given where each old one is now."""
    numbers = bytes(VACANT if member is None else member for member in successors)
    return table.translate(numbers.ljust(256, bytes([VACANT])))


def imbalance(loads: Sequence[float], weights: Sequence[int]) -> float:
    """How far the busiest member is above its share: 0 is even, and 1 is twice its share."""
    if not (total := sum(loads)):
        return 0.0
    busiest = max(load / weight for load, weight in zip(loads, weights, strict=True))
    return busiest * sum(weights) / total - 1
