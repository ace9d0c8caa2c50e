"""The codec of LSP ping, against the layouts and examples of its RFCs, and public captures."""

from ipaddress import ip_address as ip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.model.labels import StackEntry
from eldp.model.packet import IpPacket
from eldp.model.prefix import Prefix
from eldp.model.route import RsvpLsp
from eldp.oam.datagram import Datagram
from eldp.oam.echo.fec import (
    ISIS,
    AdjacencyFec,
    EntropyFec,
    Kind,
    NilFec,
    PrefixFec,
    decode_fec,
    encode_fec,
)
from eldp.oam.echo.mapping import Arrival, DownstreamLabel, FecChange, Interface, Mapping
from eldp.oam.echo.message import REPLY, Echo
from eldp.oam.echo.multipath import MAX_MEMBERS, Form, Multipath
from eldp.oam.echo.tlv import EchoError, NotUnderstood, Tlv
from eldp.oam.lsp import target_stack
from tests.support import tshark
from tests.support.oam import read_pcap

V4, V6 = Prefix.parse("198.18.9.0/24"), Prefix.parse("2001:db8::/32")
V6_BYTES = "20010db8" + "00" * 12
A, B = ip("198.18.0.1"), ip("198.18.0.2")
FECS = [
    (PrefixFec(Kind.LDP, V4), "0001 0005 c6120900 18000000"),
    (PrefixFec(Kind.LDP, V6), f"0002 0011 {V6_BYTES} 20000000"),
    (RsvpLsp(B, 5, A, A, 9), "0003 0014 c6120002 00000005 c6120001 c6120001 00000009"),
    (
        RsvpLsp(V6.address, 5, V6.address, V6.address, 9),
        f"0004 0038 {V6_BYTES} 00000005 {V6_BYTES} {V6_BYTES} 00000009",
    ),
    (PrefixFec(Kind.BGP, V4), "000c 0005 c6120900 18000000"),
    (PrefixFec(Kind.BGP, V6), f"000d 0011 {V6_BYTES} 20000000"),
    (PrefixFec(Kind.GENERIC, V4), "000e 0005 c6120900 18000000"),
    (PrefixFec(Kind.GENERIC, V6), f"000f 0011 {V6_BYTES} 20000000"),
    (NilFec(7), "0010 0004 00007000"),
    (EntropyFec(0xABCDE), "0021 0004 abcde000"),
    (PrefixFec(Kind.SR, V4, ISIS), "0022 0008 c6120900 18020000"),
    (PrefixFec(Kind.SR, V6), f"0023 0014 {V6_BYTES} 20000000"),
    (
        AdjacencyFec(4, ISIS, A, B, bytes(5) + b"\1", bytes(5) + b"\2"),
        "0024 0018 04020000 c6120001 c6120002 000000000001 000000000002",
    ),
]
MAPPING = Mapping(
    Interface(B, B),
    1500,
    12,
    (DownstreamLabel(16002, 3), DownstreamLabel(7), DownstreamLabel(300)),
    Multipath(Form.BOTH, labels=(256, 300), associated=(256, 300)),
    (FecChange(push=False), FecChange(True, NilFec())),
)
FULL = Echo(
    handle=1,
    sequence=2,
    sent=3,
    fecs=tuple(fec for fec, _ in FECS),
    mappings=(MAPPING,),
    arrival=Arrival(Interface(A, 7), (StackEntry(16, bottom=True),)),
    discriminator=4,
    reply_tos=0xB8,
    pad=b"\2abcd",
    errored=(Tlv(99, b"x"),),
)


@pytest.mark.parametrize(("fec", "layout"), FECS)
def test_each_fec_has_the_layout_of_its_rfc(fec, layout):
    wire = bytes.fromhex(layout)
    assert encode_fec(fec) == wire
    assert decode_fec(Tlv(int.from_bytes(wire[:2]), wire[4 : 4 + wire[3]])) == fec


def test_rfc8029_3_4_1_1_1_examples_of_bit_masks():
    odd = Multipath(Form.LABEL_MASK, labels=tuple(range(1153, 1280, 2)))
    assert odd.encode(4) == bytes.fromhex("00000480" + "55" * 16)
    assert Multipath.decode(9, odd.encode(4), 4) == odd
    hosts = (0, *range(5, 16), *range(20, 30))
    for version, base, start in ((4, "127.2.1.0", ""), (6, "::ffff:127.2.1.0", "00" * 10 + "ffff")):
        wire = bytes.fromhex(f"{start} 7f020100 87ff0ffc")
        decoded = Multipath.decode(8, wire, version)
        assert decoded.addresses == tuple(int(ip(base)) + host for host in hosts)
        assert decoded.encode(version) == wire


def test_rfc8012_6_type_10_has_three_sections():
    both = Multipath(Form.BOTH, labels=(256, 258), associated=(0x12345, 0xFFFFF))
    assert both.encode(4) == bytes.fromhex(
        "00000000  09000800 00000100 a0000000  00060000 123450 fffff0 0000"
    )


