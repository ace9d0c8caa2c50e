"""Equal-cost shortest paths, with the routers on them held as bit masks."""

import sys
from collections.abc import Iterator
from heapq import heappop, heappush
from typing import NamedTuple, Self
from unicodedata import normalize

from eldp.model.topology import Link, Topology
from eldp.steps import Steps, finish, pieces

UNREACHABLE = sys.maxsize
MAX_METRIC = 0xFFFFFE
"""A link with a higher one serves adjacency segments only (RFC 5305 section 3)."""

_CACHE_BYTES = 128 << 20

_Edges = list[list[tuple[int, int, int]]]
"""For each link of each router: the neighbour, the metric and the number of wires."""


class Tree(NamedTuple):
    """All shortest paths between a root and each router, by router number."""

    distance: list[int]
    crossed: list[int]
    """The routers on any of those paths, but for the root."""
    choosers: list[int]
    """Those among them that have more than one wire towards the root."""


class Graph:
    def __init__(self, topology: Topology) -> None:
        finish(self._index(topology))

    @classmethod
    def in_steps(cls, topology: Topology) -> Steps[Self]:
        graph = cls(Topology())
        yield from graph._index(topology)
        return graph

    def towards(self, destination: str) -> Tree:
        tree = self._trees.pop(destination, None) or finish(self.grow(destination))
        self._trees[destination] = tree
        return tree

    def grow(self, destination: str) -> Steps[Tree]:
        """Like `towards`, which is quick afterwards."""
        if destination not in self._trees:
            tree = yield from self._search(self.number[destination], self._inward)
            size = len(self.routers)
            if len(self._trees) >= max(4, _CACHE_BYTES // (size * (size // 4 + 100))):
                del self._trees[next(iter(self._trees))]
            self._trees[destination] = tree
        return self.towards(destination)

    def find(self, word: str) -> str | None:
        """The name of the router that has this name, router ID or system ID."""
        if word in self.number:
            return word
        return self._aliases.get(normalize("NFC", word))

    def between(self, source: str, target: str) -> list[Link]:
        return [link for link in self.links[source] if link.target == target]

    def next_links(self, source: str, destination: str) -> list[Link]:
        """The links on which `source` forwards the node SID of `destination`."""
        distance, number = self.towards(destination).distance, self.number
        left = distance[number[source]]
        return [
            link
            for link in self.links[source]
            if distance[number[link.target]] + _cost(link) == left
            and link.metric <= MAX_METRIC
            and (link.target == destination or number[link.target] not in self._closed)
        ]

    def first_links(self, source: str) -> Steps[dict[str, list[Link]]]:
        """`next_links` for every destination within reach, at the cost of one tree."""
        tree, number = (yield from self._search(self.number[source], self._outward)), self.number
        shortest = [
            link
            for link in self.links[source]
            if tree.distance[number[link.target]] == _cost(link) and link.metric <= MAX_METRIC
        ]
        first = {}
        for router, crossed in zip(self.routers, tree.crossed, strict=True):
            if crossed:
                first[router.name] = [
                    each for each in shortest if crossed >> number[each.target] & 1
                ]
            yield None
        return first

    def names(self, mask: int) -> Iterator[str]:
        while mask:
            lowest = mask & -mask
            yield self.routers[lowest.bit_length() - 1].name
            mask ^= lowest

    def _index(self, topology: Topology) -> Steps[None]:
        self.topology = topology
        self.routers = list(topology.routers.values())
        self.number = {router.name: number for number, router in enumerate(self.routers)}
        self.links: dict[str, list[Link]] = {name: [] for name in self.number}
        """By source; only those whose far end has a link back."""
        self._closed = {self.number[r.name] for r in self.routers if r.overload or not r.transit}
        self.without_sr = sum(1 << n for n, router in enumerate(self.routers) if not router.srgb)
        self._trees: dict[str, Tree] = {}
        """By destination, the least recently used first."""
        self._aliases: dict[str, str] = {}
        for router in self.routers:
            aliases = router.system_id, router.router_id, normalize("NFC", router.name)
            self._aliases |= {str(alias): router.name for alias in aliases if alias}
            yield None
        joined = set()
        for piece in pieces(topology.links):
            joined |= {(link.source, link.target) for link in piece}
            yield None
        for link in topology.links:
            if (link.target, link.source) in joined and link.source != link.target:
                self.links[link.source].append(link)
            yield None
        self._outward, self._inward = yield from self._edges()

    def _search(self, root: int, edges: _Edges) -> Steps[Tree]:
        """Dijkstra's algorithm. A router's masks are whole by the time that it is settled."""
        size = len(edges)
        distance, crossed, choosers, wires = [UNREACHABLE] * size, *([0] * size for _ in range(3))
        distance[root] = 0
        queue = [(0, root)]
        while queue:
            reached, at = heappop(queue)
            if reached > distance[at]:
                continue
            yield None
            if at != root:
                crossed[at] |= 1 << at
                if wires[at] > 1:
                    choosers[at] |= 1 << at
                if at in self._closed:
                    continue
            for other, metric, width in edges[at]:
                total = reached + metric
                if total < distance[other]:
                    distance[other], wires[other] = total, width
                    crossed[other], choosers[other] = crossed[at], choosers[at]
                    heappush(queue, (total, other))
                elif total == distance[other]:
                    wires[other] += width
                    crossed[other] |= crossed[at]
                    choosers[other] |= choosers[at]
        return Tree(distance, crossed, choosers)

    def _edges(self) -> Steps[tuple[_Edges, _Edges]]:
        outward: _Edges = [[] for _ in self.routers]
        inward: _Edges = [[] for _ in self.routers]
        for source, links in enumerate(self.links.values()):
            for link in links:
                if link.metric <= MAX_METRIC:
                    target = self.number[link.target]
                    outward[source].append((target, _cost(link), link.width))
                    inward[target].append((source, _cost(link), link.width))
            yield None
        return outward, inward


def _cost(link: Link) -> int:
    """A metric of 0 would let equal-cost paths loop."""
    return link.metric or 1
