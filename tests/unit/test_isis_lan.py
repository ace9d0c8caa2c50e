"""LANs: adjacencies, the election, pseudonodes, flooding, and `network = "auto"`."""

import math
import random
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from eldp.config.isis import Key, Network
from eldp.config.secret import Secret
from eldp.signalling.isis import authentication, pdus
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.lan import MAX_NEIGHBORS, Lan
from eldp.signalling.isis.pdus import Hello, Lsp, LspEntry, Snp
from eldp.signalling.isis.wire import Tlv
from tests.support.isis_segments import AREA, Segments, mac, system

LAN, BOTH = {"network": Network.BROADCAST}, frozenset({1, 2})


def lan_of(size, **settings):
    network = Segments()
    for number in range(1, size + 1):
        network.start(number, **LAN, **settings)
    return network.run(3)


def hello(number, *heard, **fields):
    tlvs, macs = Contents([AREA], {4}).encode(), tuple(map(mac, heard))
    return replace(Hello(system(number), 2, 30, tlvs, lan_level=2, neighbors=macs), **fields)


def inject(network, pdu, by, into=1):
    network.speakers[into].receive("x", pdu.encode(), network.now, mac(by))


def kinds(network):
    """Of each router's circuit, whether it is a LAN, and how many adjacencies are up."""
    circuits = (speaker.circuits["x"] for _, speaker in sorted(network.speakers.items()))
    return [(isinstance(circuit, Lan), len(circuit.up)) for circuit in circuits]


def test_an_adjacency_is_up_while_the_neighbour_lists_this_routers_mac_address():
    network, states = lan_of(1), []
    for heard in ([], [3], [3, 1], [3]):
        inject(network, hello(2, *heard), by=2)
        states += [row["state"] for row in network.neighbors(1)]
    assert states == ["initializing", "initializing", "up", "initializing"]
    inject(network, hello(5, 1), by=2)
    assert [row["system_id"] for row in network.neighbors(1)] == ["0000.0000.0005"]
    assert network.run(31).neighbors(1) == []


def test_the_highest_priority_and_then_mac_address_is_elected_and_the_loser_purges():
    network = lan_of(3)
    assert network.pseudonodes(1) == {3: [1, 2, 3]}
    network.start(1, **LAN, priority=100)
    assert network.run(3).pseudonodes(2) == {1: [1, 2, 3]}
    assert [(row["priority"], row["dis"]) for row in network.neighbors(2)].count((100, "r1")) == 1
    assert network.next_hops(2) == {1: [1], 3: [3]}
    assert network.agreed() and {row["flaps"] for row in network.neighbors(2)} == {0}


def test_the_next_dis_purges_the_pseudonode_of_one_that_has_died():
    network = lan_of(3)
    del network.speakers[3]
    assert network.run(33).pseudonodes(1) == {2: [1, 2]}
    assert network.next_hops(1) == {2: [2]}


def test_the_dis_serves_until_a_slow_winner_takes_over_and_resigns_when_alone():
    network = lan_of(2)
    for into in (1, 2):
        inject(network, hello(9, 1, 2, hold_time=10), by=9, into=into)
    assert network.run(2).pseudonodes(1) == {2: [1, 2, 9]}
    assert network.next_hops(1) == {2: [2]}
    del network.speakers[1]
    assert network.run(31).pseudonodes(2) == {}


def test_elections_do_not_make_a_member_look_like_two_routers():
    network = lan_of(3)
    for priority in (100, 0, 100, 0):
        network.start(1, **LAN, priority=priority)
        assert list(network.run(6).pseudonodes(2)) == [1 if priority else 3]
    assert not any(s.databases[2].rivalries.current(network.now) for s in network.speakers.values())


@pytest.mark.parametrize(
    ("lost_by", "members", "hops"),
    [((2, 3), [1, 2, 3, 4], [[4], [4], [1]]), ((2, 3, 4), [2, 3, 4], [None] * 3)],
    ids=["the DIS reaches it", "nobody does"],
)
def test_rfc5882_a_member_whose_bfd_has_failed_is_reached_by_the_dis_or_not_at_all(
    lost_by, members, hops
):
    network, address = lan_of(4), IPv4Address("198.18.0.1")
    speakers = [network.speakers[number] for number in lost_by]
    for speaker in speakers:
        speaker.circuits["x"].suspects[address] = math.inf
    assert network.run(6).pseudonodes(2) == {4: members}
    assert [network.next_hops(number).get(1) for number in (2, 3, 4)] == hops
    for speaker in speakers:
        speaker.acquit(speaker.circuits["x"], address, network.now)
    assert network.run(6).next_hops(2) == {1: [1], 3: [3], 4: [4]}


def test_rfc5882_a_dis_whose_bfd_has_failed_is_replaced():
    network = lan_of(3)
    for number, other in ((1, 3), (2, 3), (3, 1), (3, 2)):
        network.speakers[number].circuits["x"].suspects[IPv4Address(f"198.18.0.{other}")] = math.inf
    assert network.run(6).pseudonodes(1) == {2: [1, 2]}
    assert network.next_hops(1) == {2: [2]}