def test_rfc8029_3_4_layout_of_a_mapping_with_a_push():
    mapping = Mapping(Interface(A, B), 1500, 12, MAPPING.labels[:1], changes=MAPPING.changes[1:])
    assert mapping.encode(4) == bytes.fromhex(
        "05dc010c c6120001 c6120002 00000020"
        "00020004 03e82103  0003000c 01000800 00100004 00000000  00010004 00000000"
    )


def test_rfc8012_4_a_pair_is_a_nil_fec_and_an_el_fec_where_it_lies():
    outer, inner = PrefixFec(Kind.LDP, V4), PrefixFec(Kind.BGP, V6)
    pair = NilFec(7), EntropyFec(300)
    assert target_stack((outer,), [16, 7, 300]) == (outer, *pair)
    assert target_stack((outer, inner), [16, 7, 300, 17]) == (outer, *pair, inner)
    assert target_stack((inner,), [16, 7, 300, 17]) == (inner,)


@given(
    st.sampled_from([2, 4, 8]), st.sets(st.integers(0, 3000), min_size=1), st.sampled_from([4, 6])
)
def test_address_sets_survive_each_form(form, hosts, version):
    addresses = tuple(0x7F000F00 + host for host in sorted(hosts))
    multipath = Multipath(Form(form), addresses, address_form=Form(form))
    assert Multipath.decode(form, multipath.encode(version), version) == multipath


def test_sets_stay_small_whatever_is_offered():
    assert len(Multipath.decode(4, bytes.fromhex("00000000ffffffff"), 4).addresses) == MAX_MEMBERS
    astride = Multipath(Form.LABEL_MASK, labels=(2**19 - 1, 2**19))
    assert len(astride.encode(4)) == 8
    assert Multipath.decode(9, astride.encode(4), 4) == astride


def test_a_message_with_every_tlv_survives():
    assert Echo.decode(FULL.encode(4), 4) == FULL
    offer = Multipath(Form.LABEL_MASK, labels=(256,))
    old = Echo(
        mappings=(Mapping(Interface(B, B), 1500, 0, MAPPING.labels, offer),), deprecated=True
    )
    assert Echo.decode(old.encode(4), 4) == old


def test_rfc8029_3_only_unknown_mandatory_tlvs_of_a_request_are_refused():
    mandatory, optional = Tlv(99, b"abc"), Tlv(40000, b"x")
    assert Echo.decode(FULL.encode(4) + optional.encode(), 4) == FULL
    with pytest.raises(NotUnderstood) as refusal:
        Echo.decode(FULL.encode(4) + optional.encode() + mandatory.encode(), 4)
    assert refusal.value.tlvs == (mandatory,)
    assert Echo.decode(Echo(type=REPLY).encode(4) + mandatory.encode(), 4) == Echo(type=REPLY)


def test_a_damaged_message_raises_only_its_own_error():
    wire, refused = FULL.encode(4), 0
    for at in range(len(wire)):
        changed = (wire[:at] + bytes([byte]) + wire[at + 1 :] for byte in (0, 1, 4, 10, 255))
        for damaged in (wire[:at], *changed):
            for version in (4, 6):
                try:
                    Echo.decode(damaged, version).encode(version)
                except EchoError:
                    refused += 1
    assert refused > len(wire)


@pytest.mark.parametrize("ends", [(A, ip("127.0.0.1")), (V6.address, ip("::ffff:127.0.0.1"))])
def test_a_datagram_with_a_wrong_checksum_or_length_is_refused(ends):
    datagram = Datagram(*ends, 5000, 3503, b"hello")
    wire = datagram._replace(alert=True).encode()
    assert Datagram.of(IpPacket.decode(wire)) == datagram
    assert Datagram.of(IpPacket.decode(wire[:-1] + b"!")) is None
    assert Datagram.of(IpPacket.decode(wire[:-1])) is None


@pytest.mark.parametrize("name", ["lsp-ping-timestamp", "lspping-fec-ldp", "lspping-fec-rsvp"])
def test_the_public_captures_decode_as_tshark_reads_them(captures, name):
    file = captures / "mpls" / f"tcpdump-{name}.pcap"
    names = [f"mpls_echo.{field}" for field in ("msg_type", "return_code", "sequence")]
    about = (
        "frame.number",
        "udp.length",
        "mpls_echo.tlv.fec.ldp_ipv4",
        "mpls_echo.tlv.fec.rsvp_ipv4_ep",
    )
    rows, frames = tshark.fields(file, "mpls-echo", *names, *about), list(read_pcap(file))
    assert rows
    for row in rows:
        number, length, ldp, rsvp = (row[field] for field in about)
        echo = Echo.decode(frames[int(number[0]) - 1][8 - int(length[0]) :], 4)
        assert [echo.type, echo.code, echo.sequence] == [int(row[field][0]) for field in names]
        ends = [f.prefix.address if isinstance(f, PrefixFec) else f.endpoint for f in echo.fecs]
        assert list(map(str, ends)) == ldp + rsvp
