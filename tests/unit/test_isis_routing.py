"""From an IS-IS database to routes, labels, advertisements and the topology."""

import random
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from eldp.config.isis import Interface, IsisConfig
from eldp.config.isis_prefixes import OwnPrefix
from eldp.config.node import NodeConfig
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Path, Route, Source
from eldp.signalling.isis import advertising, routing
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.database import Record
from eldp.signalling.isis.pdus import ATTACHED, OVERLOAD, Lsp
from eldp.signalling.isis.reachability import (
    MAX_LINK_METRIC,
    AdjacencySid,
    Attribute,
    Mapping,
    Neighbor,
    PrefixSid,
    Reach,
    SidFlag,
)
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.topology import TopologyBuilder
from eldp.steps import finish

AREA, BOTH = b"\x49", frozenset({1, 2})
P, Q = Prefix.parse("198.19.0.9"), Prefix.parse("198.19.0.10")
CAPABLE = Attribute.NODE | Attribute.ELC


def node(number):
    """Numbers from 100 on are pseudonodes."""
    return number.to_bytes(6) + bytes((number >= 100,))


def sid(index=9, flags=SidFlag.NODE, attributes=CAPABLE, prefix=P, **fields):
    return Reach(prefix, fields.pop("metric", 0), PrefixSid(index, flags), attributes, **fields)


def router(number, around, *prefixes, level=2, flags=3, sr=True, fragment=0, **fields):
    """Its SRGB starts at 1000 times its number. `around` may give metrics."""
    metrics = around if isinstance(around, dict) else dict.fromkeys(around, 10)
    srgb = (range(1000 * number, 1000 * number + 100),)
    contents = Contents(
        areas=[AREA],
        versions={4},
        hostname=f"r{number}",
        capabilities=[Capability(IPv4Address(number), srgb, frozenset({4}), 16, 10)] * sr,
        neighbors=[Neighbor(node(other), metric) for other, metric in metrics.items()],
        prefixes=list(prefixes),
    )
    lsp = Lsp(level, node(number) + bytes((fragment,)), 1, 1200, flags)
    return Record(lsp, b"", replace(contents, **fields), 0)


def snapshot(*records, ldp=None, foreign=(), **settings):
    """Seen from router 1, which has an interface to each router that lists it."""
    config = replace(IsisConfig(node(1)[:6], (AREA,)), **settings)
    near = {r.lsp.lsp_id[:7] for r in records if node(1) in [n.node for n in r.contents.neighbors]}
    exits = [Exit(f"to{n[5]}", n, BOTH, 10, {4: IPv4Address(n[5])}) for n in sorted(near)]
    by_level = {level: [r for r in records if r.lsp.level == level] for level in config.levels}
    own = finish(advertising.own_prefixes(config, {}))
    return Snapshot(config, "r1", by_level, exits, own, (ldp or {}).get, frozenset(foreign))


def compute(given, previous=None):
    return finish(routing.compute(given, previous or RoutingTable()))


def topology_of(given, table, settings):
    return finish(TopologyBuilder().build(given, table, settings))


def solve(*records, **settings):
    return compute(snapshot(*records, **settings))


def stacks(route):
    return {path.dev: list(path.labels) for path in route.paths}


def devs(outcome, prefix=P):
    return [path.dev for path in outcome.ip.get(prefix, ())]


def ldp_route(*labels, via=None):
    return Route((Path(via or IPv4Address(2), "to2", labels),), elc="EL" in labels)


def test_every_equal_cost_path_gets_its_own_next_hops_label():
    outcome = solve(router(2, [1, 4]), router(3, [1, 4]), router(4, [2, 3], sid()))
    assert stacks(outcome.fecs[P]) == {"to2": [2009, "EL"], "to3": [3009, "EL"]}
    assert stacks(outcome.labels[16009]) == {"to2": [2009], "to3": [3009]}
    assert (outcome.fecs[P].elc, outcome.fecs[P].origin) == (True, "r4")
    assert devs(outcome) == ["to2", "to3"]


@pytest.mark.parametrize(
    "second",
    [
        router(2, [1, 4], flags=OVERLOAD),
        router(2, [1]),
        router(2, {1: 10, 4: 11}),
        router(2, {1: 10, 4: MAX_LINK_METRIC}),
        router(2, [1, 4], fragment=1),
    ],
    ids=["overloaded", "one-way", "longer", "maximum metric", "no first fragment"],
)
def test_spf_goes_round(second):
    assert devs(solve(second, router(3, [1, 4]), router(4, [2, 3], sid()))) == ["to3"]


def test_a_link_that_the_far_end_does_not_list_is_not_used():
    assert solve(router(2, [1, 4]), router(4, [], sid())).ip == {}


