"""From routes and mappings to the RIB and to what peers are told."""

from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface
from types import SimpleNamespace

import pytest

from eldp.config.ldp import LdpConfig, Neighbor
from eldp.config.node import NodeConfig
from eldp.model.host import Host, KernelRoute, Link
from eldp.model.prefix import Prefix
from eldp.model.route import Path, Route, Source
from eldp.rib.rib import Rib, Update
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.distribution import Distribution
from eldp.signalling.ldp.messages import (
    Addresses,
    Kind,
    LabelMessage,
    LdpId,
    Notification,
    Status,
    Tlv,
)
from eldp.signalling.ldp.tlvs import LdpError
from eldp.steps import finish
from tests.support.labels import dynamic, label_manager

OWN = IPv4Address("198.19.0.100")
FEC = Prefix.parse("198.18.9.0/24")
LOCAL = 1000
UP, A, B = 0, 1, 2


def hop(n):
    return Path(IPv4Address(f"198.18.{n}.2"), f"eth{n}")


def mapping(label, elc=False, *passed_on, fec=FEC):
    return LabelMessage(Kind.LABEL_MAPPING, (fec,), label, elc, passed_on)


def withdraw(label):
    return LabelMessage(Kind.LABEL_WITHDRAW, (FEC,), label)


def release(label):
    return LabelMessage(Kind.LABEL_RELEASE, (FEC,), label)


class Lsr:
    """A router with a peer on each of eth0 to eth2, an edge port eth3, and no data plane."""

    def __init__(self, folder):
        lo = Link(1, "lo", bytes(6), 65536, True, addresses=(IPv4Interface(f"{OWN}/32"),))
        self.host = Host({"lo": lo})
        self.rib = Rib(self.host)
        self.labels = label_manager(folder, dynamic(LOCAL, LOCAL + 1), self.rib)
        self.config = SimpleNamespace(
            node=NodeConfig(core=("eth0", "eth1", "eth2"), edge=("eth3",))
        )
        self.converging = False
        self.forwarder = SimpleNamespace(assigned={})
        self.ldp, self.errors = LdpConfig(OWN, OWN), Counter()
        self.bindings = Bindings(self.errors, 3)
        self.distribution = Distribution(self, self.bindings, self.errors, lambda: None)
        self.follow(self.ldp)
        self.peers = [self.connect(n) for n in (UP, A, B)]

    def announce(self, source, update):
        self.rib.update(source, update)
        finish(self.rib.settle())

    def is_converging(self, source):
        return self.converging

    def follow(self, ldp):
        finish(self.distribution.follow(ldp))

    def connect(self, n, recovered_by=0):
        address = IPv4Address("198.19.0.1") + n
        peer = self.bindings.open(LdpId(address), address, recovered_by)
        self.bindings.place(peer, {hop(n).dev: hop(n).via})
        assert not list(self.bindings.receive(peer, Addresses((hop(n).via,)), 1))
        return peer

    def route(self, *hops, fec=FEC):
        self.host.routes.pop(fec, None)
        if hops:
            self.host.routes[fec] = KernelRoute(tuple(map(hop, hops)))
        self.bindings.dirty.add(fec)

    def hear(self, n, message):
        return list(filter(None, self.bindings.receive(self.peers[n], message, 5)))

    def told(self, n=UP, fec=FEC):
        self.distribution.settle(100)
        news = self.peers[n].news(frozenset(), self.bindings.local, 100)
        return [message for message in news if message.fecs == (fec,)]

    def stacks(self, table, key):
        self.distribution.settle(100)
        entry = table.offers.get(Source.LDP, {}).get(key)
        return [path.labels for path in entry.paths] if entry else None


@pytest.fixture
def lsr(tmp_path):
    return Lsr(tmp_path)


