"""`optimal` against brute force, on a model that shares no code with it."""

from itertools import combinations
from math import inf
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from eldp.config.topology import parse_topology
from eldp.placement.graph import Graph
from eldp.placement.planner import Criteria, Planner
from eldp.steps import finish


class Model:
    """The rules of tests/vectors/README.md, by Floyd-Warshall and exhaustion."""

    def __init__(self, values):
        self.erld = {name: node.get("erld") for name, node in values["nodes"].items()}
        self.arcs = [
            (a, b, link["metric"], 1 + link["lag"])
            for link in values["links"]
            for a, b in (link["ends"], link["ends"][::-1])
        ]
        names = list(self.erld)
        self.far = far = {(a, b): 0 if a == b else inf for a in names for b in names}
        for a, b, metric, _ in self.arcs:
            far[a, b] = min(far[a, b], metric)
        for via in names:
            for a, b in far:
                far[a, b] = min(far[a, b], far[a, via] + far[via, b])

    def wires(self, at, text):
        """How many ways each router on a segment has."""
        kind, *ends = text.split(":")
        if kind == "adjset":
            return {at: sum(wires for a, b, _, wires in self.arcs if [a, b] == ends)}
        far, (end,) = self.far, ends
        return {
            name: sum(
                wires
                for a, b, metric, wires in self.arcs
                if a == name and metric + far[b, end] == far[a, end]
            )
            for name in self.erld
            if name != end and far[at, name] + far[name, end] == far[at, end]
        }

    def covered(self, head, segments, pairs, everyone):
        names, at = [], head
        for position, text in enumerate(segments):
            depth = min((pair - position + 3 for pair in pairs if pair >= position), default=inf)
            names += [
                name
                for name, wires in self.wires(at, text).items()
                if name != head and (wires > 1 or everyone) and depth <= (self.erld[name] or 0)
            ]
            at = text.rpartition(":")[2]
        return sorted(names)

    def placements(self, segments, budget):
        capable = [
            position
            for position, text in enumerate(segments)
            if all(self.erld[name] is not None for name in text.split(":")[1:])
        ]
        return [pairs for count in range(budget + 1) for pairs in combinations(capable, count)]


@st.composite
def policies(draw):
    names = [f"R{number}" for number in range(draw(st.integers(3, 8)))]
    erlds = st.sampled_from([3, 3, 4, 5, 6, 10, 0, None])
    nodes = {name: {"erld": erld} if (erld := draw(erlds)) is not None else {} for name in names}
    tree = [(name, draw(st.sampled_from(names[:n]))) for n, name in enumerate(names) if n]
    extra = draw(st.lists(st.sampled_from(list(combinations(names, 2))), max_size=8))
    links = [
        {"ends": list(ends), "metric": draw(st.integers(1, 2)), "lag": draw(st.booleans())}
        for ends in tree + extra
    ]
    at, segments = names[0], []
    for _ in range(draw(st.integers(1, 8))):
        if draw(st.booleans()):
            at = draw(st.sampled_from([name for name in names if name != at]))
            segments.append(f"node:{at}")
        else:
            near = sorted({b for link in links if at in link["ends"] for b in link["ends"]} - {at})
            segments.append(f"adjset:{at}:{(at := draw(st.sampled_from(near)))}")
    return {"nodes": nodes, "links": links}, segments, draw(st.integers(0, 8))


def plan(policy, sliced=False, **criteria):
    values, segments, spare = policy
    planner = Planner(parse_topology(values, Path("net.toml")), Criteria(**criteria))
    return planner.plan(
        "R0", segments, service_labels=1, msd=len(segments) + 1 + spare, sliced=sliced
    )


@settings(max_examples=400)
@given(policies(), st.sampled_from(["tail", "head"]), st.booleans())
def test_optimal_equals_brute_force(policy, prefer, everyone):
    values, segments, spare = policy
    model, sign = Model(values), 1 if prefer == "tail" else -1

    def merit(pairs):
        return len(model.covered("R0", segments, pairs, everyone)), -len(pairs), sign * sum(pairs)

    placed = plan(policy, prefer=prefer, every_router=everyone)
    assert placed.pairs == max(model.placements(segments, spare // 2), key=merit)
    assert sorted(placed.covered) == model.covered("R0", segments, placed.pairs, everyone)


@settings(max_examples=150)
@given(policies(), st.sampled_from(["each", "least", "tail"]))
def test_no_other_strategy_beats_optimal_or_breaks_the_msd(policy, erld):
    values, segments, spare = policy
    best = len(plan(policy).covered)
    for other in (plan(policy, strategy="simple", erld=erld), plan(policy, erld=erld)):
        assert len(other.covered) <= best
        assert other.pairs in Model(values).placements(segments, spare // 2)


@settings(max_examples=150)
@given(policies(), st.sampled_from(["tail", "head"]))
def test_a_sliced_list_keeps_its_last_pair_and_reaches_the_most_routers(policy, prefer):
    values, segments, spare = policy
    placed = plan(policy, sliced=True, prefer=prefer)
    allowed = Model(values).placements(segments, spare // 2)
    last = max((pairs[-1:] for pairs in allowed), default=())
    merits = {
        pairs: (len(placed._replace(pairs=pairs).covered), -len(pairs))
        for pairs in allowed
        if pairs[-1:] == last
    }
    assert merits[placed.pairs] == max(merits.values())


@settings(max_examples=50)
@given(policies(), st.integers(0, 7))
def test_one_tree_gives_the_same_first_links_as_a_tree_for_each_destination(policy, overloaded):
    values = policy[0]
    values["nodes"].get(f"R{overloaded}", {})["overload"] = True
    graph = Graph(parse_topology(values, Path("net.toml")))
    each = {name: links for name in graph.number if (links := graph.next_links("R0", name))}
    assert finish(graph.first_links("R0")) == each
