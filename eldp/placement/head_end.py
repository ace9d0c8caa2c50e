"""All the segment routing that one router installs, worked out from one topology."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from eldp.errors import ConfigError
from eldp.model.prefix import Address
from eldp.model.route import Route
from eldp.model.topology import Binding, Topology
from eldp.placement import routes
from eldp.placement.graph import Graph
from eldp.placement.planner import Criteria, Planner
from eldp.steps import Steps

_MAX_HINTED = 300
"""Routers in a topology. To compare a misspelt name with more is too long for one step."""


class Request(NamedTuple):
    segments: Sequence[str]
    service_labels: int = 0
    sliced: bool = False


class Placed(NamedTuple):
    route: Route
    stack: list[str]
    covered: list[str]
    uncovered: list[str]


@dataclass
class Placements:
    """A policy is known by its name, and a binding SID that is anchored here by its label."""

    placed: dict[str | int, Placed] = field(default_factory=dict)
    refused: dict[str | int, ConfigError] = field(default_factory=dict)
    labels: dict[int, Route] = field(default_factory=dict)
    """Those that need no placement."""


@dataclass(frozen=True)
class HeadEnd:
    name: str
    router_id: Address | None
    msd: int
    policies: Mapping[str, Request]
    criteria: Criteria
    install: bool
    """Whether node and adjacency SIDs are for it to install."""
    sliced: bool = False
    """Whether any packet that comes to one of its binding SIDs may be in a slice."""

    def find_in(self, topology: Topology) -> str | None:
        routers = topology.routers
        same_id = (
            r.name for r in routers.values() if r.router_id and r.router_id == self.router_id
        )
        return topology.local or next(same_id, self.name if self.name in routers else None)

    def work_out(self, topology: Topology, *, patient: bool = False) -> Steps[Placements]:
        placements = Placements()
        if (here := self.find_in(topology)) is None:
            missing = ConfigError(f'the topology has no node "{self.name}", which this router is')
            placements.refused.update(dict.fromkeys(self.policies, missing))
            return placements
        requests: list[tuple[str | int, Request]] = list(self.policies.items())
        for label, binding in _anchored(topology, here).items():
            if binding.segments:
                requests.append((label, Request(binding.segments, sliced=self.sliced)))
            elif route := routes.stitched_route(topology, binding):
                placements.labels[label] = route
        if not (requests or self.install):
            return placements
        graph = yield from Graph.in_steps(topology)
        planner = Planner(graph, self.criteria, hints=patient or len(graph.routers) <= _MAX_HINTED)
        if self.install:
            placements.labels = (yield from routes.own_labels(graph, here)) | placements.labels
        for key, (segments, service_labels, sliced) in requests:
            yield None
            yield from planner.prepare(segments)
            try:
                plan = planner.plan(
                    here, segments, service_labels=service_labels, sliced=sliced, ceiling=self.msd
                )
                route = routes.tunnel_route(plan)
            except ConfigError as error:
                placements.refused[key] = error
            else:
                needy = [hop for hop in plan.hops() if hop.needs]
                covered = [hop.router for hop in needy if hop.reads]
                uncovered = [hop.router for hop in needy if not hop.reads]
                placements.placed[key] = Placed(route, plan.stack, covered, uncovered)
        return placements


def _anchored(topology: Topology, here: str) -> dict[int, Binding]:
    anchor = topology.routers[here]
    own = (binding for binding in topology.bindings.values() if binding.anchor == here)
    labels = ((b.sid if b.index is None else anchor.label(b.index), b) for b in own)
    return {label: binding for label, binding in labels if label is not None}
