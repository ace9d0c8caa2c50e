"""Discovery and the session's state machine, on a clock of the test's own."""

import asyncio
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.config.ldp import MAX_NEIGHBORS, LdpConfig, Neighbor
from eldp.config.secret import Secret
from eldp.model.prefix import Prefix
from eldp.router.scheduler import Scheduler
from eldp.signalling.ldp import codec
from eldp.signalling.ldp.connection import Connection
from eldp.signalling.ldp.discovery import Discovery, Unacceptable
from eldp.signalling.ldp.messages import (
    Hello,
    Initialization,
    KeepAlive,
    Kind,
    LabelMessage,
    LdpId,
    Notification,
    Status,
    Tlv,
)
from eldp.signalling.ldp.session import Counts, Session, State
from eldp.steps import finish
from tests.support.ldp_session import THEM, US, pdu

OTHER = LdpId(IPv4Address("198.19.0.3"))
CONFIG = LdpConfig(US.lsr, US.lsr, interfaces=("eth0",))
MAPPING = LabelMessage(Kind.LABEL_MAPPING, (Prefix.parse("198.18.9.0/24"),), 16)


class Passive:
    def __init__(self):
        self.counts, self.got = Counts(), []
        self.session = Session(US, Initialization(180, THEM), self, self.counts, 0)

    def opened(self, session):
        self.got.append("opened")

    def received(self, message, message_id):
        self.got.append(message)
        return ()

    def answers(self, data=b"", now=0):
        finish(self.session.feed(data, now))
        self.session.tick(now)
        output = self.session.take_output(now)
        return codec.decode_pdu(output)[1] if output else []


def operational(**theirs):
    end = Passive()
    opening = Initialization(30, US)._replace(**theirs)
    assert end.answers(pdu(opening)) == [Initialization(180, THEM), KeepAlive()]
    assert end.answers(pdu(KeepAlive())) == [] and end.got.pop() == "opened"
    return end


def test_rfc5036_3_5_3_the_smaller_keepalive_time_holds_and_expires():
    end = operational()
    assert end.answers(now=9) == []
    assert end.answers(now=10) == [KeepAlive()]
    assert end.answers(now=31) == [Notification(Status.KEEPALIVE_TIMER_EXPIRED, True)]
    assert end.session.state is State.CLOSED and not end.session.deliberate


def test_a_pdu_may_arrive_a_byte_at_a_time():
    end = operational()
    for byte in pdu(MAPPING) * 2:
        end.answers(bytes([byte]))
    assert end.got == [MAPPING] * 2


def test_rfc5036_3_5_3_no_pdu_is_longer_than_the_peer_allows():
    end = operational(max_pdu=256)
    end.session.send(MAPPING._replace(elc=True, passed_on=(Tlv(0xFE00, bytes(300)),)))
    assert end.answers() == [MAPPING._replace(elc=True)]


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (pdu(Initialization(30, OTHER)), Status.NO_HELLO),
        (pdu(Initialization(30, US), sender=OTHER), Status.NO_HELLO),
        (pdu(Initialization(0, US)), Status.BAD_KEEPALIVE_TIME),
        (pdu(MAPPING), Status.SHUTDOWN),
    ],
)
def test_rfc5036_2_5_3_an_unacceptable_opening_is_refused(data, status):
    end = Passive()
    assert [answer[:2] for answer in end.answers(data)] == [(status, True)]
    assert end.session.state is State.CLOSED and not end.got


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (b"\0\2" + pdu(MAPPING)[2:], Status.BAD_PROTOCOL_VERSION),
        (b"\0\1\0\x0d", Status.BAD_PDU_LENGTH),
        (b"\0\1\x10\x01", Status.BAD_PDU_LENGTH),
        (pdu(MAPPING, sender=OTHER), Status.BAD_LDP_IDENTIFIER),
        (pdu(bytes.fromhex("0201 0005 00000001")), Status.BAD_MESSAGE_LENGTH),
        (pdu(bytes.fromhex("0400 0008 00000001 0100 0009")), Status.BAD_TLV_LENGTH),
    ],
)
def test_rfc5036_3_5_1_2_a_fatal_fault_ends_the_session_and_is_counted(data, status):
    end = operational()
    assert [answer[:2] for answer in end.answers(data + pdu(MAPPING))] == [(status, True)]
    assert end.session.state is State.CLOSED and not end.got
    assert end.counts.errors == {status.name.lower(): 1}


def test_rfc5036_3_5_1_1_a_shutdown_is_answered_only_during_initialisation():
    shutdown = Notification(Status.SHUTDOWN, True)
    assert Passive().answers(pdu(shutdown)) == [shutdown]
    end = operational()
    assert end.answers(pdu(shutdown)) == [] and end.session.reason == "received shutdown"


def test_rfc5036_2_5_4_only_a_fatal_notification_ends_an_operational_session():
    end, advice = operational(), Notification(0x3F00_0001, False)
    assert end.answers(pdu(Hello(15), Initialization(30, US), advice, MAPPING)) == []
    assert end.got == [advice, MAPPING] and end.counts.errors == {"out_of_turn": 2}


