"""The selectors by which packets are left to the kernel."""

import struct

import pytest

from eldp.model.packet import fragments
from eldp.model.policy import EVERYWHERE, Fields, Match, Selector
from eldp.model.prefix import Prefix
from tests.support.datapath import fec, spread
from tests.support.frames import frame, ip

ANYWHERE = EVERYWHERE[4] | EVERYWHERE[6]
ICMP, TCP, UDP, FRAGMENT, ESP, OPTIONS = 1, 6, 17, 44, 50, 60


@pytest.fixture
def router(box):
    return box.routes([fec(spread(1000, "EL"))], {100: None, 200: spread(300)})


def select(**fields):
    return [Selector(Match(ANYWHERE, ANYWHERE, Fields(**fields)))]


def test_a_packet_whose_ports_are_hidden_may_match_any(router):
    router.receive_on("ce0", selectors=select(protocol=UDP, destination_ports=(53, 53)))
    first_fragment = struct.pack("!BBHI", UDP, 0, 1, 7) + bytes(32)
    for packet, verdict in (
        (ip(4, dport=53), "kernel"),
        (ip(4, dport=54), "forward"),
        (ip(6, TCP, dport=53), "forward"),
        (ip(4, ICMP), "forward"),
        ([*fragments(frame(ip(4, size=99)).ip, 68)][1], "kernel"),
        (ip(6, FRAGMENT, first_fragment), "kernel"),
        (ip(6, OPTIONS, bytes([UDP]).ljust(40, b"\0")), "kernel"),
    ):
        assert router.run(frame(packet)).verdict == verdict
    router.receive_on("ce0", selectors=select(destination_ports=(53, 53)))
    assert router.run(frame(ip(4, ESP))).verdict == "kernel"
    assert router.run(frame(ip(4, ICMP))).verdict == "forward"


def test_it_spares_switched_packets_and_the_routers_own(router):
    router.receive_on("core0", selectors=select())
    assert router.run(frame(200, ip())).verdict == "forward"
    popped = router.run(frame(100, ip()))
    assert (popped.verdict, popped.frame.labels) == ("kernel", [])
    router.receive_on("host", selectors=select())
    assert router.run(frame(ip())).verdict == "forward"


def test_a_list_that_is_replaced_gives_back_all_its_room(router):
    def used():
        router.collect()
        router.collect()  # a trie that is emptied retires its nodes in turn
        return [pool.used for pool in router.dataplane.store.pools]

    before = used()
    for n in range(1, 4):
        hosts = (f"{net}{n}{k}" for k in range(10) for net in ("198.18.0.", "2001:db8::"))
        sources = frozenset(map(Prefix.parse, hosts))
        router.receive_on("ce0", selectors=[Selector(Match(sources, ANYWHERE))])
        for version, net in ((4, "198.18.0."), (6, "2001:db8::")):
            assert router.run(frame(ip(version, src=f"{net}{n}5"))).verdict == "kernel"
            assert router.run(frame(ip(version, src=f"{net}{n + 1}5"))).verdict == "forward"
    router.receive_on("core0")
    assert used() == before
