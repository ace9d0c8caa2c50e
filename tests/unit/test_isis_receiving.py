"""What an LSP's flags and sub-TLVs mean to the router that receives it."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address

import pytest

from eldp.config.node import NodeConfig
from eldp.model.prefix import Prefix
from eldp.signalling.isis import advertising
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.contents import Code, Contents
from eldp.signalling.isis.pdus import ATTACHED, OVERLOAD
from eldp.signalling.isis.reachability import MAX_PATH_METRIC, Attribute, Mapping, Reach, SidFlag
from eldp.signalling.isis.wire import Tlv, encode_tlvs
from tests.unit.test_isis_routing import (
    BOTH,
    P,
    Q,
    compute,
    devs,
    node,
    router,
    sid,
    snapshot,
    solve,
    topology_of,
)

OWN, OTHER = IPv4Address("198.19.0.2"), IPv4Address("198.19.0.99")
SRGB = (range(2000, 2100),)


def described(*records):
    given = snapshot(*records)
    return topology_of(given, compute(given), NodeConfig("r1")).routers["r2"]


def capability(*subs):
    value = OWN.packed + b"\0" + encode_tlvs(Tlv(*sub) for sub in subs)
    return Contents.decode([Tlv(Code.CAPABILITY, value)]).capabilities[0]


def test_iso10589_7_2_5_only_the_first_fragment_has_areas_and_header_bits():
    later = router(2, [3], level=1, flags=OVERLOAD | ATTACHED, fragment=1, areas=[b"\x47"])
    far, upper = router(3, [2], sid(), level=1), router(4, [1], areas=[b"\x47"])
    assert list(solve(router(2, [1], level=1), later, far, levels=frozenset({1})).ip) == [P]
    assert solve(router(2, [1], level=1), later, upper, levels=BOTH).attached


def test_iso10589_7_2_9_1_an_overloaded_router_is_no_way_out_of_the_area():
    assert solve(router(2, [1], level=1, flags=ATTACHED | OVERLOAD), levels=BOTH).ip == {}


def test_a_pseudonode_has_no_prefixes_and_no_overload_bit():
    lan = router(100, {2: 0, 3: 0}, Reach(Q, 0), flags=OVERLOAD)
    assert list(solve(router(2, [1, 100]), lan, router(3, [100], sid())).ip) == [P]


def test_rfc5305_4_a_prefix_above_the_greatest_metric_is_ignored_and_a_path_stops_at_it():
    records = router(2, [1], Reach(P, MAX_PATH_METRIC), Reach(Q, MAX_PATH_METRIC + 1), level=1)
    assert [(r.prefix, r.metric) for r in solve(records, levels=BOTH).leaked[2]] == [
        (P, MAX_PATH_METRIC)
    ]


def test_rfc7775_2_the_down_bit_means_nothing_in_level_2():
    assert devs(solve(router(2, [1], sid(down=True)), router(3, [1], sid(metric=1)))) == ["to2"]


@pytest.mark.parametrize(
    ("reach", "stands_for_it"),
    [
        (sid(attributes=None), True),
        (sid(flags=SidFlag(0), attributes=Attribute.NODE), True),
        (sid(attributes=Attribute(0)), False),
        (sid(attributes=Attribute.NODE | Attribute.READVERTISED), False),
        (sid(prefix=Prefix.parse("198.19.1.0/24")), False),
    ],
)
def test_rfc7794_2_1_the_n_flag_is_a_host_prefixs_and_outranks_the_sids(reach, stands_for_it):
    assert (described(router(2, [1], reach)).node_sid is not None) == stands_for_it


def test_rfc7794_2_the_x_and_n_flags_and_the_source_are_kept_between_levels():
    external = Reach(Q, 0, None, Attribute.EXTERNAL, source_v4=OWN)
    table = solve(router(2, [1], sid(attributes=None), external, level=1), levels=BOTH)
    assert [(reach.attributes, reach.source_v4) for reach in table.leaked[2]] == [
        (Attribute.NODE | Attribute.READVERTISED, None),
        (Attribute.EXTERNAL | Attribute.READVERTISED, OWN),
    ]


@pytest.mark.parametrize("named", [None, OWN])
@pytest.mark.parametrize("down", [False, True])
def test_rfc7981_3_a_capability_from_the_other_level_is_not_its_carriers(named, down):
    leaked = Capability(OTHER, msd=3, erld=3, flooded=True, down=down)
    told = Contents.decode(Contents(capabilities=[leaked, Capability(OWN, msd=9)]).encode())
    second = described(router(2, [1], capabilities=told.capabilities, router_id=named))
    assert (second.router_id, second.msd, second.erld) == (OWN, 9, None)


@pytest.mark.parametrize(
    ("code", "before", "after", "s_flag", "d_flag"),
    [
        (Code.CAPABILITY, OTHER.packed, b"\x63\x01?", 0x01, 0x02),
        (Code.MAPPING, b"", Mapping(P, 1, 5).encode()[1:], 0x20, 0x10),
        (Code.MT_MAPPING, b"\0\x02", Mapping(P, 1, 5).encode()[1:], 0x20, 0x10),
    ],
)
def test_rfc7981_2_what_has_the_s_flag_crosses_the_levels_once_and_never_back_up(
    code, before, after, s_flag, d_flag
):
    def tlvs(*flags):
        return [Tlv(code, before + bytes((each,)) + after) for each in flags]

    def crossing(lower, upper, around=(1,)):
        records = [
            router(number, around, level=level, relayable=Contents.decode(tlvs(*flags)).relayable)
            for number, level, flags in ((2, 1, lower), (3, 2, upper), (4, 2, upper))
        ]
        relayed = solve(*records, levels=BOTH).relayed
        return [list(Contents(relayed=relayed[level]).encode()) for level in (1, 2)]

    assert crossing([0, s_flag | d_flag], [0]) == [[], []]
    assert crossing([s_flag], [s_flag]) == [[], tlvs(s_flag)]
    assert crossing([], [s_flag]) == [tlvs(s_flag | d_flag), []]
    assert crossing([s_flag], [s_flag], around=()) == [[], []]


def test_rfc7981_3_a_router_without_ipv4_is_known_by_its_ipv6_router_id():
    own = IPv6Address("2001:db8::2")
    said = advertising.contents_of(2, snapshot().config, NodeConfig(router_id=own), [], [])
    heard = Contents.decode(said.encode()).capabilities
    assert described(router(2, [1], capabilities=heard)).router_id == own


def test_rfc8491_2_msds_of_unknown_types_are_passed_over_and_zero_is_a_value():
    heard = capability((23, bytes((41, 7, 1, 0))), (99, b"?"), (23, bytes((1, 5, 2, 8))))
    assert (heard.msd, heard.erld) == (0, 8)


def test_rfc8667_3_1_the_first_sr_capability_counts_even_if_it_is_invalid():
    valid = Capability(OWN, SRGB, frozenset({4}))
    invalid = capability((2, b"\x80\0\0\0\x01\x03\0\0\x10"))
    for first, later, srgb in ((valid, invalid, SRGB), (invalid, valid, ())):
        fragments = router(2, [], fragment=1, capabilities=[later]), router(2, [1], sr=False)
        fragments[1].contents.capabilities.append(first)
        assert described(*fragments).srgb == srgb


@pytest.mark.parametrize(("algorithms", "labels"), [(b"\0\x01", [16009]), (b"\x01", [])])
def test_rfc8667_2_1_a_sid_needs_its_algorithm_among_its_routers(algorithms, labels):
    table = solve(router(2, [1], sid(), capabilities=[capability((19, algorithms))]))
    assert (list(table.labels), devs(table)) == (labels, ["to2"])


@pytest.mark.parametrize(
    "sub", [b"\x08\0\0\0\0\x09", b"\x04\0\0\0\0\x09", b"\0\x80\0\0\0\x09", b""]
)
def test_rfc8667_2_1_1_1_a_sid_with_bad_flags_or_another_algorithm_spoils_no_other(sub):
    subs = encode_tlvs([Tlv(3, sub), Tlv(200, b"?"), Tlv(3, b"\0\0\0\0\0\x07")])
    entry = bytes(4) + b"\x60" + P.packed + bytes((len(subs),)) + subs
    (reach,) = Contents.decode([Tlv(Code.IPV4_REACH, entry)]).prefixes
    assert reach.sid.sid_index == 7


def binding(flags):
    return Tlv(Code.MAPPING, bytes((flags,)) + Mapping(P, 1, 5).encode()[1:])


def server(number, level, flags):
    heard = Contents.decode([binding(flags)])
    return router(number, [1], level=level, mappings=heard.mappings, relayable=heard.relayable)


def test_rfc8667_2_4_1_the_a_flag_is_cleared_between_levels():
    def crossing(*servers):
        return solve(*servers, levels=BOTH).relayed

    assert crossing(server(2, 1, 0x28)) == {1: [], 2: [binding(0x20)]}
    assert crossing(server(3, 2, 0x28)) == {1: [binding(0x30)], 2: []}
    assert crossing(server(2, 1, 0x28), server(3, 2, 0x20)) == {1: [], 2: [binding(0x20)]}


def test_rfc8667_2_4_4_2_the_a_flag_holds_only_in_its_own_level():
    assert not solve(server(2, 1, 0x38), levels=BOTH).mapped[P].attached
    assert solve(server(2, 1, 0x30), server(3, 2, 0x28), levels=BOTH).mapped[P].attached
    assert solve(server(2, 1, 0x28), server(3, 2, 0x20), levels=BOTH).mapped[P].attached


@pytest.mark.parametrize(("algorithms", "mapped"), [(b"\0\x01", [P]), (b"\x01", [])])
def test_rfc8667_2_4_4_3_a_mapping_needs_its_algorithm_among_its_servers(algorithms, mapped):
    told = router(2, [1], capabilities=[capability((19, algorithms))], mappings=[Mapping(P, 1, 5)])
    assert list(solve(told).mapped) == mapped


@pytest.mark.parametrize(("attributes", "holds"), [([], True), ([Tlv(4, b"\0")], False)])
def test_rfc8667_2_1_1_2_the_external_bit_of_ipv6_does_not_outrank_the_sid(attributes, holds):
    subs = encode_tlvs([Tlv(3, b"\xc0\0\0\0\0\x07"), *attributes])
    entry = bytes(4) + b"\x60\x80" + IPv6Address("2001:db8::2").packed + bytes((len(subs),)) + subs
    (reach,) = Contents.decode([Tlv(Code.IPV6_REACH, entry)]).prefixes
    assert reach.has(Attribute.EXTERNAL)
    assert (reach.is_node, reach.is_readvertised) == (holds, holds)


def test_rfc8918_4_a_router_id_or_an_msd_of_the_wrong_length_is_not_used():
    link = node(3) + b"\0\0\x0a" + b"\x05\x0f\x03\x01\x04\x02"
    heard = Contents.decode([Tlv(Code.ROUTER_ID, OWN.packed + b"\0"), Tlv(Code.NEIGHBORS, link)])
    assert (heard.router_id, heard.malformed, heard.neighbors[0].msd) == (None, [134], None)
    assert capability((23, b"\x01\x04\x02")).msd is None


def test_rfc8918_4_a_malformed_sub_tlv_spoils_only_its_own_entrys_sub_tlvs():
    broken = node(3) + b"\0\0\x0a" + b"\x03\x06\x04\x01"
    whole = replace(router(2, [4]).contents.neighbors[0], msd=4)
    heard = Contents.decode([Tlv(Code.NEIGHBORS, broken + whole.encode())])
    assert [(each.node, each.msd) for each in heard.neighbors] == [(node(3), None), (node(4), 4)]
    broken = bytes(4) + b"\x60" + P.packed + b"\x02\x03\x06"
    heard = Contents.decode([Tlv(Code.IPV4_REACH, broken + sid(prefix=Q).encode())])
    assert (heard.prefixes, heard.malformed) == ([Reach(P, 0), sid(prefix=Q)], [135])
