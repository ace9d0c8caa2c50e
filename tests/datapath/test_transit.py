"""Swap, push and penultimate-hop pop, and what a transit router balances on."""

import pytest

from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import DONT_FRAGMENT
from tests.support.datapath import CORES, Box, path, spread
from tests.support.frames import frame, ip, pair

TOP = StackEntry(16, tc=3, ttl=10)
ALL = set(CORES)


def ways(box, make):
    return {box.way(make(n)) for n in range(16, 116)}


def encoded(*parts):
    return frame(*parts).encode()[12:]


@pytest.mark.parametrize(
    ("paths", "sent", "expected"),
    [
        ([17], (TOP, *pair(99), ip()), (StackEntry(17, 3, ttl=9), *pair(99), ip())),
        ([17], (TOP, ip()), (StackEntry(17, 3, ttl=9), ip())),
        ([0], (TOP, ip()), (StackEntry(0, 3, ttl=9), ip())),
        (
            [18, 17],
            (TOP, *pair(99), ip()),
            (StackEntry(18, 3, ttl=9), StackEntry(17, 3, ttl=9), *pair(99), ip()),
        ),
        (
            [18, "EL", 17],
            (TOP, *pair(99), ip()),
            (
                *(StackEntry(n, 3, ttl=9) for n in (18, ELI)),
                pair(99)[1],
                StackEntry(17, 3, ttl=9),
                *pair(99),
                ip(),
            ),
        ),
        ([], (TOP, *pair(99), ip()), (*pair(99, ttl=9), ip())),
        ([], (TOP, 24000, ip()), (StackEntry(24000, ttl=9), ip())),
        ([], (TOP, ip()), (ip(ttl=9),)),
        ([3], (TOP, ip(6)), (ip(6, ttl=9),)),
    ],
    ids=[
        "swap",
        "swap-alone",
        "null",
        "swap-push",
        "push-pair",
        "php-eli",
        "php-label",
        "php-ip4",
        "php-ip6",
    ],
)
def test_the_whole_frame_out(box, paths, sent, expected):
    box.routes(labels={16: [path(0, *paths)]})
    assert box.out(frame(*sent)).encode()[12:] == encoded(*expected)


def test_4_4_a_penultimate_hop_may_pop_the_pair_and_still_balances_on_it(box):
    box.routes(labels={16: [path(n, pop_pair=True) for n in range(4)]})
    assert box.out(frame(TOP, *pair(99), ip())).encode()[12:] == encoded(ip(ttl=9))
    assert box.out(frame(TOP, *pair(99), 24000, ip())).stack == (StackEntry(24000, 0, True, 9),)
    assert box.out(frame(TOP, 24000, *pair(99), ip())).labels == [24000, ELI, 99]
    assert ways(box, lambda n: frame(TOP, *pair(n), ip())) == ALL


def test_the_pipe_model_hides_a_tunnel_from_what_it_carries():
    box = Box(
        labels={16: [path(0, 18, "EL", 17)], 20: [path(0)]}, ttl="pipe", dscp_to_tc={46: 7, 8: 0}
    )
    assert [entry.ttl for entry in box.out(frame(TOP, ip())).stack] == [255, 255, 0, 9]
    assert box.out(frame(StackEntry(20, ttl=200), ip(ttl=5))).payload == ip(ttl=5)
    assert box.out(frame(StackEntry(20, ttl=200), StackEntry(17, ttl=5), ip())).stack[0].ttl == 5
    assert box.out(frame(StackEntry(20, ttl=200), *pair(99, ttl=255), ip())).stack[0].ttl == 199


def test_4_3_with_an_el_the_path_depends_on_nothing_else(box):
    box.routes(labels={16: spread(17), 20: spread(21)})
    for el in range(1000, 1020):
        variants = [
            frame(16, *pair(el), ip()),
            frame(20, 30, 31, *pair(el), 24000, ip(6, sport=el)),
            frame(StackEntry(16, 7, ttl=2), *pair(el, ttl=1, el_ttl=77), b"no IP".ljust(60)),
            frame(16, *pair(el), 30, *pair(el + 1), ip()),
        ]
        assert len(set(map(box.way, variants))) == 1


@pytest.mark.parametrize(("erld", "balanced"), [(0, 0), (3, 1), (5, 3), (10, 5)])
def test_rfc8662_figure_2_an_el_counts_only_within_the_erld(erld, balanced):
    box = Box(labels={16: spread(17)}, erld=erld)
    for packet in range(1, 6):
        above = [16, 20, 30, 40, 50][:packet]
        used = ways(box, lambda n, above=above: frame(*above, *pair(n), ip(sport=n)))
        assert len(used) == (4 if packet <= balanced else 1), packet


def test_at_erld_0_only_the_top_label_is_a_key():
    box = Box(labels={n: spread(17) for n in range(16, 116)}, erld=0)
    assert len(ways(box, lambda n: frame(16, n, ip(sport=n)))) == 1
    assert len(ways(box, lambda n: frame(16, ip(sport=n)))) == 1
    assert ways(box, lambda n: frame(n, ip())) == ALL


