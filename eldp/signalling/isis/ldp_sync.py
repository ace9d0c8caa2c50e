"""Keeps traffic off a link until LDP is operational on it (RFC 5443 and 6138)."""

from collections.abc import Container, Sequence
from dataclasses import replace

from eldp.signalling.isis.reachability import MAX_LINK_METRIC
from eldp.signalling.isis.spf import Exit, Tree

LAST_RESORT = MAX_LINK_METRIC - 1
IN_SESSION = LAST_RESORT // 16
"""While labels are still arriving. Up to 15 such links in a row beat one that has no session."""


def costed_out(
    exits: list[Exit], waiting: Container[str], in_session: Container[str]
) -> list[Exit]:
    def costed(first: Exit) -> Exit:
        least = IN_SESSION if first.dev in in_session else LAST_RESORT
        return replace(first, metric=max(first.metric, least))

    return [costed(first) if first.dev in waiting else first for first in exits]


def advertised(exits: list[Exit], level: int, tree: Tree, tree_exits: Sequence[Exit]) -> list[Exit]:
    """No metric keeps traffic from arriving by a LAN, so it is left out unless it is a cut edge."""

    def has_detour(first: Exit) -> bool:
        own = sum(1 << bit for bit, each in enumerate(tree_exits) if each.dev == first.dev)
        reached = tree.get(first.node)
        return bool(reached and reached.distance < first.metric and not reached.exits & own)

    waiting = LAST_RESORT, IN_SESSION
    avoided = [e for e in exits if e.lan and e.metric in waiting and level in e.levels]
    left_out = {e.dev for e in avoided} - {e.dev for e in avoided if not has_detour(e)}
    return [first for first in exits if first.dev not in left_out]
