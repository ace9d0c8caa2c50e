"""After any series of changes, a packet that leaves an LSP goes where `ip route get` says."""

import json
import os
import random
import re
import signal
from ipaddress import ip_address, ip_network
from typing import NamedTuple

import pytest

from eldp.errors import EldpError
from eldp.lab import wait_for

LINKS, LABEL = 3, 100
ROUNDS = int(os.environ.get("ELDP_TEST_EXAMPLES", "100")) // 2


class Family(NamedTuple):
    flag: str
    prefixes: tuple[str, ...]
    destinations: tuple[str, ...]
    sources: tuple[str, ...]
    gateway: str


IPV4 = Family(
    "-4",
    ("0.0.0.0/0", "198.19.0.0/16", "198.19.1.0/24", "198.19.1.128/25", "198.19.2.0/24"),
    ("198.18.77.1", "198.19.0.1", "198.19.1.1", "198.19.1.129", "198.19.2.1", "198.18.1.7"),
    ("198.18.200.1", "198.18.201.1"),
    "198.18.{}.{}",
)
IPV6 = Family(
    "-6",
    ("::/0", "2001:db8:f000::/36", "2001:db8:f001::/48", "2001:db8:f001:1::/64"),
    ("2001:db8:77::1", "2001:db8:f000::1", "2001:db8:f001::1", "2001:db8:f001:1::1"),
    ("2001:db8:200::1", "2001:db8:201::1"),
    "2001:db8:{}::{}",
)


def add_link(n):
    return f"link add d{n} up type veth peer p{n}"


def bring_up(n):
    addresses = f"198.18.{n}.1/24", f"2001:db8:{n}::1/64 nodad"
    up = [f"link set {name} up" for name in (f"d{n}", f"p{n}")]
    return up + [f"address add {address} dev d{n}" for address in addresses]


def route_change(draw, family):
    n, other = draw.randrange(LINKS), draw.randrange(LINKS)
    via, second = (f"via {family.gateway.format(m, draw.randint(2, 3))}" for m in (n, other))
    route = f"{draw.choice(family.prefixes)} metric {draw.choice([10, 20])}"
    verb = draw.choice(["add", "append", "prepend", "replace", "delete"])
    confined = "tos 0x10" if family is IPV4 else f"from {family.sources[0]}"
    alone = route[:-2] + "5"  # an IPv6 dump gives only the first next hop's MTU
    hop = (1 if family is IPV4 else 21) + n
    ways = {
        f"{verb} {route} {via}": 12,
        f"delete {route}": 10,
        f"delete {alone}": 2,
        f"{verb} {route} nexthop {via} nexthop {second} weight {draw.randint(1, 2)}": 4,
        f"{verb} {route} dev d{n}": 1,
        f"{verb} {route} {via} src {family.gateway.format(other, 1)}": 1,
        f"{verb} {route if family is IPV4 else alone} {via} mtu 1300": 1,
        f"{verb} {route} {via} {confined}": 0.5,
        f"delete {route} {confined}": 4,
        f"{verb} {draw.choice(['blackhole', 'unreachable', 'throw'])} {route}": 1,
        f"replace {route} nhid {draw.choice([hop, 10 if family is IPV4 else 30])}": 2,
    }
    return [f"route {draw.choices(list(ways), list(ways.values()))[0]}"]


def nexthop_change(draw, family):
    first, (n, other) = 1 if family is IPV4 else 21, draw.sample(range(LINKS), 2)
    host = draw.randint(8, 9)
    hops = [
        f"nexthop replace id {first + m} via {family.gateway.format(m, host)} dev d{m}"
        for m in range(LINKS)
    ]
    group = f"nexthop replace id {first + 9} group {first + n}/{first + other}"
    return draw.choice([[*hops, group], [f"nexthop delete id {first + draw.choice([n, 9])}"]])


def link_change(draw, family):
    """The kernel tells of none of the routes that these remove, kill or revive."""
    n = draw.randrange(LINKS)
    return draw.choice(
        [
            [f"link set d{n} down"],
            [f"link set p{n} down"],
            [f"link set d{n} down", *bring_up(n)],
            [f"link delete d{n}", add_link(n), *bring_up(n)],
            [f"address delete 198.18.{n}.1/24 dev d{n}"],
            *[bring_up(n)] * 5,
        ]
    )


def rule_change(draw, family):
    priority, prefix = draw.randint(1, 5), draw.choice(family.prefixes[1:])
    selectors = [f"from {draw.choice(family.sources)}", f"to {prefix}", "tos 0x10", "fwmark 1"]
    selectors += [f"iif {draw.choice(['core', 'd0'])}", f"ipproto udp dport {draw.choice([9, 10])}"]
    chosen = ["not"] * (draw.random() < 0.15) + draw.sample(selectors, draw.randint(1, 2))
    action = draw.choice(
        ["lookup 7", "lookup 7", "lookup main", "prohibit", f"goto {priority + 2}"]
    )
    via = family.gateway.format(draw.randrange(LINKS), 4)
    return draw.choice(
        [
            [f"rule delete priority {priority}"],
            [
                f"rule delete priority {priority}",
                f"rule add priority {priority} {' '.join(chosen)} {action}",
            ],
            [f"route {draw.choice(['replace', 'delete'])} {prefix} via {via} table 7"],
        ]
    )