def test_each_level_has_its_own_adjacencies_and_dis():
    network = lan_of(2, isis={"levels": BOTH})
    network.start(3, **LAN)
    network.start(4, **LAN, isis={"levels": BOTH, "areas": (b"\x47",)}, priority=0)
    network.run(3)
    assert network.pseudonodes(1, level=1) == {2: [1, 2]}
    assert network.pseudonodes(1, level=2) == {3: [1, 2, 3, 4]}
    assert network.next_hops(1) == {2: [2], 3: [3], 4: [4]}
    assert [network.notices(number) for number in network.speakers] == [[]] * 4


@pytest.mark.parametrize("viewer", [1, 3, 5])
def test_routes_and_links_cross_a_lan_for_a_member_the_dis_and_a_distant_router(viewer):
    network = lan_of(3)
    for number, devs in ((1, "xy"), (2, "xz"), (5, "yz")):
        network.start(number, devs)
    network.run(4)
    hops = {1: {2: [2], 3: [3], 5: [5]}, 3: {1: [1], 2: [2], 5: [1, 2]}}
    assert network.next_hops(viewer) == hops.get(viewer, {1: [1], 2: [2], 3: [1, 2]})
    links = [
        each for each in network.topology(viewer).links if "r5" not in (each.source, each.target)
    ]
    assert sorted(
        (each.source, each.target, each.metric, each.sid, str(each.remote_address))
        for each in links
    ) == [
        (f"r{a}", f"r{b}", 10, 1000 + b, f"198.18.0.{b}")
        for a in (1, 2, 3)
        for b in (1, 2, 3)
        if a != b
    ]


def test_the_dis_alone_sends_periodic_csnps_which_mend_what_flooding_lost():
    network, chance = lan_of(4, isis={"keys": (Key(Secret("k")),)}), random.Random(1)
    network.loses = lambda sender, receiver, data: (
        not pdus.hello_type(data) and chance.random() < 0.3
    )
    for number in range(10, 130):
        network.speakers[1].databases[2].issue(Lsp(2, system(number) + bytes(2), 1, 1200), 3)
    assert not network.run(1).agreed()
    assert network.run(150).agreed() and len(network.records(2)) >= 125
    network.sent.clear()
    flooded = [(n, pdu) for n, pdu in network.run(20).sent if not isinstance(pdu, Hello)]
    assert {(number, isinstance(pdu, Snp) and bool(pdu.span)) for number, pdu in flooded} == {
        (4, True)
    }


def test_an_lsp_goes_once_and_only_the_dis_answers_a_request():
    network = lan_of(3)
    network.sent.clear()
    network.speakers[1].databases[2].issue(Lsp(2, system(9) + bytes(2), 1, 1200), network.now)
    request = Snp(2, system(1) + b"\0", (LspEntry(60, system(9) + bytes(2), 0, 0),))
    network.run(1).carry(1, [("x", request.encode())])
    flooded = [(n, type(pdu)) for n, pdu in network.run(5).sent if not isinstance(pdu, Hello)]
    assert flooded == [(1, Lsp), (1, Snp), (3, Lsp)]


@pytest.mark.parametrize(
    ("pdu", "by", "reason"),
    [
        (Lsp(2, system(9) + bytes(2), 1, 60), 9, "no_adjacency"),
        (Lsp(2, system(9) + bytes(2), 1, 60), 8, "no_adjacency"),
        (Lsp(1, system(9) + bytes(2), 1, 60), 2, "no_adjacency"),
        (Snp(2, system(2) + b"\0"), 9, "no_adjacency"),
        (Snp(2, system(9) + b"\0"), 2, "other_neighbor"),
        (hello(2, circuit_type=1), 2, "malformed"),
        (hello(2, tlvs=(Tlv(6, b"short"),)), 2, "malformed"),
        (hello(1), 9, "own_system_id"),
        (hello(9), 1, "own_mac"),
        (hello(9, lan_level=None), 9, "p2p_hello"),
    ],
)
def test_an_unacceptable_pdu_is_counted_and_changes_nothing(pdu, by, reason):
    network = lan_of(2)
    inject(network, hello(8), by=8)
    network.speakers[1].rejected.clear()
    inject(network, pdu, by)
    assert network.speakers[1].rejected == {("x", reason): 1}
    assert network.run(2).next_hops(1) == {2: [2]} and len(network.records(1)) == 3


@pytest.mark.parametrize("algorithm", ["hmac-md5", "hmac-sha256"])
@pytest.mark.parametrize(
    "pdu",
    [
        hello(2, 1),
        Lsp(2, system(9) + bytes(2), 1, 60),
        Snp(2, system(2) + b"\0"),
        Snp(2, system(2) + b"\0", span=(pdus.FIRST_LSP_ID, pdus.LAST_LSP_ID)),
    ],
)
def test_rfc5304_2_hellos_need_the_links_key_and_all_else_the_routers(pdu, algorithm):
    link, router = ((Key(Secret(secret), algorithm),) for secret in ("link", "router"))
    right, wrong = (link, router) if isinstance(pdu, Hello) else (router, link)
    network = lan_of(2, keys=link, isis={"keys": router})
    speaker = network.speakers[1]
    speaker.rejected.clear()
    for keys in ((), wrong, right):
        speaker.receive("x", authentication.sign(pdu, keys), network.now, mac(2))
    assert speaker.rejected == {("x", "authentication"): 2}


