"""The host's rules, IPsec policies and route attributes hold, and leave other packets in XDP."""

from ipaddress import ip_address

import pytest

from eldp.lab import Lab, wait_for
from eldp.model.packet import UDP, Frame, ip_packet, udp_datagram
from tests.support.networks import FORWARD

POP = 100
FEC, PLAIN = "198.19.9.9", "198.19.20.9"
FEC6, PLAIN6 = "2001:db8:f9::9", "2001:db8:f20::9"
HOST, OTHER = "198.18.200.1", "198.18.200.2"
HOST6, OTHER6 = "2001:db8:200::1", "2001:db8:200::2"


class Edge:
    """A router with an edge link, a core link, and a side link that eldp is not given."""

    def __init__(self, lab):
        self.router, far = lab.router("r"), lab.host("far")
        links = [lab.link(self.router, far, names=(n, n)) for n in ("edge", "core", "side")]
        self.links = {near.dev: (near, beyond) for near, beyond in links}
        self.captures = {name: beyond.capture() for name, (_, beyond) in self.links.items()}
        for near, beyond in links:
            self.router.ip(
                *(
                    f"neighbour replace {address} lladdr {beyond.mac.hex(':')} dev {near.dev}"
                    for address in (beyond.address, beyond.address6)
                )
            )
        edge, core, side = (beyond for _, beyond in links)
        self.side, self.side6 = f"via {side.address}", f"via {side.address6}"
        self.router.ip(
            f"route add 198.19.20.0/24 via {edge.address}",
            f"route add 2001:db8:f20::/48 via {edge.address6}",
            f"route add 198.18.200.0/24 via {edge.address}",
            f"route add 2001:db8:200::/48 via {edge.address6}",
            f"route add default {self.side} table 50",
            f"route add default {self.side6} table 50",
            f"rule add from {side.address - 1} lookup 50",  # it gets the last place before main
        )
        paths = [{"via": core.address, "labels": [FORWARD, "EL"]}]
        self.router.start(
            {
                "node": {"edge": ["edge"], "core": ["core"]},
                "fec": [{"prefix": ["198.19.0.0/20", "2001:db8:f9::/48"], "paths": paths}],
                "label": [{"in": POP, "pop": True}],
            }
        )

    def in_kernel(self, source, destination, **packet):
        """A packet for a FEC comes in on the edge, and any other out of an LSP."""
        way = {"dev": "edge"} if destination in (FEC, FEC6) else {"dev": "core", "labels": [POP]}
        answer = self.router.request("explain", src=source, dst=destination, **way | packet)
        return answer["verdict"] == "kernel"

    def leaves(self, source, destination, dscp=0, size=8):
        """The link that a real packet from the edge leaves on, and whether it has labels."""
        near, beyond = self.links["edge"]
        ends = ip_address(source), ip_address(destination)
        packet = ip_packet(*ends, UDP, udp_datagram(*ends, 4000, 9, bytes(size)), dscp=dscp)
        beyond.node.inject("edge", Frame(near.mac, beyond.mac, (), packet).encode())
        return self.next_seen(ends[1])

    def next_seen(self, destination):
        def seen():
            for name in ("core", "side"):
                for frame in self.captures[name].take():
                    if frame.ip and frame.ip.destination == destination:
                        return name, bool(frame.stack)
            return None

        return wait_for(seen, "the packet to leave", timeout=10)

    def notices(self):
        return "\n".join(
            f"{n['subject']}: {n['text']}" for n in self.router.show("status")["notices"]
        )

    def change(self, *lines):
        for line in lines:
            self.router.run("ip", *line.split())


@pytest.fixture(scope="module")
def shared():
    with Lab() as lab:
        edge = Edge(lab)
        yield edge
        assert "Traceback" not in edge.router.log


@pytest.fixture
def edge(shared):
    yield shared

    def flushed():  # of very many, `ip` skips some
        shared.change("-4 rule flush protocol 200", "-6 rule flush protocol 200")
        return "proto 200" not in shared.router.run("ip", "-Numeric", "rule").stdout

    wait_for(flushed)
    shared.change("xfrm policy flush", "xfrm policy setdefault fwd accept")
    shared.change(*(f"{family} route flush table all protocol 200" for family in ("-4", "-6")))
    shared.router.run("nft", "flush ruleset")
    wait_for(lambda: shared.notices().count("\n") == 0)


def rule(text, family="-4"):
    return f"{family} rule add protocol 200 {text}"


