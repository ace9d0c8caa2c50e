"""Adjacencies and flooding, between speakers on simulated wires with a simulated clock."""

import random
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface

import pytest

from eldp.config.isis import Interface, IsisConfig, Key, Network
from eldp.config.secret import Secret
from eldp.model.host import Link
from eldp.model.prefix import Prefix
from eldp.signalling.isis import pdus, reporting
from eldp.signalling.isis.contents import Contents, State, ThreeWay
from eldp.signalling.isis.pdus import MAX_SEQUENCE, OVERLOAD, Hello, Lsp, LspEntry, Snp
from eldp.signalling.isis.reachability import Neighbor, Reach
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.wire import Tlv
from eldp.steps import finish

AREA = b"\x49\x00\x01"


def system(number):
    return number.to_bytes(6)


def lsp_id(number, fragment=0):
    return system(number) + bytes((0, fragment))


def foreign(number, sequence=1, lifetime=1200, tlvs=()):
    return Lsp(2, lsp_id(number), sequence, lifetime, tlvs=tlvs)


class Chain:
    """Systems 1 to `size` in a row. An interface is named after the system at its far end."""

    def __init__(self, size=2, **settings):
        self.now, self.size = 0.0, size
        self.speakers, self.prefixes, self.sent = {}, {}, []
        self.loses = lambda sender, data: False
        for number in range(1, size + 1):
            self.start(number, **settings)

    def start(self, number, *, mtu=1500, resume=False, network=Network.AUTO, **settings):
        config = replace(IsisConfig(system(number), (AREA,)), **settings)
        around = [n for n in (number - 1, number + 1) if 1 <= n <= self.size]
        interfaces = tuple(
            Interface(str(n), config.levels, keys=config.keys, network=network) for n in around
        )
        address = (IPv4Interface(f"198.18.0.{number}/24"),)
        links = {str(n): Link(n, str(n), bytes(6), mtu, True, addresses=address) for n in around}
        speaker = self.speakers[number] = Speaker(config)
        speaker.configure(replace(config, interfaces=interfaces), links, self.now)
        if resume:
            for n in around:
                speaker.circuits[str(n)].resume(system(n), number, self.now)
            speaker.startup.restart(self.now, 60)

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            for number, speaker in list(self.speakers.items()):
                self._describe(number, speaker)
                self.carry(number, list(speaker.poll(self.now)))
            self.now = min(max(min(s.due for s in self.speakers.values()), self.now + 0.001), end)
        return self

    def carry(self, number, sent):
        for dev, data in sent:
            self.sent.append((number, data))
            receiver = self.speakers.get(int(dev))
            fits = receiver and len(data) <= receiver.circuits[str(number)].room
            if fits and not self.loses(number, data):
                receiver.receive(str(number), data, self.now)

    def _describe(self, number, speaker):
        up = [each.system_id for circuit in speaker.circuits.values() for each in circuit.up]
        neighbors = [Neighbor(each + b"\0", 10) for each in up]
        contents = Contents([AREA], neighbors=neighbors, prefixes=self.prefixes.get(number, []))
        for originator in speaker.originators.values():
            finish(originator.say(contents, attached=False, overload=speaker.booting))

    def inject(self, pdu, into=2, by=1):
        self.speakers[into].receive(str(by), pdu.encode(), self.now)

    def circuit(self, number=1, towards=2):
        return self.speakers[number].circuits[str(towards)]

    def records(self, number):
        return self.speakers[number].databases[2].records

    def agreed(self):
        first, *others = (
            {key: (r.lsp.sequence, r.lsp.checksum) for key, r in self.records(n).items()}
            for n in self.speakers
        )
        return all(other == first for other in others)


def hello(state, neighbor=2, circuit=1, source=1):
    known = (system(neighbor), circuit) if state is not State.DOWN else ()
    contents = Contents([AREA], {4}, three_way=ThreeWay(state, 2, *known))
    return Hello(system(source), 2, 30, contents.encode())


