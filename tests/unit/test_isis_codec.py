"""The IS-IS codec: known octets, round trips, garbage, and the public captures."""

import contextlib
import hashlib
import hmac
import struct
import subprocess
from dataclasses import replace
from ipaddress import IPv4Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.config.isis import ALGORITHMS, Key
from eldp.config.secret import Secret
from eldp.model.prefix import Prefix
from eldp.signalling.isis import authentication, pdus
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.contents import Code, Contents, State, ThreeWay
from eldp.signalling.isis.pdus import Hello, Lsp, LspEntry, Snp
from eldp.signalling.isis.reachability import (
    AdjacencyFlag,
    AdjacencySid,
    Attribute,
    Mapping,
    Neighbor,
    PrefixSid,
    Reach,
    SidFlag,
)
from eldp.signalling.isis.wire import IsisError, Tlv, encode_tlvs, format_area, format_id
from tests.support import tshark


def octets(size):
    return st.binary(min_size=size, max_size=size)


def unsigned(bits):
    return st.integers(0, (1 << bits) - 1)


def maybe(strategy):
    return st.none() | strategy


def tuples(strategy, size):
    return st.lists(strategy, max_size=size).map(tuple)


levels, ipv4 = st.sampled_from([1, 2]), st.ip_addresses(v=4)
tlvs = tuples(st.builds(Tlv, st.integers(11, 255), st.binary(max_size=255)), 4)
entries = st.builds(LspEntry, unsigned(16), octets(8), unsigned(32), unsigned(16))
any_pdu = st.one_of(
    st.builds(Hello, octets(6), unsigned(2), unsigned(16), tlvs, unsigned(8)),
    st.builds(Hello, octets(6), unsigned(2), unsigned(16), tlvs, st.just(0), levels, unsigned(7)),
    st.builds(Lsp, levels, octets(8), unsigned(32), st.integers(1, 0xFFFF), unsigned(8), tlvs),
    st.builds(
        Snp, levels, octets(7), tuples(entries, 40), maybe(st.tuples(octets(8), octets(8))), tlvs
    ),
)
prefixes = st.builds(
    lambda address, length: Prefix.of(address, length % (address.max_prefixlen + 1)),
    st.ip_addresses(),
    st.integers(0, 128),
)
sids = st.builds(PrefixSid, unsigned(32), unsigned(4).map(lambda bits: SidFlag(bits << 4)))
adjacency_sids = st.builds(
    AdjacencySid,
    unsigned(20),
    st.sampled_from([0x30, 0xB0, 0x38, 0x00]).map(AdjacencyFlag),
    unsigned(8),
    st.just(b"") | octets(6),
)
attributes = unsigned(4).map(lambda bits: Attribute(bits << 4))
srgbs = st.sampled_from([(range(16000, 24000),), (range(900, 1000), range(16, 20))])
any_contents = st.builds(
    Contents,
    areas=st.lists(st.binary(min_size=1, max_size=13), max_size=3),
    versions=st.sets(st.sampled_from([4, 6])),
    hostname=maybe(st.text("abc-é", min_size=1, max_size=30)),
    router_id=maybe(ipv4),
    three_way=maybe(
        st.builds(ThreeWay, st.sampled_from(State), maybe(unsigned(32)), st.none(), st.none())
        | st.builds(ThreeWay, st.sampled_from(State), unsigned(32), octets(6), maybe(unsigned(32)))
    ),
    capabilities=st.lists(
        st.builds(
            Capability,
            ipv4,
            srgbs,
            st.frozensets(st.sampled_from([4, 6])),
            *[maybe(unsigned(8))] * 3,
            st.booleans(),
        ),
        max_size=2,
    ),
    neighbors=st.lists(
        st.builds(
            Neighbor,
            octets(7),
            unsigned(24),
            maybe(st.tuples(unsigned(32), unsigned(32))),
            maybe(ipv4),
            maybe(ipv4),
            maybe(unsigned(8)),
            tuples(adjacency_sids, 2),
        ),
        max_size=8,
    ),
    prefixes=st.lists(
        st.builds(
            Reach,
            prefixes,
            unsigned(32),
            maybe(sids),
            maybe(attributes),
            st.booleans(),
            maybe(ipv4),
        ),
        max_size=20,
    ).map(lambda reaches: sorted(reaches, key=lambda reach: reach.prefix.version)),
    mappings=st.lists(
        st.builds(Mapping, prefixes, unsigned(16), unsigned(32), st.booleans()), max_size=2
    ),
)


