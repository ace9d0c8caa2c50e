"""The load on each link under ideal ECMP, where every router splits evenly between its links."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from eldp.model.topology import Link
from eldp.placement.graph import UNREACHABLE, Graph
from eldp.placement.plan import Plan

Loads = dict[Link, float]


def of_all_pairs(graph: Graph) -> Loads:
    """With one unit from every router to each other that it can reach."""
    loads: Loads = defaultdict(float)
    for destination in graph.number:
        _route(graph, dict.fromkeys(graph.number, 1.0), destination, loads)
    return loads


def of_plan(plan: Plan) -> Loads:
    """With one unit along the plan. An LSP that is no segment list takes the shortest paths."""
    loads: Loads = defaultdict(float)
    _follow(plan, loads)
    return loads


def _follow(plan: Plan, loads: Loads) -> None:
    graph = plan.graph
    if plan.legs[0].start != plan.head:
        _split(1.0, plan.exits, loads)
    for leg in plan.legs:
        segment = leg.segment
        if segment.routed:
            _route(graph, {leg.start: 1.0}, segment.owner, loads)
        _split(1.0, [_whole(graph, link) for link in segment.links], loads)
        if leg.bound:
            _follow(leg.bound, loads)
        elif segment.binding:
            _route(graph, {segment.owner: 1.0}, segment.end, loads)


def _whole(graph: Graph, link: Link) -> Link:
    """`link`, or the LAG that a member segment narrowed to it."""
    parallel = graph.between(link.source, link.target)
    return link if link in parallel else next(p for p in parallel if link.members[0] in p.members)


def _route(graph: Graph, demands: Mapping[str, float], destination: str, loads: Loads) -> None:
    distance = dict(zip(graph.number, graph.towards(destination).distance, strict=True))
    held = defaultdict(float, demands)
    for name in sorted(distance, key=distance.__getitem__, reverse=True):
        if held[name] and 0 < distance[name] < UNREACHABLE:
            links = graph.next_links(name, destination)
            _split(held[name], links, loads)
            for link in links:
                held[link.target] += held[name] / len(links)


def _split(amount: float, links: Sequence[Link], loads: Loads) -> None:
    for link in links:
        loads[link] += amount / len(links)
