"""Segments, criteria, MSDs and binding SIDs (RFC 8662), and the routes that follow from them."""

import re
from dataclasses import replace
from ipaddress import ip_address
from itertools import pairwise

import pytest

from eldp.errors import ConfigError
from eldp.model.prefix import Prefix
from eldp.model.route import POP, Over
from eldp.model.topology import DEFAULT_SRGB, Link, Router, RouterPrefix, Topology
from eldp.placement import loads
from eldp.placement.graph import Graph
from eldp.placement.head_end import HeadEnd
from eldp.placement.merge import merge
from eldp.placement.planner import Criteria, Planner
from eldp.placement.routes import own_labels, tunnel_route
from eldp.steps import finish
from tests.support.topologies import figure, network

LAG = {"lag": True}


def plan(topology, segments, head="A", criteria=None, **options):
    return Planner(topology, criteria).plan(head, segments.split(), **options)


def stack(*arguments, **options):
    return " ".join(plan(*arguments, **options).stack)


def wire(number, **keys):
    return {"addresses": [f"198.18.{number}.1", f"198.18.{number}.2"], **keys}


def sent(route):
    return [(str(path.via), *path.labels) for path in route.paths]


def learnt(names, **flags):
    """A chain as IS-IS would give it, all LAGs and ERLDs of 3. `flags` are the second's."""
    routers = [
        Router(
            name,
            f"0000.0000.000{n}",
            ip_address(f"198.19.0.{n}"),
            erld=3,
            srgb=DEFAULT_SRGB,
            prefixes=(RouterPrefix(Prefix.parse(f"198.19.0.{n}"), index=n, elc=True),),
            origin="isis",
        )
        for n, name in enumerate(names, 1)
    ]
    routers[1] = replace(routers[1], prefixes=(replace(routers[1].prefixes[0], **flags),))
    links = [
        Link(a, b, sid=100 + n, remote_address=ip_address(f"198.18.{n}.{side}"), lag=True)
        for n, ends in enumerate(pairwise(names), 1)
        for side, (a, b) in ((2, ends), (1, ends[::-1]))
    ]
    return Topology.of(routers, links, local=names[0])


def merged_from(*sources, **more):
    return finish(merge(*sources, **more))


def test_7_1_a_pair_follows_only_a_segment_whose_end_is_capable():
    topology = network("A-B", ("B-C", LAG), "C-D", D={})
    assert stack(topology, "node:C node:D") == "node:C EL node:D"
    assert stack(topology, "node:D") == "node:D"
    assert stack(topology, "node:D", criteria=Criteria("simple")) == "node:D"


@pytest.mark.parametrize("incapable", "BC")
def test_7_1_an_adjacency_takes_a_pair_only_if_both_its_ends_are_capable(incapable):
    topology = network("A-B", ("B-C", LAG), **{incapable: {}})
    assert stack(topology, "adj:B:C", criteria=Criteria("simple")) == "adj:B:C"


def test_4_an_erld_of_0_takes_a_pair_but_reads_none():
    placed = plan(network("A-B", ("B-C", LAG), ("C-D", LAG), C={"erld": 0}), "node:C node:D")
    assert (placed.covered, placed.uncovered) == (["B"], ["C"])
    assert stack(network("A-B", ("B-C", LAG), C={"erld": 0}), "node:C") == "node:C EL"


def test_7_2_1_a_segment_takes_the_least_erld_along_it_or_its_tail_ends():
    # B reads three labels but has no choice; C has one, and reads ten.
    topology = network("A-B", "B-C", ("C-D", LAG), "D-E", B={"erld": 3})
    by_rule = {
        rule: stack(topology, "node:D node:E", criteria=Criteria(erld=rule))
        for rule in ("each", "least", "tail")
    }
    assert by_rule["each"] == by_rule["tail"] == "node:D node:E EL"
    assert by_rule["least"] == "node:D EL node:E"
    blind = plan(figure(1), "node:P3 adj:P3:P2:L1 node:D", "S", Criteria(erld="tail"))
    assert blind.uncovered == ["P1"]


