"""BFD's packet and state machine, and the choice of a detour."""

from ipaddress import ip_address as ip

import pytest

from eldp.liveness.packet import BfdError, Control, Diagnostic, State
from eldp.liveness.session import Intervals, Session
from eldp.model.route import MAX_ALLOWED_ELS, Path
from eldp.oam.bfd.steering import Health, plan

WIRE = bytes.fromhex("21e00318 00000001 00000002 000186a0 00030d40 00000000")
FAST = Intervals(100_000, 100_000)


def exchange(a, b):
    for sender, receiver in ((a, b), (b, a)) * 3:
        receiver.receive(packet := sender.packet())
        if packet.poll:
            sender.receive(receiver.packet(final=True))


@pytest.fixture
def pair():
    sessions = Session(1, FAST, 3), Session(2, Intervals(200_000, 50_000), 5)
    exchange(*sessions)
    return sessions


def test_rfc5880_4_1_layout():
    packet = Control(State.UP, 3, 1, 2, 100_000, 200_000, 1, poll=True)
    assert packet.encode() == WIRE
    assert Control.decode(WIRE) == packet


@pytest.mark.parametrize(
    ("at", "byte"),
    [(0, 0x41), (3, 23), (3, 25), (2, 0), (1, 0xC1), (1, 0xC4), (7, 0), (11, 0)],
    ids=["version", "short", "long", "multiplier", "multipoint", "auth", "mine", "yours"],
)
def test_rfc5880_6_8_6_packets_that_must_be_discarded(at, byte):
    with pytest.raises(BfdError):
        Control.decode(WIRE[:at] + bytes([byte]) + WIRE[at + 1 :])


@pytest.mark.parametrize(
    ("state", "after"),
    [
        (State.ADMIN_DOWN, [State.ADMIN_DOWN] * 4),
        (State.DOWN, [State.DOWN, State.INIT, State.UP, State.DOWN]),
        (State.INIT, [State.DOWN, State.INIT, State.UP, State.UP]),
        (State.UP, [State.DOWN, State.DOWN, State.UP, State.UP]),
    ],
)
def test_rfc5880_6_2_state_machine(state, after):
    for received, expected in zip(State, after, strict=True):
        session = Session(1, FAST, 3)
        session.state = state
        session.receive(Control(received, 3, 2, 1, *FAST))
        assert session.state is expected


def test_rfc5880_6_8_4_the_slower_side_sets_each_direction(pair):
    a, b = pair
    assert a.state is b.state is State.UP
    assert (a.tx_interval, b.detection_time) == (0.1, 0.3)
    assert (b.tx_interval, a.detection_time) == (0.2, 1.0)


def test_rfc5880_6_8_3_a_session_that_is_not_up_sends_once_a_second(pair):
    a, _ = pair
    a.expire()
    packet = a.packet()
    assert (packet.state, packet.diagnostic) == (State.DOWN, Diagnostic.DETECTION_TIME_EXPIRED)
    assert (packet.yours, packet.desired_tx, a.tx_interval) == (0, 1_000_000, 1)


def test_rfc5880_6_8_3_risky_changes_of_the_timers_wait_for_the_final(pair):
    a, b = pair
    b.configure(Intervals(500_000, 50_000), 5)
    assert b.packet().poll and not b.packet(final=True).poll
    assert b.tx_interval == 0.2
    exchange(a, b)
    assert (b.tx_interval, b.polling) == (0.5, False)
    b.configure(Intervals(500_000, 400_000), 5)
    exchange(a, b)
    b.configure(Intervals(500_000, 50_000), 5)
    assert b.detection_time == 1.2
    exchange(a, b)
    assert b.detection_time == 0.3


def test_rfc5880_6_8_7_jitter_and_when_not_to_send(pair):
    a, b = pair
    assert [a.jittered(0), a.jittered(1)] == pytest.approx([0.075, 0.1])
    a.multiplier = 1
    assert a.jittered(1) == pytest.approx(0.09)
    for change, periodic in (({}, True), ({"demand": True}, False), ({"required_rx": 0}, False)):
        a.receive(b.packet()._replace(**change))
        assert a.periodic is periodic


LEFT, RIGHT = (Path(ip(f"198.18.0.{n}"), "eth0", (16, "EL")) for n in (1, 2))


def known(*failed, pinned=True):
    """Two paths by each next hop; path N has the keys from 1000 N on."""
    return [
        Health(hop, range(1000 * n, 1000 * n + 100), n in failed, pinned)
        for n, hop in enumerate((LEFT, LEFT, RIGHT, RIGHT), 1)
    ]


def test_a_next_hop_whose_paths_are_all_down_is_taken_out():
    assert plan((LEFT, RIGHT), known(1, 2)) == ((RIGHT,), ())


def test_flows_get_only_good_els_where_some_paths_are_down():
    paths, allowed_els = plan((LEFT, RIGHT), known(1))
    assert paths == (LEFT, RIGHT)
    assert len(allowed_els) == MAX_ALLOWED_ELS
    assert {key // 1000 for key, _ in allowed_els} == {2, 3, 4}
    paths, allowed_els = plan((LEFT, RIGHT), known(1, 2, 3))
    assert (paths, {key // 1000 for key, _ in allowed_els}) == ((RIGHT,), {4})


def test_nothing_is_steered_where_it_would_not_help():
    for health in (known(), known(1, 2, 3, 4), known(1, pinned=False)):
        assert plan((LEFT, RIGHT), health) is None