@pytest.mark.parametrize(
    ("heard", "state"),
    [
        ([State.DOWN], State.INITIALIZING),
        ([State.INITIALIZING], State.UP),
        ([State.UP], None),
        ([State.DOWN, State.DOWN], State.INITIALIZING),
        ([State.DOWN, State.INITIALIZING], State.UP),
        ([State.DOWN, State.UP], State.UP),
        ([State.INITIALIZING, State.DOWN], State.INITIALIZING),
        ([State.INITIALIZING, State.INITIALIZING], State.UP),
        ([State.INITIALIZING, State.UP], State.UP),
    ],
)
def test_rfc5303_3_2_the_three_way_state_table(heard, state):
    chain = Chain()
    for each in heard:
        chain.inject(hello(each))
    adjacency = chain.circuit(2, 1).adjacency
    assert (adjacency and adjacency.state) is state


@pytest.mark.parametrize(
    ("pdu", "reason"),
    [
        (hello(State.INITIALIZING, neighbor=9), "other_neighbor"),
        (hello(State.INITIALIZING, circuit=9), "other_neighbor"),
        (replace(hello(State.DOWN), tlvs=(Tlv(240, b"\x03"),)), "malformed"),
        (hello(State.DOWN, source=2), "own_system_id"),
        (replace(hello(State.DOWN), lan_level=2), "lan_hello"),
        (replace(hello(State.DOWN), circuit_type=0), "malformed"),
        (replace(hello(State.DOWN), hold_time=0), "malformed"),
        (replace(hello(State.DOWN), lan_level=1), "malformed"),
        (Snp(2, system(9) + b"\0"), "other_neighbor"),
        (Lsp(1, lsp_id(9), 1, 60), "no_adjacency"),
        (foreign(9, sequence=0), "malformed"),
    ],
)
def test_rfc5303_3_2_an_unacceptable_pdu_is_counted_and_changes_nothing(pdu, reason):
    chain = Chain(network=Network.POINT_TO_POINT).run(2)
    chain.inject(pdu)
    assert chain.speakers[2].rejected == {("1", reason): 1}
    assert chain.circuit(2, 1).up
    assert chain.run(2).agreed()


def test_rfc5303_3_2_a_neighbour_without_the_option_is_taken_at_its_word():
    chain = Chain()
    chain.inject(Hello(system(1), 2, 30, Contents([AREA], {4}).encode()))
    assert chain.circuit(2, 1).up


def test_a_one_way_link_never_comes_up():
    chain = Chain()
    chain.loses = lambda sender, data: sender == 1
    chain.run(60)
    assert (chain.circuit().adjacency.state, chain.circuit(2, 1).adjacency) == (1, None)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"levels": frozenset({2})}, "level_mismatch"),
        ({"levels": frozenset({1}), "areas": (b"\x47",)}, "area_mismatch"),
        ({"levels": frozenset({1}), "keys": (Key(Secret("x")),)}, "authentication"),
    ],
)
def test_a_mismatch_keeps_the_adjacency_down(settings, reason):
    chain = Chain(levels=frozenset({1}))
    chain.start(2, **settings)
    chain.run(10)
    assert not chain.circuit().up
    assert list(chain.speakers[2].rejected) == [("1", reason)]


def test_padding_keeps_a_link_with_two_mtus_down():
    chain = Chain()
    chain.start(2, mtu=9000)
    chain.run(20)
    assert not chain.circuit().up
    assert not chain.circuit(2, 1).up


def test_a_silent_neighbour_is_dropped_and_its_lsp_ages_out():
    chain = Chain(3, lsp_lifetime=100, lsp_refresh=50).run(5)
    del chain.speakers[3]
    assert chain.run(24).circuit(2, 3).up
    assert not chain.run(7).circuit(2, 3).up
    chain.run(70)
    assert [record.live for _, record in sorted(chain.records(1).items())] == [True, True, False]
    assert sorted(chain.run(62).records(1)) == [lsp_id(1), lsp_id(2)]
    assert chain.circuit().losses == 0


