"""LDP's wire format: known bytes, round trips, garbage, and other routers' captures."""

import contextlib
from ipaddress import IPv4Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.model.prefix import Prefix
from eldp.signalling.ldp import codec
from eldp.signalling.ldp.codec import Envelope
from eldp.signalling.ldp.messages import (
    Addresses,
    FlowLabel,
    Hello,
    Initialization,
    KeepAlive,
    Kind,
    LabelMessage,
    LdpId,
    Notification,
    PwFec,
    PwMessage,
    PwStatus,
    Restart,
    Status,
    Tlv,
)
from eldp.signalling.ldp.tlvs import LdpError
from tests.support import tshark

SENDER = LdpId(IPv4Address("198.19.0.1"))
FEC, LABEL = "0100 0007 02 0001 18 c61209", "0200 0004 00003e89"
LABEL_KINDS = [Kind.LABEL_MAPPING, Kind.LABEL_REQUEST, Kind.LABEL_WITHDRAW, Kind.LABEL_RELEASE]

u16, u32 = st.integers(0, 0xFFFF), st.integers(0, 0xFFFF_FFFF)
v4, v6 = st.ip_addresses(v=4), st.ip_addresses(v=6)
prefixes = st.builds(Prefix.of, v4, st.integers(0, 32)) | st.builds(
    Prefix.of, v6, st.integers(0, 128)
)


def tuples_of(items, least=0):
    return st.lists(items, min_size=least, max_size=4).map(tuple)


pw_fecs = st.builds(
    PwFec,
    st.integers(0, 0x7FFF),
    u32,
    st.booleans(),
    u32,
    st.none() | u16,
    st.none() | u16,
    st.sampled_from([FlowLabel(0), *FlowLabel, FlowLabel.BOTH]),
    st.none(),
)
pw_statuses = st.integers(0, 0x3F).map(PwStatus)
messages = st.one_of(
    st.builds(
        lambda fec, bits: PwMessage(Kind.NOTIFICATION, fec, None, bits), pw_fecs, pw_statuses
    ),
    st.builds(
        PwMessage,
        st.sampled_from(LABEL_KINDS),
        pw_fecs,
        st.integers(16, 2**20 - 1),
        st.none() | pw_statuses,
        st.none() | u16,
        st.none() | u32,
    ),
    st.builds(
        Notification,
        st.integers(0, 2**30 - 1).filter(lambda n: n != Status.PW_STATUS),
        st.booleans(),
        u32,
        u16,
    ),
    st.builds(Hello, u16, st.booleans(), st.booleans(), st.none() | v4 | v6, st.none() | u32),
    st.builds(
        Initialization,
        u16,
        st.builds(LdpId, v4, u16),
        st.integers(256, 0xFFFF),
        st.none() | st.builds(Restart, u32, u32),
    ),
    st.just(KeepAlive()),
    st.builds(Addresses, tuples_of(v4) | tuples_of(v6), st.booleans()),
    st.builds(
        LabelMessage,
        st.sampled_from(LABEL_KINDS),
        tuples_of(prefixes, 1),
        st.sampled_from([0, 2, 3]) | st.integers(16, 2**20 - 1),
        st.booleans(),
        tuples_of(st.builds(Tlv, st.integers(0xFE00, 0xFEFF), st.binary(max_size=9))),
        st.none() | u32,
    ),
)


def mapping(body):
    return codec.decode_message(Envelope(Kind.LABEL_MAPPING, 1, bytes.fromhex(body)))


def pdu(batch, max_pdu=4096):
    return codec.encode_pdus(SENDER, [codec.encode_message(m, 1) for m in batch], max_pdu)


def pdus_in(stream):
    while stream:
        size = codec.pdu_size(stream)
        yield stream[:size]
        stream = stream[size:]


def test_rfc6790_5_1_the_elc_tlv_is_0x0206_with_u_and_f_and_no_value():
    message = LabelMessage(Kind.LABEL_MAPPING, (Prefix.parse("198.18.9.0/24"),), 16009, True)
    body = f"{FEC} {LABEL} c206 0000"
    assert codec.encode_message(message, 7) == bytes.fromhex(f"0400 001b 00000007 {body}")
    assert mapping(body) == message
    assert not mapping(f"{FEC} {LABEL} c206 0001 00").elc


def test_rfc5036_3_3_only_unknown_tlvs_with_u_and_f_are_kept():
    assert mapping(f"{FEC} {LABEL} be01 0001 aa fe02 0001 bb").passed_on == (Tlv(0xFE02, b"\xbb"),)