def test_a_new_pair_repeats_an_el_that_lies_past_the_erld():
    box = Box(labels={16: [path(0, 18, "EL")]}, erld=3)
    assert box.out(frame(16, 20, 30, *pair(99), ip())).labels == [18, ELI, 99, 20, 30, ELI, 99]


def test_without_an_el_the_labels_and_a_provable_ip_flow_are_keys(box):
    box.routes(labels={16: spread(17)})
    assert ways(box, lambda n: frame(16, n, b"no IP".ljust(60))) == ALL
    assert ways(box, lambda n: frame(16, 20, ip(sport=n))) == ALL
    assert ways(box, lambda n: frame(16, ip(6, sport=n))) == ALL
    assert ways(box, lambda n: frame(16, ip(sport=n, size=8).ljust(42, b"\0"))) == ALL
    assert len(ways(box, lambda n: frame(16, *range(20, 36), ip(sport=n)))) == 1


def test_4_3_reserved_labels_tc_and_ttl_are_no_keys(box):
    box.routes(labels={16: spread(17)})
    reserved = [n for n in range(16) if n != ELI]
    assert len(ways(box, lambda n: frame(16, reserved[n % 15], 20, ip()))) == 1
    assert len(ways(box, lambda n: frame(16, *pair(reserved[n % 15]), ip()))) == 1
    assert len(ways(box, lambda n: frame(StackEntry(16, n % 8, ttl=n), ip()))) == 1


@pytest.mark.parametrize("first", [0x45, 0x60])
def test_rfc4928_a_pseudowire_that_starts_like_ip_stays_on_one_path(box, first):
    box.routes(labels={16: spread(17)})
    assert (
        len(ways(box, lambda n: frame(16, 30, bytes([first, 0, 1, 2, 3, 4]) + bytes([n]) * 74)))
        == 1
    )


@pytest.mark.parametrize("vlans", [(), (5,)])
@pytest.mark.parametrize("start", ["450005ea00", "480005ea00", "6000000005c2"])
def test_rfc4928_so_does_one_whose_mac_address_reads_as_a_frames_length(box, start, vlans):
    box.routes(labels={16: spread(17)})
    for dev in box.config.node.core:
        box.set_rewrite(dev, mtu=1600)
    mac = bytes.fromhex(start).ljust(6, b"\1")

    def used(label):
        packets = (ip(size=size - 4 * len(vlans)) for size in (100, 1480))
        inner = (frame(packet, destination=mac, vlans=vlans).encode() for packet in packets)
        return {box.way(frame(16, label, data)) for data in inner}

    assert {len(used(label)) for label in range(30, 46)} == {1}


@pytest.mark.parametrize("options", [b"", b"\1" * 40])
def test_ipv4_is_hashed_by_its_flow_only_with_a_sound_checksum(box, options):
    def damaged(packet):
        return packet[:10] + bytes([packet[10] ^ 1]) + packet[11:]

    box.routes(labels={16: spread(17)})
    assert len(ways(box, lambda n: frame(16, ip(sport=n, options=options)))) == 4
    assert len(ways(box, lambda n: frame(16, damaged(ip(sport=n, options=options))))) == 1


@pytest.mark.parametrize(
    ("sent", "reason"),
    [
        (frame(99, ip()), "unknown_label"),
        (frame(1_048_575, ip()), "unknown_label"),
        (frame(1024 + 16, ip()), "unknown_label"),
        (frame(4, ip()), "reserved_label"),
        (frame(StackEntry(16, ttl=1), *pair(99), ip()), "ttl_expired"),
        (frame(StackEntry(16, ttl=0), ip()), "ttl_expired"),
        (frame(16, ELI, ip()), "eli_at_bottom"),
        (frame(*[16] * 64, ip()), "forward"),
        (frame(*[16] * 65, ip()), "stack_too_deep"),
        (frame(16, *pair(99), *[20] * 300, ip()), "stack_too_deep"),
        (frame(16, 20, 30, b"").encode()[:-4], "truncated"),
        (frame(16, *pair(99), 20, b"").encode()[:-2], "truncated"),
        (frame(20, b"no IP".ljust(60, b"\0").replace(b"n", b"\0")), "not_ip"),
        (frame(16, ip(size=1477, fragment=DONT_FRAGMENT)), "too_big"),
        (frame(16, *pair(99), bytes(1489)), "too_big"),
        (frame(16, ip(size=1477)), "fragment"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_drop_is_counted_under_its_reason(box, sent, reason):
    box.routes(labels={16: spread(17), 20: spread()})
    assert box.fate(sent) == reason


def test_the_whole_label_space_is_usable():
    box = Box(labels={label: [path(0, label - 1)] for label in (17, 65536, 1_048_575)})
    for label in (17, 65536, 1_048_575):
        assert box.out(frame(label, ip())).labels == [label - 1]