def test_7_2_2_every_router_may_be_taken_for_a_choice_point():
    topology = network("A-B", "B-C", "C-D")
    assert stack(topology, "node:D") == "node:D"
    placed = plan(topology, "node:D", criteria=Criteria(every_router=True))
    assert (placed.stack, placed.covered) == (["node:D", "EL"], ["B", "C"])


def test_7_2_2_a_bundle_needs_a_pair_and_its_member_does_not():
    topology = network("A-B", ("B-C", {"members": [{"name": "x"}, {"name": "y"}]}))
    assert stack(topology, "bundle:B:C") == "bundle:B:C EL"
    assert stack(topology, "member:B:C:y") == "member:B:C:y"


def test_5_a_links_msd_overrides_its_nodes():
    topology = network(("A-B", {"msd": [2, 9]}), "A-C", ("B-D", LAG), A={"msd": 8})
    assert (plan(topology, "node:D").msd, plan(topology, "node:C").msd) == (2, 8)
    assert plan(topology, "node:C", ceiling=4).msd == 4
    assert stack(topology, "node:D") == "node:D"


@pytest.mark.parametrize(("includes", "pairs"), [(True, ()), (False, (0,))])
def test_5_the_msd_counts_the_service_label_or_leaves_it_out(includes, pairs):
    topology = network("A-B", ("B-C", LAG), A={"msd": 3, "msd_includes_service": includes})
    assert plan(topology, "node:C", service_labels=1).pairs == pairs


@pytest.mark.parametrize(("elc", "pairs"), [({"elc": True}, (0,)), ({"elc": False}, ()), ({}, ())])
def test_6_a_binding_sid_takes_a_pair_only_if_its_lsp_is_known_to_be_capable(elc, pairs):
    topology = network("A-B", "B-C", bindings={"x": {"anchor": "B", "tail": "C", **elc}})
    for strategy in ("optimal", "simple"):
        assert plan(topology, "binding:x", criteria=Criteria(strategy)).pairs == pairs


@pytest.mark.parametrize(("tail", "pairs"), [({"erld": 10}, (0,)), ({}, ())])
def test_6_a_binding_sid_inherits_the_elc_of_its_segment_list(tail, pairs):
    bindings = {"x": {"anchor": "B", "segments": ["node:C", "node:D"]}}
    topology = network("A-B", ("B-C", LAG), "C-D", bindings=bindings, D=tail)
    assert plan(topology, "binding:x").pairs == pairs


@pytest.mark.parametrize(
    ("msd", "bound", "depth"), [(4, "node:D EL node:E", 3), (3, "node:D node:E", 4)]
)
def test_5_an_anchor_places_pairs_within_its_own_msd(msd, bound, depth):
    bindings = {"x": {"anchor": "B", "segments": ["node:D", "node:E"]}}
    nodes = {"B": {"erld": 10, "msd": msd}, "C": {"erld": 3 if msd == 4 else 4}}
    placed = plan(
        network("A-B", "B-C", ("C-D", LAG), "D-E", bindings=bindings, **nodes), "binding:x"
    )
    assert " ".join(placed.legs[0].bound.stack) == bound
    assert placed.stack == ["binding:x", "EL"]  # the anchor has only the packet's EL to copy
    assert [(hop.router, hop.depth) for hop in placed.hops() if hop.needs] == [("C", depth)]
    assert placed.covered == ["C"]


def test_a_slice_id_needs_every_router_up_to_the_egress():
    topology = network("A-B", "B-C", "C-D", B={"erld": 3})
    assert plan(topology, "node:C node:D", sliced=True).covered == ["B", "C", "D"]
    tight = plan(topology, "node:C node:D", criteria=Criteria(prefer="head"), sliced=True, msd=4)
    assert (tight.stack, tight.uncovered) == (["node:C", "node:D", "EL"], ["B"])


