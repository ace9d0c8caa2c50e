"""RSVP-TE's wire format: known bytes, round trips and garbage."""

import contextlib
from dataclasses import replace
from ipaddress import IPv4Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.model.packet import IpPacket
from eldp.signalling.rsvp import codec, sockets
from eldp.signalling.rsvp.messages import (
    Error,
    Flow,
    Hop,
    Path,
    PathErr,
    PathTear,
    Resv,
    ResvErr,
    ResvTear,
    Sender,
    Session,
)
from eldp.signalling.rsvp.objects import (
    ELC_ATTRIBUTES,
    Class,
    Object,
    RsvpError,
    Subobject,
    has_elc,
)

HEAD, TAIL = IPv4Address("198.19.0.1"), IPv4Address("198.19.0.3")
PATH = Path(Session(TAIL, 1, HEAD), Sender(HEAD, 1), Hop(HEAD), 30_000)

u8, u16, u32 = (st.integers(0, 2**bits - 1) for bits in (8, 16, 32))
v4 = st.ip_addresses(v=4)


def tuples_of(items, least=0):
    return st.lists(items, min_size=least, max_size=3).map(tuple)


def without_attributes(objects):
    return all(each.number != Class.LSP_ATTRIBUTES for each in objects)


words = tuples_of(st.binary(min_size=4, max_size=4)).map(b"".join)
session, sender = st.builds(Session, v4, u16, v4), st.builds(Sender, v4, u16)
hop, error = st.builds(Hop, v4, u32), st.builds(Error, v4, u8, u16, u8)
period, spec = st.integers(1, 2**32 - 1), st.binary(min_size=32, max_size=32)
route = st.none() | tuples_of(st.builds(Subobject, u8, words.map(lambda body: b"xy" + body)))
others = tuples_of(st.builds(Object, st.integers(64, 255), u8, words))
flows = tuples_of(st.builds(Flow, sender, u32, route, others, st.just(b"")), 1)
messages = st.one_of(
    st.builds(Path, session, sender, hop, period, route, route, u16, spec, others, words),
    st.builds(Resv, session, hop, period, u8, spec, flows, others.filter(without_attributes)),
    st.builds(PathErr, session, sender, error, spec, others, words, route),
    st.builds(ResvErr, session, hop, error, u8, spec, tuples_of(sender), others),
    st.builds(PathTear, session, sender, hop, spec, others, words),
    st.builds(ResvTear, session, hop, u8, tuples_of(sender), words, others),
)


def attributes(body):
    return Object(Class.LSP_ATTRIBUTES, 1, bytes.fromhex(body))


def test_rfc6790_5_3_elc_is_bit_9_of_the_attribute_flags():
    assert attributes("0001 0008 00400000") == ELC_ATTRIBUTES
    assert has_elc([attributes("0009 0005 ff000000 0001 000c 00400000 00000000")])
    for other in ("0001 0008 ffbfffff", "0002 0008 00400000", "0001 0004", "0001 0000 0040 0000"):
        assert not has_elc([attributes(other)])


def test_rfc5420_9_only_the_first_attributes_object_counts():
    assert not has_elc([attributes("0001 0008 00000000"), ELC_ATTRIBUTES])


def test_rfc6790_5_3_elc_in_a_path_counts_only_on_a_bidirectional_lsp():
    one_way = replace(PATH, others=(ELC_ATTRIBUTES,))
    both_ways = replace(PATH, others=(ELC_ATTRIBUTES, Object(Class.UPSTREAM_LABEL, 2, bytes(4))))
    assert [codec.decode(codec.encode(path)).elc for path in (one_way, both_ways)] == [False, True]


def test_a_wrong_checksum_is_refused_and_none_at_all_is_not():
    data = codec.encode(PATH)
    with pytest.raises(RsvpError, match="checksum"):
        codec.decode(data[:-1] + b"\x55")
    assert codec.decode(data[:2] + bytes(2) + data[4:]) == PATH


@given(messages)
def test_messages_survive_a_round_trip(message):
    assert codec.decode(codec.encode(message)) == message


@given(messages, st.lists(st.tuples(st.integers(0, 400), u8), max_size=4), st.binary())
def test_garbage_raises_only_the_codecs_own_error(message, damage, noise):
    data = bytearray(codec.encode(message))
    for position, value in damage:
        data[position % len(data)] = value
    data[2:4] = bytes(2)  # no checksum, so that the damage gets further
    for garbage in (bytes(data), bytes(data[: len(noise)]), noise):
        with contextlib.suppress(RsvpError):
            if decoded := codec.decode(garbage):
                assert codec.encode(decoded)[1] == garbage[1]


def test_rfc2205_3_3_a_message_beyond_the_mtu_is_fragmented_with_its_router_alert():
    path = replace(PATH, others=(Object(250, 1, bytes(2000)),))
    packets = sockets.packets(path, HEAD, TAIL, 1000)
    pieces = [IpPacket.decode(packet) for packet in packets]
    assert len(packets) == 3 and max(map(len, packets)) <= 1000
    assert codec.decode(b"".join(piece.payload for piece in pieces)) == path
    ((identification, options),) = {(piece.header[4:6], piece.header[20:]) for piece in pieces}
    assert any(identification) and options == bytes.fromhex("94040000")
