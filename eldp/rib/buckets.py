"""Weighted bucket tables that move as few flows as they can."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from eldp.steps import Steps

BUCKETS = 1024
VACANT = 255
"""Marks the buckets of a member that has left."""

Up = tuple[bool, ...]


class Claims(NamedTuple):
    """What the members that are down will take back. Their table alone does not tell."""

    home: bytes
    """The table with every member up."""
    departures: tuple[tuple[int, Up, bytes], ...] = ()
    """For each member that went down: its number, who was up until then, and the table."""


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
def rebalance(table: bytes, weights: tuple[int, ...], up: Up, home: bytes | None = None) -> bytes:
    """Gives the members that are up their shares; a bucket moves only if its member has too many.

    Where there is a choice, a bucket goes to the member that has it in `home`, or in a fresh table.
    """
    surplus = _surplus(table, weights, up, ties=home if home and all(up) else table)
    result, home = bytearray(table), home or fresh(weights)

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


@functools.lru_cache(256)
def follow(table: bytes, weights: tuple[int, ...], up: Up, claims: Claims) -> tuple[bytes, Claims]:
    """Moves buckets only from members that have gone down, and to those that have come up.

    That may leave a share a few buckets off while some member is down. If no member has changed,
    the shares are made exact.
    """
    up = up if any(up) else (True,) * len(up)
    was = tuple(member in table for member in range(len(up)))
    home = home_of(table, claims)
    departures = tuple(each for each in claims.departures if not was[each[0]] and not up[each[0]])
    if was == up:
        return rebalance(table, weights, up, home), Claims(home, departures)
    departures += tuple((m, was, table) for m in range(len(up)) if was[m] and not up[m])
    either = tuple(old or new for old, new in zip(was, up, strict=True))
    if either != was:
        table = _take_back(table, weights, either, claims._replace(home=home))
    if either != up:
        table = _hand_over(table, weights, up, home)
    return table, Claims(home, departures)


@functools.lru_cache(256)
def home_of(table: bytes, claims: Claims) -> bytes:
    """`claims.home`, with the moves that were made since between members that are up."""
    holders = set(table)
    return bytes(
        now if own in holders else own for own, now in zip(claims.home, table, strict=True)
    )


def standbys(
    table: bytes, weights: tuple[int, ...], up: Up, claims: Claims, hops: Sequence[Hashable]
) -> Steps[bytes]:
    """Where `follow` will put each bucket if the next hop of its member fails."""
    outcomes = {}
    for hop in {hops[member] for member in set(table)}:
        left = tuple(alive and other != hop for alive, other in zip(up, hops, strict=True))
        outcomes[hop], _ = follow(table, weights, left, claims)
        yield None
    by_member = [outcomes.get(hop, table) for hop in hops]
    return bytes(by_member[member][bucket] for bucket, member in enumerate(table))


def _surplus(table: bytes, weights: tuple[int, ...], up: Up, ties: bytes) -> dict[int, int]:
    """How many buckets each member has above its share."""
    live = [weight * alive for weight, alive in zip(weights, up, strict=True)]
    wanted = quotas(live if any(live) else weights, [ties.count(m) for m in range(len(weights))])
    surplus = {member: table.count(member) - count for member, count in enumerate(wanted)}
    return surplus | {VACANT: table.count(VACANT)}


def _hand_over(table: bytes, weights: tuple[int, ...], up: Up, home: bytes) -> bytes:
    """Each home's buckets are spread by themselves, so that its return relieves all alike."""
    result, orphans = bytearray(table), defaultdict(list)
    for bucket, member in enumerate(table):
        if not up[member]:
            orphans[home[bucket]].append(bucket)
    lacking = {m: -n for m, n in _surplus(table, weights, up, ties=table).items() if n < 0}
    for own in orphans.values():
        scale = len(own) / sum(lacking.values())
        owed = {member: count * scale for member, count in lacking.items() if count}
        for bucket in own:
            result[bucket] = to = max(owed, key=owed.__getitem__)
            owed[to] -= 1
            lacking[to] -= 1
    return bytes(result)


def _take_back(table: bytes, weights: tuple[int, ...], up: Up, claims: Claims) -> bytes:
    """Those who return get their own buckets, and a part of those whose home is still down."""
    home, back = claims.home, {m for m, alive in enumerate(up) if alive and m not in table}
    result = bytearray(own if own in back else now for own, now in zip(home, table, strict=True))
    lent = [bucket for bucket in range(BUCKETS) if not up[home[bucket]]]
    undone = [(m, old) for m, was, old in claims.departures if m in back and was == up]
    for member, old in undone:
        for bucket in lent:
            if old[bucket] == member:
                result[bucket] = member
    surplus = _surplus(bytes(result), weights, up, ties=bytes(result))
    lacking = {member: -surplus[member] for member in sorted(back - dict(undone).keys())}
    spare = defaultdict(list)
    for bucket in sorted(lent, key=home.__getitem__):
        spare[result[bucket]].append(bucket)
    for holder, held in spare.items() if lacking else ():
        count = min(surplus[holder], len(held))
        for n in range(count):  # evenly spaced, and so from each home alike
            if lacking[to := max(lacking, key=lacking.__getitem__)] > 0:
                result[held[(2 * n + 1) * len(held) // (2 * count)]] = to
                lacking[to] -= 1
    # Adaptive moves may have left a member no bucket of its own.
    return bytes(result) if back <= set(result) else rebalance(bytes(result), weights, up, home)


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