def test_a_full_lan_fits_its_hellos_and_the_smallest_lsps():
    keys = (Key(Secret("k"), "hmac-sha512"),)
    network = lan_of(1, priority=127, isis={"lsp_mtu": 512, "keys": keys})
    for number in range(2, MAX_NEIGHBORS + 3):
        inject(network, hello(number, 1), by=number)
    assert network.run(2).pseudonodes(1) == {1: list(range(1, MAX_NEIGHBORS + 2))}
    assert network.speakers[1].rejected == {("x", "lan_full"): 1}
    assert max(len(record.data) for record in network.records(1).values()) <= 512
    assert {len(pdu.encode()) for _, pdu in network.sent if isinstance(pdu, Hello)} == {1497}


def test_pdus_go_to_the_group_of_their_level():
    def group(pdu, **options):
        return pdus.frame(mac(1), pdu.encode(), **options)[:6].hex()

    first, second, every = "0180c2000014", "0180c2000015", "09002b000005"
    for level, wanted in ((1, first), (2, second)):
        for pdu in (Lsp(level, bytes(8), 1, 1), Snp(level, bytes(7)), hello(1, lan_level=level)):
            assert group(pdu, lan=True) == wanted
    assert (group(Snp(2, bytes(7))), group(hello(1))) == (every, second)


@pytest.mark.parametrize(
    ("networks", "outcome"),
    [
        ("auto auto", [(False, 1)] * 2),
        ("auto point-to-point", [(False, 1)] * 2),
        ("auto broadcast", [(True, 1)] * 2),
        ("broadcast auto auto", [(True, 2)] * 3),
        ("auto auto broadcast", [(True, 2)] * 3),
        ("auto auto auto auto", [(True, 3)] * 4),
        ("auto point-to-point broadcast", [(False, 1), (False, 1), (True, 0)]),
    ],
)
def test_auto_settles_on_what_the_neighbours_can_do(networks, outcome):
    network = Segments()

    def quiet():
        notes = [row.get("note", "") for row in network.neighbors(1)]
        assert networks.startswith("broadcast") or not any("takes the link" in n for n in notes)

    for number, kind in enumerate(networks.split(), 1):
        network.start(number, network=Network(kind))
        network.run(8, quiet if len(set(outcome)) == 1 else lambda: None)
    losses = [speaker.circuits["x"].losses for speaker in network.speakers.values()]
    network.sent.clear()
    assert kinds(network.run(40)) == outcome
    assert [speaker.circuits["x"].losses for speaker in network.speakers.values()] == losses
    assert len(network.sent) < 50 * len(outcome)


def test_two_auto_routers_whose_hellos_cross_do_not_keep_changing_places():
    network = Segments()
    first, second = network.start(1), network.start(2)
    first.circuits.make_lan("x")
    for _ in range(10):
        network.now += 0.06
        sent = [list(speaker.poll(network.now)) for speaker in (first, second)]
        network.carry(1, sent[0])
        network.carry(2, sent[1])
    assert kinds(network) == [(True, 1)] * 2


def test_auto_follows_a_neighbour_that_changes_its_mind_or_boots():
    network = Segments()
    network.start(1)
    for kind in (Network.BROADCAST, Network.POINT_TO_POINT, Network.BROADCAST):
        network.start(2, network=kind)
        assert kinds(network.run(4)) == [(kind is Network.BROADCAST, 1)] * 2
        assert network.next_hops(1) == {2: [2]}
        assert len(network.pseudonodes(1)) == (kind is Network.BROADCAST)
    del network.speakers[2]
    network.start(2)
    assert network.run(3).next_hops(2) == {1: [1]}


@pytest.mark.parametrize(("number", "first_heard"), [(1, 2), (1, 3), (3, 1)])
def test_a_restart_is_not_seen_on_a_lan_and_waits_for_no_csnp(number, first_heard):
    network = lan_of(3, isis={"csnp_interval": 600})

    def said():
        return {key: record.contents for key, record in network.records(2).items() if record.live}

    def unchanged():
        assert said() == before

    before = said()
    network.restart(number)
    network.speakers[first_heard].circuits["x"].hurry()
    assert not network.run(5, unchanged).speakers[number].restarting
    assert network.agreed() and {row["flaps"] for row in network.neighbors(2)} == {0}


def test_pseudonode_numbers_differ_survive_a_restart_and_run_out():
    network, devs = Segments(), [chr(0x100 + n) for n in range(256)]
    network.start(1, "y", **LAN)
    network.start(2, "xy", **LAN)
    network.run(3).restart(2, "yx", **LAN)
    assert {dev: c.number for dev, c in network.speakers[2].circuits.items()} == {"x": 1, "y": 2}
    network.start(3, devs, **LAN)
    assert [row["subject"] for row in network.notices(3)] == [f"IS-IS on {devs[-1]}"]
