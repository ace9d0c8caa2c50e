"""Chooses the segments that get an ELI/EL pair below them. Knows nothing of topologies."""

from collections.abc import Sequence
from itertools import accumulate
from operator import add

Positions = tuple[int, ...]
"""The segments that are followed by a pair, counted from 0 at the top."""

NEAREST = 3
"""Where an EL lies when its pair directly follows the label at position 1."""

_IMPOSSIBLE = -(10**9)


def optimal(
    covers: Sequence[Sequence[int]],
    capable: Sequence[bool],
    budget: int,
    *,
    deepest: bool = True,
    keep_last: bool = False,
) -> Positions:
    """Covers the most, with the fewest pairs, as deep (or as shallow) as they can go.

    `covers[i][j]` is how many routers of segment i can read a pair that follows segment j. With
    `keep_last`, a pair follows the last capable segment whether or not it covers anyone.

    A segment is served by the first pair below it, so the pairs cut the list into runs, and the
    best k runs that end at j extend the best k - 1 that end above it: O(budget * segments²).
    """
    # runs[j][t]: what a pair after segment j covers in the segments from j - t to j.
    runs = {
        j: list(accumulate(column[j::-1]))
        for j, column in enumerate(zip(*covers, strict=True))
        if capable[j]
    }
    ends = sorted(runs, reverse=deepest or keep_last)[: 1 if keep_last else None]
    # best[k][m]: the most that k pairs cover if the last of them has m segments above it.
    best = [[0] + [_IMPOSSIBLE] * len(covers)]
    covered, last = -1 if keep_last else 0, -1
    for placed in range(min(budget, len(runs))):
        above, layer = best[-1], [_IMPOSSIBLE] * (len(covers) + 1)
        for j, run in runs.items():
            layer[j + 1] = max(map(add, above[j::-1], run)) if placed else run[-1]
        totals = [layer[j + 1] for j in ends]
        if max(totals) <= covered:  # a pair takes nothing away, so no more of them would help
            break
        covered = max(totals)
        last = ends[totals.index(covered)]
        best.append(layer)

    positions = []
    for above in reversed(best[:-1]):
        positions.append(last)
        totals = list(map(add, above[last::-1], runs[last]))
        most = max(totals)
        last -= totals.index(most) + 1 if deepest else len(totals) - totals[::-1].index(most)
    return tuple(reversed(positions))


def simple(erlds: Sequence[int], capable: Sequence[bool], budget: int) -> Positions:
    """RFC 8662 section 8: from the bottom up, a pair wherever the last one is out of reach."""
    positions: list[int] = []
    for at in reversed(range(len(erlds))):
        wanted = not positions or positions[-1] - at + NEAREST > erlds[at] >= NEAREST
        if wanted and capable[at] and len(positions) < budget:
            positions.append(at)
    return tuple(reversed(positions))
