"""Whatever keeps an adjacency down or useless is named."""

import pytest

from eldp.config.isis import Key, Network
from eldp.config.secret import Secret
from eldp.model.prefix import Prefix
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.pdus import Hello, Lsp
from eldp.signalling.isis.reachability import Reach
from eldp.signalling.isis.wire import Tlv
from tests.support.isis_segments import Segments, mac, system

KEY, OTHER_KEY = (Key(Secret("one")),), (Key(Secret("other")),)
LEVEL_1, IPV6 = {"levels": frozenset({1})}, {"versions": frozenset({6})}


def named(network, number=1):
    """The state of its one neighbour and the note on it, which a notice has to repeat."""
    (row,) = network.neighbors(number)
    notices = network.notices(number)
    assert "; ".join(each["text"] for each in notices) == row.get("note", "")
    assert all(each["remedy"] for each in notices)
    return row["state"], row.get("note", "")


@pytest.mark.parametrize("kind", [Network.POINT_TO_POINT, Network.BROADCAST])
@pytest.mark.parametrize(
    ("ours", "theirs", "state", "words"),
    [
        ({"mtu": 1600}, {}, "initializing", "its MTU is 1500, and this interface's 1600"),
        ({"padding": False}, {"mtu": 1400}, "up", "its MTU is 1400"),
        ({}, {"isis": LEVEL_1}, "down", "it is in level 1, and this interface in 2"),
        ({"isis": LEVEL_1}, {"isis": LEVEL_1 | {"areas": (b"\x47",)}}, "down", "in area 47, and"),
        ({"keys": KEY}, {}, "down", "its hellos are not signed"),
        ({"keys": KEY}, {"keys": OTHER_KEY}, "down", "signed with another key"),
        ({}, {"keys": KEY}, "initializing", "this interface has no key"),
        ({"isis": {"keys": KEY}}, {}, "up", "its LSPs or SNPs fail authentication"),
        ({}, {"isis": {"keys": KEY}}, "up", "it signs its LSPs"),
        ({}, {"isis": {"system_id": system(1)}}, "down", "it has this router's system ID"),
        ({}, {"subnet": 7}, "up", "198.18.7.2 is outside the subnet 198.18.0.0/24"),
        ({}, {"isis": {"multi_topology": True}}, "up", "IPv6 in another topology"),
        ({"isis": {"multi_topology": True}}, {}, "up", "IPv6 in another topology"),
        ({"isis": {"versions": frozenset({4})}}, {"isis": IPV6}, "up", "none of this router's fam"),
        ({}, {"isis": IPV6}, "up", "no IPv6 address"),
    ],
)
def test_a_mismatch_is_named_until_it_is_mended(kind, ours, theirs, state, words):
    network = Segments()
    network.start(1, network=kind, **ours)
    network.start(2, network=kind, **theirs)
    seen, note = named(network.run(25))
    assert seen == state and words in note
    network.speakers.pop(2)
    network.start(2, network=kind, **ours)
    assert named(network.run(45)) == ("up", "")


def test_two_kinds_of_network_are_named_at_both_ends():
    network = Segments()
    network.start(1, network=Network.POINT_TO_POINT)
    network.start(2, network=Network.BROADCAST)
    assert named(network.run(5)) == ("down", "it takes the link for a LAN")
    assert named(network, 2) == ("down", "it takes the link for point-to-point")


@pytest.mark.parametrize(("kind", "state"), [("point-to-point", "down"), ("broadcast", "up")])
def test_rfc5120_2_only_a_lan_has_adjacencies_without_a_common_topology(kind, state):
    network = Segments()
    network.start(1, network=Network(kind))
    network.start(2, network=Network(kind), isis=IPV6 | {"multi_topology": True})
    seen, note = named(network.run(5))
    assert seen == state and "topology" in note


def test_narrow_metrics_are_named():
    network = Segments()
    network.start(1)
    network.start(2)
    narrow = Tlv(2, bytes((0, 10, 0x80, 0x80, 0x80)) + system(1) + b"\0")
    ipv6 = Contents(prefixes=[Reach(Prefix.parse("2001:db8::/64"), 10)]).encode()
    lsp = Lsp(2, system(2) + bytes(2), 9, 60, tlvs=(narrow, *ipv6))
    network.run(2).carry(2, [("x", lsp.encode())])
    assert named(network) == ("up", "it advertises only narrow metrics")


def test_two_neighbours_with_one_system_id_are_named():
    network = Segments()
    for number, claimed in ((1, 1), (2, 2), (3, 2)):
        network.start(number, network=Network.BROADCAST, isis={"system_id": system(claimed)})
    assert ["same system ID" in row["note"] for row in network.run(2).neighbors(1)] == [True] * 2


def test_the_end_with_the_smaller_mtu_hears_nothing_and_says_so():
    network = Segments()
    network.start(1)
    network.start(2, mtu=1600)
    (notice,) = network.run(31).notices(1)
    assert notice["text"] == "no hello arrives" and "no more than 1500" in notice["remedy"]


def test_unreadable_hellos_are_named_by_their_mac_addresses_within_limits():
    network, hello = Segments(), Hello(system(2), 2, 30).encode()
    speaker = network.start(1)
    for number in range(100):
        speaker.receive("x", hello[:7] + b"\x05" + hello[8:], 0, mac(number))
    rows = network.neighbors(1)
    assert (len(rows), rows[-1]["neighbor"]) == (16, "02:00:00:00:00:63")
    assert "a maximum of 5 area addresses" in rows[-1]["note"]
    assert network.run(34).neighbors(1) == []
