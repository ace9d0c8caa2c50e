"""From OSPF's LSAs to the topology, FECs and labels; and what is held while FRR is away."""

from ipaddress import IPv4Address

import pytest

from eldp.model.host import Host, KernelRoute
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Path
from eldp.signalling.bgp.linkstate import Igp, Kind, Nlri
from eldp.signalling.bgp.topology_in import TopologyBuilder
from eldp.signalling.bgp.topology_out import link_state_of
from eldp.signalling.ospf.holding import SETTLING, NextHops, Recovery, completed
from eldp.signalling.ospf.routing import compute
from eldp.steps import finish
from tests.support import ospf
from tests.support.isis import loopback
from tests.support.ospf import (
    ELC,
    NO_PHP,
    NODE,
    adjacency_sid,
    chain,
    extended_link,
    extended_prefix,
    information,
    link,
    prefix_sid,
    router_lsa,
)
from tests.support.ospfd import Ospfd

VIA_2 = Path(IPv4Address("198.18.12.2"), "198.18.12.1")
TWO, THREE = Prefix.of(loopback(2)), Prefix.of(loopback(3))


def network(*lsas, **local):
    """Routers 1, 2 and 3 in a row, but for these LSAs."""
    return Ospfd(*chain(3), *lsas).network(**local)


def table(net, paths=(VIA_2,)):
    return finish(compute(net, lambda prefix: paths))


def stacks(routes):
    return {str(key): [path.labels for path in route.paths] for key, route in routes.items()}


def pushed(prefix, *lsas, **local):
    return stacks(table(network(*lsas, **local)).fecs).get(str(prefix))


def links(net):
    ends = ((link.source, link.target, link) for link in net.topology.links)
    return {(a[-1], b[-1], str(link.remote_address)): link for a, b, link in ends}


def test_rfc8665_5_a_label_comes_from_the_next_hops_srgb():
    routes = table(network())
    assert stacks(routes.fecs) == {"198.19.0.2/32": [("EL",)], "198.19.0.3/32": [(2003, "EL")]}
    assert stacks(routes.labels) == {"1001": [], "1002": [()], "1003": [(2003,)]}
    assert routes.labels[1001].action is Action.POP


@pytest.mark.parametrize(
    ("sids", "stack"),
    [
        ([prefix_sid(2, NO_PHP)], [(2002,)]),
        ([prefix_sid(2, NO_PHP | ospf.EXPLICIT_NULL)], [(0,)]),
        ([prefix_sid(2, ospf.EXPLICIT_NULL)], [()]),
        ([prefix_sid(2, NO_PHP | 0x20)], [()]),
        ([prefix_sid(9, algorithm=128), prefix_sid(2, NO_PHP)], [(2002,)]),
        ([prefix_sid(100, NO_PHP)], None),
        ([prefix_sid(2, 0x04)], None),
        ([prefix_sid(2), prefix_sid(4)], None),
    ],
)
def test_rfc8665_5_the_flags_of_a_prefix_sid(sids, stack):
    assert pushed(TWO, extended_prefix(2, *sids)) == stack


def test_a_next_hop_without_an_srgb_or_outside_ospf_gets_no_label():
    routes = table(network(information(2, name="plain")))
    assert THREE not in routes.fecs and routes.labels[1003].action is Action.POP_TO_IP
    stranger = Path(IPv4Address("198.18.99.2"), "other")
    assert stacks(table(network(), (stranger, VIA_2)).fecs)[str(THREE)] == [(2003, "EL")]


def test_rfc9089_3_1_a_pair_needs_the_e_flag_in_an_lsa_of_either_scope_or_a_declaration():
    plain = extended_prefix(3, prefix_sid(3))
    assert pushed(THREE, plain) == [(2003,)]
    assert THREE not in network(plain).topology.capable
    assert pushed(THREE, plain, extended_prefix(3, flags=ELC, area=None)) == [(2003, "EL")]
    assert pushed(THREE, plain, declared=[str(THREE)]) == [(2003, "EL")]
    assert pushed(THREE, plain, extended_prefix(2, prefix=THREE, flags=ELC)) == [(2003,)]
    assert THREE in network(extended_prefix(3, flags=ELC)).topology.capable