def test_an_overloaded_router_is_still_reached():
    assert devs(solve(router(2, [1], sid(), flags=OVERLOAD))) == ["to2"]


def test_equal_cost_paths_are_found_across_a_distant_lan():
    records = (
        router(2, [1, 4]),
        router(3, [1, 100]),
        router(100, {3: 0, 4: 0}),
        router(4, [2, 100, 5]),
        router(5, [4], sid()),
    )
    given = snapshot(*records)
    assert devs(compute(given)) == ["to2", "to3"]
    links = topology_of(given, compute(given), NodeConfig("r1")).links
    assert {("r3", "r4"), ("r4", "r3")} <= {(link.source, link.target) for link in links}


@pytest.mark.parametrize(
    ("flags", "stack"),
    [
        (SidFlag(0), []),
        (SidFlag.EXPLICIT_NULL, []),
        (SidFlag.NO_PHP, [2009]),
        (SidFlag.NO_PHP | SidFlag.EXPLICIT_NULL, [0]),
    ],
)
def test_rfc8667_2_1_1_3_the_penultimate_hop_follows_the_p_and_e_flags(flags, stack):
    outcome = solve(router(2, [1], sid(flags=flags)))
    assert stacks(outcome.labels[16009]) == {"to2": stack}
    assert stacks(outcome.fecs[P]) == {"to2": [*stack, "EL"]}


@pytest.mark.parametrize("attributes", [None, Attribute.NODE])
def test_rfc9088_3_without_the_e_flag_there_is_no_pair_whatever_the_erld(attributes):
    route = solve(router(2, [1, 3]), router(3, [2], sid(attributes=attributes))).fecs[P]
    assert (stacks(route), route.elc) == ({"to2": [2009]}, False)
    assert route.note == "no EL: r3 advertises the prefix without the E flag"


def test_an_anycast_sid_is_capable_only_if_all_its_owners_are():
    outcome = solve(router(2, [1, 3], sid()), router(3, [2], sid(attributes=None)))
    assert stacks(outcome.fecs[P]) == {"to2": []}


def test_an_index_outside_an_srgb_gives_no_label_there():
    outcome = solve(router(2, [1, 3]), router(3, [2], sid(100)))
    assert (outcome.fecs, devs(outcome)) == ({}, ["to2"])
    assert outcome.labels[16100].action is Action.POP_TO_IP
    outcome = solve(router(2, [1, 3]), router(3, [2], sid(50)), srgb=range(16000, 16010))
    assert (stacks(outcome.fecs[P]), outcome.labels) == ({"to2": [2050, "EL"]}, {})


def test_rfc8660_2_5_1_of_two_prefixes_with_one_sid_the_lower_keeps_it():
    outcome = solve(router(2, [1], sid(prefix=Q)), router(3, [1], sid()))
    assert (list(outcome.fecs), outcome.conflicts, devs(outcome, Q)) == ([P], {Q: P}, ["to2"])


def test_special_prefixes_and_those_past_the_limit_get_no_route():
    special = [Reach(Prefix.parse(text), 0) for text in ("127.0.0.1", "224.0.0.0/4", "0.0.0.0/8")]
    default = Prefix.parse("0.0.0.0/0")
    near = router(3, [1, 2], *special, Reach(default, 0), Reach(P, 0))
    outcome = solve(router(2, [3], Reach(Q, 0)), near, max_prefixes=2)
    assert (list(outcome.ip), outcome.refused) == ([default, P], 1)


@pytest.mark.parametrize(
    ("depths", "erld"), [((16, 4), 4), ((16, 0), 0), ((16, None), None), ((None, None), None)]
)
def test_rfc9088_3_and_4_elc_and_erld_depend_on_every_interface(depths, erld):
    subnet = Prefix.parse("198.18.0.0/24")
    given = snapshot(
        interfaces=tuple(Interface(str(n), erld=depth) for n, depth in enumerate(depths)),
        prefixes={P: OwnPrefix(9), subnet: OwnPrefix()},
    )
    said = advertising.contents_of(2, given.config, NodeConfig("r1"), [], given.own.values())
    heard = Contents.decode(said.encode())
    assert heard.capabilities[0].erld == erld
    flagged = [reach.prefix for reach in heard.prefixes if reach.has(Attribute.ELC)]
    assert flagged == ([] if erld is None else [P])
    assert compute(given).labels[16009].action is Action.POP


def test_rfc7775_3_3_level_1_beats_level_2_which_beats_what_was_leaked_down():
    upper = router(3, [1], sid(metric=5))
    assert devs(solve(router(2, [1], sid(metric=99), level=1), upper, levels=BOTH)) == ["to2"]
    assert devs(solve(router(2, [1], sid(down=True), level=1), upper, levels=BOTH)) == ["to3"]


