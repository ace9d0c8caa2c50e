"""The watcher's picture of the host, against one that is read afresh."""

import contextlib
import random
from itertools import islice

import pytest

from eldp.kernel.watch import HostWatcher
from eldp.lab import wait_for
from eldp.model.prefix import Prefix
from eldp.steps import finish

LINKS = 3


@pytest.fixture
def node(lab):
    node = lab.host("watched")
    node.sysctl("ipv6/conf/default/addr_gen_mode", 1)
    node.sysctl("ipv6/route/skip_notify_on_dev_down", 1)
    node.ip(*(line for n in range(LINKS) for line in [add_link(n), *bring_up(n)]))
    with node.entered():
        yield node


@pytest.fixture
def watcher(node):
    with contextlib.closing(HostWatcher()) as watcher:
        yield watcher


def add_link(n):
    return f"link add d{n} up type veth peer p{n}"


def bring_up(n):
    addresses = f"198.18.{n}.1/24", f"2001:db8:{n}::1/64 nodad"
    up = [f"link set {name} up" for name in (f"d{n}", f"p{n}")]
    return up + [f"address add {address} dev d{n}" for address in addresses]


def settle(watcher):
    finish(watcher.links.take_events())
    finish(watcher.take_routes())
    finish(watcher.read_again())


def picture(watcher):
    host = watcher.host
    return {
        *(
            (prefix, route.protocol, route.metric, *sorted(f"{p.via} {p.dev}" for p in route.paths))
            for prefix, route in host.routes.items()
        ),
        *(f"local {prefix}" for prefix in host.local),
        *((link.index, name, link.enabled) for name, link in host.links.items()),
        *((name, address) for name, link in host.links.items() for address in link.addresses),
        *host.confined.items(),
    }


def afresh():
    with contextlib.closing(HostWatcher()) as watcher:
        settle(watcher)
        return picture(watcher)


def wait_until_true(watcher):
    """The kernel does some of its work later, such as announcing an IPv6 address."""

    def is_true():
        settle(watcher)
        known, true = picture(watcher), afresh()
        if known != true:
            print("stale:", known - true, "missing:", true - known)
        return known == true

    wait_for(is_true, "the watcher to agree with the kernel", timeout=10)


def stepwise(steps):
    """Pauses wherever the scheduler could."""
    result = None
    with contextlib.suppress(StopIteration):
        while True:
            call = steps.send(result)
            result = call and call()
            yield


def any_change(draw):
    n, other, group = (draw.randrange(LINKS) for _ in range(3))
    prefix, gateway = draw.choice(
        [("198.19.{}.0/24", "198.18.{}.{}"), ("2001:db8:f{}::/48", "2001:db8:{}::{}")]
    )
    via, second = (f"via {gateway.format(m, draw.randint(2, 3))}" for m in (n, other))
    route = f"{prefix.format(draw.randrange(4))} metric {draw.choice([10, 20])}"
    verb = draw.choice(["add", "append", "prepend", "replace", "delete"])
    routes = [
        [f"route {verb} {route} {via}"],
        [f"route {verb} {route} nexthop {via} nexthop {second}"],
        [f"route {verb} 198.19.9.0/24 via 198.18.{n}.2 src 198.18.{other}.1"],
        [f"route replace 198.19.1{n}.0/24 nhid {draw.choice([1 + n, 10 + group])}"],
        [f"route {verb} blackhole 198.19.8.0/24", f"route delete {route}"],
        bring_up(n),
        [f"nexthop replace id {1 + m} via 198.18.{m}.9 dev d{m}" for m in range(LINKS)],
        [f"nexthop replace id {10 + group} group {1 + n}/{1 + other}"],
    ]
    upheavals = [
        [f"link set d{n} down"],
        [f"link set d{n} down", *bring_up(n)],
        [f"link delete d{n}", add_link(n), *bring_up(n)],
        [f"address delete 198.18.{n}.1/24 dev d{n}"],
        [f"nexthop delete id {draw.choice([1 + n, 10 + group])}"],
        [f"route {verb} 198.19.7.0/24 tos 0x10 via 198.18.{n}.2"],
    ]
    return draw.choice(upheavals if draw.random() < 0.12 else routes)


