"""IPv4 and IPv6 in one IS-IS topology, and in two (RFC 5120)."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address

import pytest

from eldp.config.isis_prefixes import OwnPrefix, SidRange
from eldp.config.node import NodeConfig
from eldp.model.prefix import Prefix
from eldp.placement.graph import Graph
from eldp.signalling.isis import advertising
from eldp.signalling.isis.contents import Code, Contents, overloaded
from eldp.signalling.isis.families import TopologyFlag
from eldp.signalling.isis.pdus import ATTACHED, OVERLOAD
from eldp.signalling.isis.reachability import Mapping, Neighbor, Reach
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.wire import Tlv
from tests.unit.test_isis_routing import BOTH, P, compute, devs, node, router, snapshot, topology_of

V6, DEFAULT_V6 = Prefix.parse("2001:db8::9/128"), Prefix.parse("::/0")
NO_FLAGS = TopologyFlag(0)
GATEWAYS = {4: IPv4Address("198.18.0.2"), 6: IPv6Address("fe80::2")}


def single(number, around, *prefixes, **fields):
    return router(number, around, *prefixes, **{"versions": {4, 6}} | fields)


def multi(number, around, around_v6, *prefixes, own=NO_FLAGS, **fields):
    neighbors = [Neighbor(node(n), 10) for n in around]
    neighbors += [Neighbor(node(n), 10, topology=2) for n in around_v6]
    prefixes = [Reach(prefix, 0, topology=2 * (prefix.version == 6)) for prefix in prefixes]
    fields = {"neighbors": neighbors, "topologies": {0: NO_FLAGS, 2: own}} | fields
    return single(number, [], *prefixes, **fields)


def dual_stack(*records, **settings):
    given = snapshot(*records, **settings)
    return replace(given, exits=[replace(first, gateways=GATEWAYS) for first in given.exits])


def solve(*records, **settings):
    return compute(dual_stack(*records, **settings))


def both(table):
    return devs(table, P), devs(table, V6)


FAR = single(4, {2: 10, 3: 20}, Reach(P, 0), Reach(V6, 0))
DETOUR = single(3, {1: 10, 4: 20})


@pytest.mark.parametrize(
    ("second", "routes"),
    [
        (single(2, [1, 4]), (["to2"], ["to2"])),
        (single(2, [1, 4], versions={4}), (["to2"], ["to3"])),
        (single(2, [1, 4], versions={6}), (["to3"], ["to2"])),
        (single(2, [1, 4], versions=set()), (["to3"], ["to3"])),
        (multi(2, [1, 4], [1, 4]), (["to2"], ["to3"])),
    ],
    ids=["both", "IPv4", "IPv6", "neither", "IPv6 in another topology"],
)
def test_rfc1195_no_family_is_routed_through_a_router_that_lacks_it(second, routes):
    assert both(solve(second, DETOUR, FAR)) == routes


def test_a_first_hop_needs_a_gateway_of_the_family():
    given = dual_stack(single(2, [1, 4]), DETOUR, FAR)
    given.exits[0] = replace(given.exits[0], gateways={4: GATEWAYS[4]})
    assert both(compute(given)) == (["to2"], ["to3"])


def test_one_tree_serves_both_families_where_they_have_one_graph():
    trees = solve(single(2, [1, 4]), DETOUR, FAR).trees
    assert trees[2, 4] is trees[2, 6]


def test_a_segment_list_goes_round_a_router_without_ipv4():
    given = dual_stack(single(2, [1, 4], versions={6}), DETOUR, FAR)
    graph = Graph(topology_of(given, compute(given), NodeConfig("r1")))
    assert [[link.dev for link in graph.next_links("r1", to)] for to in ("r2", "r4")] == [
        ["to2"],
        ["to3"],
    ]


@pytest.mark.parametrize(
    ("second", "routes"),
    [
        (multi(2, [1, 4], [1, 4]), (["to2", "to3"], ["to2", "to3"])),
        (multi(2, [1, 4], [1]), (["to2", "to3"], ["to3"])),
        (multi(2, [1, 4], [4]), (["to2", "to3"], ["to3"])),
        (multi(2, [1], [1, 4]), (["to3"], ["to2", "to3"])),
        (multi(2, [1, 4], [1, 4], flags=OVERLOAD), (["to3"], ["to2", "to3"])),
        (multi(2, [1, 4], [1, 4], own=TopologyFlag.OVERLOAD), (["to2", "to3"], ["to3"])),
        (multi(2, [1, 4], [1, 4], topologies={}), (["to2", "to3"], ["to3"])),
        (multi(2, [1, 4], [1, 4], topologies={2: NO_FLAGS}), (["to3"], ["to2", "to3"])),
    ],
)
def test_rfc5120_6_each_topology_has_its_own_links_members_and_overload_bit(second, routes):
    others = multi(3, [1, 4], [1, 4]), multi(4, [2, 3], [2, 3], P, V6)
    assert both(solve(second, *others, multi_topology=True)) == routes


def test_segment_lists_follow_ipv6_in_a_network_without_ipv4_links():
    given = dual_stack(multi(2, [], [1, 3]), multi(3, [], [2]), multi_topology=True)
    graph = Graph(topology_of(given, compute(given), NodeConfig("r1")))
    assert [link.dev for link in graph.next_links("r1", "r3")] == ["to2"]


def test_rfc5120_6_a_pseudonode_serves_every_topology():
    records = multi(2, [1], [1, 100]), router(100, {2: 0, 3: 0}), multi(3, [], [100], P, V6)
    assert both(solve(*records, multi_topology=True)) == ([], ["to2"])


def test_rfc5120_7_1_only_the_first_fragment_lists_topologies():
    first, later = multi(2, [1], [1], V6, topologies={}), multi(2, [], [], fragment=1)
    assert solve(first, later, multi_topology=True).ip == {}


def test_rfc5120_4_each_topology_is_attached_by_itself():
    records = (
        multi(2, [1], [1], level=1, flags=ATTACHED),
        multi(3, [1], [1], level=1, own=TopologyFlag.ATTACHED),
    )
    table = solve(*records, levels=BOTH, multi_topology=True)
    assert (devs(table, Prefix(0)), devs(table, DEFAULT_V6)) == (["to2"], ["to3"])

    given = dual_stack(
        *records, multi(4, [], [1], areas=[b"\x47"]), levels=BOTH, multi_topology=True
    )
    table = compute(given)
    assert (devs(table, Prefix(0)), devs(table, DEFAULT_V6)) == (["to2"], [])
    said = advertising.contents_of(1, given.config, NodeConfig("r1"), [], [], table.attached)
    assert said.topologies == {0: NO_FLAGS, 2: TopologyFlag.ATTACHED}
    assert not advertising.is_attached(given.config, table.attached)


def test_rfc5120_4_a_prefix_is_leaked_within_its_topology():
    table = solve(multi(2, [1], [1], P, V6, level=1), levels=BOTH, multi_topology=True)
    assert {reach.prefix: reach.topology for reach in table.leaked[2]} == {P: 0, V6: 2}


def test_rfc5120_3_a_neighbour_is_listed_in_the_topologies_that_it_shares():
    given = snapshot(
        multi_topology=True,
        prefixes={P: OwnPrefix(), V6: OwnPrefix()},
        mappings=(SidRange(V6, 2, 40),),
    )
    exits = [
        Exit("a", node(2), BOTH, 10, GATEWAYS, sids={4: 404, 6: 606}),
        Exit("b", node(3), BOTH, 10, {4: GATEWAYS[4]}),
    ]
    tlvs = advertising.contents_of(
        2, given.config, NodeConfig(), exits, given.own.values()
    ).encode()
    assert {222, 229, 237, 150} <= {tlv.code for tlv in tlvs} and 236 not in dict(tlvs)
    heard = Contents.decode(tlvs)
    listed = [(n.topology, n.node[5], [sid.value for sid in n.sids]) for n in heard.neighbors]
    assert listed == [(0, 2, [404]), (0, 3, []), (2, 2, [606])]
    assert [(reach.prefix, reach.topology) for reach in heard.prefixes] == [(P, 0), (V6, 2)]
    assert heard.mappings == [Mapping(V6, 2, 40, topology=2)]
    assert Contents.decode(overloaded(tlvs)).topologies == {0: NO_FLAGS, 2: TopologyFlag.OVERLOAD}


def test_rfc5120_7_each_tlv_starts_with_its_mt_id_and_one_of_zero_is_ignored():
    reaches = [Reach(Prefix.of(V6.address + n), 1, topology=2 + n // 30) for n in range(60)]
    tlvs = Contents(prefixes=reaches).encode()
    assert len(tlvs) == 6 and Contents.decode(tlvs).prefixes == reaches
    for head, topologies in ((b"\0\0", []), (b"\xf0\0", []), (b"\xf0\x02", [2])):
        heard = Contents.decode([Tlv(Code.MT_NEIGHBORS, head + Neighbor(node(2), 1).encode())])
        assert ([each.topology for each in heard.neighbors], heard.malformed) == (topologies, [])
    heard = Contents.decode([Tlv(229, b"\x30\0"), Tlv(229, b"\x40\x02"), Tlv(229, b"\0\x03\0")])
    assert (heard.topologies, heard.malformed) == ({0: 0, 2: TopologyFlag.ATTACHED}, [229])
