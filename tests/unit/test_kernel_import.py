from dataclasses import replace
from ipaddress import ip_address

import pytest

from eldp.config.kernel import KernelConfig
from eldp.config.node import NodeConfig
from eldp.features.kernel_mpls.translation import Translator
from eldp.kernel.messages import Hop
from eldp.kernel.mpls import POP_HERE, LabelRoute, decode_label_route, encode_label_route
from eldp.kernel.netlink import PROTOCOL
from eldp.model.host import Host, KernelRoute, Link, Obstacle
from eldp.model.prefix import Prefix
from eldp.model.route import MAX_PATHS, POP, Action, Path

VIA, FEC = ip_address("198.18.1.2"), Prefix.parse("198.19.0.9/32")
GOOD = Path(VIA, "core0", (100,))
LINKS = {
    "core0": Link(2, "core0", bytes(6), 1500, True),
    "gre0": Link(3, "gre0", bytes(6), 1476, True, ethernet=False),
}


def translator(route=None):
    kernel = KernelConfig(import_routes=True, elc=frozenset([FEC]))
    return Translator(Host(LINKS, {FEC: route}), NodeConfig(msd=4), kernel)


def imported(*paths, **route):
    return translator(KernelRoute(paths, **route)).fec(FEC)


def test_rfc6790_4_2_the_pair_goes_below_the_fecs_label_and_never_on_an_unlabelled_hop():
    route = imported(replace(GOOD, labels=(100, 200)), replace(GOOD, labels=()))
    assert [path.labels for path in route.paths] == [(100, 200, "EL"), ()]


def test_unlabelled_routes_and_eldps_own_are_not_imported():
    assert imported(replace(GOOD, labels=())) is None
    assert imported(GOOD, protocol=PROTOCOL) is None


def test_a_mapped_next_hop_is_the_ipv4_neighbour():
    assert imported(replace(GOOD, via=ip_address(f"::ffff:{VIA}"))).paths[0].via == VIA


@pytest.mark.parametrize(
    ("others", "reason"),
    [
        ([replace(GOOD, dev="gre0")], "gre0 is not an Ethernet interface"),
        ([replace(GOOD, dev="gone")], "is gone"),
        ([replace(GOOD, via=None)], "has no IP address"),
        ([replace(GOOD, labels=(16, 17, 18, 19, 20))], "deeper than the MSD of 4"),
        ([replace(GOOD, labels=(100, 7, 5555))], "reserved label"),
        ([replace(GOOD, via=VIA + n) for n in range(1, MAX_PATHS + 1)], "more than 64"),
    ],
)
def test_one_unusable_next_hop_leaves_the_whole_route_to_the_kernel(others, reason):
    route = imported(GOOD, *others)
    assert (route.action, route.paths) == (Action.KERNEL, ())
    assert reason in route.note


def test_a_route_with_an_mtu_of_its_own_is_left_to_the_kernel():
    route = imported(GOOD, mtu=1300, obstacle=Obstacle.MTU)
    assert (route.action, route.note) == (Action.KERNEL, "it has an MTU of its own")


def test_only_a_bare_route_to_the_loopback_device_is_a_pop():
    assert translator().label(LabelRoute((POP_HERE,)), {}) == POP
    pushing = LabelRoute((POP_HERE._replace(labels=(100,)),))
    assert translator().label(pushing, {}).action is Action.KERNEL


@pytest.mark.parametrize(
    "route",
    [
        LabelRoute((POP_HERE,)),
        LabelRoute((Hop(2, VIA, (100, 200), 1),), propagates_ttl=False),
        LabelRoute((Hop(2, VIA, (), 1), Hop(3, ip_address("2001:db8::2"), (0, 300), 1))),
    ],
)
def test_a_label_route_survives_its_netlink_form(route):
    assert decode_label_route(encode_label_route(500, route)) == route
