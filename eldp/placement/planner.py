"""Follows a segment list through a topology, and places its pairs (RFC 8662 section 7)."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from eldp.errors import ConfigError
from eldp.model.topology import Binding, Link, Topology
from eldp.placement import pairs
from eldp.placement.graph import UNREACHABLE, Graph
from eldp.placement.pairs import NEAREST, Positions
from eldp.placement.plan import Leg, Plan, Visit
from eldp.placement.segments import Segment, SegmentError, parse_segment, wires_of
from eldp.steps import Steps

DEFAULT_MSD = 16
"""Of a router that advertises none."""
MAX_SEGMENTS = 64
MAX_NESTING = 4
MAX_BEHIND_BINDING = 10_000

_HINTS = 10
"""While a protocol converges, thousands of segments may name routers that are yet to come."""

STRATEGIES = ("optimal", "simple")
PREFERENCES = ("tail", "head")
ERLD_RULES = ("each", "least", "tail")


@dataclass(frozen=True)
class Criteria:
    """The operator's choices of RFC 8662 section 7.2."""

    strategy: str = "optimal"
    prefer: str = "tail"
    erld: str = "each"
    """Each router's own, or one for a whole segment: the least along it, or its tail end's."""
    every_router: bool = False
    """Takes every router for a choice point, for LAGs that the topology does not show."""