def test_flooding_is_reliable_over_lossy_links_and_then_falls_quiet():
    chain, chance = Chain(4), random.Random(1)
    for number in range(10, 130):
        chain.speakers[1].databases[2].issue(foreign(number), 0)
    chain.loses = lambda sender, data: pdus.kind_of(data) != "hello" and chance.random() < 0.3
    assert chain.run(100).agreed()
    assert len(chain.records(4)) == 124
    chain.loses = lambda sender, data: False
    chain.run(11).sent.clear()
    assert {pdus.kind_of(data) for _, data in chain.run(30).sent} == {"hello", "csnp"}
    assert max(len(data) for _, data in chain.sent) <= 1497


def test_unknown_and_malformed_tlvs_are_flooded_intact():
    chain = Chain(3).run(2)
    lsp = foreign(9, tlvs=(Tlv(251, b"anything"), Tlv(135, b"\xff"), Tlv(137, b"nine")))
    chain.inject(lsp)
    record = chain.run(1).records(3)[lsp_id(9)]
    assert record.data[12:] == lsp.encode()[12:]
    assert (record.contents.hostname, chain.speakers[2].events["malformed_tlv"]) == ("nine", 1)


def test_rfc5301_3_the_hostname_may_be_in_any_fragment_but_not_a_pseudonodes():
    chain = Chain().run(2)
    speaker = chain.speakers[2]
    chain.inject(Lsp(2, system(1) + b"\x01\0", 1, 1200, tlvs=(Tlv(137, b"lan"),)))
    chain.inject(Lsp(2, lsp_id(1), 99, 1200))
    assert [row["neighbor"] for row in reporting.neighbors(speaker, chain.now)] == [
        "0000.0000.0001"
    ]
    chain.inject(Lsp(2, lsp_id(1, 3), 1, 1200, tlvs=(Tlv(137, b"one"),)))
    assert [row["neighbor"] for row in reporting.neighbors(speaker, chain.now)] == ["one"]


def test_an_older_lsp_is_answered_and_a_purge_of_an_unknown_one_is_not_kept():
    chain = Chain().run(2)
    chain.inject(foreign(9, sequence=5))
    chain.inject(foreign(9, sequence=4))
    chain.inject(foreign(8, lifetime=0))
    chain.run(1)
    assert chain.records(1)[lsp_id(9)].lsp.sequence == 5
    assert lsp_id(8) not in chain.records(2)


def test_two_lsps_with_one_sequence_number_are_purged():
    chain = Chain(3).run(2)
    chain.inject(foreign(9, tlvs=(Tlv(137, b"a"),)))
    chain.run(1).inject(foreign(9, tlvs=(Tlv(137, b"b"),)))
    assert not chain.run(1).records(3)[lsp_id(9)].live


@pytest.mark.parametrize("lifetime", [0, 1200])
def test_a_router_takes_back_what_others_say_in_its_name(lifetime):
    chain = Chain(3).run(2)
    chain.inject(foreign(2, sequence=50, lifetime=lifetime))
    chain.inject(Lsp(2, lsp_id(2, 7), 1, 1200))
    records = chain.run(3).records(3)
    assert (records[lsp_id(2)].lsp.sequence, records[lsp_id(2)].live) == (51, True)
    assert lsp_id(2, 7) not in records
    assert not chain.records(2)[lsp_id(2, 7)].live


def test_sequence_numbers_start_again_once_the_last_one_is_forgotten():
    chain = Chain().run(2)
    chain.inject(foreign(2, sequence=MAX_SEQUENCE))
    assert not chain.run(30).records(1)[lsp_id(2)].live
    record = chain.run(60).records(1)[lsp_id(2)]
    assert (record.lsp.sequence, record.live) == (1, True)