def test_rfc5036_3_5_3_whatever_is_proposed_it_is_downstream_unsolicited():
    """On demand, with loop detection, reserved bits, a PDU length of 0, and a capability."""
    parameters = f"0500 000e 0001 001e ff 20 0000 {US.lsr.packed.hex()} 0000 8506 0001 80"
    opening = bytes.fromhex(f"0200 001b 00000001 {parameters}")
    assert Passive().answers(pdu(opening)) == [Initialization(180, THEM), KeepAlive()]


def test_rfc5036_3_5_1_2_an_unknown_message_spares_the_rest_of_its_pdu():
    end = operational()
    loud, silent = bytes.fromhex("3e00 0004 00000005"), bytes.fromhex("be00 0004 00000006")
    answers = end.answers(pdu(loud, silent, MAPPING))
    assert answers == [Notification(Status.UNKNOWN_MESSAGE_TYPE, False, 5, 0x3E00)]
    assert end.got == [MAPPING]


def test_rfc5036_3_5_1_2_7_an_internal_error_is_told_and_ends_that_session():
    async def scenario():
        end, written = operational(), []
        end.received = lambda *_: 1 / 0
        connection = Connection(Scheduler(), lambda _: None)
        transport = Mock(write=written.append, get_write_buffer_size=lambda: 0)
        transport.get_extra_info.return_value = str(THEM.lsr), 646
        connection.connection_made(transport)
        connection.attach(end.session)
        connection.data_received(pdu(MAPPING))
        while not connection.closed:
            await asyncio.sleep(0)
        return codec.decode_pdu(b"".join(written))[1]

    assert asyncio.run(scenario()) == [Notification(Status.INTERNAL_ERROR, True)]


@given(st.sampled_from(Kind), st.binary(max_size=40))
def test_no_message_makes_a_session_raise(kind, body):
    end = operational()
    message = kind.to_bytes(2) + (4 + len(body)).to_bytes(2) + bytes(4) + body
    assert all(isinstance(answer, Notification) for answer in end.answers(pdu(message)))


def test_rfc5036_3_5_2_the_smaller_hold_time_sets_expiry_and_the_hello_interval():
    discovery, up = Discovery(CONFIG), {"eth0"}
    discovery.hear(THEM, Hello(3), THEM.lsr, "eth0", 0)
    assert [len(list(discovery.due(now, up))) for now in (0, 0.9, 1)] == [1, 0, 1]
    discovery.expire(3, up)
    assert discovery.transport_of(THEM) == THEM.lsr
    discovery.expire(3.1, up)
    assert not discovery.peers


@pytest.mark.parametrize("transport", [None, IPv6Address("2001:db8::1")])
def test_rfc5036_3_5_2_without_an_ipv4_transport_address_the_source_serves(transport):
    discovery = Discovery(CONFIG)
    discovery.hear(THEM, Hello(0xFFFF, transport=transport), OTHER.lsr, "eth0", 0)
    assert [(a.transport, a.hold_time) for a in discovery.adjacencies()] == [(OTHER.lsr, 15)]


def test_rfc5036_3_5_2_1_a_new_sequence_number_is_answered_at_once():
    discovery = Discovery(CONFIG)
    for sequence, answered, renewed in ((1, 1, set()), (1, 0, set()), (2, 1, {THEM})):
        discovery.hear(THEM, Hello(15, sequence=sequence), THEM.lsr, "eth0", 0)
        assert (len(list(discovery.due(0, {"eth0"}))), discovery.renewed) == (answered, renewed)


def test_a_targeted_hello_is_answered_only_where_that_is_configured():
    hello = Hello(0, targeted=True, request=True)
    with pytest.raises(Unacceptable):
        Discovery(CONFIG).hear(THEM, hello, THEM.lsr, None, 0)
    discovery = Discovery(replace(CONFIG, accept_targeted=True))
    discovery.hear(THEM, hello, THEM.lsr, None, 0)
    assert list(discovery.due(0, set())) == [(THEM.lsr, Hello(45, True, False, US.lsr))]


@pytest.mark.parametrize(
    ("peer", "hello", "dev"),
    [
        (OTHER, Hello(15), "eth1"),
        (OTHER, Hello(15), None),
        (US, Hello(15), "eth0"),
        (OTHER, Hello(15, transport=IPv4Address("127.0.0.1")), "eth0"),
        (THEM, Hello(15, transport=OTHER.lsr), "eth0"),  # which has no key
    ],
)
def test_a_hello_that_does_not_fit_makes_no_adjacency(peer, hello, dev):
    discovery = Discovery(
        replace(CONFIG, neighbors={THEM.lsr: Neighbor(THEM.lsr, password=Secret("x"))})
    )
    with pytest.raises(Unacceptable):
        discovery.hear(peer, hello, OTHER.lsr, dev, 0)
    assert not discovery.peers


def test_neighbours_are_limited_and_those_known_are_still_heard():
    discovery = Discovery(CONFIG)
    for number in range(MAX_NEIGHBORS):
        discovery.hear(LdpId(THEM.lsr + number), Hello(15), THEM.lsr + number, "eth0", 0)
    with pytest.raises(Unacceptable, match="too_many_neighbors"):
        discovery.hear(LdpId(THEM.lsr + 999), Hello(15), THEM.lsr + 999, "eth0", 0)
    assert not discovery.hear(THEM, Hello(15), THEM.lsr, "eth0", 1)