def expect(edge, kernel, fast):
    """Each is a list of a source, a destination, and perhaps further fields."""

    def verdicts(packets):
        return [edge.in_kernel(source, to, **dict(*more)) for source, to, *more in packets]

    wait_for(lambda: all(verdicts(kernel)) and not any(verdicts(fast)), "the policy", timeout=20)


TCP = {"protocol": 6}
POLICIES = {
    "source": (
        [rule(f"from {HOST} prohibit"), rule(f"from {HOST6} lookup 50", "-6")],
        [(HOST, FEC), (HOST, PLAIN), (HOST6, FEC6), (HOST6, PLAIN6)],
        [(OTHER, FEC), (OTHER, PLAIN), (OTHER6, FEC6), (OTHER6, PLAIN6)],
    ),
    "only what the table has": (
        [rule("lookup 220"), f"route add blackhole {PLAIN} table 220 protocol 200"],
        [(HOST, PLAIN)],
        [(HOST, FEC), (HOST, "198.19.20.10"), (HOST6, PLAIN6)],
    ),
    "interface": ([rule("iif edge lookup 50")], [(HOST, FEC)], [(HOST, PLAIN)]),
    "protocol and ports": (
        [rule("ipproto tcp dport 80-90 lookup 50"), rule("sport 53 blackhole", "-6")],
        [(HOST, FEC, TCP | {"dport": 90}), (HOST6, FEC6, {"sport": 53})],
        [
            (HOST, FEC, TCP | {"dport": 91}),
            (HOST, FEC, {"dport": 90}),
            (HOST6, FEC6, {"dport": 53}),
        ],
    ),
    "tos": (
        [rule("tos 0x10 lookup 50")],
        [(HOST, FEC, {"dscp": 4}), (HOST, FEC, {"dscp": 12})],
        [(HOST, FEC, {"dscp": 5})],
    ),
    "not": ([rule(f"not from {HOST} lookup 50")], [(OTHER, FEC)], [(HOST, FEC)]),
    "main first": (
        [rule(f"pref 10 to {FEC} lookup main"), rule("pref 20 lookup 50")],
        [(HOST, PLAIN)],
        [(HOST, FEC)],
    ),
    "goto": (
        [
            rule(f"pref 30 to {PLAIN} prohibit"),
            rule("pref 20 prohibit"),
            rule(f"pref 10 from {HOST} goto 30"),
        ],
        [(OTHER, FEC), (HOST, PLAIN)],
        [(HOST, FEC)],
    ),
    "never met by a forwarded packet": (
        [
            *(rule(f"{one} prohibit") for one in ("iif side", "fwmark 1", "pref 40000")),
            *(rule(f"{one} lookup 50") for one in ("iif lo", "oif core", "uidrange 5-6")),
            rule(f"from {HOST} prohibit"),
        ],
        [(HOST, FEC)],
        [(OTHER, FEC), (OTHER, PLAIN)],
    ),
    "a local subnet": (
        ["route add local 2001:db8:f9::/64 dev lo protocol 200"],
        [(HOST6, FEC6)],
        [(HOST6, PLAIN6)],
    ),
    "IPsec": (
        [
            f"xfrm policy add src {HOST} dst 0.0.0.0/0 dir out priority 9 tmpl proto esp",
            f"xfrm policy add src {HOST} dst {FEC} proto udp dport 500 dir out priority 1",
            f"xfrm policy add src {HOST6} dst ::/0 dir fwd action block",
            f"xfrm policy add src {OTHER} dst 0.0.0.0/0 dir in action block",
        ],
        [(HOST, FEC), (HOST, PLAIN), (HOST6, PLAIN6)],
        [(OTHER, FEC), (HOST, FEC, {"dport": 500}), (OTHER6, FEC6)],
    ),
    "IPsec's default": (
        ["xfrm policy setdefault fwd block", f"xfrm policy add src {HOST} dst 0.0.0.0/0 dir fwd"],
        [(OTHER, FEC), (OTHER6, PLAIN6)],
        [(HOST, FEC)],
    ),
}


@pytest.mark.parametrize("name", POLICIES)
def test_the_kernel_gets_what_a_policy_may_concern_and_no_more(edge, name):
    lines, kernel, fast = POLICIES[name]
    expect(edge, [], kernel + fast)
    edge.change(*lines)
    expect(edge, kernel, fast)