def test_any_series_of_changes_leaves_it_as_a_fresh_reading(node, watcher):
    draw = random.Random(random.random())

    def change():
        lines = [line for _ in range(6) for line in any_change(draw)]
        node.run("ip", "-force", "-batch", "-", stdin="\n".join(lines) + "\n", check=False)

    for _ in range(60):
        change()
        watcher.poll()
        reading = stepwise(watcher.read_again())
        list(islice(reading, draw.randrange(12)))
        change()
        list(reading)
        wait_until_true(watcher)


def test_nexthop_objects_are_followed_where_a_route_shows_only_their_id(node, watcher):
    node.sysctl("ipv4/nexthop_compat_mode", 0)

    def paths_after(*lines):
        node.ip(*lines)
        wait_until_true(watcher)
        route = watcher.host.routes.get(Prefix.parse("198.19.50.0/24"))
        return route and [(str(path.via), path.dev, path.weight) for path in route.paths]

    members = (f"nexthop add id {50 + n} via 198.18.{n}.7 dev d{n}" for n in (0, 1))
    group = "nexthop add id 60 group 50,3/51", "route add 198.19.50.0/24 nhid 60"
    assert paths_after(*members, *group) == [("198.18.0.7", "d0", 3), ("198.18.1.7", "d1", 1)]
    assert paths_after("nexthop replace id 51 via 198.18.1.8 dev d1")[1][0] == "198.18.1.8"
    assert paths_after("link set d0 down") == [("198.18.1.8", "d1", 1)]
    assert paths_after("link set d1 down") is None


def test_a_change_costs_a_reading_only_of_what_it_may_have_removed(node, watcher):
    node.ip(*(f"route add 198.19.{n // 256}.{n % 256} via 198.18.0.2" for n in range(4000)))
    node.ip("route add 198.19.99.0/24 via 198.18.1.2")
    settle(watcher)
    reports = []
    watcher.report = reports.append

    def steps_after(line):
        node.ip(line)
        watcher.poll()
        return len(list(stepwise(watcher.read_again())))

    assert steps_after("link set d0 mtu 1400") == 0
    few = steps_after("link set d1 down")
    assert Prefix.parse("198.19.99.0/24") not in watcher.host.routes
    assert steps_after("link set d0 down") > 2 * few
    wait_until_true(watcher)
    assert max(len(change.routes) for change in reports) < 500


def test_an_ipv6_dump_that_skips_routes_withdraws_none(node, watcher):
    def routes(verb, block, numbers):
        node.ip(*(f"route {verb} 2001:db8:{block}:{n:x}::/64 via 2001:db8:0::2" for n in numbers))

    routes("add", "e000", range(1000))
    routes("add", "f000", range(2000))
    settle(watcher)
    kept = {
        prefix for prefix in watcher.host.routes if prefix in Prefix.parse("2001:db8:f000::/48")
    }
    going = iter(range(1000))
    for _ in stepwise(watcher.audit_routes()):
        if some := list(islice(going, 10)):
            routes("delete", "e000", some)
        assert kept <= watcher.host.routes.keys()
    assert len(kept) == 2000
    wait_until_true(watcher)


def test_the_audit_mends_what_no_event_told(node, watcher):
    neighbour = "neighbour {} 198.18.0.{} lladdr 02:00:00:00:00:01 dev d0".format
    node.ip("route add 198.19.1.0/24 via 198.18.0.2", neighbour("add", 7))
    wait_until_true(watcher)
    node.ip(
        "route delete 198.19.1.0/24",
        "route add 2001:db8:9::/48 via 2001:db8:0::2",
        "link delete d1",
        "address add 198.18.9.1/24 dev d2",
        "route add 198.19.2.0/24 tos 0x10 via 198.18.0.2",
        neighbour("delete", 7),
        neighbour("add", 8),
    )
    for events in (watcher.links.events, watcher.neighbours.events, watcher.route_events):
        while events.take():
            pass
    finish(watcher.audit_links())
    finish(watcher.audit_routes())
    assert picture(watcher) == afresh()
    assert [str(address) for _, address in watcher.host.neighbours] == ["198.18.0.8"]