def test_an_anycast_prefix_takes_a_pair_only_if_all_who_have_it_set_the_flag():
    shared = router_lsa(2, link(2, 1), link(2, 3), ospf.stub(THREE))
    assert pushed(THREE, shared) == [(2003,)]
    sid = extended_prefix(2, prefix_sid(3), prefix=THREE, flags=ELC, instance=1)
    assert pushed(THREE, shared, sid) == [("EL",)]


def test_rfc9089_3_1_a_border_router_speaks_for_another_area_but_not_for_ours():
    def relayed(prefix, index, flags):
        sid = prefix_sid(index, NO_PHP)
        return extended_prefix(2, sid, prefix=prefix, flags=flags, route_type=3, instance=1)

    far = Prefix.of(loopback(7))
    assert pushed(far, relayed(far, 7, NODE | ELC)) == [(2007, "EL")]
    assert pushed(far, relayed(far, 7, NODE)) == [(2007,)]
    assert network(relayed(far, 0, NODE)).topology.routers["198.19.0.2"].node_index == 2
    assert pushed(THREE, relayed(THREE, 3, NODE)) == [(2003, "EL")]


def test_rfc5250_an_lsa_of_as_scope_counts_from_another_area_but_not_from_a_lost_router():
    outsider = extended_prefix(7, prefix_sid(7), flags=NODE | ELC, area=None)
    assert pushed(Prefix.of(loopback(7)), outsider) == [(2007, "EL")]
    assert pushed(Prefix.of(loopback(7)), outsider, router_lsa(7, link(7, 3))) is None


def test_rfc8476_2_the_narrowest_scope_and_lowest_instance_give_the_erld():
    def erld(*lsas, **local):
        return network(*lsas, **local).topology.routers["198.19.0.3"].erld

    later, wide = information(3, erld=8, instance=1), information(3, erld=9, area=None)
    silent, declared = information(3, range(16, 99)), {"declared": [str(THREE)], "erld": 4}
    assert [erld(later, wide), erld(silent, wide, later), erld(silent, wide)] == [5, 8, 9]
    assert [erld(silent), erld(silent, **declared), erld(**declared)] == [None, 4, 5]


def test_rfc9089_4_an_erld_on_a_link_is_ignored():
    net = network(extended_link(2, link(2, 3), ospf.tlv(6, bytes((2, 9, 1, 6)))))
    assert links(net)["2", "3", "198.18.23.2"].msd == 6
    assert net.topology.routers["198.19.0.2"].erld == 4


def test_rfc8660_2_5_1_of_two_prefixes_with_one_sid_the_lower_keeps_it():
    net = network(extended_prefix(3, prefix_sid(2)))
    assert net.conflicts == {THREE: TWO} and list(table(net).fecs) == [TWO]
    assert net.topology.routers["198.19.0.3"].node_index is None


def test_rfc2328_16_1_a_router_counts_only_over_links_that_both_ends_advertise():
    assert list(network(router_lsa(3)).topology.routers) == ["here", "198.19.0.2"]
    assert pushed(THREE, router_lsa(2, link(2, 1))) is None
    in_another_area = router_lsa(3, link(3, 2), area=1)
    assert pushed(THREE, router_lsa(3), in_another_area) is None


def test_a_virtual_link_reaches_a_router_but_is_no_link():
    def virtual(near, far):
        return ospf.VIRTUAL, *link(near, far)[1:]

    net = network(router_lsa(2, link(2, 1), virtual(2, 3)), router_lsa(3, virtual(3, 2)))
    assert len(net.topology.routers) == 3 and len(net.topology.links) == 2


def test_a_host_name_is_used_only_if_it_is_unique():
    def names(*claimed):
        lsas = (information(n, name=name) for n, name in enumerate(claimed, 2))
        return list(network(*lsas).topology.routers)[1:]

    assert names("a\n", "here") == ["a?", "198.19.0.3"]
    assert names("a", "a") == ["198.19.0.2", "198.19.0.3"]


def test_parallel_links_keep_their_own_far_ends_and_adjacency_sids():
    near, far = [link(1, 2, n) for n in (0, 1)], [link(2, 1, n) for n in (1, 0)]
    both = adjacency_sid(99, ospf.GROUP)
    net = network(
        router_lsa(1, *near),
        router_lsa(2, *far),
        extended_link(1, near[0], adjacency_sid(50, ospf.BACKUP), adjacency_sid(51), both),
        extended_link(1, near[1], adjacency_sid(52), both, instance=1),
    )
    own = [(each.sid, each.set_sid) for each, _ in net.exits]
    hops = {n: [p.via.packed[3] for p in table(net).labels[n].paths] for n in (50, 51, 52, 99)}
    assert own == [(51, 99), (52, 99)] and hops == {50: [2], 51: [2], 52: [6], 99: [2, 6]}