def test_a_rule_wins_over_a_fec_for_forwarded_packets_and_the_routers_own(edge):
    assert edge.leaves(HOST, FEC) == ("core", True)
    edge.change(rule(f"pref 32765 from {HOST} lookup 50"))  # behind eldp's own
    wait_for(lambda: edge.leaves(HOST, FEC) == ("side", False))
    assert edge.leaves(OTHER, FEC) == ("core", True)
    assert f"IPv4 rule 32765: the packets from {HOST}/32" in edge.notices()
    assert "IPv4 rule 32765" in edge.router.eldp("doctor", check=False).stdout
    with edge.router.socket() as sender:
        sender.bind((str(edge.links["side"][0].address), 0))
        sender.sendto(b"reply", (FEC, 9))
    assert edge.next_seen(ip_address(FEC)) == ("side", False)


def test_a_rule_for_a_mark_counts_once_netfilter_sets_one(edge):
    edge.change(rule("fwmark 7 lookup 50"))
    chain = "chain c { type filter hook prerouting priority 0; %s; }"
    edge.router.run("nft", "table ip f { %s; }" % (chain % "counter"))
    wait_for(lambda: "netfilter: its rules (ip f)" in edge.notices())
    assert not edge.in_kernel(HOST, FEC)
    edge.router.run("nft", f"add rule ip f c ip saddr {HOST} meta mark set 7")
    expect(edge, [(HOST, FEC)], [(HOST6, FEC6)])
    assert edge.leaves(HOST, FEC) == ("side", False)
    assert edge.leaves(OTHER, FEC) == ("core", True)


def test_a_route_for_a_tos_or_a_source_takes_just_its_own_packets_from_a_fec(edge):
    edge.change(
        f"route add 198.19.9.0/24 tos 0x10 {edge.side} protocol 200",
        f"route add 2001:db8:f9::/64 from {HOST6} {edge.side6} protocol 200",
    )
    expect(edge, [(HOST, FEC, {"dscp": 4}), (HOST6, FEC6)], [(HOST, FEC), (OTHER6, FEC6)])
    wait_for(lambda: edge.leaves(HOST, FEC, dscp=4) == edge.leaves(HOST6, FEC6) == ("side", False))
    assert edge.leaves(HOST, FEC) == edge.leaves(OTHER6, FEC6) == ("core", True)
    edge.change("route delete 198.19.9.0/24 tos 0x10")
    wait_for(lambda: "tos" not in edge.router.ip("route show table all"))


def test_a_routes_mtu_holds_at_ingress_and_egress(edge):
    edge.change(
        f"route add 198.19.0.0/20 {edge.side} mtu 1300 protocol 200",
        f"route add {PLAIN} dev edge mtu 1300 protocol 200",
    )
    long, short = {"size": 1301}, {"size": 1300}
    expect(edge, [(HOST, FEC, long), (HOST, PLAIN, long)], [(HOST, FEC, short)])
    wait_for(lambda: "mtu 1300" in edge.router.ip(f"route get {FEC}"))
    assert edge.leaves(HOST, FEC, size=1200) == ("core", True)
    assert "each route that has an MTU of its own" in edge.notices()


def test_many_rules_stay_exact_and_too_many_kinds_stay_safe(edge):
    def add(lines):
        edge.router.ip(*(f"rule add protocol 200 {line} prohibit" for line in lines))

    add(f"from 198.18.{201 + n // 128}.{n % 128 * 2}" for n in range(1000))
    expect(edge, [("198.18.208.206", FEC)], [("198.18.208.205", FEC), (HOST, FEC)])
    assert "selectors" not in edge.notices()
    add(f"from 198.18.220.{n} dport {1000 + n}" for n in range(100))
    kernel = [(f"198.18.220.{n}", FEC, {"dport": 1000 + n}) for n in range(100)]
    expect(edge, [*kernel, ("198.18.201.0", FEC)], [(HOST, FEC)])
    assert "over 64 selectors" in edge.notices()


def test_a_policy_holds_through_a_restart_and_doctor_needs_no_daemon(edge):
    router = edge.router
    edge.change(rule(f"pref 100 from {HOST} lookup 50"))
    expect(edge, [(HOST, FEC)], [])
    assert "policy may concern" in router.request("explain", src=HOST, dst=FEC)["why"]
    router.stop()
    assert "IPv4 rule 100" in router.eldp("doctor", "-c", router.config_file, check=False).stdout
    router.start(wait=False)

    def ready():
        assert edge.leaves(HOST, FEC) == ("side", False)
        return router.log.count("ready") == 2

    wait_for(ready)
    assert edge.leaves(HOST, FEC) == ("side", False)
