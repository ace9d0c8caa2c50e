"""Imposition (RFC 6790 section 4.2), and what an ingress leaves to the kernel."""

import pytest

from eldp.lab.standalone import MAC, mac_of
from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import DONT_FRAGMENT, checksum
from eldp.model.prefix import Prefix
from eldp.model.route import DROP, TO_KERNEL, Source
from eldp.rib.rib import Update
from tests.support.datapath import FECS, Box, fec, path, spread
from tests.support.frames import PEER, frame, ip

both = pytest.mark.parametrize("version", [4, 6])
EVERYTHING = ["0.0.0.0/0", "::/0"]


@both
def test_4_2_pushes_tl_eli_el_above_the_application_label(box, version):
    box.routes([fec([path(0, 16009, "EL", 24000)])])
    (hop,) = box.dataplane.adjacencies.rewrites
    out = box.out(frame(ip(version, dscp=46)))
    el = out.labels[2]
    assert (out.destination, out.source) == (mac_of(hop), MAC)
    assert out.stack == (
        StackEntry(16009, 5, False, 63),
        StackEntry(ELI, 5, False, 63),  # the TTL and TC of the label above; never the bottom
        StackEntry(el, 0, False, 0),  # the EL's TTL is zero
        StackEntry(24000, 5, True, 63),
    )
    assert out.payload == ip(version, dscp=46, ttl=63)


def test_4_2_the_el_is_the_bottom_if_no_label_follows(box):
    stack = box.routes([fec([path(0, 16009, "EL")])]).out(frame(ip())).stack
    assert [entry.bottom for entry in stack] == [False, False, True]


def test_4_2_c_no_el_unless_the_egress_is_said_to_be_capable(box):
    box.routes([fec([path(0, 16009, "EL"), path(1, 16009)])])
    stacks = {box.way(f): len(box.out(f).stack) for f in (frame(ip(sport=n)) for n in range(50))}
    assert stacks == {"core0": 3, "core1": 1}


def test_3_an_el_is_never_a_reserved_label(box):
    box.routes([fec([path(0, 16009, "EL")])])
    els = [box.el(frame(ip(sport=n))) for n in range(5000)]
    assert min(els) >= 16 and min(els) < 2000 and max(els) > 1_046_000
    assert len(set(els)) > 4950


def test_32_labels_with_many_pairs_all_carry_one_el():
    stack = [label for n in range(10) for label in (100 + n, "EL")] + [200, 201]
    out = Box([fec([path(0, *stack)])], msd=32, erld=32).out(frame(ip()))
    el = out.labels[2]
    assert out.labels == [label for n in range(10) for label in (100 + n, ELI, el)] + [200, 201]
    assert [entry.ttl for entry in out.stack] == [63, 63, 0] * 10 + [63, 63]


@both
def test_implicit_and_explicit_null(box, version):
    null = {4: 0, 6: 2}[version]
    for labels, expected in (([3], []), ([3, "EL"], [ELI]), ([null, "EL"], [null, ELI])):
        out = box.routes([fec([path(0, *labels)])]).out(frame(ip(version)))
        assert out.labels[: len(expected)] == expected and out.ip.ttl == 63
        assert len(out.labels) == len(expected) + ("EL" in labels)


@both
def test_the_pipe_model_and_a_dscp_table(version):
    box = Box([fec([path(0, 16009, "EL", 24000)])], ttl="pipe", dscp_to_tc={46: 7, 8: 0})
    for dscp, tc in ((46, 7), (8, 0), (34, 4), (63, 7), (0, 0)):
        out = box.out(frame(ip(version, dscp=dscp, ttl=9)))
        assert [(e.tc, e.ttl) for e in out.stack] == [(tc, 255), (tc, 255), (0, 0), (tc, 255)]
        assert out.payload == ip(version, dscp=dscp, ttl=8)


def test_every_ttl_leaves_a_sound_checksum(box):
    box.routes([fec([path(0, 16009)])])
    for ttl in range(2, 256):
        for options in (b"", b"\1\1\1\1"):
            sent = ip(ttl=ttl, options=options, src=f"198.18.{ttl}.{255 - ttl}")
            header = box.out(frame(sent)).ip.header
            assert header[8] == ttl - 1 and checksum(header) == b"\0\0"


def test_ethernet_padding_is_not_carried(box):
    box.routes([fec([path(0, 16009, "EL")])])
    assert box.out(frame(ip(size=8) + bytes(18))).payload == ip(size=8, ttl=63)


def test_the_routers_own_packets_keep_their_ttl(box):
    box.routes([fec([path(0, 16009)])]).receive_on("host")
    out = box.out(frame(ip(ttl=1)))
    assert (out.stack[0].ttl, out.ip.ttl) == (1, 1)
    assert box.fate(frame(ip(dst="198.18.77.1"))) == "no_route"