def test_rfc6790_5_1_an_egress_advertises_elc_unless_it_is_switched_off(lsr):
    own = Prefix.of(OWN)
    assert lsr.told(fec=own) == [mapping(3, True, fec=own)]
    lsr.config.node = replace(lsr.config.node, elc=False)
    lsr.follow(lsr.ldp)
    assert lsr.told(fec=own) == [mapping(3, False, fec=own)]
    lsr.follow(replace(lsr.ldp, explicit_null=True))
    assert [(m.kind, m.label) for m in lsr.told(fec=own)] == [
        (Kind.LABEL_WITHDRAW, 3),
        (Kind.LABEL_MAPPING, 0),
    ]


def test_rfc6790_5_1_1_elc_is_passed_on_only_if_all_next_hops_have_it(lsr):
    lsr.route(A, B)
    lsr.hear(UP, mapping(30))  # upstream, so it has no say
    lsr.hear(A, mapping(31, True))
    assert lsr.told() == [mapping(LOCAL, True)]
    lsr.hear(B, mapping(32))
    assert lsr.told() == [mapping(LOCAL, False)]
    assert lsr.stacks(lsr.rib.fecs, FEC) == [(31, "EL"), (32,)]
    assert lsr.stacks(lsr.rib.labels, LOCAL) == [(31,), (32,)]


def test_rfc6790_5_1_1_a_change_of_elc_is_advertised_again(lsr):
    lsr.route(A, B)
    lsr.hear(A, mapping(31, True))
    lsr.hear(B, mapping(32))
    assert lsr.told() == [mapping(LOCAL)]
    for message, elc in [(mapping(32, True), True), (mapping(32), False), (withdraw(32), True)]:
        lsr.hear(B, message)
        assert lsr.told() == [mapping(LOCAL, elc)]
    lsr.hear(A, mapping(31, True))
    assert lsr.told() == []


def test_rfc5036_3_3_unknown_tlvs_with_u_and_f_go_upstream(lsr):
    lsr.route(A)
    lsr.hear(A, mapping(31, False, Tlv(0xFE01, b"new")))
    assert lsr.told() == [mapping(LOCAL, False, Tlv(0xFE01, b"new"))]


def test_rfc5036_2_6_2_a_retained_mapping_serves_as_soon_as_the_route_moves(lsr):
    lsr.hear(A, mapping(31))
    lsr.hear(B, mapping(3, True))
    assert lsr.stacks(lsr.rib.fecs, FEC) is None and not lsr.told()
    lsr.route(A)
    assert lsr.stacks(lsr.rib.fecs, FEC) == [(31,)]
    lsr.route(B)
    assert lsr.stacks(lsr.rib.fecs, FEC) == [("EL",)]
    assert lsr.stacks(lsr.rib.labels, LOCAL) == [()]


def test_rfc5036_3_5_10_a_withdrawal_is_released_and_goes_upstream(lsr):
    lsr.route(A)
    lsr.hear(A, mapping(31))
    lsr.told()
    assert lsr.hear(A, withdraw(99)) == [release(99)] and not lsr.told()
    wildcard = LabelMessage(Kind.LABEL_WITHDRAW, ())
    assert lsr.hear(A, wildcard) == [LabelMessage(Kind.LABEL_RELEASE, ())]
    assert lsr.told() == [withdraw(LOCAL)]
    assert not lsr.rib.fecs.best and not lsr.rib.labels.best


def test_a_label_is_not_reused_before_its_release_and_a_full_range_harms_no_other_fec(lsr):
    second, third = Prefix.parse("198.18.10.0/24"), Prefix.parse("198.18.11.0/24")
    for fec in (FEC, second, third):
        lsr.route(A, fec=fec)
        lsr.hear(A, mapping(31, fec=fec))
    assert lsr.told() == [mapping(LOCAL)]
    assert lsr.distribution.refused == {third} and lsr.errors == {"table_full": 1}
    lsr.route()
    assert lsr.told() == [withdraw(LOCAL)]
    lsr.hear(UP, release(LOCAL + 1))  # not the one that was withdrawn
    lsr.told()
    lsr.route(A, fec=third)
    assert not lsr.told(fec=third)
    lsr.hear(UP, release(LOCAL))
    lsr.told()
    lsr.route(A, fec=third)
    assert lsr.told(fec=third) == [mapping(LOCAL, fec=third)]