@pytest.mark.parametrize("attributes", [CAPABLE, Attribute.NODE])
def test_rfc9088_3_the_e_flag_is_preserved_between_levels(attributes):
    null = SidFlag.NODE | SidFlag.NO_PHP | SidFlag.EXPLICIT_NULL
    lower = router(2, [1], sid(flags=null, attributes=attributes), level=1)
    upper = router(3, [1], sid(10, attributes=attributes, prefix=Q), areas=[b"\x47"])
    outcome = solve(lower, upper, levels=BOTH, leak=(Q,))
    flags = SidFlag.NODE | SidFlag.NO_PHP | SidFlag.READVERTISED
    attributes |= Attribute.READVERTISED
    assert outcome.leaked == {
        2: [sid(9, flags, attributes, metric=10)],
        1: [sid(10, flags, attributes, Q, metric=10, down=True)],
    }
    assert outcome.attached


def test_rfc5302_2_what_was_leaked_down_never_goes_back_up():
    outcome = solve(router(2, [1], sid(down=True), level=1), levels=BOTH)
    assert (outcome.leaked, outcome.attached) == ({1: [], 2: []}, set())


def test_a_level_1_router_has_a_default_route_to_the_nearest_attached_one():
    records = [
        router(2, [1], level=1, flags=ATTACHED),
        router(3, [1, 4], level=1),
        router(4, [3], level=1, flags=ATTACHED),
    ]
    assert devs(solve(*records, levels=frozenset({1})), Prefix(0)) == ["to2"]


def test_iso10589_7_2_9_1_a_level_1_2_router_defaults_to_an_attached_one_unless_it_is_one():
    inside = router(2, [1], level=1, flags=ATTACHED, areas=[AREA, b"\x48"])
    for area, default in ((AREA, ["to2"]), (b"\x48", ["to2"]), (b"\x47", [])):
        outcome = solve(inside, router(3, [1], areas=[area]), levels=BOTH)
        assert (devs(outcome, Prefix(0)), bool(outcome.attached)) == (default, not default)
        assert outcome.leaked == {1: [], 2: []}


def test_rfc8662_6_a_mapping_servers_sid_is_used_and_grants_no_elc():
    server = router(2, [1, 3], mappings=[Mapping(P, 2, 20)])
    outcome = solve(server, router(3, [2], Reach(Q, 0), sr=False))
    assert (stacks(outcome.fecs[Q]), outcome.fecs[Q].elc) == ({"to2": [2021]}, False)
    assert "the mapping server r2 grants no ELC" in outcome.fecs[Q].note
    assert list(outcome.labels) == [16021]


def test_rfc8661_3_2_a_prefixs_own_sid_beats_a_mapped_one():
    outcome = solve(router(2, [1, 3], mappings=[Mapping(P, 1, 20)]), router(3, [2], sid()))
    assert list(outcome.labels) == [16009]


@pytest.mark.parametrize(
    ("attributes", "attached", "stack"),
    [
        (None, False, [2020]),
        (None, True, []),
        (Attribute.NODE, False, []),
        (Attribute.EXTERNAL, True, [2020]),
    ],
)
def test_rfc8667_2_4_4_2_a_mapped_sid_is_popped_only_before_its_owner(attributes, attached, stack):
    owner = router(2, [1], Reach(P, 0, None, attributes), mappings=[Mapping(P, 1, 20, attached)])
    assert stacks(solve(owner).labels[16020]) == {"to2": stack}


def test_rfc8661_3_2_a_sid_is_stitched_to_ldp_where_the_next_hop_has_no_sr():
    records = router(2, [1, 3], sr=False), router(3, [2], sid())
    asked = []
    assert (compute(replace(snapshot(*records), ldp=asked.append)).fecs, asked) == ({}, [P])
    assert stacks(solve(*records, ldp={P: ldp_route(20, "EL")}).labels[16009]) == {"to2": [20]}


def test_rfc8660_2_10_1_without_a_label_from_any_next_hop_only_ip_goes_on():
    plain, far = router(2, [1, 4], sr=False), router(4, [2, 3], sid())
    assert stacks(solve(plain, router(3, [1, 4]), far).labels[16009]) == {"to3": [3009]}
    route = solve(plain, far).labels[16009]
    assert (route.action, route.note) == (
        Action.POP_TO_IP,
        f"r2 has no label for {P}, so only IP goes on",
    )
    assert compute(replace(snapshot(plain, far), held={P})).labels == {}


