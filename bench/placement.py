"""Placing ten-segment policies on a 500-node topology: the cost, and what `optimal` gains."""

import json
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import topohub

from bench.figure import Figure, ratios
from eldp.config.topology import read_topology
from eldp.model.topology import Topology
from eldp.placement.graph import Graph
from eldp.placement.planner import Criteria, Planner

ROUNDS = 5
SEGMENTS = 10
MSD = 16
"""Room for a service label and two pairs."""
ERLDS = (3, 4, 6, 10, 16)

Policy = tuple[str, list[str]]


def backbone(nodes: int, rng: random.Random) -> Topology:
    """One of TopoHub's Gabriel graphs, with mixed ERLDs, and a LAG on one link in five."""
    values = topohub.get(f"gabriel/{nodes}/0")
    for node in values["nodes"]:
        node |= {"erld": rng.choice(ERLDS), "msd": MSD}
    for edge in values["edges"]:
        edge["lag"] = rng.random() < 0.2
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "backbone.json")
        file.write_text(json.dumps(values))
        return read_topology(file)


def random_policies(topology: Topology, count: int, rng: random.Random) -> list[Policy]:
    """Half of the segments lead to any node, and half over an adjacency."""
    links, names, policies = Graph(topology).links, list(topology.routers), []
    for _ in range(count):
        head = at = rng.choice(names)
        segments: list[str] = []
        while len(segments) < SEGMENTS:
            adjacent = rng.random() < 0.5
            end = rng.choice(links[at]).target if adjacent else rng.choice(names)
            if end != at:
                segments.append(f"adj:{at}:{end}" if adjacent else f"node:{end}")
                at = end
        policies.append((head, segments))
    return policies


def seconds(work: Callable[..., None], *arguments: object) -> float:
    started = time.process_time()
    work(*arguments)
    return time.process_time() - started


def grow_trees(topology: Topology) -> None:
    """One tree to each node, which all the policies share."""
    graph = Graph(topology)
    for name in topology.routers:
        graph.towards(name)


def place(planner: Planner, policies: list[Policy]) -> None:
    for head, segments in policies:
        planner.plan(head, segments, service_labels=1)


def coverage(topology: Topology, policies: list[Policy]) -> dict[str, int]:
    best, simple = Planner(topology), Planner(topology, Criteria("simple"))
    counts = dict.fromkeys(("all", "optimal", "simple", "one pair at the bottom"), 0)
    for head, segments in policies:
        plan = best.plan(head, segments, service_labels=1)
        counts["all"] += len(plan.covered) + len(plan.uncovered)
        counts["optimal"] += len(plan.covered)
        counts["simple"] += len(simple.plan(head, segments, service_labels=1).covered)
        counts["one pair at the bottom"] += len(plan._replace(pairs=(SEGMENTS - 1,)).covered)
    return counts


def measure(nodes: int = 500, count: int = 10_000, rounds: int = ROUNDS) -> Iterator[Figure]:
    rng = random.Random(8662)
    topology = backbone(nodes, rng)
    policies = random_policies(topology, count, rng)
    trees, cold, whole, tenth = [], [], [], []
    for _ in range(rounds):
        trees.append(seconds(grow_trees, topology))
        started, planner = time.process_time(), Planner(topology)
        place(planner, policies)
        cold.append(time.process_time() - started)
        whole.append(seconds(place, planner, policies))
        tenth.append(seconds(place, planner, policies[: count // 10]))
    yield Figure.median(f"{count:,} policies on {nodes} nodes, trees included", cold, "s")
    yield Figure.median(f"the {nodes} shortest-path trees alone", trees, "s")
    yield Figure.median("policies against their trees alone", ratios(cold, trees), "x", at_most=3)
    yield Figure.median(
        "ten times the policies, trees known", ratios(whole, tenth), "x", at_most=12
    )
    counts = coverage(topology, policies)
    yield Figure("choice points", points := counts.pop("all"))
    for name, covered in counts.items():
        yield Figure(f"covered by {name}", 100 * covered / points, "%")
    for name in ("simple", "one pair at the bottom"):
        more = counts["optimal"] - counts[name]
        yield Figure(f"more that optimal covers than {name}", more, at_least=0)
