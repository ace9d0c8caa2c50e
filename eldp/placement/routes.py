"""Turns plans and SIDs into the routes that one router installs."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

from eldp.model.labels import EL, IMPLICIT_NULL, Stack, outgoing
from eldp.model.route import MAX_WEIGHT, POP, Over, Path, Route
from eldp.model.topology import Binding, Link, Member, Router, Topology
from eldp.placement.graph import Graph
from eldp.placement.plan import Leg, Plan
from eldp.placement.segments import SegmentError
from eldp.steps import Steps


class NoAddress(SegmentError):
    """The list is sound, but the topology does not say where its first hop is."""


def tunnel_route(plan: Plan) -> Route:
    """The plan's labels on each of the head end's links. Service labels are the caller's."""
    routers, first = plan.graph.topology.routers, plan.legs[0]
    below: Stack = (EL,) if 0 in plan.pairs else ()
    for position, leg in enumerate(plan.legs[1:], 1):
        label = _label(leg, routers[leg.start])
        below += (label, EL) if position in plan.pairs else (label,)
    paths = _paths([(link, _first_label(plan, link) + below) for link in plan.exits])
    if not paths:
        raise NoAddress(
            first.segment.text,
            f"the topology gives no address for {plan.exits[0].target} on its link to {plan.head}",
        )
    last = plan.legs[-1].segment
    sid = routers[last.end].node_sid if last.routed and not last.binding else None
    return Route(
        paths,
        origin=routers[last.end].origin,
        note="; ".join(filter(None, (_gap(plan), _note(plan)))),
        elc=last.capable,
        fec=sid.prefix if sid else None,
    )


def stitched_route(topology: Topology, binding: Binding) -> Route | None:
    """What an anchor does with a binding SID whose LSP is no segment list.

    A prefix SID is merely swapped: the head end's pair, if any, serves the whole way.
    """
    lsp = binding.tunnel or topology.routers[binding.tail or binding.anchor].router_id
    if lsp is None:
        return None
    return Route((Over(lsp, entropy=binding.index is None),), elc=bool(binding.elc))


def own_labels(graph: Graph, name: str) -> Steps[dict[int, Route]]:
    """The routes of a router for every node SID, and for its own adjacencies."""
    first_links, labels = (yield from graph.first_links(name)), {}
    for label, route in chain(_prefix_sids(graph, name, first_links), _adjacency_sids(graph, name)):
        if label is not None and (route.paths or route is POP):
            labels[label] = route
        yield None
    return labels


def _prefix_sids(
    graph: Graph, name: str, first_links: dict[str, list[Link]]
) -> Iterator[tuple[int | None, Route]]:
    routers = graph.topology.routers
    here = routers[name]
    if here.node_index is not None:
        yield here.label(here.node_index), POP
    for owner, links in first_links.items():
        router, sid = routers[owner], routers[owner].node_sid
        if (index := router.node_index) is not None:
            stacks = [(link, _swapped(routers[link.target], index, owner)) for link in links]
            fec = sid.prefix if sid else None
            route = Route(_paths(stacks), origin=router.origin, elc=router.elc, fec=fec)
            yield here.label(index), route
    for binding in graph.topology.bindings.values():
        if (index := binding.index) is not None:
            links = first_links.get(binding.anchor, [])
            stacks = [(link, _swapped(routers[link.target], index, None)) for link in links]
            yield here.label(index), Route(_paths(stacks), origin=routers[binding.anchor].origin)


def _adjacency_sids(graph: Graph, name: str) -> Iterator[tuple[int | None, Route]]:
    sets: dict[int | None, list[tuple[Link, Stack | None]]] = {}
    for link in graph.links[name]:
        sets.setdefault(link.set_sid, []).append((link, ()))
        yield link.sid, Route(_paths([(link, ())]))
        for member in link.members:
            if member.remote_address:
                yield member.sid, Route((Path(member.remote_address, member.dev),))
    for sid, links in sets.items():
        yield sid, Route(_paths(links))


def _paths(stacks: Sequence[tuple[Link, Stack | None]]) -> tuple[Path, ...]:
    """Each link gets an equal share, which the members of a LAG split between them."""
    usable = [
        (wires, stack) for link, stack in stacks if (wires := _wires(link)) and stack is not None
    ]
    share = min(math.lcm(*(len(wires) for wires, _ in usable)), MAX_WEIGHT)
    return tuple(
        Path(wire.via, wire.dev, stack, share // len(wires))
        for wires, stack in usable
        for wire in wires
    )


def _wires(link: Link) -> list[Path]:
    """A LAG's members if they have addresses; otherwise it is a bond, and one interface."""
    members: list[Member | Link] = [part for part in link.members if part.remote_address]
    wires = members or [link]
    return [Path(wire.remote_address, wire.dev) for wire in wires if wire.remote_address]


def _swapped(next_hop: Router, index: int, owner: str | None) -> Stack | None:
    """What `next_hop` is sent for a prefix SID (RFC 8667 section 2.1.1). None if it has none."""
    if next_hop.name == owner:
        sid = next_hop.node_sid
        if (null := sid.null_label if sid else IMPLICIT_NULL) is not None:
            return outgoing(null)
    label = next_hop.label(index)
    return None if label is None else (label,)


def _first_label(plan: Plan, link: Link) -> Stack:
    leg, next_hop = plan.legs[0], plan.graph.topology.routers[link.target]
    segment = leg.segment
    if segment.owner == plan.head:  # its own adjacency: choosing the link is all there is to do
        return ()
    if segment.routed and segment.sid is not None and not segment.binding:
        stack = _swapped(next_hop, segment.sid, segment.owner)
        if stack is not None:
            return stack
    return (_label(leg, next_hop),)


def _label(leg: Leg, reader: Router) -> int:
    segment = leg.segment
    if segment.sid is None:
        raise SegmentError(segment.text, f"{segment.owner} advertises no SID for it")
    if (label := reader.label(segment.sid) if segment.routed else segment.sid) is None:
        raise SegmentError(
            segment.text, f"its index, {segment.sid}, is outside the SRGB of {reader.name}"
        )
    return label


def _gap(plan: Plan) -> str:
    """The list may yet work, since the topology does not say who has LDP (RFC 8661)."""
    graph = plan.graph
    crossed = (name for leg in plan.legs for name in graph.names(leg.crossed & graph.without_sr))
    name = next(crossed, None)
    return f"it crosses {name}, which has no segment routing and so needs LDP" if name else ""


def _note(plan: Plan) -> str:
    if plan.pairs:
        return ""
    if not any(leg.segment.capable for leg in plan.legs):
        return "no EL: no segment ends at a router that can process one"
    if plan.msd - plan.depth < 2:
        return f"no EL: an MSD of {plan.msd} leaves no room for a pair"
    return "no EL: no router on the way would choose by one"