def test_the_longest_match_counts_the_kernels_routes(box):
    box.routes([fec(spread(16009), EVERYTHING), fec([path(0, 17)], "198.18.7.128/25")])
    box.plain_route("198.18.7.0/24", "2001:db8:7::/48")
    box.announce(Source.IP, Update({Prefix.parse("198.18.8.1"): TO_KERNEL}))
    assert box.out(frame(ip(dst="198.18.7.129"))).labels == [17]
    assert box.out(frame(ip(dst="198.18.8.2"))).labels == [16009]
    kept = ["198.18.7.1", "198.18.8.1", "224.0.0.5", "255.255.255.255", "169.254.0.1"]
    for packet in [
        *(ip(dst=a) for a in kept),
        *(ip(6, dst=a) for a in ("2001:db8:7::1", "ff02::1", "fe80::1")),
    ]:
        assert box.run(frame(packet)) == ("kernel", frame(packet).encode())


@pytest.mark.parametrize(
    "sent",
    [
        frame(bytes(46), ethertype=0x0806),
        frame(bytes(46), ethertype=0x8809, destination=bytes.fromhex("0180c2000002")),
        frame(b"\xfe\xfe\x03\x83" + bytes(42), ethertype=46),
        frame(ip(), destination=PEER),
        frame(16009, ip(), destination=PEER),
        frame(ip(), destination=b"\xff" * 6),
        frame(ip(), vlans=(100,)),
        frame(ip(src="0.0.0.0")),
        frame(ip(src="169.254.1.1")),
        frame(ip(6, src="fe80::1")),
        frame(ip(protocol=46, options=b"\x94\x04\0\0")),
    ],
    ids=[
        "arp",
        "lacp",
        "isis",
        "other-mac",
        "other-mac-mpls",
        "broadcast",
        "other-vlan",
        "dhcp",
        "local4",
        "local6",
        "rsvp",
    ],
)
def test_what_is_not_forwarded_reaches_the_kernel_untouched(box, sent):
    box.routes([fec(spread(16009), EVERYTHING)], {16009: spread(17)})
    assert box.run(sent) == ("kernel", sent.encode())


def _patched(packet, offset, value):
    header = bytearray(packet[:20])
    header[offset], header[10:12] = value, b"\0\0"
    header[10:12] = checksum(bytes(header))
    return bytes(header) + packet[20:]


@pytest.mark.parametrize(
    ("sent", "reason"),
    [
        (frame(ip()[:19]), "truncated"),
        (frame(ip()[:-1]), "truncated"),
        (frame(ip(6)[:-1]), "truncated"),
        (frame(ip()[:10] + b"\1\1" + ip()[12:]), "bad_ip_header"),
        (frame(_patched(ip(), 0, 0x44)), "bad_ip_header"),
        (frame(_patched(ip(), 0, 0x55)), "bad_ip_header"),
        (frame(_patched(ip(), 3, 19)), "bad_ip_header"),
        (frame(b"\x50" + ip(6)[1:], ethertype=0x86DD), "bad_ip_header"),
        (frame(ip(ttl=1)), "ttl_expired"),
        (frame(ip(6, ttl=0)), "ttl_expired"),
        (frame(ip(size=1468, fragment=DONT_FRAGMENT)), "forward"),
        (frame(ip(size=1469, fragment=DONT_FRAGMENT)), "too_big"),
        (frame(ip(size=1469)), "fragment"),
        (frame(ip(6, size=1449)), "too_big"),
        (frame(16009, ip()), "labelled_on_edge"),
        (frame(ip(dst="198.18.77.1"), source=b"\xed\2\0\0\0\0"), "bad_source"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_drop_is_counted_under_its_reason(box, sent, reason):
    box.routes([fec(spread(16009, "EL"))], {16009: spread(17)}).receive_on("ce0")
    assert box.fate(sent) == reason


def test_a_route_with_no_usable_path_drops_and_says_why(box):
    box.routes([fec([path(0, 16009)])])
    box.set_rewrite("core0", destination=None)
    assert box.fate(frame(ip())) == "no_neighbor"
    box.set_rewrite("core0", carrier=False)
    assert box.fate(frame(ip())) == "path_down"


def test_tags_are_read_and_written(box):
    box.routes([fec([path(0, 16009, "EL")])])
    box.set_rewrite("core0", vlan=300)
    box.receive_on("ce0", vlan=100)
    out = box.out(frame(ip(), vlans=(100,)))
    assert (out.vlans, out.labels[:2], out.payload) == ((300,), [16009, ELI], ip(ttl=63))
    assert box.fate(frame(ip())) == box.fate(frame(ip(), vlans=(101,))) == "kernel"


def test_a_jumbo_frame_in_several_buffers_is_whole_and_counted(box):
    box.routes([fec([path(0, 16123, "EL")], FECS)])
    box.set_rewrite("core0", mtu=9000)
    out = box.out(frame(ip(size=8968)))
    assert out.payload == ip(size=8968, ttl=63)
    assert box.fate(frame(ip(size=8969, fragment=DONT_FRAGMENT))) == "too_big"
    (load,) = box.loads().by_path.values()
    assert (load.packets, load.bytes) == (1, 9014)


def test_another_routers_path_reaches_the_kernel_while_the_lsp_to_its_tail_is_down(box):
    box.routes([]).announce(Source.STATIC, Update(fecs={Prefix.parse("0.0.0.0/0"): DROP}))
    alert = b"\x94\x04\0\0"
    assert box.fate(frame(ip(protocol=46, options=alert))) == "kernel"
    for other in (ip(protocol=46), ip(options=alert), ip(src="169.254.1.1")):
        assert box.fate(frame(other)) == "no_route"