class Planner:
    """Keeps the trees and segments that it has worked out, so make one for each topology."""

    def __init__(
        self, topology: Topology | Graph, criteria: Criteria | None = None, *, hints: bool = True
    ) -> None:
        self.graph = topology if isinstance(topology, Graph) else Graph(topology)
        self.criteria = criteria or Criteria()
        self._segments: dict[str, Segment] = {}
        self._bound: dict[tuple[str, bool], tuple[Plan, tuple[Visit, ...]]] = {}
        self._binding: list[str] = []
        self._prepared: set[str] = set()
        self._hints = _HINTS if hints else 0
        # The routers that can read a pair which lies so many segments further down.
        self._readers = [0] * MAX_SEGMENTS
        by_erld: defaultdict[int, int] = defaultdict(int)
        for number, router in enumerate(self.graph.routers):
            by_erld[router.erld or 0] |= 1 << number
        for erld, routers in by_erld.items():
            for distance in range(min(erld - NEAREST + 1, MAX_SEGMENTS)):
                self._readers[distance] |= routers

    def prepare(self, segments: Sequence[str], nesting: int = 0) -> Steps[None]:
        """Grows the trees that a `plan` of these segments will need, which is most of its work."""
        for text in segments[:MAX_SEGMENTS]:
            try:
                segment = self._segments.get(text) or parse_segment(self.graph, text, hint=False)
            except SegmentError:
                return
            self._segments[text] = segment
            if segment.routed:
                yield from self.graph.grow(segment.owner)
            if segment.binding and text not in self._prepared and nesting < MAX_NESTING:
                self._prepared.add(text)
                yield from self.prepare(segment.binding.segments, nesting + 1)

    def plan(
        self,
        head: str,
        segments: Sequence[str],
        *,
        service_labels: int = 0,
        sliced: bool = False,
        msd: int | None = None,
        ceiling: int | None = None,
    ) -> Plan:
        """Raises a ConfigError that names the segment at fault.

        `msd` replaces what the head end advertises. `ceiling` is what its data plane can push.
        """
        if not 1 <= len(segments) <= MAX_SEGMENTS:
            raise ConfigError(f"a segment list must have from 1 to {MAX_SEGMENTS} segments")
        legs = self._legs(head, segments, sliced)
        exits = self._exits(head, legs[0].segment)
        room = self._room(head, exits, service_labels, msd, ceiling)
        if (spare := room - len(legs) - service_labels) < 0:
            raise SegmentError(
                segments[max(0, room - service_labels)],
                f"does not fit: even without a pair the stack has {room - spare} labels, and "
                f"{head} can push {room}; shorten the list, or use a binding SID",
            )
        if self.criteria.strategy == "simple":
            capable = [leg.segment.capable for leg in legs]
            placed = pairs.simple([self._erld_of(leg) for leg in legs], capable, spare // 2)
        else:
            placed = self._optimal(legs, spare // 2, sliced, self.criteria.erld == "each")
        return Plan(self.graph, head, exits, legs, placed, service_labels, room, sliced)

    def unlimited(self, plan: Plan) -> Plan:
        """The best placement, by true ERLDs and with no MSD. Its `depth` is the MSD it takes."""
        return plan._replace(pairs=self._optimal(plan.legs, len(plan.legs), plan.sliced, True))

    def _legs(self, head: str, texts: Sequence[str], sliced: bool) -> list[Leg]:
        graph, number = self.graph, self.graph.number
        everyone = sliced or self.criteria.every_router
        not_head = ~(1 << number[head])
        legs: list[Leg] = []
        at, buried = head, False
        for text in texts:
            if (segment := self._segments.get(text)) is None:
                segment = self._segments[text] = self._parse(text)
            if segment.routed:
                tree, start = graph.towards(segment.owner), number[at]
                if tree.distance[start] == UNREACHABLE:
                    raise SegmentError(text, f"{segment.owner} cannot be reached from {at}")
                crossed, needy = tree.crossed[start], tree.choosers[start]
            else:
                if at != segment.owner and (legs or not graph.between(at, segment.owner)):
                    raise SegmentError(text, _gap(at, segment.owner))
                at, crossed = segment.owner, 1 << number[segment.owner]
                needy = crossed if segment.wires > 1 else 0
            if not legs:
                crossed &= not_head
            needy = crossed if sliced else (crossed if everyone else needy) & not_head
            leg = Leg(segment, at, crossed, needy, buried)
            if segment.binding:
                leg = self._bind(leg, segment.binding, sliced)
            legs.append(leg)
            at, buried = leg.segment.end, not leg.segment.popped_early
        return legs

    def _parse(self, text: str) -> Segment:
        try:
            return parse_segment(self.graph, text, hint=self._hints > 0)
        except SegmentError:
            self._hints -= 1
            raise

    def _bind(self, leg: Leg, binding: Binding, sliced: bool) -> Leg:
        """Adds the anchor and what lies behind it. Of an unseen LSP, any anchor may choose."""
        anchor = 1 << self.graph.number[leg.segment.owner]
        leg = leg._replace(crossed=leg.crossed | anchor)
        if not binding.segments:
            return leg._replace(needy=leg.needy | anchor)
        if (binding.name, sliced) not in self._bound:
            self._bound[binding.name, sliced] = self._plan_binding(leg.segment, binding, sliced)
        bound, behind = self._bound[binding.name, sliced]
        last = bound.legs[-1].segment
        chooses = sliced or self.criteria.every_router or wires_of(bound.exits) > 1
        return leg._replace(
            segment=leg.segment._replace(
                end=last.end, capable=last.capable, popped_early=last.popped_early
            ),
            needy=leg.needy | anchor * chooses,
            bound=bound,
            behind=behind,
        )

    def _plan_binding(
        self, segment: Segment, binding: Binding, sliced: bool
    ) -> tuple[Plan, tuple[Visit, ...]]:
        if binding.name in self._binding:
            raise SegmentError(segment.text, "is part of its own segment list")
        if len(self._binding) == MAX_NESTING:
            raise SegmentError(segment.text, f"bindings nest past the limit of {MAX_NESTING}")
        self._binding.append(binding.name)
        try:
            bound = self.plan(segment.owner, binding.segments, sliced=sliced)
        except ConfigError as error:
            raise SegmentError(segment.text, str(error)) from None
        finally:
            self._binding.pop()
        behind = tuple(islice(bound.as_transit(), MAX_BEHIND_BINDING + 1))
        if len(behind) > MAX_BEHIND_BINDING:
            raise SegmentError(segment.text, f"past the limit of {MAX_BEHIND_BINDING:,} hops")
        return bound, behind

    def _exits(self, head: str, first: Segment) -> list[Link]:
        if first.owner == head and not first.links:
            raise SegmentError(first.text, f"is the own SID of {head}; start with what follows it")
        if first.routed:
            return self.graph.next_links(head, first.owner)
        if first.owner == head:
            return list(first.links)
        links = self.graph.between(head, first.owner)
        least = min(link.metric for link in links)
        return [link for link in links if link.metric == least]

    def _room(
        self, head: str, exits: list[Link], service: int, msd: int | None, ceiling: int | None
    ) -> int:
        router = self.graph.topology.routers[head]
        if msd is None:  # a link's MSD overrides its node's (RFC 8491 section 4)
            default = (ceiling or DEFAULT_MSD) if router.msd is None else router.msd
            msd = min([default if link.msd is None else link.msd for link in exits])
        room = msd if router.msd_includes_service else msd + service
        return room if ceiling is None else min(room, ceiling)

    def _optimal(self, legs: list[Leg], budget: int, sliced: bool, exact: bool) -> Positions:
        count, none = len(legs), [0] * len(legs)
        return pairs.optimal(
            [
                [0] * at + self._covers(leg, count - at, exact) if leg.needy or leg.behind else none
                for at, leg in enumerate(legs)
            ],
            [leg.segment.capable for leg in legs],
            budget,
            deepest=self.criteria.prefer == "tail",
            keep_last=sliced,
        )

    def _covers(self, leg: Leg, count: int, exact: bool) -> list[int]:
        """How many routers of `leg` a pair serves, from right below it to `count` segments down."""
        if exact and not leg.behind and not leg.buried:
            needy = leg.needy
            return [(needy & readers).bit_count() for readers in self._readers[:count]]
        visits = [visit for visit in leg.visits(self.graph) if visit.needs]
        if not exact:
            erld = self._erld_of(leg)
            visits = [visit._replace(erld=erld) for visit in visits]
        return [sum(v.reads(NEAREST + distance) for v in visits) for distance in range(count)]

    def _erld_of(self, leg: Leg) -> int:
        """One ERLD for a whole segment (RFC 8662 section 7.2.1)."""
        owner = self.graph.topology.routers[leg.segment.owner].erld or 0
        if self.criteria.erld == "tail":
            return owner
        visits = leg.visits(self.graph)
        return min((v.erld - v.extra for v in visits if v.erld and not v.fixed), default=owner)


def _gap(at: str, owner: str) -> str:
    return f'starts at {owner}, but the packet is at {at}; put "node:{owner}" before it'