def test_a_peers_address_concerns_its_fecs_only_if_it_is_a_next_hop(lsr):
    lsr.route(A)
    lsr.hear(A, mapping(31))
    lsr.hear(B, mapping(32))
    lsr.told()
    lsr.hear(A, Addresses((IPv4Address("198.18.77.1"),)))
    assert not lsr.bindings.dirty
    lsr.hear(A, Addresses((hop(A).via,), withdraw=True))
    assert lsr.stacks(lsr.rib.fecs, FEC) is None
    lsr.hear(A, Addresses((hop(A).via,)))
    assert lsr.stacks(lsr.rib.fecs, FEC) == [(31,)]


def test_rfc5036_2_7_a_next_hop_gets_the_label_of_the_peer_with_its_address_on_that_link(lsr):
    lsr.route(A)
    lsr.hear(A, mapping(31))
    lsr.hear(B, mapping(32))
    lsr.hear(B, Addresses((hop(A).via,)))  # left on a port that leads elsewhere
    assert lsr.stacks(lsr.rib.fecs, FEC) == [(31,)]
    lsr.bindings.place(lsr.peers[B], {hop(A).dev: hop(A).via + 1})  # both are on one LAN
    assert lsr.stacks(lsr.rib.fecs, FEC) == [(31,)]
    lsr.bindings.place(lsr.peers[B], {})
    lsr.bindings.place(lsr.peers[A], {hop(B).dev: hop(B).via})  # its session lives on
    assert lsr.stacks(lsr.rib.fecs, FEC) is None


def test_rfc5036_3_5_5_1_an_address_is_withdrawn_with_its_link(lsr):
    address = IPv4Interface("198.18.1.1/30")

    def news(up):
        lsr.host.links["eth1"] = Link(2, "eth1", bytes(6), 1500, up, addresses=(address,))
        lsr.follow(lsr.ldp)
        return list(lsr.peers[UP].news(lsr.distribution.addresses, {}, 0))

    assert news(up=False) == [Addresses((OWN,))]
    assert news(up=True) == [Addresses((address.ip,))]
    assert news(up=False) == [Addresses((address.ip,), withdraw=True)]


def test_rfc5036_2_6_1_2_a_route_without_a_gateway_makes_an_egress_only_of_its_own_subnet(lsr):
    own = IPv4Interface("198.18.1.1/30")
    lsr.host.links["eth1"] = Link(2, "eth1", bytes(6), 1500, True, addresses=(own,))
    subnet, far = Prefix.of(own, 30), Prefix.of(lsr.peers[A].transport)
    for fec in (subnet, far, FEC):
        lsr.host.routes[fec] = KernelRoute((Path(None, "eth1"),))
        lsr.hear(A, mapping(31, fec=fec))
    lsr.told()
    local = lsr.bindings.local
    assert (local[subnet].label, local[far].label, FEC in local) == (3, LOCAL, False)
    assert lsr.rib.fecs.best[far].paths == (Path(far.address, "eth1", (31,)),)


def test_rfc5036_3_5_8_a_request_gets_a_mapping_or_no_route(lsr):
    request = LabelMessage(Kind.LABEL_REQUEST, (FEC,))
    assert lsr.hear(UP, request) == [Notification(Status.NO_ROUTE, False, 5, Kind.LABEL_REQUEST)]
    lsr.route(3)  # out of an edge port, so the LSP ends here
    assert lsr.told() == [mapping(3, True)]
    assert lsr.hear(UP, request) == [mapping(3, True)._replace(request_id=5)]
    assert len(lsr.hear(UP, request._replace(fecs=(FEC, Prefix.of(OWN))))) == 2


def test_mappings_past_the_limit_are_released_and_ipv6_ones_refused(lsr):
    for n in range(3):
        assert not lsr.hear(A, mapping(31, fec=Prefix.of(OWN + n)))
    assert lsr.hear(A, mapping(31)) == [release(31)]
    assert lsr.errors == {"too_many_mappings": 1}
    with pytest.raises(LdpError, match="unsupported_address_family"):
        lsr.hear(B, mapping(31, fec=Prefix.parse("2001:db8::/32")))


