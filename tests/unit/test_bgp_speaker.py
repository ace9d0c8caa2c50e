"""Route selection, and the rules by which routes and their ELC are passed on."""

from dataclasses import replace
from ipaddress import ip_address

import pytest

from eldp.model.prefix import Prefix
from eldp.model.route import Over
from eldp.signalling.bgp.as_path import Segment
from eldp.signalling.bgp.attributes import NO_EXPORT, Attributes, Characteristics, Raw
from eldp.signalling.bgp.messages import BgpError, Family, Restart
from eldp.signalling.bgp.neighbor import Reachability
from eldp.signalling.bgp.update import Announcement, Update
from tests.support.bgp import attribute, elc_v3
from tests.support.bgp_router import FAR, LABELED, LOCAL_LABEL, OTHER, PREFIX, SELF, Router


def claim_of(announcement):
    claim = announcement.attributes.characteristics
    return claim and claim.elc and claim.next_hop


@pytest.mark.parametrize("capable", [True, False])
def test_rfc6790_5_2_a1_a2_an_originator_claims_elc_for_itself_only_if_it_is_capable(capable):
    router = Router(capable, networks=frozenset({PREFIX}))
    told = router.told(router.neighbor())
    assert (told.next_hop, told.routes) == (SELF, {PREFIX: (3,)})
    assert claim_of(told) == (SELF if capable else None)
    assert claim_of(router.told(router.neighbor(families=("ipv4-unicast",)))) is None


def test_rfc6790_5_2_b1_a_reflector_passes_attribute_39_on_intact():
    router = Router(elc=False)
    source, client = router.neighbor(), router.neighbor(reflector_client=True)
    original = elc_v3(FAR, tlvs="00010000 00630001ff")
    router.hear(source, original + attribute(99, b"x") + attribute(98, b"y", 0x80))
    told = router.told(client)
    assert (told.next_hop, told.routes) == (FAR, {PREFIX: (16,)})
    assert told.attributes.characteristics.raw.encode() == original
    assert told.attributes.unknown == (Raw(99, 0xE0, b"x"),)
    assert (told.attributes.originator_id, told.attributes.cluster_list) == (
        source.identifier,
        (int(SELF),),
    )
    assert not router.labels


@pytest.mark.parametrize("elc", [True, False])
def test_rfc6790_5_2_b2_a_router_that_swaps_rewrites_the_egresss_claim_and_adds_none(elc):
    router = Router()
    source, outside = router.neighbor(), router.neighbor(65002)
    router.learn(source, elc=elc, med=5, local_pref=200)
    told = router.told(outside)
    assert (told.next_hop, told.routes) == (SELF, {PREFIX: (LOCAL_LABEL,)})
    claim = Characteristics.with_elc(LABELED, SELF) if elc else None
    assert told.attributes == Attributes(as_path=(Segment(2, (65001,)),), characteristics=claim)
    assert router.labels[LOCAL_LABEL].paths == (Over(FAR, (16,)),)
    assert router.fecs[PREFIX].paths == (Over(FAR, (16, "EL") if elc else (16,)),)
    router.take(source, Update(withdrawn=((LABELED, (PREFIX,)),)))
    assert router.updates(outside) == [Update(withdrawn=((LABELED, (PREFIX,)),))]
    assert not (router.fecs or router.labels or router.allocated)


@pytest.mark.parametrize("capable", [True, False])
def test_rfc6790_5_2_c1_c2_a_router_that_pops_claims_its_own_capability_or_must_remove_it(capable):
    router = Router(capable)
    source, outside = router.neighbor(), router.neighbor(65002, terminate=True)
    router.learn(source, elc=not capable)
    told = router.told(outside)
    assert (told.routes, claim_of(told)) == ({PREFIX: (3,)}, SELF if capable else None)


def test_one_incapable_egress_among_the_paths_takes_elc_from_the_advertisement():
    router = Router()
    one, two, outside = router.neighbor(), router.neighbor(), router.neighbor(65002)
    router.learn(one, FAR, (16,), elc=True)
    assert claim_of(router.told(outside)) == SELF
    router.learn(two, OTHER, (17,))
    assert router.fecs[PREFIX].paths == (Over(FAR, (16, "EL")), Over(OTHER, (17,)))
    assert claim_of(router.told(outside)) is None


def test_a_claim_for_another_next_hop_is_not_passed_on():
    router = Router()
    source, client = router.neighbor(), router.neighbor(reflector_client=True)
    router.hear(source, elc_v3(OTHER))
    assert router.told(client).attributes.characteristics is None