def test_rfc8661_6_1_a_sid_outranks_ldp_only_on_request():
    records = router(2, [1], sid())
    before = solve(records)
    after = compute(snapshot(records, prefer_sr=True), before)
    assert (before.fecs[P].outranks, after.fecs[P].outranks) == (None, Source.LDP)


@pytest.mark.parametrize("labels", [(20, "EL"), (20,)])
def test_rfc8662_6_a_redistributed_fec_inherits_its_elc_from_ldp(labels):
    wanted = {P: OwnPrefix(20, 10), Q: OwnPrefix(21, 10)}
    outcome = solve(ldp={P: ldp_route(*labels)}, foreign=[P, Q], redistribute=wanted)
    attributes = Attribute.EXTERNAL | Attribute.ELC if "EL" in labels else Attribute.EXTERNAL
    flags = SidFlag.READVERTISED | SidFlag.NO_PHP
    assert outcome.redistributed == {P: sid(20, flags, attributes, metric=10)}
    assert stacks(outcome.labels[16020]) == {"to2": [20]}


def test_redistribution_draws_no_traffic_off_its_path_and_does_not_feed_on_itself():
    stitching = {"ldp": {P: ldp_route(20)}, "redistribute": {P: OwnPrefix(20, 1)}}
    native = solve(router(2, [1], Reach(P, 7), sr=False), **stitching)
    assert (native.redistributed[P].metric, devs(native)) == (17, ["to2"])
    other_stitcher = router(2, [1], sid(20, SidFlag.NO_PHP, Attribute.EXTERNAL))
    assert solve(other_stitcher, **stitching).redistributed == {}
    assert solve(router(2, [1], sid()), **stitching).redistributed == {}


def test_the_topology_holds_sids_capabilities_and_unique_names():
    links = [
        Neighbor(node(1), 10),
        Neighbor(node(3), 5, msd=4, sids=(AdjacencySid(7), AdjacencySid(777))),
    ]
    given = snapshot(
        router(2, [], sid(), neighbors=links),
        router(3, [2], hostname="r1", sr=False),
        router(4, [], sid(4, prefix=Q)),
    )
    topology = topology_of(given, compute(given), NodeConfig("r1"))
    assert (list(topology.routers), topology.local) == (["r1", "r2", "0000.0000.0003"], "r1")
    second, third = topology.routers["r2"], topology.routers["0000.0000.0003"]
    assert (second.erld, second.elc, second.node_sid.index) == (10, True, 9)
    assert (third.erld, third.elc) == (None, False)
    assert [(x.source, x.dev, x.sid, x.msd) for x in topology.links if x.target != "r1"][:2] == [
        ("r1", "to2", None, None),
        ("r2", None, 777, 4),
    ]


def test_what_is_kept_from_one_computation_to_the_next_changes_no_result():
    rng, numbers = random.Random(1), [*range(2, 9), 100]
    prefixes = [Prefix.parse(f"198.19.0.{n}") for n in range(8)]

    def any_router(number):
        around = {n: rng.choice([10, 10, 20]) for n in [1, *numbers] if rng.random() < 0.7}
        own = [
            sid(rng.randrange(12), attributes=rng.choice([CAPABLE, None]), prefix=prefix)
            for prefix in rng.sample(prefixes, 2)
        ]
        return router(
            number,
            {n: metric for n, metric in around.items() if n != number and (n > 1 or number < 5)},
            *own[: rng.randrange(3)],
            Reach(rng.choice(prefixes), 5),
            flags=rng.choice([3, 3, 3, OVERLOAD]),
            sr=rng.random() < 0.8,
            hostname=f"r{rng.choice([number, number, 3])}",
            mappings=[Mapping(prefixes[0], 8, rng.randrange(20, 23))] * (rng.random() < 0.2),
        )

    records = {number: any_router(number) for number in numbers}
    table, builder, settings = None, TopologyBuilder(), NodeConfig("r1")
    for turn in range(500):
        number = rng.choice(numbers)
        records[number] = any_router(number)
        given = snapshot(*records.values(), ldp=dict.fromkeys(prefixes, ldp_route(turn + 16)))
        table, fresh = compute(given, table), compute(given)
        for part in ("ip", "fecs", "labels", "conflicts"):
            assert getattr(table, part) == getattr(fresh, part)
        assert finish(builder.build(given, table, settings)) == topology_of(given, fresh, settings)


def test_a_change_elsewhere_leaves_a_route_the_same_object():
    near, far = router(2, [1, 3, 4]), router(3, [2], sid())
    before = solve(near, far, router(4, [2]))
    after = compute(snapshot(near, far, router(4, [2], sid(10, prefix=Q))), before)
    assert after.fecs[P] is before.fecs[P] and Q in after.fecs