@pytest.mark.parametrize("last", ["0c 04 0302", "00 00 0302", "03 ff 6162"])
def test_rfc8077_6_4_unknown_interface_parameters_are_ignored(last):
    element = f"80 8005 0f 00000009 00000064 03 03 61 01 04 05dc {last}"
    assert mapping(f"0100 0017 {element} {LABEL}").fec == PwFec(5, 100, True, 9, mtu=1500)


def test_rfc8077_6_2_2_the_generalized_element_is_decoded():
    decoded = mapping(f"0100 000d 81 0005 09 0100 0101 0a 0102 0b0c {LABEL}")
    assert decoded.fec.identifiers == (b"", b"\x0a", b"\x0b\x0c")


def test_rfc5036_3_5_9_an_abort_must_name_its_request():
    with pytest.raises(LdpError, match="missing_message_parameters"):
        codec.decode_message(Envelope(Kind.LABEL_ABORT, 1, bytes.fromhex(FEC)))


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (FEC, Status.MISSING_MESSAGE_PARAMETERS),
        (LABEL, Status.MISSING_MESSAGE_PARAMETERS),
        (f"{FEC} {LABEL} 3e01 0000", Status.UNKNOWN_TLV),
        (f"{FEC} 0200 0005 00003e89", Status.BAD_TLV_LENGTH),
        (f"{FEC} 0200 0004 00000007", Status.MALFORMED_TLV_VALUE),
        (f"{FEC} 0200 0004 00100000", Status.MALFORMED_TLV_VALUE),
        (f"0100 0000 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (f"0100 0009 02 0001 21 c612090000 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (f"0100 0004 02 0009 00 {LABEL}", Status.UNSUPPORTED_ADDRESS_FAMILY),
        (f"0100 0004 06 0001 04 {LABEL}", Status.UNKNOWN_FEC),
        (f"0100 0008 80 0005 00 00000001 {LABEL}", Status.UNKNOWN_FEC),
        (f"0100 000c 80 0005 05 00000000 00000064 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (f"0100 000d 80 0005 04 00000000 00000064 01 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (f"0100 000f 80 0005 07 00000000 00000064 01 03 05 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (f"0100 0001 01 {LABEL}", Status.UNKNOWN_FEC),
    ],
)
def test_rfc5036_3_5_1_2_each_fault_has_its_status(body, status):
    with pytest.raises(LdpError) as caught:
        mapping(body)
    assert caught.value.status is status


@given(st.lists(messages, min_size=1, max_size=12))
def test_messages_survive_a_round_trip_in_pdus_of_the_least_size(batch):
    pdus = list(pdus_in(pdu(batch, 256)))
    decoded = [message for each in pdus for message in codec.decode_pdu(each)[1]]
    assert [(type(m), m) for m in decoded] == [(type(m), m) for m in batch]
    assert max(map(len, pdus)) <= 256


@given(messages, st.lists(st.tuples(st.integers(0, 300), st.integers(0, 255))), st.binary())
def test_garbage_raises_only_the_codecs_own_error(message, damage, noise):
    data = bytearray(pdu([message]))
    for position, value in damage:
        data[position % len(data)] = value
    for garbage in (bytes(data), bytes(data[: len(noise)]), noise):
        with contextlib.suppress(LdpError):
            assert isinstance(codec.decode_pdu(garbage)[0], LdpId)


@pytest.mark.parametrize("name", ["tcpdump-ldp-common-session", "tcpdump-mpls-ldp-hello"])
def test_captures_decode_to_what_tshark_reads(captures, name):
    names = ["hdr.ldpid.lsr", "msg.type", "msg.tlv.fec.pfval", "msg.tlv.fec.len"]
    names += ["msg.tlv.generic.label", "msg.tlv.addrl.addr", "msg.tlv.hello.hold"]
    fields = [f"ldp.{name}" for name in names]
    file = captures / "signalling" / f"{name}.pcap"
    rows = tshark.fields(file, "ldp", "tcp.payload", "udp.payload", *fields)
    assert rows
    for row in rows:
        (payload,) = row["tcp.payload"] + row["udp.payload"]
        pdus = [codec.split_pdu(each) for each in pdus_in(bytes.fromhex(payload))]
        envelopes = [envelope for _, its in pdus for envelope in its]
        decoded = [codec.decode_message(envelope) for envelope in envelopes]
        labels = [m for m in decoded if isinstance(m, LabelMessage)]
        ours = [
            [sender.lsr for sender, _ in pdus],
            [f"{envelope.type:#06x}" for envelope in envelopes],
            [fec.address for m in labels for fec in m.fecs],
            [fec.length for m in labels for fec in m.fecs],
            [m.label for m in labels if m.label is not None],
            [address for m in decoded if isinstance(m, Addresses) for address in m.addresses],
            [m.hold_time for m in decoded if isinstance(m, Hello)],
        ]
        assert [list(map(str, values)) for values in ours] == [row[field] for field in fields]
