"""The notices about faults elsewhere in an IS-IS network."""

from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from eldp.config.node import NodeConfig
from eldp.model.prefix import Prefix
from eldp.placement.head_end import HeadEnd, Request
from eldp.placement.planner import Criteria
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.faults import MOST, SETTLING, Faults, shared_system_ids
from eldp.signalling.isis.reachability import Attribute, Neighbor, Reach
from eldp.steps import finish
from tests.unit.test_isis_families import V6, dual_stack, multi, single
from tests.unit.test_isis_protocol import Chain, foreign
from tests.unit.test_isis_routing import P, Q, compute, ldp_route, node, router, sid, topology_of

NEAR = router(2, [1, 3])
NARROW = {"narrow_neighbors": [Neighbor(node(2), 10)]}


def reviewed(*records, faults=None, now=0, **settings):
    given, faults = dual_stack(*records, **settings), faults or Faults()
    finish(faults.review(given, compute(given), now))
    return faults


def said(*records, **settings):
    return [notice.text for notice in reviewed(*records, **settings).lasting(SETTLING)]


@pytest.mark.parametrize(
    ("far", "words"),
    [
        (router(3, [], **NARROW), "r3 has narrow metrics only"),
        (router(3, [2], malformed=[135]), "the LSP of r3 has a malformed TLV 135"),
        (router(3, [2], capabilities=[Capability(IPv4Address(3), ())]), "SRGB of r3 is invalid"),
        (multi(3, [2], [2], V6), "r3 has IPv6 in a topology of its own"),
        (single(3, [2], Reach(V6, 0)), "every path to r3 has a router or a link without IPv6"),
        (router(3, [2], hostname="r1"), "0001 and 0000.0000.0003 both have the host name r1"),
        (router(3, [2], router_id=IPv4Address(2)), "both have the router ID 0.0.0.2"),
        (router(3, [2], sid(), sid(prefix=Q)), f"{Q} and {P} have one SID"),
    ],
)
def test_a_fault_of_a_distant_router_is_named(far, words):
    (text,) = said(NEAR, far)
    assert words in text


def test_faults_of_prefixes_are_named():
    second = router(2, [1], sid())
    assert said(second, router(3, [1], sid(8))) == [f"{P} has the SID 8 at r3, and 9 at r2"]
    assert said(second, router(3, [1], sid())) == [f"r2 and r3 both have {P} as their own address"]
    assert "beyond this router's SRGB" in said(second, srgb=range(16000, 16005))[0]
    assert "isis.max_prefixes" in said(second, router(3, [1], Reach(Q, 0)), max_prefixes=1)[0]
    (text,) = said(single(2, [1], Reach(V6, 0)), multi_topology=True)
    assert text.startswith("r2 has IPv6 in the standard topology")


def test_a_hop_without_labels_is_named_before_it_and_next_to_it():
    (text,) = said(NEAR, router(3, [2, 4], sr=False), router(4, [3], sid()))
    assert text == "some SIDs' paths cross r3, which has no segment routing"
    beside = router(2, [1, 3], sr=False), router(3, [2], sid())
    assert said(*beside)[0].startswith("the next hop r2 has neither")
    assert said(*beside, ldp={P: ldp_route(20, via=IPv4Address("198.18.0.2"))}) == []


def test_a_segment_list_names_a_router_without_segment_routing_on_its_way():
    given = dual_stack(NEAR, router(3, [2, 4], sr=False), router(4, [3], sid()))
    head_end = HeadEnd("r1", None, 16, {"p": Request(["node:r4"])}, Criteria(), install=False)
    placements = finish(head_end.work_out(topology_of(given, compute(given), NodeConfig("r1"))))
    assert placements.placed["p"].route.note.startswith("it crosses r3, which has no segment")


def test_nothing_is_said_of_what_is_sound_or_long_gone():
    anycast = sid(attributes=Attribute(0))
    records = (
        router(2, [1, 3, 4], anycast, **NARROW),
        router(3, [2], anycast),
        router(4, [2], Reach(Q, 0), sr=False),
        router(9, [], hostname="r2", **NARROW),
    )
    assert said(*records) == []


def test_a_fault_must_last_and_only_so_many_are_listed():
    prefixes = [sid(prefix=Prefix.of(P.address + n)) for n in range(50)]
    faults = reviewed(router(2, [1], *prefixes))
    assert faults.lasting(SETTLING - 1) == []
    reviewed(router(2, [1], *prefixes), faults=faults, now=SETTLING - 1)
    assert len(faults.lasting(SETTLING)) == MOST + 1
    assert reviewed(router(2, [1]), faults=faults, now=SETTLING).lasting(99) == []


def test_two_routers_with_one_system_id_are_named_while_they_fight():
    chain = Chain(3).run(5)

    def claim(sequence, name):
        chain.inject(replace(foreign(9, sequence), tlvs=Contents(hostname=name).encode()))
        notices = shared_system_ids(chain.run(1).speakers[3].databases.values(), chain.now)
        return [notice.text for notice in notices]

    assert [claim(n, name) for n, name in enumerate("aabb", 1)] == [[]] * 4
    claim(5, "a")
    assert claim(6, "b") == ["a and b both have the system ID 0000.0000.0009"]
    chain.run(120)
    assert claim(7, "b") == []