def test_prefixes_stay_in_their_fragments_and_an_empty_one_is_purged():
    chain = Chain(keys=(Key(Secret("secret")),))
    first = IPv4Address("198.19.0.0")
    reaches = chain.prefixes[1] = [Reach(Prefix.of(first + n), 1) for n in range(1000)]

    def homes():
        own = [record for key, record in chain.records(2).items() if key[:6] == system(1)]
        assert max(len(record.data) for record in own) <= 1492
        return {r.prefix: record.lsp.lsp_id[7] for record in own for r in record.contents.prefixes}

    chain.run(5)
    before = homes()
    assert (len(before), max(before.values())) == (1000, 6)
    chain.prefixes[1] = reaches[400:]
    chain.run(5)
    assert homes() == {reach.prefix: before[reach.prefix] for reach in reaches[400:]}
    assert not chain.records(2)[lsp_id(1, 1)].live


def test_a_full_database_takes_no_more_and_sets_the_overload_bit():
    chain = Chain(max_lsps=10).run(2)
    for number in range(100, 150):
        chain.inject(foreign(number))
    wanted = tuple(LspEntry(60, lsp_id(number), 1, 1) for number in range(200, 280))
    chain.inject(Snp(2, system(1) + b"\0", wanted))
    peer = chain.speakers[2].databases[2].peers["1"]
    assert max(len(chain.records(2)), len(peer.to_report), len(peer.awaited)) == 10
    assert chain.speakers[2].rejected["1", "database_full"] == 42
    assert chain.run(3).records(1)[lsp_id(2)].lsp.flags & OVERLOAD
    assert not chain.run(62).records(1)[lsp_id(2)].lsp.flags & OVERLOAD


def test_the_database_is_limited_in_octets_too_but_always_takes_a_purge():
    chain, bulk = Chain(max_lsps=5).run(2), (Tlv(251, bytes(255)),) * 10
    for lsp in (foreign(8, tlvs=bulk), foreign(9), foreign(9, 2, tlvs=bulk)):
        chain.inject(lsp)
    assert chain.records(2)[lsp_id(9)].lsp.sequence == 1
    for lsp in (foreign(8, lifetime=0), foreign(9, 2, tlvs=bulk)):
        chain.inject(lsp)
    assert chain.records(2)[lsp_id(9)].lsp.sequence == 2


def test_a_restart_is_not_seen_by_the_neighbours():
    chain = Chain(3).run(5)
    before = chain.records(1)[lsp_id(2)]
    chain.carry(2, chain.speakers.pop(2).pause(chain.now))
    chain.run(45).start(2, resume=True)
    chain.run(2)
    after = chain.records(1)[lsp_id(2)]
    for record in (before, after):  # they are listed in the order in which they came up
        record.contents.neighbors.sort(key=lambda neighbor: neighbor.node)
    assert (after.lsp.sequence, after.contents) == (before.lsp.sequence + 1, before.contents)
    assert (chain.circuit().losses, chain.circuit(3, 2).losses) == (0, 0)
    assert not chain.speakers[2].restarting
    assert chain.agreed()


def test_a_restart_does_not_wait_for_ever_for_a_neighbour_that_is_gone():
    chain = Chain(3).run(5)
    del chain.speakers[3]
    chain.start(2, resume=True)
    assert chain.run(29).speakers[2].restarting
    assert [each.node[5] for each in chain.run(3).records(1)[lsp_id(2)].contents.neighbors] == [1]


def test_a_cold_start_overtakes_the_lsps_from_before_it():
    chain = Chain(3).run(5)
    chain.prefixes[2] = [Reach(Prefix.parse("198.19.0.2"), 1)]
    chain.start(2)
    assert chain.run(8).agreed()
    assert chain.records(1)[lsp_id(2)].contents.prefixes == chain.prefixes[2]


def test_a_router_that_leaves_purges_its_lsps_and_ends_its_adjacencies():
    chain = Chain(3).run(5)
    chain.carry(3, chain.speakers.pop(3).leave(chain.now))
    assert not chain.circuit(2, 3).up
    assert not chain.run(1).records(1)[lsp_id(3)].live