@pytest.mark.parametrize("legacy", [True, False])
def test_rfc7447_2_attribute_28_is_neither_honoured_nor_sent_but_for_legacy_neighbours(legacy):
    router = Router()
    source = router.neighbor(legacy_elc=legacy)
    modern, old = (router.neighbor(reflector_client=True, legacy_elc=b) for b in (False, True))
    router.hear(source, attribute(28))
    assert router.fecs[PREFIX].elc is legacy
    assert not router.told(modern).attributes.legacy_elc
    assert router.told(old).attributes.legacy_elc is legacy


def path(*asns):
    return (Segment(2, asns),)


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        ({"local_pref": 101, "as_path": path(1, 2)}, {}),
        ({"as_path": path(1), "origin": 2}, {"as_path": path(1, 2)}),
        ({"origin": 0, "med": 9}, {"origin": 1}),
        ({"as_path": path(1)}, {"as_path": path(1), "med": 1}),
    ],
)
def test_rfc4271_9_1_the_better_route_alone_is_used(better, worse):
    router = Router()
    router.learn(router.neighbor(), FAR, **worse)
    router.learn(router.neighbor(), OTHER, **better)
    assert [over.lsp for over in router.fecs[PREFIX].paths] == [OTHER]


@pytest.mark.parametrize(("multipath", "used"), [(1, [FAR]), (16, [FAR, OTHER])])
def test_equal_routes_share_the_load_and_meds_of_different_ases_are_not_compared(multipath, used):
    router = Router(multipath=multipath)
    internal = router.neighbor()
    router.learn(router.neighbor(1), FAR, as_path=path(1), med=9)
    router.learn(router.neighbor(2), OTHER, as_path=path(2))
    router.learn(internal, OTHER + 1, as_path=path(3))
    assert [over.lsp for over in router.fecs[PREFIX].paths] == used


def test_a_route_follows_the_reach_of_its_next_hop():
    router = Router()
    source, client = router.neighbor(), router.neighbor(reflector_client=True)
    outside = router.neighbor(65002)
    router.learn(source)
    for reach, used, reflected in (
        (Reachability.IP, 0, 1),
        (Reachability.NONE, 0, 0),
        (Reachability.LSP, 1, 1),
    ):
        router.reaches[FAR] = reach
        router.speaker.next_hops.doubt_within([Prefix.of(FAR, 24)])
        router.speaker.follow_next_hops(1)
        router.updates(client), router.updates(outside)
        assert (len(router.fecs), outside.advertised, client.advertised) == (used, used, reflected)


def test_a_change_concerns_only_the_routes_of_a_next_hop_whose_reachability_differs():
    router = Router()
    source, speaker = router.neighbor(), router.speaker
    router.learn(source, OTHER, prefix=Prefix.parse("198.18.10.0/24"))
    router.learn(source, OTHER)
    router.learn(source, FAR)
    speaker.next_hops.doubt_within([PREFIX, Prefix.of(SELF), Prefix.parse("::/0")])
    assert not speaker.next_hops.doubted
    speaker.next_hops.doubt_within([Prefix.parse("0.0.0.0/0")])
    router.reaches[OTHER] = Reachability.IP
    speaker.follow_next_hops(2)
    assert list(map(str, speaker.undecided.take(10))) == ["198.18.10.0/24"]


@pytest.mark.parametrize(
    "route",
    [
        {"as_path": path(2, 65001)},
        {"originator_id": int(SELF)},
        {"cluster_list": (int(SELF),)},
        {"labels": (7,)},
        {"labels": (3, 16)},
        {"labels": (16, 17, 18, 19)},
    ],
)
def test_a_looped_or_unusable_route_withdraws_the_one_before_it(route):
    router = Router()
    source = router.neighbor()
    router.learn(source)
    router.learn(source, **route)
    assert not router.fecs and not source.received


def test_a_neighbour_cannot_capture_what_is_never_forwarded():
    router = Router()
    source = router.neighbor()
    for prefix in ("127.0.0.1/32", "224.0.0.5/32", "0.0.0.0/0", "128.0.0.0/8"):
        router.learn(source, prefix=Prefix.parse(prefix))
    assert list(map(str, router.fecs)) == ["0.0.0.0/0", "128.0.0.0/8"]


def test_routes_stay_within_the_bounds_of_ibgp_of_no_export_and_of_the_advertise_key():
    router = Router()
    source, internal = router.neighbor(), router.neighbor()
    outside, quiet = router.neighbor(65002), router.neighbor(65003, advertise="local")
    router.learn(source)
    assert [bool(router.told(n)) for n in (source, internal, quiet, outside)] == [0, 0, 0, 1]
    router.learn(source, communities=(NO_EXPORT,))
    assert router.updates(outside)[0].withdrawn


def test_rfc8277_3_2_1_several_labels_go_only_to_a_neighbour_that_can_take_them():
    router = Router()
    source, client = router.neighbor(), router.neighbor(reflector_client=True)
    router.learn(source, labels=(16, 17), elc=True)
    assert router.fecs[PREFIX].paths == (Over(FAR, (16, 17, "EL")),)
    assert router.told(client) is None


