"""Between topologies and BGP-LS."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.model.prefix import Prefix
from eldp.model.topology import Router, RouterPrefix, Topology
from eldp.signalling.bgp.linkstate import Igp, Kind, Nlri, Tlvs, Type
from eldp.signalling.bgp.topology_in import TopologyBuilder
from eldp.signalling.bgp.topology_out import link_state_of
from eldp.steps import finish
from tests.support.bgp import damaged, sample_topology

SAMPLE = dict(link_state_of(sample_topology(), 65001))
A, B, LAN = bytes.fromhex("000000000001"), bytes.fromhex("000000000002"), bytes(6) + b"\1"
HOST = bytes.fromhex("20c6130001")


def learnt(table):
    builder = TopologyBuilder()
    for key, attribute in table.items():
        builder.add(key, attribute, "")
    return finish(builder.build())


def entry(kind, local, remote=None, prefix=None, igp=Igp.ISIS_L2, attribute=""):
    ends = (Type.LOCAL_NODE, local), (Type.REMOTE_NODE, remote)
    nodes = [(end, Tlvs.of([(Type.IGP_ROUTER_ID, node)]).encode()) for end, node in ends if node]
    key = Nlri(kind, igp, 0, Tlvs.of([*nodes, (Type.REACHABILITY, prefix)])).encode()
    return {key: bytes.fromhex(attribute)}


def test_a_topology_survives_a_round_trip():
    original, copy = sample_topology(), learnt(SAMPLE)
    assert copy.routers == original.routers
    assert sorted(copy.links, key=repr) == sorted(original.links, key=repr)


@given(
    st.text(st.characters(categories=["L", "N", "P"]), min_size=1, max_size=20),
    st.none() | st.integers(0, 255),
    st.none() | st.integers(0, 255),
    st.builds(
        RouterPrefix,
        st.ip_addresses().map(Prefix.of),
        st.integers(0, 2**32 - 1),
        st.integers(0, 2**32 - 1),
        *[st.booleans()] * 4,
    ),
)
def test_any_router_survives_a_round_trip(name, erld, msd, reach):
    router = Router(name, "0000.0000.0001", erld=erld, msd=msd, prefixes=(reach,))
    assert learnt(dict(link_state_of(Topology.of([router], []), 1))).routers == {name: router}


@given(st.sampled_from(sorted(SAMPLE)), st.data())
def test_garbage_spoils_at_most_its_own_nlri(key, data):
    table = dict(SAMPLE)
    attribute = table.pop(key)
    garbage = {data.draw(damaged(key)): data.draw(damaged(attribute) | st.binary(max_size=30))}
    assert len(learnt(garbage | table).routers) >= len(learnt(table).routers)


def test_rfc9088_5_erld_is_in_the_node_msd_tlv_and_elc_in_the_prefix_attribute_flags():
    attributes = {Nlri.decode(key).kind: value.hex() for key, value in reversed(SAMPLE.items())}
    assert "010a" + "0004" + "010c" + "020a" in attributes[Kind.NODE]
    assert "0492" + "0001" + "30" in attributes[Kind.IPV6_PREFIX]


def test_rfc7752_3_1_tlvs_are_in_ascending_order():
    for key, attribute in SAMPLE.items():
        for tlvs in (Nlri.decode(key).descriptors, Tlvs.decode(attribute)):
            assert list(tlvs) == sorted(tlvs)


@pytest.mark.parametrize(
    ("igp", "node", "bit"), [(Igp.ISIS_L1, A, 0x10), (Igp.OSPF_V2, HOST[1:], 0x20)]
)
def test_the_e_flag_is_where_its_own_igp_has_it(igp, node, bit):
    for flags in (0x10, 0x20):
        table = entry(Kind.NODE, node, igp=igp)
        table |= entry(Kind.IPV4_PREFIX, node, None, HOST, igp, f"04920001{flags:02x}")
        (router,) = learnt(table).routers.values()
        assert router.prefixes[0].elc is (flags == bit)


def test_rfc9088_4_an_erld_in_a_links_msd_is_ignored():
    table = entry(Kind.NODE, A) | entry(Kind.NODE, B)
    topology = learnt(table | entry(Kind.LINK, A, B, attribute="010b0002 0205"))
    assert [link.msd for link in topology.links] == [None]
    assert {router.erld for router in topology.routers.values()} == {None}


@pytest.mark.parametrize(("value", "metric"), [("0001 ca", 10), ("0002 00ca", 202)])
def test_rfc9552_5_3_2_4_a_small_metric_has_six_bits(value, metric):
    table = entry(Kind.NODE, A) | entry(Kind.NODE, B)
    topology = learnt(table | entry(Kind.LINK, A, B, attribute=f"0447 {value}"))
    assert [link.metric for link in topology.links] == [metric]


@pytest.mark.parametrize(("mt_id", "links"), [(b"\xf0\0", 1), (b"\0\2", 0)])
def test_rfc9552_5_2_2_1_the_reserved_bits_of_an_mt_id_are_ignored(mt_id, links):
    link = Nlri.decode(*entry(Kind.LINK, A, B))
    link = link._replace(descriptors=Tlvs.of([*link.descriptors, (Type.MULTI_TOPOLOGY, mt_id)]))
    table = entry(Kind.NODE, A) | entry(Kind.NODE, B) | {link.encode(): b""}
    assert len(learnt(table).links) == links


def test_a_lan_becomes_links_between_its_routers():
    table = entry(Kind.NODE, A) | entry(Kind.NODE, B) | entry(Kind.NODE, LAN)
    table |= entry(Kind.LINK, A, LAN, attribute=f"04470001 0a 044c000d 30000000 {B.hex()} 005dc1")
    table |= entry(Kind.LINK, B, LAN) | entry(Kind.LINK, LAN, A) | entry(Kind.LINK, LAN, B)
    links = [
        (link.source[-1], link.target[-1], link.metric, link.sid) for link in learnt(table).links
    ]
    assert links == [("1", "2", 10, 24001), ("2", "1", 1, None)]


def test_a_name_stays_printable_and_a_link_with_the_highest_metric_is_left_out():
    table = entry(Kind.NODE, A, attribute="04020003 611b0a") | entry(Kind.NODE, B)
    topology = learnt(table | entry(Kind.LINK, A, B, attribute="04470003 ffffff"))
    assert "a??" in topology.routers and not topology.links


def test_routers_that_share_a_name_go_by_their_ids():
    twin = Router("x", "0000.0000.0001")
    table = dict(
        link_state_of(Topology({"x": twin, "y": replace(twin, system_id="0000.0000.0002")}), 1)
    )
    assert list(learnt(table).routers) == ["0000.0000.0001", "0000.0000.0002"]
