"""VPN labels and pseudowires on the loaded program."""

import pytest

from eldp.lab.standalone import MAC
from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import Frame
from eldp.model.prefix import Prefix
from eldp.model.route import TO_KERNEL, Action, Route, Source
from eldp.rib.rib import Update
from tests.support.datapath import CORES, Box, fec, path, spread
from tests.support.frames import PEER, frame, ip, pair, read_capture

SECTIONS = {
    "vrf": [
        {
            "name": name,
            "interfaces": dev,
            "label": label,
            "routes": {"prefix": "198.18.5.0/24", "via": "198.18.0.2"},
        }
        for name, dev, label in (("blue", "ce1", 24001), ("red", "ce2", 24002))
    ],
    "pseudowire": [
        {"dev": "ac0", "in": 30000, "paths": spread(16009, "EL", 31000)},
        {"dev": "ac1", "in": 30001, "control_word": True, "paths": [path(0, 16009, "EL", 31001)]},
        {
            "dev": "ac2",
            "in": 30002,
            "control_word": True,
            "flow_label": True,
            "paths": [path(0, 16009, 31002)],
        },
        {"dev": "ac3.100", "in": 30003, "paths": [path(0, 31003)]},
        {"dev": "ac4", "in": 16, "control_word": True, "paths": [path(0, 31004)]},
    ],
}
ROWS = [fec(spread(16009, "EL", 25001), vrf="blue"), fec([path(0, 16009)], "0.0.0.0/0")]
LACP = frame(bytes(110), ethertype=0x8809, destination=bytes.fromhex("0180c2000002")).encode()


@pytest.fixture(scope="module")
def _router():
    return Box(ROWS, {16001: None, 18: None}, SECTIONS)


@pytest.fixture
def router(_router):
    _router.receive_on("core0")
    return _router


def test_a_vpn_packet_goes_in_under_tl_eli_el_and_its_label(router):
    router.receive_on("ce1")
    for version in (4, 6):
        labels = router.out(frame(ip(version))).labels
        assert labels == [16009, ELI, labels[2], 25001]


def test_the_vpn_label_selects_the_table(router):
    for label, dev in ((24001, "ce1"), (24002, "ce2")):
        for above in ((), (16001,), (16001, *pair(99)), pair(99)):
            assert router.way(frame(*above, label, ip(dst="198.18.5.1"))) == dev


@pytest.mark.parametrize("version", [4, 6])
def test_the_kernel_gets_what_is_its_in_a_vrf_only_under_a_label_that_it_has_too(router, version):
    own = "198.18.6.1" if version == 4 else "2001:db8:6::1"
    routes = {"blue": {Prefix.parse(own): TO_KERNEL}}
    router.announce(Source.KERNEL, Update(labels={80: Route((), Action.VRF, vrf="blue")}))
    router.announce(Source.IP, Update(vrfs=routes))
    packet = ip(version, dst=own)
    for above in ((), pair(99), (16001, *pair(99))):
        assert router.run(frame(*above, 80, packet)) == ("kernel", frame(80, packet).encode())
    assert router.fate(frame(24001, packet)) == "local"
    assert router.way(frame(*pair(99), 80, ip(dst="198.18.5.1"))) == "ce1"
    assert router.fate(frame(80, ip(dst="198.18.6.2"))) == "no_route"


def test_a_packet_with_no_route_in_its_vrf_never_reaches_the_global_table(router):
    assert router.fate(frame(24002, ip())) == router.fate(frame(24002, ip(6))) == "no_route"
    assert router.fate(frame(24001, 16001, ip())) == "not_ip"
    router.receive_on("ce2")
    for sent in (
        frame(ip()),
        frame(ip(), vlans=(0,)),
        frame(ip(), vlans=(0, 0)),
        frame(b"\0\0\x08\0" + ip(), ethertype=0x88A8),
        frame(ip(protocol=46, options=b"\x94\4\0\0")),
        frame(ip(src="169.254.0.1", dst="198.18.5.1")),
    ):
        assert router.fate(sent) == "no_route"
    assert router.fate(frame(24001, ip())) == "labelled_on_edge"