def test_a_route_that_outgrows_a_message_on_its_way_is_not_sent():
    router = Router()
    source, outside = router.neighbor(), router.neighbor(65002)
    router.learn(source, unknown=(Raw(99, 0xE0, bytes(4040)),))
    assert router.fecs and router.updates(outside) == []


def test_an_unchanged_route_is_sent_again_only_on_a_refresh():
    router = Router()
    source, outside = router.neighbor(), router.neighbor(65002)
    router.learn(source)
    first = router.told(outside)
    router.learn(source)
    assert router.told(outside) is None
    router.speaker.refresh(outside.peering, LABELED)
    assert router.updates(outside, Family) == [Update((first,)), Update(end_of_rib=LABELED)]


def test_the_prefix_limit_ends_the_session():
    router = Router()
    source = router.neighbor(max_prefixes=1)
    router.learn(source)
    router.learn(source, labels=(17,))
    with pytest.raises(BgpError, match="prefix limit"):
        router.learn(source, prefix=Prefix.parse("198.18.10.0/24"))


def test_a_route_for_which_no_label_is_left_is_not_advertised_until_one_is():
    router = Router()
    source, outside = router.neighbor(), router.neighbor(65002)
    router.room = 0
    router.learn(source)
    assert router.speaker.refused == {PREFIX} and not router.allocated
    assert router.told(outside) is None
    router.room = 1
    router.speaker.undecided.add_all(router.speaker.refused)
    assert router.told(outside) and not router.speaker.refused


KEPT = Restart(120, True, frozenset({LABELED}), frozenset({LABELED}))


@pytest.mark.parametrize("end", ["notification", "time-out", "state lost", "end-of-rib"])
def test_rfc4724_4_2_a_restarting_neighbours_routes_are_kept_until(end):
    router = Router()
    source, other = router.neighbor(restart=KEPT), Prefix.parse("198.18.10.0/24")
    router.learn(source)
    router.learn(source, prefix=other)
    router.speaker.closed(source, 0, graceful=end != "notification")
    router.speaker.expire(119)
    router.settle()
    assert len(router.fecs) == (0 if end == "notification" else 2)
    if end == "state lost":
        router.open(source, KEPT._replace(preserved=frozenset()))
    elif end == "end-of-rib":
        router.open(source, KEPT)
        router.learn(source, prefix=other)
        assert len(router.fecs) == 2
        router.take(source, Update(end_of_rib=LABELED))
    router.speaker.expire(120)
    router.settle()
    assert list(router.fecs) == [other] * (end == "end-of-rib")


def test_a_table_is_worked_off_in_bounded_batches():
    router = Router()
    source = router.neighbor()
    routes = {Prefix.of(ip_address("198.18.0.0") + n): (16 + n,) for n in range(1000)}
    router.speaker.receive(source, Update((Announcement(LABELED, FAR, Attributes(), routes),)))
    assert not router.fecs
    router.speaker.decide(300)
    assert (len(router.fecs), len(router.speaker.undecided)) == (300, 700)


def test_what_a_new_session_brings_outlasts_the_dropping_of_the_old_ones_routes():
    router = Router()
    source, outside = router.neighbor(), router.neighbor(65002)
    routes = {Prefix.of(ip_address("198.18.0.0") + n): (16 + n,) for n in range(5000)}
    router.take(source, Update((Announcement(LABELED, FAR, Attributes(), routes),)))
    router.updates(outside)
    router.speaker.closed(source, 0, graceful=False)
    assert not router.speaker.undecided.marked and not source.received
    router.speaker.decide(100)
    router.open(source)
    router.learn(source, prefix=(kept := min(routes)))
    router.updates(outside)
    assert (list(router.fecs), router.allocated, outside.advertised) == ([kept], {kept}, 1)


def test_new_settings_change_what_is_advertised():
    router = Router(networks=frozenset({PREFIX}))
    neighbor = router.neighbor()
    router.told(neighbor)
    router.speaker.reconsider(replace(router.speaker.config, explicit_null=True))
    assert router.told(neighbor).routes == {PREFIX: (0,)}
    router.speaker.reconsider(replace(router.speaker.config, networks=frozenset()))
    assert router.updates(neighbor)[0].withdrawn


def test_rfc4798_an_ipv6_route_with_an_ipv4_next_hop_ends_in_explicit_null():
    prefix = Prefix.parse("2001:db8:9::/48")
    router = Router(networks=frozenset({prefix}))
    told = router.told(router.neighbor(families=("ipv6-labeled",)))
    assert (told.next_hop, told.routes, claim_of(told)) == (SELF, {prefix: (2,)}, SELF)
