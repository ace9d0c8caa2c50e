"""RSVP-TE's procedures among engines that pass encoded messages, on a clock of the test's own."""

from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface

import pytest

from eldp.config.rsvp import RsvpConfig, Step, Tunnel
from eldp.errors import CapacityError
from eldp.model import route as rib
from eldp.model.host import Host, KernelRoute, Link
from eldp.model.prefix import Prefix
from eldp.signalling.rsvp import codec
from eldp.signalling.rsvp.engine import Engine
from eldp.signalling.rsvp.messages import Hop, Path, PathErr, PathTear, Problem, Resv, ResvErr
from eldp.signalling.rsvp.objects import ELC_ATTRIBUTES, Object, Subobject
from eldp.signalling.rsvp.routing import Neighbour, Router
from eldp.steps import finish

HEAD, NORTH, SOUTH, TAIL = 1, 2, 3, 4
NEIGHBOURS = {HEAD: (NORTH, SOUTH), NORTH: (HEAD, TAIL), SOUTH: (HEAD, TAIL), TAIL: (NORTH, SOUTH)}


def router_id(n):
    return IPv4Address(f"198.19.0.{n}")


def address(n, towards):
    return IPv4Address(f"198.18.{min(n, towards)}{max(n, towards)}.{n}")


def tunnel(*steps):
    return Tunnel("t", router_id(TAIL), 1, steps)


def by(n):
    return tunnel(Step(address(n, HEAD)), Step(address(TAIL, n)))


class Lsr:
    """Its interfaces are named after the routers that they lead to."""

    def __init__(self, n):
        self.n, self.host, self.errors, self.full = n, Host(), Counter(), False
        self.labels, self.tunnels = {}, {}
        for other in NEIGHBOURS[n]:
            own, dev = IPv4Interface(f"{address(n, other)}/24"), str(other)
            self.host.links[dev] = Link(other, dev, bytes(6), 1500, True, addresses=(own,))
            self.host.routes[Prefix.of(own.ip, 24)] = KernelRoute((rib.Path(None, dev),))
        for far in NEIGHBOURS.keys() - {n}:
            via = far if far in NEIGHBOURS[n] else NEIGHBOURS[n][0]
            hop = rib.Path(address(via, n), str(via))
            self.host.routes[Prefix.of(router_id(far))] = KernelRoute((hop,))
        self.config = RsvpConfig(router_id(n), tuple(self.host.links))
        self.start()

    def start(self):
        self.engine = Engine(self.config, None, self, self.errors)
        self.configure(0)

    def configure(self, now, elc=True, **changes):
        self.config = replace(self.config, **changes)
        router = Router(self.host, router_id(self.n), self.config.interfaces)
        finish(self.engine.configure(self.config, router, elc, lambda: now))

    def switch(self, lsp, route):
        if route and self.full:
            raise CapacityError("full")
        self.labels = {key: r for key, r in (self.labels | {lsp: route}).items() if r}
        return 100 * self.n if route else None

    def offer(self, name, route):
        self.tunnels[name] = route and route.paths[0].labels


class Diamond:
    def __init__(self):
        self.lsrs = {n: Lsr(n) for n in NEIGHBOURS}
        self.now, self.log, self.mute = 0, [], set()

    def __getitem__(self, n):
        return self.lsrs[n]

    @property
    def stack(self):
        return self[HEAD].tunnels.get("t")

    def configure(self, n, **changes):
        self[n].configure(self.now, **changes)
        self.deliver()

    def deliver(self):
        while lsr := next((lsr for lsr in self.lsrs.values() if lsr.engine.outbox), None):
            to, message = lsr.engine.outbox.popleft()
            if lsr.n not in self.mute:
                self.send(lsr.n, int(to.dev), message)

    def send(self, n, to, message):
        self.log.append((n, to, message))
        source = Neighbour(str(n), address(n, to))
        finish(self[to].engine.receive(codec.decode(codec.encode(message)), source, self.now))

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            for lsr in self.lsrs.values():
                finish(lsr.engine.tick(self.now))
            self.deliver()

    def last(self, n, kind):
        return [m for sender, _, m in self.log if sender == n and isinstance(m, kind)][-1]


@pytest.fixture
def net():
    net = Diamond()
    net.configure(HEAD, tunnels=(by(NORTH),))
    assert net.stack == (200, "EL")
    return net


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
    links = net[NORTH].host.links
    for up, stack in ((False, None), (True, (200, "EL"))):
        links["4"] = replace(links["4"], up=up)
        net.configure(NORTH)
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


HERE, NOWHERE = Subobject.hop(address(NORTH, HEAD)), IPv4Address("198.18.99.1")


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"route": ()}, (24, 1)),
        ({"route": (HERE, Subobject(32, b"\xfd\xe9"))}, (24, 1)),
        ({"route": (HERE, Subobject.hop(NOWHERE))}, (24, 2)),
        ({"route": (HERE, Subobject.hop(NOWHERE, loose=True))}, (24, 3)),
        ({"route": (Subobject.hop(NOWHERE),)}, (24, 4)),
        ({"record": (Subobject.hop(router_id(NORTH)),)}, (24, 7)),
        ({"hop": Hop(NOWHERE)}, (24, 8)),
        ({"others": (Object(99, 1, b""),)}, (13, 99 << 8 | 1)),
        ({"others": (Object(20, 2, b""),)}, (14, 20 << 8 | 2)),
        ({"others": (Object(67, 1, bytes.fromhex("0007 0004")),)}, (29, 7)),
        ({"others": (Object(67, 1, bytes.fromhex("0001 0008 10000000")),)}, (30, 3)),
    ],
)
def test_rfc3209_4_5_a_bad_path_gets_its_error_and_harms_no_other_lsp(net, change, code):
    path = net.last(HEAD, Path)
    net.send(HEAD, NORTH, replace(path, sender=path.sender._replace(lsp_id=0), **change))
    net.deliver()
    assert net.last(NORTH, PathErr).error[1:3] == code
    assert net.stack == (200, "EL") and len(net[NORTH].labels) == net[NORTH].errors.total() == 1


def test_rfc5420_4_2_attributes_and_unknown_objects_are_forwarded_by_their_class(net):
    kept = (Object(197, 1, bytes.fromhex("0063 0008 01020304")), Object(250, 1, b"keep"))
    net.send(HEAD, NORTH, replace(net.last(HEAD, Path), others=(Object(150, 1, b"drop"), *kept)))
    net.deliver()
    assert net.last(NORTH, Path).others == kept


def test_rfc3209_4_1_1_a_reserved_label_is_unacceptable(net):
    resv = net.last(NORTH, Resv)
    net.send(NORTH, HEAD, replace(resv, flows=(replace(resv.flows[0], label=7),)))
    net.deliver()
    assert net.last(NORTH, ResvErr).error[1:3] == (24, 6) and net.stack == (200, "EL")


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