def read(code, text):
    return Contents.decode([Tlv(code, bytes.fromhex(text))])


@given(any_pdu, st.binary(max_size=4))
def test_a_pdu_survives_a_round_trip_whatever_the_link_appends(pdu, trailer):
    decoded = pdus.decode(pdu.encode() + trailer)
    assert (replace(decoded, checksum=0) if isinstance(pdu, Lsp) else decoded) == pdu


@given(any_contents)
def test_contents_survive_a_round_trip(contents):
    assert replace(Contents.decode(contents.encode()), relayable=[]) == contents


@given(any_pdu, st.lists(st.tuples(unsigned(6), unsigned(8)), max_size=3), unsigned(8))
def test_a_damaged_pdu_raises_nothing_but_a_decode_error(pdu, damage, length):
    data = bytearray(pdu.encode())
    for offset, value in damage:
        data[offset % len(data)] = value
    for candidate in (data, data[:length]):
        with contextlib.suppress(IsisError):
            assert len(pdus.decode(bytes(candidate)).encode()) <= len(candidate)


@given(any_contents, st.randoms(use_true_random=False), st.sampled_from(Code), st.binary())
def test_rfc8918_4_a_damaged_tlv_spoils_no_other(contents, chance, code, garbage):
    damaged = [Tlv(code, garbage[:255])]
    for tlv in contents.encode():
        value = bytearray(tlv.value)
        value[chance.randrange(len(value))] = chance.randrange(256)
        damaged.append(Tlv(tlv.code, bytes(value)))
    good = Reach(Prefix.parse("198.19.0.1/32"), 1)
    assert Contents.decode([*damaged, Tlv(Code.IPV4_REACH, good.encode())]).prefixes[-1] == good


@pytest.mark.parametrize(
    ("offset", "value", "reason"),
    [
        (1, 26, "malformed"),
        (2, 2, "version"),
        (3, 8, "id_length"),
        (4, 9, "unknown_type"),
        (7, 2, "max_areas"),
        (9, 99, "malformed"),
        (28, 9, "malformed"),
        (29, 0, "checksum"),
    ],
)
def test_each_fault_has_its_reason(offset, value, reason):
    data = bytearray(Lsp(2, bytes(8), 1, 60, tlvs=(Tlv(137, b"name"),)).encode())
    data[offset] = value
    with pytest.raises(IsisError) as caught:
        pdus.decode(bytes(data))
    assert caught.value.reason == reason


def test_rfc9088_3_the_e_flag_is_bit_3_of_the_prefix_attributes():
    reach = Reach(Prefix.parse("198.19.0.1/32"), 10, PrefixSid(7, SidFlag.NODE), Attribute.ELC)
    assert reach.encode() == bytes.fromhex("0000000a 60 c6130001 0b 0306 4000 00000007 0401 10")


def test_rfc9088_4_the_erld_is_msd_type_2_and_follows_the_base_msd():
    capability = Capability(IPv4Address("198.19.0.1"), msd=16, erld=10)
    assert capability.encode() == bytes.fromhex("c6130001 00 1704 0110 020a")
    assert read(242, "c6130001 00 1704 0200 0110").capabilities[0].erld == 0
    assert read(242, "c6130001 00 1702 0110").capabilities[0].erld is None