def test_a_label_that_is_not_popped_early_pushes_the_next_el_deeper():
    assert plan(learnt("ABC"), "node:B node:C").covered == ["B"]
    assert plan(learnt("ABC", no_php=True), "node:B node:C").uncovered == ["B"]


def test_paths_avoid_an_overloaded_router_and_a_one_way_link():
    topology = network("A-B", "B-D", "A-C", ("C-D", {"metric": 5}), B={"overload": True})
    assert [link.target for link in plan(topology, "node:D").exits] == ["C"]
    assert [link.target for link in plan(topology, "node:B node:D").exits] == ["B"]
    one_way = replace(topology, links=topology.links[:-1])
    with pytest.raises(ConfigError, match="D cannot be reached from A"):
        plan(one_way, "node:D")


@pytest.mark.parametrize(
    ("segments", "culprit", "problem"),
    [
        ("node:C node:DD", "node:DD", 'no node "DD"; did you mean "D"'),
        ("C", "C", "not a segment"),
        ("adj:B", "adj:B", "a node is missing"),
        ("adj:A:C", "adj:A:C", "no link joins A and C"),
        ("adj:B:C", "adj:B:C", "add one of L1, 2"),
        ("adj:B:C:L9", "adj:B:C:L9", 'no link "L9"'),
        ("bundle:B:C:L1", "bundle:B:C:L1", "no such LAG"),
        ("node:C member:C:D:3", "member:C:D:3", "use one of 1, 2"),
        ("adj:C:D", "adj:C:D", 'the packet is at A; put "node:C" before it'),
        ("node:D adjset:B:C", "adjset:B:C", "the packet is at D"),
        ("node:B node:Z", "node:Z", "Z cannot be reached from B"),
        ("node:A", "node:A", "own SID"),
        ("node:B node:C node:D", "node:D", "has 3 labels, and A can push 2"),
        ("binding:y", "binding:y", "no binding"),
        ("binding:loop", "binding:loop", "part of its own segment list"),
    ],
)
def test_a_bad_list_gets_an_error_that_names_the_segment(segments, culprit, problem):
    loop = {"loop": {"anchor": "B", "segments": ["node:A", "node:B", "binding:loop"]}}
    links = "A-B", ("B-C", {"name": "L1"}), "B-C", ("C-D", LAG)
    topology = network(*links, bindings=loop, A={"msd": 2}, Z={})
    with pytest.raises(ConfigError, match=f'^segment "{culprit}": .*{re.escape(problem)}'):
        plan(topology, segments)


def test_each_label_comes_from_the_srgb_of_the_router_that_reads_it():
    nodes = {
        "B": {"erld": 10, "srgb": [2000, 2999]},
        "C": {"erld": 10, "srgb": [[3000, 3001], [3500, 3599]]},
        "D": {"erld": 10, "srgb": [4000, 4999], "index": 4},
        "E": {"erld": 10, "index": 5},
    }
    topology = network(("A-B", wire(1)), ("A-C", wire(2)), "B-D", "C-D", ("D-E", LAG), **nodes)
    assert sent(tunnel_route(plan(topology, "node:D node:E"))) == [
        ("198.18.1.2", 2004, 4005, "EL"),
        ("198.18.2.2", 3502, 4005, "EL"),
    ]


def test_an_index_outside_an_srgb_is_refused():
    topology = network(("A-B", wire(1)), "B-C", B={"srgb": [100, 101]})
    with pytest.raises(ConfigError, match=r'"node:C": its index, 3, is outside the SRGB of B'):
        tunnel_route(plan(topology, "node:C"))


@pytest.mark.parametrize(
    ("flags", "labels"),
    [
        ({}, ("EL",)),
        ({"no_php": True}, (16002, "EL")),
        ({"no_php": True, "explicit_null": True}, (0, "EL")),
        ({"elc": False}, ()),
    ],
)
def test_the_head_end_follows_the_flags_of_its_neighbours_prefix_sid(flags, labels):
    placed = plan(learnt("AB", **flags), "node:B", criteria=Criteria("simple"))
    assert sent(tunnel_route(placed)) == [("198.18.1.2", *labels)]


