"""When routes are not selected: in a loop of next hops, and just after a restart."""

import pytest

from eldp.model.prefix import Prefix
from eldp.signalling.bgp.messages import Family, Restart
from eldp.signalling.bgp.restart import OwnRestart
from eldp.signalling.bgp.update import Update
from eldp.state import State
from tests.support.bgp_router import FAR, LABELED, OTHER, PREFIX, Router

GRACEFUL = Restart(120, False, frozenset({LABELED}), frozenset({LABELED}))


def ring(router, size):
    """Host routes, each with the next as its next hop."""
    source, addresses = router.neighbor(), [FAR + n for n in range(size)]
    for address, next_hop in zip(addresses, addresses[1:] + addresses[:1], strict=True):
        router.learn(source, next_hop, prefix=Prefix.of(address))
    return source, [Prefix.of(address) for address in addresses]


def follow(router, prefix):
    router.speaker.follow_routes([prefix])
    router.settle()


@pytest.mark.parametrize("size", [2, 3, 6])
def test_rfc4271_9_1_2_1_the_route_that_closes_a_loop_is_left_out_until_the_loop_opens(
    size, caplog
):
    router = Router()
    source, (first, *others, last) = ring(router, size)
    for prefix in (first, *others, last):
        follow(router, prefix)
    assert set(router.fecs) == {first, *others} and caplog.text.count(f"{last} is left out") == 1
    router.take(source, Update(withdrawn=((LABELED, (first,)),)))
    follow(router, first)
    assert set(router.fecs) == {*others, last} and not router.speaker.looped


def test_a_loopback_that_is_its_own_next_hop_is_no_loop():
    router = Router()
    assert ring(router, 1)[1] == list(router.fecs)


def test_a_route_that_another_protocol_outranks_closes_no_loop_until_it_wins():
    router = Router()
    router.outranked.add(Prefix.of(FAR))
    ring(router, 2)
    assert len(router.fecs) == 2
    follow(router, router.outranked.pop())
    assert list(router.fecs) == [Prefix.of(OTHER)]


def test_a_worse_route_serves_where_the_best_would_loop():
    router = Router()
    router.learn(router.neighbor(), FAR + 9, prefix=Prefix.of(OTHER), local_pref=1)
    ring(router, 2)
    assert [over.lsp for over in router.fecs[Prefix.of(OTHER)].paths] == [FAR + 9]


def test_rfc4724_4_1_nothing_is_installed_or_advertised_in_a_deferred_family():
    six = Prefix.parse("2001:db8::/32")
    router = Router(networks=frozenset({six}))
    router.speaker.defer(frozenset({Family.IPV4_UNICAST}))
    source, outside = router.neighbor(), router.neighbor(65002, families=(LABELED, "ipv6-labeled"))
    router.learn(source)
    route, end = router.updates(outside, Family)
    assert (list(route.announced[0].routes), end.end_of_rib) == ([six], Family.IPV6_LABELED)
    assert not router.fecs
    router.speaker.defer(frozenset())
    route, end = router.updates(outside, Family)
    assert (list(route.announced[0].routes), end.end_of_rib) == ([PREFIX], LABELED)


@pytest.fixture
def restarted(tmp_path):
    """A router with two neighbours, of which only the first had a session before the restart."""
    router, state = Router(), State(tmp_path)
    neighbors = router.neighbor(), router.neighbor()
    router.speaker.closed(neighbors[1], 0, graceful=False)
    OwnRestart(state, 60, forwarding=False).save(neighbors)
    for neighbor in neighbors:
        neighbor.peering, neighbor.identifier = None, 0
    return router, state, neighbors


@pytest.mark.parametrize("end", ["end-of-rib", "timer", "it restarts too", "no capability"])
def test_rfc4724_4_1_selection_waits_for_a_neighbour_until(restarted, end):
    router, state, neighbors = restarted
    restart = OwnRestart(state, 60, forwarding=True)
    assert restart.deferred(neighbors, 0) == {LABELED}
    offers = {"it restarts too": GRACEFUL._replace(restarting=True), "no capability": None}
    router.open(neighbors[0], offers.get(end, GRACEFUL))
    assert bool(restart.deferred(neighbors, 59)) is (end not in offers)
    if end == "end-of-rib":
        router.take(neighbors[0], Update(end_of_rib=LABELED))
    assert not restart.deferred(neighbors, 60 if end == "timer" else 59)
    router.speaker.closed(neighbors[0], 59, graceful=True)
    assert not restart.deferred(neighbors, 59)


@pytest.mark.parametrize("forwarding", [True, False])
def test_rfc4724_4_1_forwarding_is_claimed_to_be_preserved_only_if_it_was(restarted, forwarding):
    _, state, neighbors = restarted
    restart = OwnRestart(state, 60, forwarding=forwarding)
    offer = restart.capability(neighbors[0], 120, 0)
    assert offer.restarting is bool(offer.preserved) is forwarding
    assert bool(restart.deferred(neighbors, 0)) is forwarding