CHANGES = {route_change: 20, nexthop_change: 2, link_change: 3, rule_change: 6}


class Sample(NamedTuple):
    source: str
    destination: str
    dscp: int


def samples(family):
    dscps = (0, 4) if family is IPV4 else (0,)  # IPv6 cannot be asked about a traffic class
    return [Sample(s, d, n) for d in family.destinations for s in family.sources for n in dscps]


def ip_batch(router, family, lines):
    """The answer to each line, or None where it failed."""
    argv = "ip", family.flag, "-json", "-force", "-batch", "-"
    result = router.run(*argv, stdin="\n".join(lines) + "\n", check=False)
    failed = {int(n) for n in re.findall(r"Command failed -:(\d+)", result.stderr)}
    answers = (json.loads(line) for line in result.stdout.splitlines() if line.strip("[]"))
    return [None if n in failed else next(answers, []) for n in range(1, len(lines) + 1)]


def live_hops(route):
    hops = (hop for hop in route.get("nexthops", [route]) if "dead" not in hop["flags"])
    return {(hop.get("dev"), hop.get("gateway")) for hop in hops}


def holds(route, destination):
    return route["dst"] == "default" or ip_address(destination) in ip_network(route["dst"])


def is_plain(route, sample, table, family):
    """Whether the manual promises that XDP forwards by it."""
    if (
        route.get("type", "unicast") != "unicast"
        or "metrics" in route
        or route.get("table", "main") != "main"
    ):
        return False
    for other in (one for one in table if holds(one, sample.destination)):
        if "tos" in other or "from" in other or ("table" in other and "dead" in other["flags"]):
            return False
    table = [one for one in table if "table" not in one]
    ties = [r for r in table if (r["dst"], r.get("metric")) == (route["dst"], route.get("metric"))]
    return family is IPV4 or len(ties) == 1


def differences(router, family, tally):
    questions = [
        f"route get fibmatch {s.destination} from {s.source} iif core tos {s.dscp << 2:#x}"
        " ipproto udp dport 9"
        for s in samples(family)
    ]
    *answers, table = ip_batch(router, family, [*questions, "route show table all"])
    for sample, answer in zip(samples(family), answers, strict=True):
        packet = {"src": sample.source, "dst": sample.destination, "dscp": sample.dscp}
        found = router.request("explain", labels=[LABEL], dev="core", size=1400, dport=9, **packet)
        way = found["path"] and (found["path"]["dev"], found["path"]["via"])
        route = answer and answer[0]
        if found["verdict"] == "kernel":
            right = not route or not is_plain(route, sample, table, family)
        else:
            right = route and "metrics" not in route and way in live_hops(route)
        tally.append(found["verdict"] == "kernel")
        if not right:
            yield sample, found["verdict"], way, route, table


def test_packets_go_where_ip_route_get_says(lab):
    draw, router = random.Random(random.random()), lab.router("r")
    router.sysctl("ipv6/route/skip_notify_on_dev_down", 1)
    router.ip(*(line for n in range(LINKS) for line in [add_link(n), *bring_up(n)]))
    router.ip("link add core up type veth peer far", "link set far up")
    router.ip("address add 198.18.100.1/24 dev core")
    node = {"core": ["core"], "edge": [f"d{n}" for n in range(LINKS)]}
    router.start({"node": node, "label": [{"in": LABEL, "pop": True}]})
    to_kernel = []

    def agrees():
        tally = []
        if wrong := [one for family in (IPV4, IPV6) for one in differences(router, family, tally)]:
            last[:] = wrong
            return False
        to_kernel.extend(tally)
        return True

    for _ in range(ROUNDS):
        last, stopped = [], draw.random() < 0.2
        if stopped:  # it then reads the tables while old events wait
            router.daemon.send_signal(signal.SIGSTOP)
        for family in IPV4, IPV6, IPV4, IPV6:  # the later ones race with the dumps of the earlier
            changes = draw.choices(list(CHANGES), list(CHANGES.values()), k=6)
            lines = [line for change in changes for line in change(draw, family)]
            print(lines)
            ip_batch(router, family, lines)
            router.daemon.send_signal(signal.SIGCONT)
        if draw.random() < 0.2:
            setting = f"ipv{draw.choice('46')}/conf/all/ignore_routes_with_linkdown"
            router.sysctl(setting, draw.randrange(2))
        try:
            wait_for(agrees, "eldp to agree with the kernel", timeout=30)
        except EldpError:
            pytest.fail(str(last[0]))
    assert 0.1 < sum(to_kernel) / len(to_kernel) < 0.8