def test_a_router_installs_its_node_adjacency_set_bundle_and_member_sids():
    lag = {"sids": [501, 601], "members": [wire(2, sids=[502, 602]), wire(3, sids=[503, 603])]}
    sets = {"set_sids": [510, 610]}
    topology = network(("A-B", wire(1, sids=[500, 600]) | sets), ("A-B", lag | sets), "B-C")
    labels = finish(own_labels(Graph(topology), "A"))
    one, two, three = (("198.18.1.2",), ("198.18.2.2",), ("198.18.3.2",))
    assert labels.pop(16001) is POP
    assert {label: sent(route) for label, route in labels.items()} == {
        16002: [one, two, three],
        16003: [(*via, 16003) for via in (one, two, three)],
        500: [one],
        501: [two, three],
        502: [two],
        503: [three],
        510: [one, two, three],
    }
    assert [path.weight for path in labels[510].paths] == [2, 1, 1]


def test_an_anchor_binds_its_sids_to_other_lsps():
    bindings = {
        "te": {"anchor": "A", "sid": 900, "tail": "B", "tunnel": "gold"},
        "ldp": {"anchor": "A", "index": 20, "tail": "B"},
    }
    topology = network("A-B", bindings=bindings, B={"router_id": "198.19.0.2"})
    labels = finish(HeadEnd("A", None, 16, {}, Criteria(), install=False).work_out(topology)).labels
    assert {label: route.paths for label, route in labels.items()} == {
        900: (Over("gold"),),
        16020: (Over(ip_address("198.19.0.2"), entropy=False),),
    }


def test_ideal_ecmp_splits_at_each_router_rather_than_between_whole_paths():
    topology = network("A-B", "A-C", "B-D", "B-D", "C-D")
    shares = loads.of_plan(plan(topology, "node:D"))
    assert [shares[link] for link in topology.links[::2]] == [0.5, 0.5, 0.25, 0.25, 0.5]


def test_a_file_names_and_annotates_learnt_routers_but_never_makes_one_capable():
    isis = learnt("abc", elc=False)
    isis = replace(isis, routers={**isis.routers, "b": replace(isis.routers["b"], erld=None)})
    listed = {"erld": 10, "msd": 7, "router_id": "198.19.0.2"}
    merged = merged_from([isis], network(("a-B", {"name": "L1"}), "c-d", B=listed))
    assert list(merged.routers) == ["a", "B", "c", "d"]
    assert (merged.routers["B"].erld, merged.routers["B"].elc) == (None, False)
    assert merged.routers["B"].msd == 7
    assert [(link.sid, link.name) for link in Graph(merged).between("a", "B")] == [(101, "L1")]
    assert plan(merged, "node:d", "a").end == "d"


def test_a_file_brings_back_no_link_or_router_that_a_protocol_has_lost():
    file = network("A-B", "B-C", "A-C")
    assert not Graph(merged_from([learnt("ABC")], file)).between("A", "C")
    assert list(merged_from([learnt("AB")], file, departed={"C"}).routers) == ["A", "B"]


def test_two_protocols_that_describe_one_router_are_joined_by_its_system_id():
    merged = merged_from([learnt("AB"), learnt("abc")], Topology())
    assert (list(merged.routers), merged.local, len(merged.links)) == (["A", "B", "c"], "A", 4)


@pytest.mark.parametrize("word", ["Köln", "Ko\u0308ln", "2001:db8::2"])
def test_a_segment_names_a_router_in_either_unicode_form_or_by_its_router_id(word):
    topology = network("A-Köln", Köln={"router_id": "2001:db8::2"})
    assert plan(topology, f"NODE:{word} adj:{word}:A").legs[1].start == "Köln"
