"""Slice IDs in the EL (draft-decraene-mpls-slid-encoded-entropy-label-id, section 4)."""

import os
from collections import Counter

import pytest

from eldp.model.labels import ELI
from eldp.model.prefix import Prefix
from eldp.model.route import Route, Source
from eldp.rib.rib import Update
from tests.support.datapath import CORES, FECS, Box, fec, path, spread
from tests.support.frames import frame, ip, pair

SPI = 0x20
SECTIONS = {
    "slicing": {"slid_bits": 4, "spi_bit": 2},
    "slice": [
        {"id": 3, "match": [{"dscp": 34}, {"source": ["198.18.3.0/24", "2001:db8:3::/48"]}]},
        {"id": 0, "match": [{"source": "198.18.3.128/25", "dscp": 8}, {"dscp": 9}]},
        {"id": 15, "match": [{"interface": "ce0", "vlan": 100}]},
        {"id": 5, "match": [{"interface": "core3"}]},
        {"id": 6, "police": {"core0": "8kbit"}},
    ],
}
FEC_ROWS = [
    fec(spread(16009, "EL", 24000, "EL")),
    fec([path(0, 16009, "EL")], "198.18.6.0/24", slice=6),
    fec([path(1, 16009)], "198.18.7.0/24"),
]
LABELS = {16: [path(2, 17)], 18: [path(2, pop_pair=True)], 19: None, 20: [path(2, 21, "EL", 22)]}


@pytest.fixture(scope="module")
def _sliced():
    return Box(FEC_ROWS, LABELS, SECTIONS).plain_route("198.18.8.0/24")


@pytest.fixture
def router(_sliced):
    _sliced.receive_on("core0")
    return _sliced


def slice_of(router, sent):
    els = [entry for entry in router.out(sent).stack if entry.ttl in (0, SPI)]
    assert len({(el.label, el.ttl) for el in els}) == 1
    return els[0].label >> 16 if els[0].ttl == SPI else None


def counted(router, sent):
    """The lanes that a frame is counted in."""
    before = router.dataplane.slice_counters.loads()
    router.run(sent)
    return [
        key for key, load in router.dataplane.slice_counters.loads().items() if load != before[key]
    ]


def test_4_1_classifies_by_dscp_source_fec_interface_and_vlan(router):
    assert slice_of(router, frame(ip(dscp=34))) == slice_of(router, frame(ip(6, dscp=34))) == 3
    assert slice_of(router, frame(ip(src="198.18.3.1"))) == 3
    assert slice_of(router, frame(ip(6, src="2001:db8:3::1"))) == 3
    assert slice_of(router, frame(ip(src="198.18.3.200", dscp=8))) == 3  # the first rule wins
    assert slice_of(router, frame(ip(dscp=8))) is None
    assert slice_of(router, frame(ip(dst="198.18.6.1"))) == 6
    assert slice_of(router, frame(ip(dst="198.18.6.1", dscp=34))) == 3
    router.receive_on("core3")
    assert slice_of(router, frame(ip())) == 5
    router.receive_on("ce0.100", vlan=100)
    assert slice_of(router, frame(ip(), vlans=(100,))) == 15
    router.receive_on("ce0")
    assert slice_of(router, frame(ip())) is None


def test_unsliced_traffic_keeps_all_20_bits_and_a_ttl_of_0(router):
    els = [router.out(frame(ip(sport=n))).stack[2] for n in range(300)]
    assert {el.ttl for el in els} == {0} and {el.label >> 16 for el in els} == set(range(16))


def test_slice_0_never_yields_a_reserved_label():
    sections = {"slicing": {"slid_bits": 15}, "slice": [{"id": 0, "match": {}}]}
    router = Box([fec([path(0, 16009, "EL")])], {}, sections)
    els = {router.out(frame(ip(sport=n))).stack[2][::3] for n in range(500)}
    assert els == {(label, 0x80) for label in range(16, 32)}


def test_one_slices_flows_spread_evenly(router):
    shares = Counter(router.way(frame(ip(dscp=34, sport=n))) for n in range(2000))
    assert shares.keys() == set(CORES) and all(420 < count < 580 for count in shares.values())


def test_without_elc_there_is_no_slice_on_the_wire_and_that_is_counted(router):
    assert router.out(frame(ip(dst="198.18.7.1", dscp=9))).labels == [16009]
    assert router.dataplane.slice_counters.loads()["core1", 0].without_el == 1


def test_4_2_every_role_applies_the_slice_but_only_with_spi(router):
    for above, dst, dev in (
        ((16,), "198.18.9.1", "core2"),
        ((18,), "198.18.9.1", "core2"),
        ((19,), "198.18.8.1", "ce0"),
        ((), "198.18.8.1", "ce0"),
        ((), "198.18.77.1", "(local)"),
    ):
        sliced = frame(*above, *pair(3 << 16 | 99, el_ttl=SPI), ip(dst=dst))
        assert counted(router, sliced) == [(dev, 3)]
        assert counted(router, frame(*above, *pair(3 << 16 | 99, el_ttl=0xDF), ip(dst=dst))) == []


