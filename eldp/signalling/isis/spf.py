"""Shortest paths over one level's database, with every equal-cost first hop."""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from eldp.model.prefix import Address
from eldp.model.topology import Srgb
from eldp.signalling.isis.database import Record
from eldp.signalling.isis.pdus import ATTACHED, OVERLOAD
from eldp.signalling.isis.reachability import MAX_LINK_METRIC, Mapping, Neighbor, Reach
from eldp.signalling.isis.wire import NodeId, format_id
from eldp.steps import Steps, pieces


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


class System:
    """A router or a pseudonode, put together from its fragments in order."""

    def __init__(self, node: NodeId, fragments: Sequence[Record]) -> None:
        first, parts = fragments[0], [record.contents for record in fragments]
        self.node = node
        self.said = _said(fragments)
        self.pseudonode = node[6] != 0
        self.overload = bool(first.lsp.flags & OVERLOAD) and not self.pseudonode
        self.attached = bool(first.lsp.flags & ATTACHED) and not self.pseudonode
        self.areas = first.contents.areas
        self.versions = first.contents.versions
        self.hostname = next((part.hostname for part in parts if part.hostname), None)
        self.neighbors: list[Neighbor] = [each for part in parts for each in part.neighbors]
        self.prefixes: list[Reach] = [each for part in parts for each in part.prefixes]
        self.mappings: list[Mapping] = [each for part in parts for each in part.mappings]
        self.listed = {each.node for each in self.neighbors}
        named = next((part.router_id for part in parts if part.router_id), None)
        told = [each for part in parts for each in part.capabilities]
        own = [each for each in told if not each.flooded or named in (None, each.router_id)]
        self.router_id = named or next((c.router_id for c in own if int(c.router_id)), None)
        self.srgb: Srgb = next((each.srgb for each in own if each.srgb), ())
        self.mpls_versions = next((each.mpls_versions for each in own if each.srgb), frozenset())
        self.msd = next((each.msd for each in own if each.msd is not None), None)
        self.erld = next((each.erld for each in own if each.erld is not None), None)
        preferences = (c.mapping_preference for c in own if c.mapping_preference is not None)
        self.mapping_preference = next(preferences, 128)

    @property
    def name(self) -> str:
        return self.hostname or format_id(self.node[:6])


def _said(fragments: Sequence[Record]) -> object:
    """Quick to compare, since a refreshed LSP keeps its contents."""
    return fragments[0].lsp.flags, [record.contents for record in fragments]


def systems_of(
    records: Iterable[Record], known: dict[NodeId, System]
) -> Steps[dict[NodeId, System]]:
    """Keeps each of the `known` that still says the same, and so all that is derived from it."""
    fragments: dict[NodeId, list[Record]] = {}
    for piece in pieces(records):
        for record in piece:
            if record.live:
                fragments.setdefault(record.lsp.lsp_id[:7], []).append(record)
        yield None
    systems = {}
    for node, parts in fragments.items():
        parts.sort(key=lambda record: record.lsp.lsp_id)
        if not parts[0].lsp.lsp_id[7]:  # without its first fragment, the others count for nothing
            old = known.get(node)
            systems[node] = old if old and old.said == _said(parts) else System(node, parts)
        yield None
    return systems


class Reached(NamedTuple):
    system: System
    distance: int
    exits: int
    """A bit for each first hop, by its position."""


Tree = dict[NodeId, Reached]


def shortest_paths(
    root: NodeId, level: int, exits: Sequence[Exit], systems: dict[NodeId, System]
) -> Steps[Tree]:
    """Every other system that is reached over links that both ends advertise, nearest first."""
    tree: Tree = {}
    settled: Tree = {}
    queue: list[tuple[int, NodeId, int]] = []

    def relax(source: NodeId, target: NodeId, metric: int, base: int, via: int) -> None:
        system, known, distance = systems.get(target), tree.get(target), base + metric
        if not system or source not in system.listed or metric >= MAX_LINK_METRIC or target == root:
            return
        if known and known.distance < distance:
            return
        if known and known.distance == distance:
            via |= known.exits
        if (system, distance, via) != known:
            tree[target] = Reached(system, distance, via)
            # Queued again when it gains a first hop, which a link of metric 0 can bring late.
            heapq.heappush(queue, (distance, target, via))

    for position, first in enumerate(exits):
        if level in first.levels:
            relax(root, first.node, first.metric, 0, 1 << position)
    while queue:
        distance, node, via = heapq.heappop(queue)
        system = tree[node].system
        if tree[node] == (system, distance, via):
            settled[node] = tree[node]
            for neighbor in () if system.overload else system.neighbors:
                relax(node, neighbor.node, neighbor.metric, distance, via)
                yield None
        yield None
    return settled
