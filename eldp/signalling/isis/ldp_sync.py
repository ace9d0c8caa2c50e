"""Keeps traffic off a link until LDP is operational on it (RFC 5443 and 6138)."""

from collections.abc import Container, Sequence
from dataclasses import replace

from eldp.signalling.isis.reachability import MAX_LINK_METRIC
from eldp.signalling.isis.spf import Exit, Tree

LAST_RESORT = MAX_LINK_METRIC - 1


def costed_out(exits: list[Exit], waiting: Container[str]) -> list[Exit]:
    return [
        replace(first, metric=max(first.metric, LAST_RESORT)) if first.dev in waiting else first
        for first in exits
    ]


def advertised(exits: list[Exit], level: int, tree: Tree, tree_exits: Sequence[Exit]) -> list[Exit]:
    """No metric keeps traffic from arriving by a LAN, so it is left out unless it is a cut edge."""

    def has_detour(first: Exit) -> bool:
        own = sum(1 << bit for bit, each in enumerate(tree_exits) if each.dev == first.dev)
        reached = tree.get(first.node)
        return bool(reached and reached.distance < LAST_RESORT and not reached.exits & own)

    avoided = [e for e in exits if e.lan and e.metric == LAST_RESORT and level in e.levels]
    left_out = {e.dev for e in avoided} - {e.dev for e in avoided if not has_detour(e)}
    return [first for first in exits if first.dev not in left_out]
