"""BFD's packet and state machine, and the choice of a detour."""

import asyncio
import time
from ipaddress import ip_address as ip

import pytest

from eldp.liveness.endpoint import Endpoint, Endpoints
from eldp.liveness.packet import BfdError, Control, Diagnostic, State
from eldp.liveness.session import Intervals, Session
from eldp.model.bfd import BfdPeer, SessionStatus, Timers
from eldp.model.route import MAX_ALLOWED_ELS, Path
from eldp.oam.bfd.egress import EgressEndpoint
from eldp.oam.bfd.steering import Health, plan
from eldp.router.bfd import BfdSessions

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


def test_rfc5880_6_8_18_silence_undoes_a_request_for_no_packets(pair):
    a, b = pair
    a.receive(b.packet()._replace(required_rx=0))
    a.expire()
    assert a.periodic and a.tx_interval == 1


def test_rfc5880_6_6_a_peer_in_demand_mode_is_polled_with_a_new_multiplier(pair):
    a, b = pair
    a.receive(b.packet()._replace(demand=True))
    a.configure(FAST, 3)
    assert not a.periodic
    a.configure(FAST, 4)
    assert a.periodic and a.packet().poll
    a.receive(b.packet(final=True)._replace(demand=True))
    assert not a.periodic


class Silent(Endpoint):
    role, place = "neighbor", ""

    def transmit(self, packet):
        pass

    def about(self):
        return {}


def test_rfc5880_6_3_the_discriminator_alone_selects_the_session_once_it_is_known():
    async def run():
        endpoints = Endpoints()
        one, other = Silent(endpoints, Timers()), Silent(endpoints, Timers())
        for state, yours in ((State.DOWN, 0), (State.INIT, other.session.discriminator)):
            endpoints.deliver(Control(state, 3, 7, yours, *FAST).encode(), ip("198.18.0.1"), one)
        endpoints.deliver(WIRE, ip("198.18.0.1"), one)
        return one.session.state, other.session.state, endpoints.drops["no_session"]

    assert asyncio.run(run()) == (State.INIT, State.UP, 1)


def test_rfc5880_6_8_3_faster_sending_and_slower_detection_hold_at_once():
    async def run():
        endpoint, now = Silent(Endpoints(), Timers(60_000)), asyncio.get_running_loop().time
        for state, final in ((State.INIT, False), (State.UP, True)):
            endpoint.receive(Control(state, 3, 7, 1, *FAST, final=final), ip("198.18.0.1"))
        endpoint.set_timers(Timers(1000))
        assert endpoint._next.when() <= now() + 1
        endpoint.receive(Control(State.UP, 3, 7, 1, *FAST, final=True), ip("198.18.0.1"))
        expiry = endpoint._detection.when()
        endpoint.set_timers(Timers(60_000))
        assert endpoint._detection.when() > expiry + 176

    asyncio.run(run())


def test_rfc5880_6_8_1_an_egress_keeps_a_session_for_its_detection_time():
    class SilentEgress(EgressEndpoint):
        transmit = Silent.transmit

    async def run():
        ends, start = (ip("198.18.0.1"), ip("198.18.0.2")), time.monotonic()
        endpoint = SilentEgress(None, Endpoints(), Timers(), ends, 7)
        endpoint.receive(Control(State.DOWN, 200, 7, 1, 1_000_000, 1_000_000), ends[1])
        endpoint.renew()
        assert endpoint.wanted_until >= start + 200

    asyncio.run(run())


def test_rfc5882_clients_share_a_session_and_hear_only_of_failures():
    async def run():
        sessions, peer, heard = BfdSessions(), BfdPeer(ip("198.18.0.1"), "eth0"), []
        sessions.on_failure.connect(heard.append)
        for client in ("isis", "bgp"):
            sessions.want(client, [peer])
        sessions.want("isis", [])
        assert (sessions.wanted, sessions.clients(peer)) == ({peer}, ["bgp"])
        # An adopted session's old failure, the peer's AdminDown, and then a failure.
        for up, failures, told in ((True, 1, []), (False, 1, []), (True, 2, [peer])):
            sessions.report({peer: SessionStatus(up, failures)})
            await asyncio.sleep(0)
            assert (sessions.is_up(peer), heard) == (up, told)

    asyncio.run(run())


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
