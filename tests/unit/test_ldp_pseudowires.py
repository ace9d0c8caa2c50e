"""Two ends of a pseudowire negotiate, through the codec."""

from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.audit.protocols import read_ldp
from eldp.config.services import SignalledPseudowire
from eldp.model.host import Link
from eldp.model.interface import Interface
from eldp.signalling.ldp import codec
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.messages import (
    FlowLabel,
    Kind,
    LabelMessage,
    LdpId,
    Notification,
    PwFec,
    PwMessage,
    PwStatus,
    PwType,
    Status,
)
from eldp.signalling.ldp.tlvs import LdpError
from eldp.signalling.ldp.wire import FarEnd, Wire
from tests.support.ldp_session import GENERALIZED_MAPPING, pdu

FAR = IPv4Address("198.19.0.2")
FEC = PwFec(PwType.ETHERNET, 100, mtu=1500)
CIRCUIT_DOWN = PwStatus.CIRCUIT_RECEIVE | PwStatus.CIRCUIT_TRANSMIT


def mapping(label=77, status=PwStatus(0), **fec):  # noqa: B008
    return PwMessage(Kind.LABEL_MAPPING, FEC._replace(**fec), label, status)


class End:
    def __init__(self, label=1000, **options):
        self.wire = Wire(SignalledPseudowire("ce0", FAR, 100, **options), label)
        self.up, self.mtu, self.vlan, self.has_lsp = True, 1500, 0, True
        self.errors, self.answers = Counter(), []
        self.bindings = Bindings(self.errors, 3)
        self.peer = self.bindings.open(LdpId(FAR), FAR, 0)

    def configure(self, **options):
        self.wire.config = replace(self.wire.config, **options)

    @property
    def state(self):
        link = Link(2, "ce0", bytes(6), self.mtu, self.up)
        far = FarEnd(self.peer.pseudowires, False, self.has_lsp)
        return self.wire.negotiate(Interface(link, link, self.vlan, ()), far).state

    def hear(self, *messages):
        for message in messages:
            (decoded,) = codec.decode_pdu(pdu(message))[1]
            self.answers += filter(None, self.bindings.receive(self.peer, decoded, 5))

    def says(self):
        assert self.state
        said, self.answers = [*self.answers, *self.peer.pseudowires.news(9)], []
        return said


def talk(a, b):
    """Their messages cross. Returns all that `a` said."""
    said = []
    for _ in range(9):
        from_a, from_b = a.says(), b.says()
        if not (from_a or from_b):
            return said
        said += from_a
        a.hear(*from_b)
        b.hear(*from_a)
    raise AssertionError("they never agree")


def test_rfc8077_6_1_a_mapping_has_the_element_the_label_and_the_status():
    (message,) = End(control_word=True, flow_label=True).says()
    fec = "0100 0014 80 8005 0c 00000000 00000064 01 04 05dc 17 04 c000"
    expected = f"0400 002c 00000007 {fec} 0200 0004 000003e8 896a 0004 00000000"
    assert codec.encode_message(message, 7) == bytes.fromhex(expected)


@pytest.mark.parametrize("theirs", [False, True])
@pytest.mark.parametrize("ours", [False, True])
def test_rfc8077_7_2_the_control_word_is_used_if_both_prefer_it(ours, theirs):
    a, b = End(control_word=ours), End(2000, control_word=theirs)
    withdrawn = [m.status for m in talk(a, b) if m.kind is Kind.LABEL_WITHDRAW]
    assert withdrawn == [Status.WRONG_C_BIT] * (ours > theirs)
    assert a.state == (1000, 2000, (ours and theirs, False), "")
    assert b.state == (2000, 1000, (ours and theirs, False), "")


def test_rfc8077_7_2_a_mapping_that_came_first_sets_the_c_bit_or_is_waited_out():
    willing, unwilling = End(control_word=True), End()
    willing.hear(mapping())
    assert willing.says() == [mapping(1000)]
    unwilling.hear(mapping(control_word=True))
    assert unwilling.says() == [mapping(1000)]
    assert unwilling.state.reason == "the peer has yet to give up the control word"


