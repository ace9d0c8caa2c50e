"""The shortest paths after one failure, as segment lists that routers follow before they converge.

A SID may be used from a router `u` to a destination `d`, both on a post-convergence path, if none
of the shortest paths of today between them meets the failure (RFC 9855 sections 4 and 5). Such a
path would pass through a pivot `p`: the root, or a node that has failed. So the SID is safe if

    after(d) - after(u)  <  distance(u, p) + before(d) - before(p)

where `before` and `after` count from the root. Sorted by `d` and `u`, that compares one number of
each: what the failure adds to the destination's distance, and the router's *tolerance*. P-space and
Q-space are both this test, and no tree is grown for any destination.
"""

import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from eldp.model.labels import MAX_DEPTH
from eldp.model.topology import label_in
from eldp.signalling.isis.reachability import Attribute, SidFlag
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.tilfa.network import Distances, Link, Network
from eldp.signalling.isis.wire import NodeId
from eldp.steps import Steps


class Failure(NamedTuple):
    dev: str | None
    """One of the root's interfaces."""
    nodes: tuple[NodeId, ...] = ()
    """The neighbour, the pseudonode of its LAN, or both."""

    def spares(self, first: Exit) -> bool:
        return first.dev != self.dev and {first.node, first.lan}.isdisjoint(self.nodes)


class Segment(NamedTuple):
    start: NodeId
    end: NodeId
    label: int
    """As `start` expects it."""
    capable: bool
    """Whether a pair may follow it."""
    routed: bool = False
    """A node SID, and not an adjacency SID."""
    popped_early: bool = True


class Repair(NamedTuple):
    """A way to the router `end`: a next hop, and the segments from there on."""

    first: Exit
    segments: tuple[Segment, ...]
    end: NodeId

    def then(self, segment: Segment) -> "Repair":
        return Repair(self.first, (*self.segments, segment), segment.end)