def test_an_unknown_slice_is_forwarded_and_counted(router):
    sent = frame(16, *pair(9 << 16, el_ttl=SPI), ip())
    assert counted(router, sent) == [("core2", None)] and router.fate(sent) == "forward"


def test_a_penultimate_hop_never_pops_a_pair_with_spi(router):
    assert router.out(frame(18, *pair(99, el_ttl=SPI), ip())).labels == [ELI, 99]
    assert router.out(frame(18, *pair(99), ip())).labels == []


def test_a_pair_pushed_on_the_way_keeps_the_slice(router):
    assert slice_of(router, frame(20, *pair(5 << 16, el_ttl=SPI), ip())) == 5
    assert slice_of(router, frame(19, *pair(5 << 16, el_ttl=SPI), ip(dscp=34))) == 5


def test_4_4_a_router_unaware_of_slices_forwards_them_unchanged(box):
    box.routes(labels={16: [path(0, 17)]}).plain_route(*FECS)
    assert box.out(frame(16, *pair(99, el_ttl=SPI), ip())).stack[2][::3] == (99, SPI)
    assert box.out(frame(*pair(99, el_ttl=SPI), ip())).ip.ttl == 63


@pytest.mark.parametrize(
    "sent",
    [
        frame(ip(dst="198.18.6.1", size=1400)),
        frame(ip(dscp=46, size=1400)),
        frame(16, *pair(6 << 16, el_ttl=SPI), ip(size=1400)),
        frame(*pair(6 << 16, el_ttl=SPI), ip(dst="198.18.8.1", size=1400)),
    ],
    ids=["by FEC", "by DSCP", "transit", "egress"],
)
def test_the_policer_drops_and_counts_what_is_over_the_rate(sent):
    policed = {"id": 6, "match": {"dscp": 46}, "police": {"core0": "8kbit"}}
    rows = [fec([path(0, 16009, "EL")]), FEC_ROWS[1]]
    router = Box(rows, {16: [path(0, 17)]}, SECTIONS | {"slice": [policed]})
    router.plain_route("198.18.8.0/24", devs=["core0"])
    fates = Counter(router.fate(sent) for _ in range(20))
    load = router.dataplane.slice_counters.loads()["core0", 6]
    assert load.policed == fates["policed"] > 10
    assert load.packets == fates["forward"] == router.loads().ever.packets > 0


def test_every_counter_keeps_its_count_when_one_table_grows():
    router = Box(FEC_ROWS, LABELS, SECTIONS)
    assert [router.fate(frame(ip(dscp=34, ttl=ttl))) for ttl in (1, 9)] == [
        "ttl_expired",
        "forward",
    ]

    def counts():
        plane = router.dataplane
        return router.counts(), router.loads().ever, plane.slice_counters.loads()

    before, size = counts(), len(router.dataplane.paths.counters)
    router.routes(FEC_ROWS, LABELS | {n: [path(2, n)] for n in range(100, 100 + size)}, SECTIONS)
    assert len(router.dataplane.paths.counters) > size and counts() == before
    router.run(frame(ip(dscp=34)))
    assert counts()[1].packets == sum(load.packets for load in counts()[2].values()) == 2


def test_a_palette_holds_flows_to_its_els(box):
    box.routes([fec(spread(16009, "EL"))])
    prefix = Prefix.parse(FECS[0])
    paths = box.rib.fecs.best[prefix].route.paths
    box.announce(Source.BFD, Update({prefix: Route(paths, allowed_els=(100, 200, 300))}))
    assert {box.el(frame(ip(sport=n))) for n in range(100)} == {100, 200, 300}
    box.announce(Source.BFD, Update({prefix: None}))
    assert len({box.el(frame(ip(sport=n))) for n in range(100)}) == 100


def test_5_2_an_ingress_marks_one_packet_in_n_for_sampling():
    router = Box(
        [fec([path(0, 16009, "EL")])], {}, {"slicing": {"sample_bit": 7, "sample_interval": 10}}
    )
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})  # each core counts for itself
    try:
        controls = [
            router.out(frame(ip(protocol=6 if n % 3 else 1))).stack[2].ttl for n in range(100)
        ]
    finally:
        os.sched_setaffinity(0, allowed)
    assert controls == ([0] * 9 + [1]) * 10
    assert router.dataplane.verdicts("PUNT")["sample"] == 10


def test_each_of_64_rules_names_its_own_slice():
    slices = [{"id": 100 + dscp, "match": {"dscp": dscp}} for dscp in range(64)]
    sections = {"slicing": {"slid_bits": 8}, "slice": slices}
    router = Box([fec([path(0, 16009, "EL")])], {}, sections)
    assert [router.el(frame(ip(dscp=dscp))) >> 12 for dscp in range(64)] == [*range(100, 164)]
