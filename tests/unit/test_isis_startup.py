"""The overload bit after a boot, and a restart beside a neighbour that owes no CSNP."""

import pytest

from eldp.config.isis import Network
from eldp.signalling.isis import pdus
from eldp.signalling.isis.pdus import OVERLOAD
from eldp.signalling.isis.startup import LONGEST_BOOT
from tests.support.isis_segments import Segments, system


def triangle(**settings):
    """1 - 2 - 3 is the shortest way; 1 - 4 - 5 - 3 is there too."""
    network = Segments()
    for number, devs in enumerate(("ac", "ab", "be", "cd", "de"), 1):
        network.start(number, devs, **settings)
    return network.run(4)


def overloaded(network, number, seen_by):
    return bool(network.records(seen_by)[system(number) + bytes(2)].lsp.flags & OVERLOAD)


@pytest.mark.parametrize("kind", [Network.POINT_TO_POINT, Network.BROADCAST])
def test_rfc3277_a_booted_router_draws_no_traffic_even_by_its_old_lsp_until_it_can_forward(kind):
    network, ready = triangle(network=kind), []
    assert network.next_hops(1)[3] == [2]
    del network.speakers[2]
    network.run(35).start(2, "ab", network=kind).startup.boot(lambda: bool(ready))

    def avoided():
        assert 2 not in network.next_hops(1).get(3, ()) and 2 not in network.next_hops(3).get(1, ())

    network.busy.add(2)
    network.run(1, avoided).busy.clear()
    network.run(4, avoided)
    assert (network.next_hops(1)[2], network.next_hops(3)[2]) == ([2], [2])
    assert "overload bit" in network.notices(2)[0]["text"]
    ready.append(True)
    assert network.run(2).next_hops(1)[3] == [2]


def test_a_boot_lasts_until_the_database_is_in():
    network = triangle()
    del network.speakers[2]
    network.loses = lambda sender, receiver, data: receiver == 2 and data[12:18] == system(5)
    booted = network.start(2, "ab")
    booted.startup.boot(lambda: True)
    assert overloaded(network.run(4), 2, seen_by=1)
    network.loses = lambda sender, receiver, data: False
    assert not overloaded(network.run(4), 2, seen_by=1)
    assert network.next_hops(2)[5] == [3]


def test_a_boot_waits_for_its_first_neighbour_but_not_long_for_others_or_for_ever():
    network = Segments()
    network.start(1, "ab").startup.boot(lambda: True)
    assert network.run(200).speakers[1].booting
    network.start(2, "a").startup.boot(lambda: False)
    assert overloaded(network.run(5), 1, seen_by=2)
    assert not overloaded(network.run(3), 1, seen_by=2)
    assert overloaded(network.run(LONGEST_BOOT - 10), 2, seen_by=1)
    assert not overloaded(network.run(4), 2, seen_by=1)


def without_csnps(sender, receiver, data):
    return receiver == 2 and pdus.kind_of(data) == "csnp"


def test_a_restart_sets_no_overload_bit_and_waits_for_no_csnp():
    network = triangle()
    before = network.next_hops(2)
    network.loses = without_csnps
    network.restart(2, "ab")

    def in_use():
        assert not overloaded(network, 2, seen_by=1)

    assert not network.run(1.5, in_use).speakers[2].restarting
    assert network.next_hops(2) == before and network.agreed()


def test_without_csnps_a_restart_still_waits_for_an_lsp_that_was_lost():
    network = triangle()
    network.loses = lambda *sent: without_csnps(*sent) or sent[2][12:18] == system(5)
    network.restart(2, "ab")
    assert network.run(4).speakers[2].restarting
    network.loses = without_csnps
    assert not network.run(3).speakers[2].restarting
    assert network.next_hops(2)[5] == [3]