def test_rfc8077_7_3_a_new_preference_is_negotiated_by_a_request():
    a, b = End(), End(2000, control_word=True)
    talk(a, b)
    a.configure(control_word=True)
    kinds = [Kind.LABEL_WITHDRAW, Kind.LABEL_RELEASE, Kind.LABEL_REQUEST, Kind.LABEL_MAPPING]
    assert [m.kind for m in talk(a, b)] == kinds
    assert a.state[2:] == b.state[2:] == ((True, False), "")


def test_a_request_that_is_refused_is_not_waited_for():
    end = End()
    end.hear(mapping())
    end.says()
    end.configure(control_word=True)
    assert end.says()[-1].kind is Kind.LABEL_REQUEST
    end.hear(Notification(Status.NO_ROUTE, False, 9, Kind.LABEL_REQUEST))
    assert end.says() == [mapping(1000, control_word=True)]


def test_rfc8077_4_a_request_gets_a_mapping_or_a_notification():
    end = End()
    end.says()
    end.hear(*(PwMessage(Kind.LABEL_REQUEST, FEC.bare._replace(id=n)) for n in (100, 101)))
    refusal = Notification(Status.NO_ROUTE, False, 5, Kind.LABEL_REQUEST)
    assert end.says() == [mapping(1000)._replace(request_id=5), refusal]


@pytest.mark.parametrize("bits", [0, FlowLabel.TRANSMIT, FlowLabel.RECEIVE, FlowLabel.BOTH])
@pytest.mark.parametrize("offered", [False, True])
def test_rfc6391_4_a_flow_label_is_sent_only_if_offered_and_accepted(offered, bits):
    end = End(flow_label=offered)
    end.hear(mapping(flow_label=FlowLabel(bits)))
    assert end.state[2:] == ((False, offered and bool(bits & FlowLabel.RECEIVE)), "")


@pytest.mark.parametrize(
    ("vlan", "message", "reason"),
    [
        (0, mapping(mtu=9000), "the MTU is 1500 here, and 9000 at the peer"),
        (0, mapping(mtu=None), "the MTU is 1500 here, and missing at the peer"),
        (0, mapping(id=101), "no label from the peer"),
        (0, mapping(label=3), "the peer's label 3 is reserved"),
        (0, mapping(status=PwStatus.NOT_FORWARDING), "the peer is not forwarding"),
        (0, mapping(status=PwStatus.STANDBY), "the peer keeps it on standby"),
        (7, mapping(), "one end carries a whole port, and the other one VLAN"),
        (7, mapping(type=4, vlan=8), "the peer cannot rewrite the tag, and asks for VLAN 8"),
    ],
)
def test_rfc8077_6_4_ends_that_do_not_fit_stay_down_and_say_why(vlan, message, reason):
    end = End()
    end.vlan = vlan
    end.hear(message)
    assert end.state.reason.startswith(reason)


def test_rfc8077_6_3_2_faults_are_told_by_notification():
    a, b = End(), End(2000)
    talk(a, b)
    for a.up, a.has_lsp, status, reasons in [
        (False, True, CIRCUIT_DOWN, ("ce0 is down", "the peer's circuit is down")),
        (True, False, 0x10, (f"no LSP to {FAR}", "the peer has no working LSP")),
        (True, True, 0, ("", "")),
    ]:
        assert talk(a, b) == [PwMessage(Kind.NOTIFICATION, FEC.bare, pw_status=status)]
        assert (a.state.reason, b.state.reason) == reasons