def test_rfc9088_4_an_erld_in_a_link_msd_is_ignored():
    contents = read(22, "00000000000200 00000a 06 0f04 0209 0105")
    assert contents == Contents(neighbors=[Neighbor(bytes.fromhex("00000000000200"), 10, msd=5)])


@pytest.mark.parametrize("sid", ["0305 4c00 003e81", "0306 4080 00000001", "0306 4800 00000001"])
def test_a_prefix_sid_that_is_a_label_or_of_another_algorithm_is_not_used(sid):
    length = len(bytes.fromhex(sid))
    assert read(135, f"0000000a 60 c6130001 {length:02x} {sid}").prefixes[0].sid is None


@pytest.mark.parametrize(
    "blocks", ["000064 0103 000005", "000064 0103 0fffff", "000064 0103 003e80 000064 0103 003e90"]
)
def test_rfc8660_2_3_an_srgb_with_reserved_missing_or_repeated_labels_is_ignored(blocks):
    length = 1 + len(bytes.fromhex(blocks))
    assert read(242, f"c6130001 00 02{length:02x} c0 {blocks}").capabilities[0].srgb == ()


def test_a_hostname_holds_no_control_characters():
    assert Contents.decode([Tlv(137, b"a\x1b[2J\n\xff")]).hostname == "a?[2J?\ufffd"


@pytest.mark.parametrize(("size", "field"), [(1497, 1500), (1498, 0x8870), (8997, 0x8870)])
def test_a_frame_past_1500_octets_has_an_ethertype_in_place_of_a_length(size, field):
    hello = Hello(bytes(6), 2, 30, tuple(pdus.padding(size - 20))).encode()
    frame = pdus.frame(bytes(6), hello)
    assert (len(hello), int.from_bytes(frame[12:14])) == (size, field)
    assert pdus.unframe(field, frame[14:]) == hello


def test_padding_and_entries_fill_the_room_that_they_are_given():
    for size in range(2, 800):
        assert len(encode_tlvs(pdus.padding(size))) == size
        count = pdus.entries_within(size)
        fits, over = (
            Snp(2, bytes(7), (LspEntry(1, bytes(8), 1, 1),) * n) for n in (count, count + 1)
        )
        assert len(fits.encode()) - 17 <= size < len(over.encode()) - 17


@given(any_pdu, st.sampled_from(ALGORITHMS), st.text(min_size=1, max_size=200))
def test_only_the_right_key_verifies_and_only_the_pdu_that_was_signed(pdu, algorithm, secret):
    key, other = Key(Secret(secret), algorithm), Key(Secret(secret + "x"), algorithm)

    def accepted(data, *keys):
        return authentication.verify(pdus.decode(data), data, keys)

    data = authentication.sign(pdu, (key,))
    signed = pdus.decode(data)
    assert len(data) == len(pdu.encode()) + authentication.overhead((key,))
    assert accepted(data, other, key)
    assert not accepted(data, other)
    assert not accepted(pdu.encode(), key)
    assert not accepted(replace(signed, tlvs=(*signed.tlvs, Tlv(137, b"x"))).encode(), key)


def test_rfc5310_3_3_the_digest_is_over_apad_with_a_long_key_hashed():
    secret = b"k" * 40
    data = authentication.sign(Snp(2, bytes(7)), (Key(Secret(secret.decode()), "hmac-sha256", 7),))
    assert data[17:22] == bytes((10, 35, 3, 0, 7))
    text = data[:22] + bytes.fromhex("878fe1f3") * 8
    assert data[22:] == hmac.digest(hashlib.sha256(secret).digest(), text, "sha256")


def test_rfc5304_2_a_signed_lsp_cannot_be_turned_into_a_purge():
    keys = (Key(Secret("secret")),)
    data = authentication.sign(Lsp(2, bytes(8), 1, 1200, tlvs=(Tlv(129, b"\xcc"),)), keys)
    aged, forged = pdus.with_lifetime(data, 5), pdus.with_lifetime(data, 0)
    assert authentication.verify(pdus.decode(aged), aged, keys)
    assert not authentication.verify(pdus.decode(forged), forged, keys)