def test_an_unnumbered_link_is_known_by_its_interface():
    to_2 = ospf.POINT_TO_POINT, loopback(2), "0.0.0.5", 10
    back = ospf.POINT_TO_POINT, loopback(1), "0.0.0.9", 10
    subs = adjacency_sid(50), ospf.tlv(32768, loopback(2).packed)
    as_frr_has_it = extended_link(1, (*to_2[:2], loopback(1)), *subs)
    net = network(router_lsa(1, to_2), router_lsa(2, back, link(2, 3)), as_frr_has_it)
    routes = table(net, (hop := Path(loopback(2), "0.0.0.5"),))
    assert stacks(routes.fecs)[str(THREE)] == [(2003, "EL")] and routes.labels[50].paths == (hop,)


def test_rfc8665_7_4_on_a_transit_network_the_plain_sid_leads_to_the_designated_router():
    on_lan = {n: (ospf.TRANSIT, "198.18.0.2", f"198.18.0.{n}", 10) for n in (1, 2, 3, 4)}
    net = network(
        *(router_lsa(n, on_lan[n]) for n in on_lan),
        ospf.network_lsa(2, "198.18.0.2", 1, 2, 3),
        ospf.network_lsa(9, "198.18.0.2", 1, 4, 9),
        extended_link(1, on_lan[1], adjacency_sid(52), adjacency_sid(53, neighbor=3)),
    )
    assert len(links(net)) == 6
    assert [(str(each.remote_address), each.sid) for each, _ in net.exits] == [
        ("198.18.0.2", 52),
        ("198.18.0.3", 53),
    ]
    direct = Path(IPv4Address("198.18.0.3"), "198.18.0.1")
    assert stacks(table(net, (direct,)).fecs) == {str(TWO): [(3002, "EL")], str(THREE): [("EL",)]}


def test_rfc7752_a_router_is_a_node_in_each_of_its_areas_and_the_export_can_be_read_back():
    other_area = router_lsa(1, link(1, 4), area=1), router_lsa(4, link(4, 1), area=1)
    topology = network(*other_area, extended_link(2, link(2, 3), adjacency_sid(50))).topology
    builder, nodes = TopologyBuilder(), []
    for key, attribute in link_state_of(topology, 65001):
        builder.add(key, attribute, "")
        nlri = Nlri.decode(key)
        assert nlri.igp == Igp.OSPF_V2
        nodes += [nlri.node()[3]] * (nlri.kind == Kind.NODE)
    copy = finish(builder.build())

    def essence(net):
        routers = {(r.name, r.elc, r.erld, r.srgb, r.node_index) for r in net.routers.values()}
        return routers, {(each.source, each.target, each.metric, each.sid) for each in net.links}

    assert nodes == [1, 1, 2, 3, 4] and essence(copy) == essence(topology)


def test_next_hops_that_the_kernel_loses_are_kept_for_the_hold_time():
    host = Host(routes={THREE: KernelRoute((VIA_2,))})
    hops = NextHops(host)

    def at(now):
        hops.begin(now, 100)
        return hops.of(THREE)

    assert at(0) == (VIA_2,)
    host.routes.clear()
    assert (at(50), at(149), hops.review_at, at(150)) == ((VIA_2,), (VIA_2,), 150, ())


def test_what_a_new_ospfd_lacks_is_held_until_soon_after_it_knows_every_router():
    old, partial = network(), network(router_lsa(3), extended_prefix(2, prefix_sid(2)))
    recovery, held = Recovery(old.topology, until=120), completed(table(partial), table(old))
    assert stacks(held.fecs) == {str(TWO): [()], str(THREE): [(2003, "EL")]}
    assert held.held == 2 and "held" in held.fecs[THREE].note
    assert not recovery.has_every_router(partial.topology, 1) and recovery.until == 120
    assert recovery.has_every_router(old.topology, 2) and recovery.until == 2 + SETTLING
    assert completed(table(old), held) == table(old)
