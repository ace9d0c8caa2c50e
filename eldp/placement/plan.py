"""A placed segment list, and what each router on its way gets to read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from eldp.model.labels import EL
from eldp.model.topology import Link
from eldp.placement.graph import Graph
from eldp.placement.pairs import NEAREST, Positions
from eldp.placement.segments import Segment

SERVICE = "service"


class Visit(NamedTuple):
    """A router that forwards by a segment's label."""

    router: str
    segment: str
    erld: int | None
    needs: bool
    """Whether it has a choice to make, or a slice to apply."""
    extra: int = 0
    """How much deeper the EL lies for it than below the head end's own label."""
    fixed: int | None = None
    """Where it finds the copy of the EL that a binding SID's anchor pushed."""

    def depth(self, placed: int | None) -> int | None:
        """Where it finds an EL, given where the head end placed one."""
        return placed and (self.fixed or placed + self.extra)

    def reads(self, placed: int | None) -> bool:
        depth = self.depth(placed)
        return depth is not None and depth <= (self.erld or 0)


class Hop(NamedTuple):
    router: str
    segment: str
    erld: int | None
    depth: int | None
    """Of the first EL below the segment's label; None if there is none."""
    needs: bool
    reads: bool


class Leg(NamedTuple):
    """A segment, from the router where it becomes the active one."""

    segment: Segment
    start: str
    crossed: int
    """The routers that forward by its label, as a mask."""
    needy: int
    """Those of them that need an EL."""
    buried: bool = False
    """Whether `start` receives it below the label of the segment before."""
    bound: Plan | None = None
    """What a binding SID's anchor puts in its place."""
    behind: tuple[Visit, ...] = ()
    """The routers that forward by that."""

    def visits(self, graph: Graph) -> list[Visit]:
        """In the order in which a packet comes to them."""
        names = list(graph.names(self.crossed))
        if self.segment.routed:
            distance = graph.towards(self.segment.owner).distance
            names.sort(key=lambda name: -distance[graph.number[name]])
        return [
            Visit(
                name,
                self.segment.text,
                graph.topology.routers[name].erld,
                bool(self.needy >> graph.number[name] & 1),
                self.buried and name == self.start,
            )
            for name in names
        ] + list(self.behind)


class Plan(NamedTuple):
    graph: Graph
    head: str
    exits: list[Link]
    """The links on which the head end sends."""
    legs: list[Leg]
    pairs: Positions
    service_labels: int
    msd: int
    """The most labels that the head end can push on those links, service labels included."""
    sliced: bool

    @property
    def end(self) -> str:
        return self.legs[-1].segment.end

    @property
    def depth(self) -> int:
        return len(self.legs) + 2 * len(self.pairs) + self.service_labels

    @property
    def stack(self) -> list[str]:
        stack: list[str] = []
        for position, leg in enumerate(self.legs):
            stack += [leg.segment.text, EL] if position in self.pairs else [leg.segment.text]
        return stack + [SERVICE] * self.service_labels

    @property
    def covered(self) -> list[str]:
        return [hop.router for hop in self.hops() if hop.needs and hop.reads]

    @property
    def uncovered(self) -> list[str]:
        return [hop.router for hop in self.hops() if hop.needs and not hop.reads]

    def placed(self, position: int) -> int | None:
        """The depth of the first EL below a segment, whose own label is at 1."""
        return next((pair - position + NEAREST for pair in self.pairs if pair >= position), None)

    def hops(self) -> Iterator[Hop]:
        for position, leg in enumerate(self.legs):
            placed = self.placed(position)
            for visit in leg.visits(self.graph):
                yield _hop(visit, placed)
        if self.sliced:  # the egress applies the slice too
            last, erld = self.legs[-1].segment, self.graph.topology.routers[self.end].erld
            egress = Visit(self.end, last.text, erld, True, -last.popped_early)
            yield _hop(egress, self.placed(len(self.legs) - 1))

    def as_transit(self) -> Iterator[Visit]:
        """Its routers as the head end of a longer list sees them, through a binding SID."""
        for position, leg in enumerate(self.legs):
            placed, below = self.placed(position), len(self.legs) - 1 - position
            for visit in leg.visits(self.graph):
                yield visit._replace(
                    extra=visit.extra + below, fixed=visit.depth(placed) or visit.fixed
                )


def _hop(visit: Visit, placed: int | None) -> Hop:
    depth, reads = visit.depth(placed), visit.reads(placed)
    return Hop(visit.router, visit.segment, visit.erld, depth, visit.needs, reads)
