"""The life of an RSVP-TE LSP: its set-up, its refreshes, its moves and its end."""

from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import pytest

from eldp.config.rsvp import Step
from eldp.model import route as rib
from eldp.model.host import KernelRoute
from eldp.model.prefix import Prefix
from eldp.signalling.rsvp import saved, views
from eldp.signalling.rsvp.messages import Hop, Path, PathErr, PathTear, Problem, Resv, ResvTear
from eldp.signalling.rsvp.objects import ELC_ATTRIBUTES, Subobject
from eldp.signalling.rsvp.saved import SavedState
from eldp.state import State
from eldp.steps import finish
from tests.support.rsvp import HEAD, NORTH, SOUTH, TAIL, Diamond, address, by, router_id, tunnel


@pytest.fixture
def net():
    return Diamond.signalled()


def test_rfc6790_5_3_the_head_end_pushes_a_pair_exactly_when_the_resv_has_the_flag(net):
    assert [route.paths[0].labels for route in net[NORTH].labels.values()] == [()]
    net.configure(TAIL, elc=False)
    assert net.stack == (200,)
    net.send(HEAD, NORTH, replace(net.last(HEAD, Path), others=(ELC_ATTRIBUTES,)))
    net.deliver()
    assert net.stack == (200,) and not net.last(TAIL, Resv).flows[0].elc
    net.configure(TAIL, elc=True)
    assert net.stack == (200, "EL")


@pytest.mark.parametrize("silent", [HEAD, TAIL])
def test_rfc2205_3_7_refreshes_keep_state_and_silence_ends_it(net, silent):
    net.wait(600)
    assert not any(lsr.errors for lsr in net.lsrs.values())
    net.mute.add(silent)
    net.wait(110)
    assert net[NORTH].labels
    net.wait(50)
    assert not net[NORTH].labels
    assert net.stack is None if silent == TAIL else not net[TAIL].engine.sessions
    net.mute.clear()
    net.wait(46)
    assert net.stack == (200, "EL") and net[NORTH].labels


def test_rfc3209_2_5_a_new_route_is_made_before_the_old_one_is_broken(net):
    net.mute.add(SOUTH)
    net.configure(HEAD, tunnels=(by(SOUTH),))
    assert net.stack == (200, "EL")
    net.mute.clear()
    net.wait(3)
    assert net.stack == (300, "EL")
    assert not net[NORTH].engine.sessions and len(net[TAIL].engine.lsps()) == 1


def test_an_lsp_follows_only_the_routes_that_cover_its_next_target(net):
    net.configure(HEAD, tunnels=(tunnel(),))
    tail, head = Prefix.of(router_id(TAIL)), net[HEAD]
    head.host.routes[tail] = KernelRoute((rib.Path(address(SOUTH, HEAD), str(SOUTH)),))
    for changed, label in ((Prefix.of(router_id(NORTH)), 200), (tail.shortened(24), 300)):
        finish(head.engine.reroute({changed}, lambda: net.now))
        net.deliver()
        assert net.stack == (label, "EL")


def test_a_failed_link_takes_the_lsp_down_at_once_and_its_repair_brings_it_back(net):
    for up, stack in ((False, None), (True, (200, "EL"))):
        net.set_link(NORTH, TAIL, up=up)
        (lsp,) = net[HEAD].engine.lsps()
        assert net.stack == stack
        assert lsp.error == (None if up else Problem.BAD_STRICT_NODE.at(router_id(NORTH)))


def test_a_restarted_transit_router_relearns_from_one_path(net):
    net[NORTH].labels.clear()
    net[NORTH].start()
    net.send(HEAD, NORTH, net.last(HEAD, Path))
    net.deliver()
    assert net[NORTH].labels


@pytest.mark.parametrize(
    ("steps", "label"),
    [((), 200), ((Step(router_id(SOUTH)),), 300), ((Step(router_id(TAIL), loose=True),), 200)],
)
def test_rfc3209_4_3_4_loose_hops_and_router_ids_follow_the_routes(steps, label):
    net = Diamond()
    net.configure(HEAD, tunnels=(tunnel(*steps),))
    assert net.stack == (label, "EL")


def test_only_an_lsps_own_neighbours_can_change_it(net):
    path, resv = net.last(NORTH, Path), net.last(NORTH, Resv)
    net.send(SOUTH, TAIL, PathTear(path.session, path.sender, Hop(address(SOUTH, TAIL))))
    net.send(SOUTH, HEAD, replace(resv, flows=(replace(resv.flows[0], label=666),)))
    net.deliver()
    assert net.stack == (200, "EL") and net[TAIL].engine.sessions


def test_limits_on_labels_and_lsps_are_reported_to_the_head_end():
    net = Diamond()
    net[NORTH].full = True
    net.configure(NORTH, max_lsps=1)
    net.configure(HEAD, tunnels=(by(NORTH), replace(by(NORTH), name="u", id=2)))
    assert [lsp.error[1:3] for lsp in net[HEAD].engine.lsps()] == [(24, 9), (23, 1)]
    net[NORTH].full = False
    net.wait(46)
    assert net.stack == (200, "EL")


