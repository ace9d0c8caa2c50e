"""When LDP lets the IGP use a link."""

from collections import Counter
from ipaddress import IPv4Address
from types import SimpleNamespace

import pytest

from eldp.config.ldp import LdpConfig
from eldp.model.notice import Level
from eldp.signalling.isis import ldp_sync
from eldp.signalling.isis.spf import Exit, Reached
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.messages import Hello, LdpId
from eldp.signalling.ldp.neighbour import Neighbour
from eldp.signalling.ldp.sync import Sync
from eldp.state import State

OWN, A, B = (IPv4Address(f"198.19.0.{n}") for n in (1, 2, 3))
LINKS = ("eth0", "eth1")


class Router:
    def __init__(self, folder):
        self.discovery = Discovery(LdpConfig(OWN, OWN, interfaces=LINKS))
        self.bindings, self.neighbours = Bindings(Counter(), 9), {}
        reported = SimpleNamespace()
        reported.report = lambda *sets: vars(self).update(waiting=sets[0], in_session=sets[1])
        self.sync = Sync(SimpleNamespace(state=State(folder), ldp_sync=reported))

    def hello(self, address, dev="eth0"):
        self.discovery.hear(LdpId(address), Hello(15), address, dev, 0)

    def open(self, address, now, recovery=0):
        grace = lambda *_: recovery  # noqa: E731
        neighbour = Neighbour(LdpId(address), address, self.discovery, self.bindings, grace)
        neighbour.opened(None)
        neighbour.since = neighbour.heard = now
        self.neighbours[address] = neighbour
        return neighbour

    def lose(self, address, until):
        self.bindings.close(self.neighbours.pop(address).peer, until)

    def uses(self, now, dev="eth0", up=LINKS):
        for neighbour in self.neighbours.values():
            neighbour.tick(now)
        self.bindings.expire(now)
        self.sync.follow(up, self.discovery.adjacencies(), self.bindings.peers, now)
        self.sync.report(LINKS)
        return dev not in self.waiting


@pytest.fixture
def router(tmp_path):
    made = Router(tmp_path)
    made.hello(A)
    made.open(A, -9)
    assert made.uses(0)
    return made


def test_rfc5443_2_a_link_waits_for_a_hello_a_session_and_the_labels(tmp_path):
    router = Router(tmp_path)

    def awaited(now):
        assert not router.uses(now)
        (notice,) = router.sync.notices({"eth0"}, now)
        return notice.level, notice.text.partition("waits for ")[2]

    assert awaited(0) == (Level.NOTE, "a neighbour's hello")
    router.hello(A)
    assert awaited(1) == (Level.NOTE, f"a session with {A}")
    neighbour = router.open(A, 40)
    assert awaited(41) == (Level.WARNING, f"labels from {A}")
    neighbour.heard = 42
    assert not router.uses(43) and router.uses(45)
    assert not router.uses(45, "eth1")
    router.hello(A, "eth1")  # a second link to it needs no second exchange
    assert router.uses(45, "eth1")
    router.lose(A, until=46)
    assert not router.uses(46)


def test_a_peer_that_never_pauses_does_not_hold_its_link_for_good(router):
    router.hello(B, "eth1")
    router.open(B, 0).heard = 99
    assert not router.uses(29, "eth1") and router.uses(31, "eth1")


def test_rfc6138_on_a_lan_only_the_newcomer_waits_for_everybody(router):
    router.hello(B)
    assert router.uses(1)
    assert not router.uses(2, up=()) and not router.uses(3)
    router.open(B, 3)
    assert router.uses(6)


@pytest.mark.parametrize("recovery", [0, 1e12])
def test_a_peers_restart_diverts_nothing_if_it_keeps_forwarding(router, recovery):
    router.lose(A, until=100)
    assert router.uses(50)
    router.open(A, 60, recovery)
    assert router.uses(60) == bool(recovery)


def test_stale_labels_bring_no_link_into_service(router):
    router.lose(A, until=100)
    assert not router.uses(1, up=()) and not router.uses(2)


def test_a_restart_keeps_the_links_as_they_were_until_ldp_has_converged(router, tmp_path):
    restarted = Router(tmp_path)
    restarted.sync.resume(LINKS, until=120)
    assert restarted.uses(1) and not restarted.uses(1, "eth1")
    restarted.sync.release()
    assert not restarted.uses(2)


@pytest.mark.parametrize(
    ("distance", "by", "listed"),
    [(20, 0b001, False), (ldp_sync.LAST_RESORT + 10, 0b001, True), (10, 0b100, True)],
    ids=["a-detour", "only-last-resorts", "before-the-next-spf"],
)
def test_rfc6138_a_lan_that_waits_is_advertised_only_if_it_is_a_cut_edge(distance, by, listed):
    def towards(dev, node, lan=None):
        return Exit(dev, node, frozenset({2}), 10, {}, lan=lan)

    before = [towards("eth0", b"a"), towards("eth1", b"a", b"lan"), towards("eth1", b"b", b"lan")]
    exits = ldp_sync.costed_out(before, {"eth1"}, ())
    assert [first.metric for first in exits] == [10, 0xFFFFFE, 0xFFFFFE]
    tree = {b"a": Reached(None, 10, 0b001), b"b": Reached(None, distance, by)}
    assert ldp_sync.advertised(exits, 2, tree, before) == (exits if listed else exits[:1])


def test_a_link_that_only_waits_for_labels_beats_one_with_no_session(tmp_path):
    router = Router(tmp_path)
    router.hello(A)
    router.hello(B, "eth1")
    router.open(A, 0)
    assert not router.uses(0)
    exits = [Exit(dev, b"a", frozenset({2}), 10, {}) for dev in LINKS]
    exchanging, silent = ldp_sync.costed_out(exits, router.waiting, router.in_session)
    assert (exchanging.metric, silent.metric) == (1_048_575, 16_777_214)