def as_fields(pdu):
    """What tshark should say of `pdu`, by the names of its fields."""
    contents = Contents.decode(pdu.tlvs)
    assert not contents.malformed
    if isinstance(pdu, Hello):
        return {
            "hello.source_id": [format_id(pdu.source)],
            "hello.holding_timer": [pdu.hold_time],
            "hello.clv_ipv4_int_addr": [a for a in contents.addresses if a.version == 4],
            "hello.adjacency_state": [int(contents.three_way.state)] if contents.three_way else [],
            "hello.area_address": [f"{len(area):02x}{area.hex()}" for area in contents.areas],
        }
    if isinstance(pdu, Snp):
        return {
            "csnp.lsp_id": [format_id(entry.lsp_id) for entry in pdu.entries],
            "csnp.lsp_seq_num": [f"0x{entry.sequence:08x}" for entry in pdu.entries],
        }
    v4 = [reach for reach in contents.prefixes if reach.prefix.version == 4]
    srgb = [block for each in contents.capabilities for block in each.srgb or ()]
    return {
        "lsp.lsp_id": [format_id(pdu.lsp_id)],
        "lsp.sequence_number": [f"0x{pdu.sequence:08x}"],
        "lsp.remaining_life": [pdu.lifetime],
        "lsp.hostname": [contents.hostname] if contents.hostname else [],
        "lsp.ext_is_reachability.is_neighbor_id": [format_id(n.node) for n in contents.neighbors],
        "lsp.ext_is_reachability.metric": [n.metric for n in contents.neighbors],
        "lsp.ext_ip_reachability.ipv4_prefix": [reach.prefix.address for reach in v4],
        "lsp.ext_ip_reachability.prefix_length": [reach.prefix.length for reach in v4],
        "lsp.ext_ip_reachability.metric": [reach.metric for reach in v4],
        "lsp.ip_reachability.ipv4_prefix": [r.prefix.address for r in contents.narrow_prefixes],
        "lsp.sid.sli_index": [f"0x{reach.sid.sid_index:08x}" for reach in v4 if reach.sid],
        "lsp.sid.sli_label": [sid.value for n in contents.neighbors for sid in n.sids],
        "lsp.sr_cap.range": [len(block) for block in srgb],
        "lsp.sr_cap.label": [block.start for block in srgb],
        "lsp.purge_originator_id.system_id": map(format_id, filter(None, [contents.purged_by])),
    }


def frames_of(file):
    command = ["tshark", "-r", str(file), "-Y", "isis", "-F", "pcap", "-w", "-"]
    data = subprocess.run(command, capture_output=True, check=True).stdout[24:]
    while data:
        (size,) = struct.unpack_from("I", data, 8)
        yield data[16 : 16 + size]
        data = data[16 + size :]


def test_the_public_captures_decode_to_what_tshark_reads(captures):
    files = [file for file in (captures / "signalling").iterdir() if "isis" in file.name.lower()]
    assert files
    for file in files:
        raw = [frame.partition(pdus.LLC)[2] for frame in frames_of(file)]
        decoded = [pdus.decode(data) for data in raw]
        ours = [
            {f"isis.{name}": list(map(str, values)) for name, values in as_fields(pdu).items()}
            for pdu in decoded
        ]
        theirs = tshark.fields(file, "isis", *{name for row in ours for name in row})
        assert ours
        for row, reference in zip(ours, theirs, strict=True):
            assert row == {name: reference[name] for name in row}, file.name
        for pdu, data in zip(decoded, raw, strict=True):
            if isinstance(pdu, Lsp) and pdu.lifetime:
                assert pdu.encode()[8:] == pdus.trimmed(data)[8:]


def test_identifiers_are_written_as_operators_write_them():
    assert format_id(bytes.fromhex("0000000000010203")) == "0000.0000.0001.02-03"
    assert format_area(bytes.fromhex("4900010002")) == "49.0001.0002"
