"""Shortest paths over one level's database, with every equal-cost first hop."""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from eldp.model.prefix import Address
from eldp.signalling.isis.reachability import MAX_LINK_METRIC
from eldp.signalling.isis.system import System
from eldp.signalling.isis.wire import NodeId
from eldp.steps import Steps


@dataclass(frozen=True)
class Exit:
    """An adjacency that is up, as the first hop of a path."""

    dev: str
    node: NodeId
    levels: frozenset[int]
    metric: int
    gateways: dict[int, Address]
    """The neighbour's address, by IP version."""
    link_ids: tuple[int, int] = (0, 0)
    address: Address | None = None
    """This end's IPv4 address."""
    sids: dict[int, int] = field(default_factory=dict)
    """The labels of its adjacency SIDs, by IP version."""
    lan: NodeId | None = None
    """The pseudonode that lies between, on a LAN."""


class Reached(NamedTuple):
    system: System
    distance: int
    exits: int
    """A bit for each first hop, by its position."""


Tree = dict[NodeId, Reached]


def shortest_paths(
    root: NodeId, level: int, version: int, exits: Sequence[Exit], systems: dict[NodeId, System]
) -> Steps[Tree]:
    """Every other system that is reached over links that both ends advertise, nearest first.

    The paths pass only through routers that have this IP version.
    """
    tree: Tree = {}
    settled: Tree = {}
    queue: list[tuple[int, NodeId, int]] = []

    def lists(node: NodeId, other: NodeId) -> bool:
        view = systems[node].views.get(version) if node in systems else None
        return view is not None and other in view.listed

    def relax(source: NodeId, target: NodeId, metric: int, base: int, via: int) -> None:
        known, distance = tree.get(target), base + metric
        if known and known.distance < distance:
            return
        if metric >= MAX_LINK_METRIC or target == root or not lists(target, source):
            return
        if known and known.distance == distance:
            via |= known.exits
        if (reached := Reached(systems[target], distance, via)) != known:
            tree[target] = reached
            # Queued again when it gains a first hop, which a link of metric 0 can bring late.
            heapq.heappush(queue, (distance, target, via))

    # A member that this router has no adjacency with is left to the DIS, which has. Any other
    # member may lack one too, and would hand the packet back.
    bouncing: dict[NodeId, int] = {}
    for position, first in enumerate(exits):
        if first.lan and first.node[:6] != first.lan[:6]:
            bouncing[first.lan] = bouncing.get(first.lan, 0) | 1 << position
        joined = not first.lan or (lists(first.lan, root) and lists(first.lan, first.node))
        if joined and level in first.levels and version in first.gateways:
            relax(first.lan or root, first.node, first.metric, 0, 1 << position)
    while queue:
        distance, node, via = heapq.heappop(queue)
        system = tree[node].system
        if tree[node] == (system, distance, via):
            settled[node], view = tree[node], system.views[version]
            via &= ~bouncing.get(node, 0)
            for neighbor in () if view.overload or not via else view.neighbors:
                relax(node, neighbor.node, neighbor.metric, distance, via)
                yield None
        yield None
    return settled


def is_congruent(exits: Sequence[Exit], systems: Iterable[System]) -> Steps[bool]:
    """Whether IPv4 and IPv6 have the same graph, so that one tree serves both."""
    if any(len(first.gateways) == 1 for first in exits):
        return False
    for system in systems:
        v4, v6 = (
            view and (view.neighbors, view.overload) for view in map(system.views.get, (4, 6))
        )
        if v4 != v6:
            return False
        yield None
    return True
