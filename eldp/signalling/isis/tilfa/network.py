"""One level as one IP version sees it: its links both ways, and its routers as bit masks."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from heapq import heapify, heappop, heappush
from typing import NamedTuple, Self

from eldp.model.labels import FIRST_UNRESERVED
from eldp.model.topology import label_in
from eldp.signalling.isis.reachability import MAX_LINK_METRIC, AdjacencyFlag, Neighbor, Reach
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.wire import NodeId
from eldp.steps import Steps

Distances = dict[NodeId, int]
"""Nearest first; at one distance, a pseudonode comes before its routers."""


class Link(NamedTuple):
    source: NodeId
    target: NodeId
    entry: Neighbor
    """As the source advertises it. From a router to another on a LAN, it names the pseudonode."""


class Network:
    """No link leaves an overloaded router. Nor does any leave the root, which has its exits."""

    def __init__(self, given: Snapshot, table: RoutingTable, level: int, version: int) -> None:
        tree = table.trees[level, version]
        self.root, self.version = given.config.system_id + b"\0", version
        self.systems = {node: reached.system for node, reached in tree.items()}
        self.exits = [e for e in given.exits if self._is_usable(e, level)]
        self.inward: defaultdict[NodeId, list[Link]] = defaultdict(list)
        self.node_sids: dict[NodeId, Reach] = {}
        self.before: Distances = {}
        """From the root, while nothing has failed."""
        self.bits: dict[NodeId, int] = {}
        self._outward: defaultdict[NodeId, list[Link]] = defaultdict(list)
        self._by_erld: defaultdict[int, int] = defaultdict(int)
        self._by_srgb_size: defaultdict[int, int] = defaultdict(int)
        self._towards: dict[NodeId, Distances] = {}

    @classmethod
    def build(cls, given: Snapshot, table: RoutingTable, level: int, version: int) -> Steps[Self]:
        network = cls(given, table, level, version)
        for node in network.systems:
            network._add(node)
            yield None
        for prefix in table.forwarding:
            destination = table.destinations[prefix]
            # One that two routers advertise, or another level, is not sure to follow this graph.
            if (prefix.version, destination.level, len(destination.offers)) == (version, level, 1):
                system, reach, *_ = destination.offers[0]
                if reach.sid and reach.is_node and not reach.is_readvertised:
                    network.node_sids.setdefault(system.node, reach)
            yield None
        exits = network.exits
        starts = [(e.metric, node) for e in exits for node in (e.node, e.lan) if node]
        network.before = yield from network._search(starts, network._outward, ())
        return network

    def from_root(self, exits: Iterable[Exit], avoided: Container[NodeId]) -> Steps[Distances]:
        return self._search([(e.metric, e.node) for e in exits], self._outward, avoided)

    def towards(self, node: NodeId) -> Steps[Distances]:
        """Keeps those towards the root, which every failure needs."""
        distances = self._towards.get(node) or (
            yield from self._search([(0, node)], self.inward, ())
        )
        if node == self.root:
            self._towards[node] = distances
        return distances

    def reading(self, depth: int) -> int:
        """The routers that can read an EL at this depth."""
        return sum(routers for erld, routers in self._by_erld.items() if depth <= erld)

    def switching(self, index: int) -> int:
        """The routers that have a label for this SID index."""
        return sum(routers for size, routers in self._by_srgb_size.items() if index < size)

    def adjacency_label(self, link: Link) -> int | None:
        """An unprotected one if there is a choice (RFC 9855 section 9), and never a set's."""
        member = b"" if link.entry.node == link.target else link.target[:6]
        family = AdjacencyFlag.IPV6 * (self.version == 6)
        for sid in sorted(link.entry.sids, key=lambda each: each.flags):
            kind = sid.flags & (AdjacencyFlag.IPV6 | AdjacencyFlag.SET)
            if (kind, sid.lan_neighbor) == (family, member):
                srgb = self.systems[link.source].srgb
                label = sid.value if AdjacencyFlag.VALUE in sid.flags else label_in(srgb, sid.value)
                if label and label >= FIRST_UNRESERVED:
                    return label
        return None

    def _is_usable(self, first: Exit, level: int) -> bool:
        system, near = self.systems.get(first.node), first.lan or self.root
        return (
            level in first.levels
            and self.version in first.gateways
            and first.metric < MAX_LINK_METRIC
            and system is not None
            and near in system.views[self.version].listed
        )

    def _add(self, node: NodeId) -> None:
        system, version = self.systems[node], self.version
        if not system.pseudonode:
            self.bits[node] = bit = 1 << len(self.bits)
            self._by_erld[system.erld or 0] |= bit
            self._by_srgb_size[sum(map(len, system.srgb)) * (version in system.mpls_versions)] |= (
                bit
            )
        view = system.views[version]
        for entry in () if view.overload else view.neighbors:
            far = self.systems.get(entry.node)
            mutual = node in far.views[version].listed if far else entry.node == self.root
            if mutual and entry.metric < MAX_LINK_METRIC:
                link = Link(node, entry.node, entry)
                self.inward[entry.node].append(link)
                if far:
                    self._outward[node].append(link)

    @staticmethod
    def _search(
        starts: Iterable[tuple[int, NodeId]],
        links: Mapping[NodeId, list[Link]],
        avoided: Container[NodeId],
    ) -> Steps[Distances]:
        """Dijkstra's algorithm, along the links or against them."""
        queue = [(distance, not node[6], node) for distance, node in starts]
        heapify(queue)
        settled: Distances = {}
        while queue:
            distance, _, node = heappop(queue)
            if node in settled or node in avoided:
                continue
            settled[node] = distance
            for source, target, entry in links.get(node, ()):
                if (far := target if source == node else source) not in settled:
                    heappush(queue, (distance + entry.metric, not far[6], far))
            yield None
        return settled