def test_rfc8077_6_3_3_a_peer_without_the_status_tlv_is_told_by_withdrawal():
    end = End()
    end.up = False
    assert end.says() == [mapping(1000, CIRCUIT_DOWN)]
    end.hear(mapping(status=None))
    assert end.says() == [PwMessage(Kind.LABEL_WITHDRAW, FEC.bare, 1000)]
    end.hear(PwMessage(Kind.LABEL_WITHDRAW, FEC.bare, 77))
    assert end.says() == [PwMessage(Kind.LABEL_RELEASE, FEC.bare, 77)]
    end.up = True
    assert end.says() == [mapping(1000)]
    end.hear(PwMessage(Kind.LABEL_RELEASE, FEC.bare, 1000), mapping(status=None))
    assert not end.says() and not end.state.reason


def test_rfc8077_6_5_a_wildcard_names_a_group():
    end = End()
    end.hear(mapping(group=1), mapping(78, id=101, group=2))
    ours, other = (PwFec(PwType.ETHERNET, None, group=group) for group in (1, 2))
    end.hear(PwMessage(Kind.LABEL_WITHDRAW, other))
    assert end.peer.mappings == 1 and not end.state.reason
    assert end.says()[0] == PwMessage(Kind.LABEL_RELEASE, other)
    end.hear(PwMessage(Kind.NOTIFICATION, ours, pw_status=CIRCUIT_DOWN))
    assert end.state.reason == "the peer's circuit is down"
    end.hear(LabelMessage(Kind.LABEL_WITHDRAW, ()))
    assert end.state.remote_label is None


def test_a_label_that_is_released_unasked_is_offered_again_with_the_peers_next_mapping():
    end = End()
    end.hear(mapping())
    end.says()
    end.hear(PwMessage(Kind.LABEL_RELEASE, FEC.bare, 1000, status=0x2A))
    assert not end.says() and end.state.reason == "the peer has released this end's label"
    end.hear(mapping(78))
    assert end.says() == [PwMessage(Kind.LABEL_RELEASE, FEC.bare, 77), mapping(1000)]


def test_rfc3478_a_restarting_peers_label_serves_until_its_time_is_up():
    end = End()
    end.hear(mapping())
    end.says()
    end.bindings.close(end.peer, keep_until=10)
    end.bindings.open(LdpId(FAR), FAR, recovered_by=20)
    end.bindings.expire(19)
    assert end.says() == [mapping(1000)] and not end.state.reason
    end.bindings.expire(20)
    assert end.state.remote_label is None


def test_mappings_are_limited_and_the_generalized_element_is_refused():
    end = End()
    end.hear(*(mapping(id=n) for n in (1, 2, 3, 100)))
    assert end.answers == [PwMessage(Kind.LABEL_RELEASE, FEC.bare, 77)]
    assert end.errors == {"too_many_mappings": 1}
    with pytest.raises(LdpError, match="unknown_fec"):
        end.hear(GENERALIZED_MAPPING)


def test_a_capture_lists_both_kinds_of_element():
    traits = {"control_word": True, "flow_label": FlowLabel.RECEIVE, "status": CIRCUIT_DOWN}
    stream = bytearray(pdu(mapping(**traits), GENERALIZED_MAPPING))
    assert [(found.subject, found.labels, found.note) for found in read_ldp(stream, "")] == [
        (
            "pseudowire 100",
            (77,),
            "Ethernet, MTU 1500, control word, takes a flow label, status 0x6",
        ),
        ("pseudowire - 0a 0b0c", (16,), "Ethernet"),
    ]


changes = st.sampled_from(["control_word", "flow_label", "up", "mtu", "vlan", "speak", "speak"])


@given(st.lists(st.tuples(st.booleans(), changes), max_size=25))
def test_the_ends_come_to_agree_however_their_changes_cross(events):
    ends = End(), End(2000)
    for side, change in events:
        end = ends[side]
        if change == "speak":
            ends[not side].hear(*end.says())
        elif change in ("control_word", "flow_label"):
            end.configure(**{change: not getattr(end.wire.config, change)})
        else:
            setattr(end, change, getattr(end, change) ^ 1)
    for end in ends:
        end.up, end.mtu, end.vlan = True, 1500, 0
    talk(*ends)
    assert ends[0].state[2:] == ends[1].state[2:] and not ends[0].state.reason