@pytest.mark.parametrize(
    "data",
    [
        LACP,
        frame(bytes(46), ethertype=0x0806, destination=b"\xff" * 6).encode(),
        frame(ip(), vlans=(7, 8), destination=PEER).encode(),
        frame(16001, ip()).encode(),
        frame(ip(), source=b"\xed" * 6).encode(),
    ],
    ids=["lacp", "broadcast", "qinq", "labelled", "odd-source"],
)
def test_rfc4448_every_frame_is_carried_unchanged(router, data):
    for dev, label, word in (("ac0", 0, b""), ("ac1", 1, bytes(4))):
        router.receive_on(dev)
        out = router.out(data)
        assert (out.labels[:2], out.labels[3:], out.payload) == (
            [16009, ELI],
            [31000 + label],
            word + data,
        )
        router.receive_on("core0")
        assert router.run(frame(16001, *pair(99), 30000 + label, word + data)) == ("forward", data)


def test_the_el_comes_from_the_inner_flow_or_else_the_mac_addresses(router):
    router.receive_on("ac0")

    def els(make):
        return len({router.el(make(n)) for n in range(8)})

    assert (
        els(lambda n: frame(ip(sport=n))) == els(lambda n: frame(ip(6, sport=n), vlans=(5, 6))) == 8
    )
    assert els(lambda n: frame(ip(), source=bytes([2, 0, 0, 0, 0, n]))) == 1
    assert els(lambda n: frame(bytes(46), ethertype=0x0806, source=bytes([2, 0, 0, 0, 0, n]))) == 8
    assert els(lambda n: frame(bytes([n]) * 46, ethertype=0x0806)) == 1
    assert {router.way(frame(ip(sport=n))) for n in range(60)} == set(CORES)


def test_rfc6391_the_flow_label_is_the_alternative(router):
    router.receive_on("ac2")
    outs = [router.out(frame(ip(sport=n))) for n in range(8)]
    assert {(*out.labels[:2], out.stack[2].ttl, len(out.stack)) for out in outs} == {
        (16009, 31002, 1, 3)
    }
    assert len({out.labels[2] for out in outs}) == 8
    assert outs[0].payload == bytes(4) + frame(ip(sport=0)).encode()
    router.receive_on("core0")
    assert router.run(frame(30002, StackEntry(99, ttl=1), bytes(4) + LACP)) == ("forward", LACP)
    assert router.fate(frame(30002, 13, bytes(4) + LACP)) == "bad_pseudowire"


def test_a_vlan_circuit_takes_its_own_tag_only_and_gives_it_back(router):
    router.receive_on("ac3.100", vlan=100)
    sent = frame(ip(), vlans=(100,), destination=PEER)
    assert router.out(sent).payload == sent.encode()
    assert router.fate(frame(ip(), vlans=(101,))) == router.fate(frame(ip())) == "kernel"
    router.receive_on("core0")
    router.set_rewrite("ac3.100", vlan=100)
    assert router.out(frame(30003, sent._replace(vlans=(200,)).encode())) == Frame.decode(
        sent.encode()
    )
    assert router.fate(frame(30003, LACP)) == "bad_pseudowire"


def test_what_is_too_big_or_no_payload_is_dropped_and_counted(router):
    assert router.fate(frame(30001, b"\x10\0\0\7" + LACP)) == "bad_pseudowire"
    assert router.fate(frame(30001, bytes(4) + LACP[:13])) == "truncated"
    assert router.fate(frame(30000, frame(ip(size=1481)).encode())) == "too_big"
    router.receive_on("ac1")
    assert router.fate(frame(ip(size=1446))) == "forward"
    assert router.fate(frame(ip(size=1447))) == "too_big"


@pytest.mark.parametrize("tags", ["8100", "88a8", "8100 8100", "88a8 8100", "88a8 88a8"])
def test_a_circuits_mtu_leaves_out_the_outer_tag_of_either_kind(router, tags):
    header = MAC + PEER + b"".join(bytes.fromhex(f"{tag}0005") for tag in tags.split())
    full = (header + b"\x88\xb5").ljust(1518, b".")
    assert router.run(frame(30000, full)) == ("forward", full)
    assert router.fate(frame(30000, full + b".")) == "too_big"


def test_the_captured_control_word_frame_is_decapsulated(router, captures):
    frames = [
        Frame.decode(data) for data, _ in read_capture(captures / "mpls/pcpp-MplsPackets.pcap")[1]
    ]
    (came,) = [one for one in frames if one.stack and one.payload[0] >> 4 == 0]
    assert came.labels == [18, 16]
    assert router.run(came._replace(destination=MAC, vlans=())) == ("forward", came.payload[4:])
