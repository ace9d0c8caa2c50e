"""The copies of VRF devices' tables. A table needs no device, so any kernel will do."""

import contextlib

import pytest

from eldp.kernel.vrf_tables import RouteType, VrfTables
from eldp.kernel.watch import HostWatcher
from eldp.model.host import Obstacle
from eldp.steps import finish

SMALL, LARGE = 7, 1001


class Follower:
    """Learns only what `VrfTables` reports."""

    def __init__(self, watcher):
        self.watcher, self.changed, self.known = watcher, set(), {}
        self.tables = VrfTables(watcher, self._note, lambda: None)

    def _note(self, number, prefixes):
        self.changed.update((number, prefix) for prefix in prefixes)

    def routes(self):
        finish(self.watcher.links.take_events())
        finish(self.tables.catch_up())
        while self.changed:
            key = self.changed.pop()
            self.known[key] = self.tables.route(*key)
        return {(number, str(prefix)): one for (number, prefix), one in self.known.items() if one}

    def devices(self):
        return {key: [path.dev for path in one.route.paths] for key, one in self.routes().items()}


@pytest.fixture
def node(lab):
    node = lab.host("watched")
    for n in (0, 1):
        node.ip(f"link add d{n} up type veth peer p{n}", f"link set p{n} up")
        node.ip(f"address add 198.18.{n}.1/24 dev d{n}")
    return node


@pytest.fixture
def follower(node):
    with node.entered(), contextlib.closing(HostWatcher()) as watcher:
        follower = Follower(watcher)
        with contextlib.closing(follower.tables):
            follower.tables.follow({SMALL, LARGE})
            yield follower


@pytest.mark.parametrize("compat", [1, 0])
def test_tables_are_kept_apart_and_followed_through_silent_changes(node, follower, compat):
    node.sysctl("ipv4/nexthop_compat_mode", compat)
    site, site6 = "198.19.1.0/24", "2001:db8:1::/48"
    node.ip(
        f"route add {site} via 198.18.0.2 table {SMALL}",
        f"route add {site} via 198.18.1.2 table {SMALL} metric 20",
        "nexthop add id 1 via 198.18.1.2 dev d1",
        f"route add {site} nhid 1 table {LARGE}",
        f"route add 198.19.2.0/24 dev d0 table {LARGE + 256}",
        f"route add default dev d0 table {LARGE} proto 79",
    )
    assert follower.devices() == {(SMALL, site): ["d0"], (LARGE, site): ["d1"]}
    node.ip("link set d0 down", "nexthop delete id 1", f"route add {site6} dev d1 table {LARGE}")
    assert follower.devices() == {(SMALL, site): ["d1"], (LARGE, site6): ["d1"]}


def test_a_routes_type_and_its_tos_are_told(node, follower):
    kinds = ["local 198.19.0.1 dev d0", "blackhole 198.19.0.2", "prohibit 198.19.0.3"]
    kinds += ["throw 198.19.0.4", "198.19.0.5 tos 0x10 dev d0"]
    node.ip(*(f"route add {route} table {SMALL}" for route in kinds))
    routes = follower.routes()
    found = [routes[SMALL, f"198.19.0.{n}/32"] for n in range(1, 6)]
    assert [(one.type, one.route.obstacle) for one in found] == [
        (RouteType.LOCAL, Obstacle.TYPE),
        (RouteType.BLACKHOLE, Obstacle.TYPE),
        (RouteType.UNREACHABLE, Obstacle.TYPE),
        (RouteType.OTHER, Obstacle.TYPE),
        (RouteType.OTHER, Obstacle.CONFINED),
    ]
