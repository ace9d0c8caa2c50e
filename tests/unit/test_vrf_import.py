"""Which VRF devices are followed, and what becomes of the routes in their tables."""

from ipaddress import ip_address

import pytest

from eldp.config.kernel import KernelConfig
from eldp.config.node import NodeConfig
from eldp.features.kernel_mpls.translation import Translator
from eldp.features.kernel_mpls.transports import Transports
from eldp.features.kernel_mpls.vrf_devices import followed_devices
from eldp.features.kernel_mpls.vrf_translation import VrfTranslator
from eldp.kernel.mpls import LabelRoute, popped_into
from eldp.kernel.vrf_tables import RouteType, VrfRoute
from eldp.model.forwarding import Role
from eldp.model.host import Host, KernelRoute, Link, Obstacle
from eldp.model.prefix import Prefix
from eldp.model.route import BLACKHOLE, DROP, TO_KERNEL, Action, Path, Route
from eldp.router.interfaces import Assignment
from eldp.steps import finish

P1, P2, CE = map(ip_address, ("198.18.128.2", "198.18.128.6", "198.18.1.2"))
PE2, PE3, PE4, SITE = map(Prefix.parse, ("198.19.0.2", "198.19.0.3", "198.19.0.4", "198.18.2.0/24"))
EDGE = Assignment(Role.EDGE)


def link(index, name, **more):
    return name, Link(index, name, bytes(6), 1500, True, **more)


HOST = Host(
    dict(
        [
            link(2, "core0"),
            link(3, "blue", kind="vrf", table=1001),
            link(4, "red", kind="vrf", table=1002),
            link(5, "ce0", master=3),
            link(6, "ce1", master=4),
            link(7, "ce2", master=4),
            link(8, "ce3"),
            link(9, "off", kind="vrf", table=1003, enabled=False),
        ]
    )
)


def over(via, *labels):
    return Path(via, "core0", labels)


@pytest.fixture
def capable():
    return {PE2, PE4}


@pytest.fixture
def transports(capable):
    transports = Transports(capable.__contains__)
    transports.set(PE2, KernelRoute((over(P1, 102), over(P2, 202))))
    transports.set(PE3, KernelRoute((over(P1, 103), over(P2, 102))))
    transports.set(PE4, KernelRoute((over(P1, 103, 304),)))
    return transports


def imported(transports, *paths, kind=RouteType.OTHER, prefix=SITE, **more):
    translator = VrfTranslator(HOST, NodeConfig(), {"core0", "ce0", "ce1"}, transports)
    offers = translator.offers({prefix: VrfRoute(kind, KernelRoute(paths, **more))})
    return next(filter(None, (routes[prefix] for routes in offers.values())), None)


@pytest.mark.parametrize(
    ("path", "stack"),
    [
        (over(P1, 102, 80), (102, "EL", 80)),
        (over(P2, 202, 102), (202, "EL", 102)),
        (over(P1, 103, 304, 80), (103, 304, "EL", 80)),
        (over(P1, 102), (102, "EL")),
    ],
    ids=["plain", "a-vpn-label-like-a-transport-label", "two-transport-labels", "leaked-from-main"],
)
def test_the_pair_goes_below_the_transport_labels(transports, path, stack):
    assert imported(transports, path) == Route((over(path.via, *stack),))


@pytest.mark.parametrize(
    ("path", "reason"),
    [
        (over(P1, 103, 80), "its egress, 198.19.0.3/32, is not known to be capable"),
        (over(P2, 102, 80), "its egress, 198.19.0.3/32, is not known to be capable"),
        (over(P1, 80), "it has no transport label"),
        (over(P1, 202, 80), f"no route of the main table sends 202 to {P1}"),
        (over(P1, 102, 500, 80), f"no route of the main table sends 102/500 to {P1}"),
    ],
)
def test_rfc6790_4_2_no_pair_unless_the_egress_is_known_to_be_capable(transports, path, reason):
    route = imported(transports, path)
    assert route.paths == (path,) and reason in route.note