class Detours:
    def __init__(self, network: Network, after: Distances) -> None:
        self.network, self.after = network, after
        self.repairs: dict[NodeId, Repair] = {}
        """The one with the fewest segments, for each encoded router that has any."""
        self._first_hops: dict[NodeId, Exit] = {}
        self._tolerance: dict[NodeId, int] = {}
        self._last_links: dict[NodeId, list[Link]] = {}
        self._upstream: dict[NodeId, int] = {}
        self._downstream: dict[NodeId, int] = {}
        """Masks of the routers before and after each, and of itself."""
        self._next: dict[NodeId, list[NodeId]] = {}
        """The far end of each link that leads on."""
        self._forks: list[NodeId] = []
        self._releases: dict[NodeId, list[Repair]] = {}
        """For each router, ways to where a packet may be released on to its shortest paths."""

    @classmethod
    def around(cls, network: Network, failure: Failure) -> Steps[Self]:
        exits = [first for first in network.exits if failure.spares(first)]
        detours = cls(network, (yield from network.from_root(exits, failure.nodes)))
        yield from detours._join()
        for pivot in (network.root, *failure.nodes) if exits else ():
            yield from detours._tolerate(pivot)
        shortest = (e for e in reversed(exits) if e.metric == detours.after[e.node])
        detours._first_hops = {first.node: first for first in shortest}
        return detours

    def encode(self, ends: Iterable[NodeId]) -> Steps[None]:
        """Works out the repairs and releases of these routers, and of all on the way to them."""
        pending = [end for end in ends if end in self.after]
        while pending:
            sources = (link.source for link in self._last_links[pending[-1]])
            if missing := [source for source in sources if source not in self._releases]:
                pending += missing
            elif (node := pending.pop()) not in self._releases:
                self._encode(node)
            yield None

    def releases(self, ends: Iterable[NodeId], added: int) -> list[Repair]:
        """Ways to routers from which a SID of `ends` is safe, if the failure adds this much."""
        found = (repair for end in ends for repair in self._releases[end])
        return [repair for repair in found if added < self._tolerance_of(repair)]

    def between(self, start: NodeId, ends: Iterable[NodeId]) -> int:
        """The routers that forward a SID of `ends`, once it is the top label at `start`."""
        upstream = owners = 0
        for end in ends:
            upstream |= self._upstream[end]
            owners |= self.network.bits[end]
        return self._downstream[start] & upstream & ~owners

    def choosers(self, segment: Segment) -> int:
        """Those among them that have more than one link for it."""
        bits, within = self.network.bits, self._downstream[segment.start]
        within &= self._upstream[segment.end]
        return sum(
            bits[fork]
            for fork in (self._forks if segment.routed else ())
            if bits[fork] & within and sum(bool(bits[n] & within) for n in self._next[fork]) > 1
        )

    def _join(self) -> Steps[None]:
        """Finds the links of the post-convergence paths, and who lies before and after whom."""
        bits = self.network.bits
        for node in filter(bits.__contains__, self.after):
            links = self._last_links[node] = list(self._links_into(node))
            upstream = self._downstream[node] = bits[node]
            self._next[node] = []
            for link in links:
                upstream |= self._upstream[link.source]
                self._next[link.source].append(node)
            self._upstream[node] = upstream
            yield None
        for node, successors in reversed(self._next.items()):
            for successor in successors:
                self._downstream[node] |= self._downstream[successor]
            if len(successors) > 1:
                self._forks.append(node)
            yield None

    def _links_into(self, node: NodeId) -> Iterator[Link]:
        """From the routers that are joined so far. A LAN counts as one link."""
        for link in self._tight(node):
            hops = self._tight(link.source) if link.source[6] else [link]
            yield from (hop._replace(target=node) for hop in hops if hop.source in self._upstream)

    def _tight(self, node: NodeId) -> list[Link]:
        after, links = self.after, self.network.inward.get(node, ())
        return [each for each in links if after.get(each.source) == after[node] - each.entry.metric]

    def _tolerate(self, pivot: NodeId) -> Steps[None]:
        to_pivot, offset = (yield from self.network.towards(pivot)), self.network.before.get(pivot)
        for node in to_pivot.keys() & self.after.keys():
            tolerance = self.after[node] + to_pivot[node] - (offset or 0)
            self._tolerance[node] = min(tolerance, self._tolerance.get(node, tolerance))
            yield None

    def _tolerance_of(self, repair: Repair) -> int:
        return self._tolerance.get(repair.end, sys.maxsize)

    def _encode(self, node: NodeId) -> None:
        """Extends what is known of the routers before it, which are all encoded.

        Of the ways with one number of segments, only the most tolerant can matter further on.
        """
        links, first = self._last_links[node], self._first_hops.get(node)
        added = self.after[node] - self.network.before[node]
        releases = self.releases({link.source: None for link in links}, added)
        ways = [Repair(first, (), node)] if first else []
        ways += filter(None, (self._by_node_sid(each, node) for each in releases))
        ways += filter(None, map(self._by_adjacency_sid, links))
        best = min(ways, key=lambda way: len(way.segments), default=None)
        if best and len(best.segments) <= MAX_DEPTH:
            self.repairs[node] = best
            releases.append(best)
        releases.sort(key=self._tolerance_of)
        self._releases[node] = list({len(each.segments): each for each in releases}.values())

    def _by_node_sid(self, repair: Repair, node: NodeId) -> Repair | None:
        network, start = self.network, repair.end
        if not (reach := network.node_sids.get(node)) or not (sid := reach.sid):
            return None
        label = label_in(network.systems[start].srgb, sid.sid_index)
        if not label or self.between(start, [node]) & ~network.switching(sid.sid_index):
            return None
        capable, php = reach.has(Attribute.ELC), SidFlag.NO_PHP not in sid.flags
        return repair.then(Segment(start, node, label, capable, True, php))

    def _by_adjacency_sid(self, link: Link) -> Repair | None:
        repair, label = self.repairs.get(link.source), self.network.adjacency_label(link)
        if not repair or not label:
            return None
        systems = self.network.systems
        capable = None not in (systems[link.source].erld, systems[link.target].erld)
        return repair.then(Segment(link.source, link.target, label, capable))