@pytest.mark.parametrize("steps", [(), (Step(address(NORTH, HEAD)),)])
def test_a_head_end_always_sends_an_adspec_and_a_route_that_ends_at_the_tail(steps):
    net = Diamond()
    net.configure(HEAD, tunnels=(tunnel(*steps),))
    path, tail = net.last(HEAD, Path), Subobject.hop(router_id(TAIL), loose=True)
    assert path.adspec and path.route == (Subobject.hop(address(NORTH, HEAD)), tail)
    assert net.last(NORTH, Path).route[-1] == tail and net.stack == (200, "EL")


def test_a_tunnel_says_that_it_has_no_route_to_its_tail_for_as_long_as_that_is_so():
    net = Diamond()
    net.configure(HEAD, tunnels=(replace(tunnel(), to=router_id(99)),))
    (lsp,), routes = net[HEAD].engine.lsps(), net[HEAD].host.routes
    assert lsp.error.tells(Problem.NO_ROUTE)
    routes[Prefix.of(router_id(99))] = routes[Prefix.of(router_id(NORTH))]
    net.mute.add(NORTH)
    net.configure(HEAD)
    assert lsp.error is None


def test_tunnels_with_the_same_path_have_lsp_ids_of_their_own():
    net, first = Diamond(), tunnel()
    others = replace(first, name="u", id=2), replace(first, name="v", to=router_id(NORTH))
    net.configure(HEAD, tunnels=(first, *others))
    assert len({lsp.path.sender for lsp in net[HEAD].engine.lsps()}) == 3


def test_errors_and_teardowns_carry_whole_descriptors(net):
    """They are optional, but freeRtr drops a message without them."""
    path, resv = net.last(NORTH, Path), net.last(NORTH, Resv)
    net.set_link(NORTH, TAIL, up=False)
    assert net.last(NORTH, PathTear).adspec == path.adspec != b""
    assert net.last(NORTH, PathErr).adspec == net.last(HEAD, Path).adspec
    assert net.last(NORTH, ResvTear).flowspec == resv.flowspec


@pytest.mark.parametrize("kind", [Path, Resv])
def test_rfc2205_3_7_the_refresh_period_grows_by_30_percent_at_most_and_falls_at_once(net, kind):
    net.configure(NORTH, refresh_time=300)
    net.wait(3000)
    periods = [m.refresh_ms for n, _, m in net.log if n == NORTH and isinstance(m, kind)]
    assert (periods[0], periods[-1]) == (30_000, 300_000)
    assert all(later <= 1.3 * earlier + 2 for earlier, later in pairwise(periods))
    net.configure(NORTH, refresh_time=5)
    net.wait(1)
    assert net.last(NORTH, kind).refresh_ms == 5000
    assert not any(lsr.errors for lsr in net.lsrs.values())


@pytest.fixture
def restart(net, tmp_path, monkeypatch):
    """Stops a router, and starts it again after some seconds, with what it saved."""
    clock = SimpleNamespace(monotonic=lambda: net.now, time=lambda: 10**9 + net.now)
    monkeypatch.setattr(saved, "time", clock)
    reconciler = SimpleNamespace(keep=lambda *_, **__: None, release=lambda _: None)
    node = SimpleNamespace(state=State(tmp_path), reconciler=reconciler)

    def restart(n, seconds):
        lsr = net[n]
        finish((before := SavedState(node, lsr.engine)).restore(()))
        before.close()
        net.now += seconds
        lsr.labels, lsr.tunnels = {}, {}
        lsr.start()
        finish(SavedState(node, lsr.engine).restore(lsr.config.interfaces))

    return restart


@pytest.mark.parametrize("n", [HEAD, NORTH, TAIL])
def test_rfc2205_3_7_a_restart_does_not_wait_for_slow_neighbours(net, restart, n):
    net.mute = {HEAD, NORTH, TAIL} - {n}
    restart(n, 100)
    (lsp,) = net[n].engine.lsps()
    assert net.stack == (200, "EL") and net[NORTH].labels and lsp.up_since is not None
    net.wait(57)
    assert lsp.up_since is not None and not net[n].errors
    net.wait(1)  # 157.5 s after the neighbours last spoke
    assert net[n].errors.keys() & {"path_timeout", "resv_timeout"}


def test_what_timed_out_while_the_daemon_was_away_is_not_restored(net, restart):
    restart(NORTH, 158)
    assert not net[NORTH].engine.lsps() and not net[NORTH].engine.outbox


@pytest.mark.parametrize(
    ("silent", "why"), [(NORTH, "the Resv timed out"), (TAIL, "198.18.12.2 tore the Resv down")]
)
def test_a_tunnel_that_goes_down_says_why_in_its_rows_and_once_in_the_log(net, caplog, silent, why):
    caplog.set_level("INFO")
    net.mute.add(silent)
    net.wait(300)
    for view in (views.tunnels, views.neighbours):
        (row,) = filter(None, view(net[HEAD].engine.lsps(), net.now))
        assert (row["state"], row["note"]) == ("down", why)
    net.mute.clear()
    net.wait(46)
    assert caplog.messages == [f"RSVP-TE tunnel t is down: {why}", "RSVP-TE tunnel t is up"]