def test_each_path_of_a_site_with_two_pes_is_judged_by_itself(transports):
    route = imported(transports, over(P1, 102, 80), over(P1, 103, 90))
    assert [path.labels for path in route.paths] == [(102, "EL", 80), (103, 90)]
    assert str(PE3) in route.note


def test_a_change_of_the_main_table_or_of_a_capability_calls_for_a_review(transports, capable):
    def paired_after_review():
        assert finish(transports.review())
        return "EL" in imported(transports, over(P1, 102, 80)).paths[0].labels

    imported(transports, over(P1, 102, 80))
    assert transports.set(PE4, None) and not finish(transports.review())
    transports.set(SITE, KernelRoute((over(P1, 102),)))  # it shares the label, and is not capable
    assert not paired_after_review()
    capable.add(SITE)
    assert paired_after_review()
    for fec in (PE2, SITE):
        transports.set(fec, KernelRoute((over(P1),)))
    assert not paired_after_review()


def test_unlabelled_routes_stay_in_xdp_only_over_eldps_interfaces(transports):
    paths = [Path(CE, "ce1"), Path(None, "ce1"), over(P1), Path(CE, "ce2"), Path(None, "red")]
    actions = [imported(transports, path).action.value for path in paths]
    assert actions == ["plain", "connected", "plain", "kernel", "kernel"]
    limited = imported(transports, over(P1, 102, 80), mtu=1300, obstacle=Obstacle.MTU)
    assert (limited.action, limited.note) == (Action.KERNEL, "it has an MTU of its own")


@pytest.mark.parametrize(
    ("prefix", "kind", "route"),
    [
        ("0.0.0.0/0", RouteType.UNREACHABLE, DROP),
        ("198.18.2.0/24", RouteType.BLACKHOLE, BLACKHOLE),
        ("198.18.1.1", RouteType.LOCAL, TO_KERNEL),
        ("169.254.0.1", RouteType.LOCAL, TO_KERNEL),
        ("169.254.0.0/16", RouteType.OTHER, DROP),
        ("127.0.0.1", RouteType.LOCAL, None),
        ("fe80::/64", RouteType.OTHER, None),
    ],
)
def test_only_a_vrfs_own_addresses_lead_to_the_kernel(transports, prefix, kind, route):
    found = imported(transports, prefix=Prefix.parse(prefix), kind=kind, obstacle=Obstacle.TYPE)
    assert found == route


def test_a_label_ends_in_a_vrf_only_if_its_device_is_followed_and_up():
    translator, vrfs = Translator(HOST, NodeConfig(), KernelConfig()), {3: "blue", 9: "off"}
    blue, red, off = (translator.label(LabelRoute((popped_into(n),)), vrfs) for n in (3, 4, 9))
    assert blue == Route(action=Action.VRF, vrf="blue")
    assert red.action is off.action is Action.KERNEL and "red" in red.note


def vrf(name):
    return Assignment(Role.VRF, name)


@pytest.mark.parametrize(
    ("assigned", "followed"),
    [
        ({"ce0": EDGE, "ce0.7": EDGE, "ce3": EDGE, "gone": EDGE}, {"blue": (1001, "ce0", "ce0.7")}),
        ({"ce0": Assignment(Role.CORE), "ce1": Assignment(Role.CIRCUIT, "\0ce1")}, {}),
        ({"ce1": vrf("acme"), "ce2": EDGE}, {"acme": (1002, "ce1", "ce2")}),
        ({"ce1": vrf("acme"), "ce2": vrf("other")}, {}),
        ({"ce0": vrf("acme"), "ce1": vrf("acme")}, {}),
        ({"ce3": vrf("blue"), "ce0": EDGE}, {"blue/1001": (1001, "ce0")}),
    ],
    ids=["edge", "other-roles", "configured", "shared", "two-devices", "name-in-use"],
)
def test_a_device_is_followed_for_its_ports_and_never_mixed_with_another_table(assigned, followed):
    found = followed_devices(HOST, assigned)
    assert {name: (one.table, *sorted(one.ports)) for name, one in found.items()} == followed
