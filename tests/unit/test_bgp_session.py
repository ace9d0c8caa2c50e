"""One connection's state, and the `[bgp]` section."""

from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path

import pytest

from eldp.config.bgp import FAMILIES, BgpConfig
from eldp.config.load import parse_config
from eldp.daemon.services import needed_by
from eldp.errors import ConfigError
from eldp.model.prefix import Prefix
from eldp.oam.service import Oam
from eldp.signalling.bgp.messages import Family, Fault, Kind, Open, Restart, frame, take_message
from eldp.signalling.bgp.session import Session, State, keeps_own_connection
from eldp.signalling.bgp.update import encode_end_of_rib

OURS = Open(65001, 90, IPv4Address("198.19.0.1"), frozenset(Family))
THEIRS = Open(65001, 9, IPv4Address("198.19.0.2"), frozenset({Family.IPV4_LABELED}))
KEEPALIVE = frame(Kind.KEEPALIVE)


def sent(session):
    return list(iter(lambda: take_message(session.output), None))


def established(theirs=THEIRS):
    session = Session(OURS, 65001, 0)
    events = [e for byte in theirs.encode() + KEEPALIVE for e in session.receive(bytes([byte]), 0)]
    assert events == [State.OPEN_CONFIRM, State.ESTABLISHED]
    assert [kind for kind, _ in sent(session)] == [Kind.OPEN, Kind.KEEPALIVE]
    return session


def test_rfc4271_4_4_keepalives_go_at_a_third_of_the_lower_hold_time_until_it_expires():
    session = established()
    for second in (3, 6):
        assert session.deadline == second
        session.tick(second)
        assert sent(session) == [(Kind.KEEPALIVE, b"")]
    session.tick(9)
    assert sent(session) == [(Kind.NOTIFICATION, bytes(Fault.HOLD_TIMER_EXPIRED.value))]
    assert session.state is State.CLOSED


def test_the_neighbour_is_not_blamed_for_a_stall_of_the_daemon():
    session = established()
    session.tick(20)
    assert (sent(session), session.deadline) == ([(Kind.KEEPALIVE, b"")], 21)
    session.tick(21)
    assert session.state is State.CLOSED


def test_rfc4271_4_4_a_hold_time_of_zero_stops_both_timers():
    assert established(replace(THEIRS, hold_time=0)).deadline is None


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (replace(THEIRS, asn=65002).encode(), Fault.BAD_PEER_AS),
        (replace(THEIRS, identifier=OURS.identifier).encode(), Fault.BAD_IDENTIFIER),
        (replace(THEIRS, hold_time=2).encode(), Fault.UNACCEPTABLE_HOLD_TIME),
        (frame(Kind.OPEN, b"\3" + THEIRS.encode()[20:]), Fault.UNSUPPORTED_VERSION),
        (THEIRS.encode() + encode_end_of_rib(Family.IPV4_LABELED), Fault.UNEXPECTED_MESSAGE),
    ],
)
def test_rfc4271_6_2_a_bad_start_is_refused_with_its_reason(data, fault):
    session = Session(OURS, 65001, 0)
    assert State.ESTABLISHED not in list(session.receive(data + KEEPALIVE, 0))
    assert tuple(sent(session)[-1][1][:2]) == fault.value


def test_rfc5492_5_a_refusal_for_want_of_a_family_names_the_capability():
    session = Session(THEIRS, 65001, 0)
    list(session.receive(replace(OURS, families=frozenset({Family.LINK_STATE})).encode(), 0))
    assert sent(session)[-1] == (Kind.NOTIFICATION, bytes.fromhex("0207 0104 00010004"))
    assert session.offended


def with_capabilities(text):
    listed = bytes.fromhex(text)
    return THEIRS.encode()[19:28] + bytes((len(listed) + 2, 2, len(listed))) + listed


def test_rfc5492_3_unknown_and_repeated_capabilities_are_ignored():
    theirs = Open.decode(
        with_capabilities("c803aabbcc 010400010004 4600 010400010004 010400190046")
    )
    assert theirs.families == {Family.IPV4_LABELED}


def test_rfc4724_3_the_last_restart_capability_counts_and_rfc8277_2_1_the_first_label_count():
    theirs = Open.decode(with_capabilities("4002 0005 4002 7009 0804 00010403 0804 00010409"))
    assert theirs.restart == Restart(9) and theirs.label_counts == ((Family.IPV4_LABELED, 3),)


def test_rfc4271_6_8_a_connection_that_loses_a_collision_sends_no_keepalive():
    session = Session(OURS, 65001, 0)
    for _ in session.receive(THEIRS.encode() + KEEPALIVE, 0):
        session.fail(Fault.CONNECTION_COLLISION.error())
    assert [kind for kind, _ in sent(session)] == [Kind.OPEN, Kind.NOTIFICATION]
    assert not session.offended


def test_only_a_negotiated_family_can_be_refreshed():
    requests = (frame(Kind.ROUTE_REFRESH, bytes((0, afi, 0, 4))) for afi in (1, 2))
    assert list(established().receive(b"".join(requests), 1)) == [Family.IPV4_LABELED]


def test_rfc4271_6_8_both_ends_of_a_collision_keep_the_same_connection():
    assert keeps_own_connection(THEIRS, OURS) and not keeps_own_connection(OURS, THEIRS)


def whole(neighbor=(), node=(("router_id", "198.19.0.1"),), **bgp):
    neighbors = [{"address": "198.18.1.2", "asn": 65002, **dict(neighbor)}]
    values = {"node": {"core": "eth0", **dict(node)}, "bgp": {"asn": 65001, "neighbors": neighbors}}
    values["bgp"] |= bgp
    return parse_config(values, Path("eldp.toml"))


def configured(**changes):
    return whole(**changes).section(BgpConfig)


@pytest.mark.parametrize("bfd", [True, False])
def test_bfd_runs_on_a_router_without_a_router_id_too(bfd):
    assert (Oam in needed_by(whole({"bfd": bfd}, {}, identifier="198.19.0.1"))) is bfd


def test_by_default_the_router_id_is_originated_as_a_labelled_route():
    config = configured()
    assert config.networks == {Prefix.parse("198.19.0.1/32")}
    assert config.neighbors[0].families == ("ipv4-labeled",)
    assert set(FAMILIES) == set(Family)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"node": {}}, "node.router_id: BGP needs"),
        ({"asn": 0}, "bgp.asn = 0: must be a whole number"),
        ({"hold_time": 2}, "at least 3 seconds"),
        ({"networks": ["224.0.0.0/8"]}, "never forwarded"),
        (
            {"neighbors": [{"address": "198.18.1.2", "asn": 1}] * 2},
            r"neighbors\[2\].address.*twice",
        ),
        ({"neighbor": {"families": ["ipv4-labelled"]}}, 'must be "ipv4-labeled"'),
        ({"neighbor": {"address": "fe80::1"}}, "global IPv6 address"),
        ({"neighbor": {"local_address": "2001:db8::1"}}, "must be an IPv4 address"),
        ({"neighbor": {"reflector_client": True}}, "only an internal neighbour"),
        ({"neighbor": {"asn": 65001, "terminate": True}}, "add next_hop_self"),
        ({"neighbor": {"max_prefix": 1}}, 'did you mean "max_prefixes"'),
        ({"neighbor": {"password": "s" * 81}}, r'password = "\.\.\.": must be text of 1 to 80'),
    ],
)
def test_a_wrong_setting_is_named_with_its_remedy(changes, message):
    with pytest.raises(ConfigError, match=message):
        configured(**changes)