@pytest.mark.parametrize("elc", [True, False])
def test_rfc8662_6_a_fec_is_stitched_on_to_segment_routing_with_its_elc(lsr, elc):
    labels = (16009, "EL") if elc else (16009,)
    sid = replace(hop(A), labels=labels, backup=replace(hop(B), labels=(16005, "EL", *labels)))
    lsr.announce(Source.ISIS, Update({FEC: Route((sid,), elc=elc)}))
    lsr.route(A)
    assert lsr.told() == [mapping(LOCAL, elc)]
    assert lsr.stacks(lsr.rib.labels, LOCAL) == [(16009,)]
    assert lsr.rib.labels.best[LOCAL].paths[0].backup.labels == (16005, "EL", 16009)
    assert lsr.rib.fecs.best[FEC].source is Source.ISIS
    lsr.hear(A, mapping(31))
    assert lsr.stacks(lsr.rib.labels, LOCAL) == [(31,)]


def test_a_tunnel_takes_only_what_lies_beyond_it(lsr):
    far, behind = lsr.peers[B].transport, Prefix.parse("198.18.10.0/24")
    lsr.hear(A, Addresses((hop(A).via,), withdraw=True))  # the next hop speaks no LDP
    lsr.announce(Source.RSVP, Update(tunnels={"te": Route((replace(hop(A), labels=(77,)),))}))
    lsr.follow(replace(lsr.ldp, neighbors={far: Neighbor(far, tunnel="te")}))
    for fec, via in ((Prefix.of(far), A), (FEC, A), (behind, UP)):
        lsr.route(via, fec=fec)
        lsr.hear(B, mapping(32, True, fec=fec))
    assert lsr.stacks(lsr.rib.fecs, FEC) == [(77, 32, "EL")]
    assert lsr.stacks(lsr.rib.fecs, behind) is None


@pytest.mark.parametrize("returns", [True, False])
def test_rfc3478_3_3_stale_mappings_last_until_their_time_is_up(lsr, returns):
    renewed = Prefix.parse("198.18.10.0/24")
    for fec in (FEC, renewed):
        lsr.route(A, fec=fec)
        lsr.hear(A, mapping(31, fec=fec))
    lsr.bindings.close(lsr.peers[A], keep_until=10)
    if returns:
        lsr.connect(A, recovered_by=10)
        lsr.hear(A, mapping(31, fec=renewed))
    lsr.bindings.expire(9)
    assert lsr.stacks(lsr.rib.fecs, FEC) == [(31,)]
    lsr.bindings.expire(10)
    assert lsr.stacks(lsr.rib.fecs, FEC) is None
    assert bool(lsr.stacks(lsr.rib.fecs, renewed)) == returns


@pytest.mark.parametrize("until", ["it maps another", "it has sent all", "convergence"])
def test_after_a_restart_a_next_hop_keeps_its_path_until_it_is_heard_from(lsr, until):
    def held(*pair):
        return Route((replace(hop(A), labels=(31, *pair)), replace(hop(B), labels=pair)))

    lsr.converging = True
    assert lsr.labels.allocate(f"ldp {FEC}") == LOCAL
    lsr.announce(Source.HELD, Update({FEC: held("EL")}, {LOCAL: held()}))
    lsr.route(A, B)
    assert lsr.told() == [] and lsr.stacks(lsr.rib.fecs, FEC) is None
    lsr.hear(A, mapping(41, True))
    assert lsr.told() == [mapping(LOCAL, True)]
    assert lsr.stacks(lsr.rib.fecs, FEC) == [(41, "EL"), ("EL",)]
    assert lsr.stacks(lsr.rib.labels, LOCAL) == [(41,), ()]
    assert lsr.distribution.holding == {FEC}

    lsr.converging, lsr.peers[B].complete = until != "convergence", until == "it has sent all"
    lsr.bindings.dirty.add(FEC)
    if until == "it maps another":
        lsr.hear(B, mapping(42))
    assert lsr.stacks(lsr.rib.labels, LOCAL) == [(41,), (42,)][: 1 + (until == "it maps another")]
    assert not lsr.distribution.holding
