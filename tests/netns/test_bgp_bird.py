"""Labelled unicast and BFD with BIRD 2."""

import signal

from eldp.lab import wait_for
from eldp.lab.stages import silently_dropping
from tests.support.bgp import sessions, speaker, stacks, wait_for_stacks
from tests.support.bird import Bird
from tests.support.metrics import metric

OURS = "198.19.0.1/32", "2001:db8::1/128"
THEIRS = {
    "198.18.101.0/24": [1001],
    "198.18.102.0/24": [1002, 2002],
    "2001:db8:101::/48": [1003],
    "2001:db8:102::/48": [1004, 2004],
}
"""BIRD stacks labels without the capability for it."""
TIMERS = "min rx interval 200 ms; min tx interval 200 ms; multiplier 20;"
BFD = {"interval_ms": 200, "multiplier": 20}


def static(routes, end):
    """BIRD 2 has no labels of its own, and passes on those of a route that keeps its next hop."""
    text = ""
    for kind, via, mark in (("ipv4", end.address, "."), ("ipv6", end.address6, ":")):
        listed = "".join(
            f"route {prefix} via {via} mpls {'/'.join(map(str, labels))};"
            for prefix, labels in routes.items()
            if mark in prefix
        )
        text += f"protocol static {{ {kind}; {listed} }}\n"
    return text


def test_labelled_routes_of_both_families_go_both_ways(lab):
    router, other = lab.router("eldp"), lab.host("bird")
    (near, far), (beyond, third) = lab.link(router, other), lab.link(other, lab.host("third"))
    router.ip(f"address add {OURS[1]} dev lo")
    neighbor = {"address": far.address, "asn": 65001, "families": ["ipv4-labeled", "ipv6-labeled"]}
    settings = speaker(router, 1, [near], 65001, [neighbor], networks=OURS, explicit_null=True)
    transport = [{"via": far.address, "labels": [16, "EL"]}]
    settings["fec"] = [{"prefix": [third.address, third.address6], "paths": transport}]
    channel = "import all; export all; next hop keep; gateway direct;"
    session = f"""
        router id {beyond.address};
        protocol bgp {{
            local as 65001; neighbor {near.address} as 65001; direct; connect delay time 1;
            ipv4 mpls {{ {channel} }}; ipv6 mpls {{ {channel} }};
        }}
    """
    bird = Bird(other, session + static(THEIRS, third))
    router.start(settings)
    for prefix, labels in THEIRS.items():
        wait_for_stacks(router, prefix, [[16, "EL", *labels]])
    for prefix, label in zip(OURS, (0, 2), strict=True):
        wait_for(lambda p=prefix, n=label: f"mpls {n}" in bird.run(f"show route {p}"), prefix)
        assert "BGP.27 [t]" in bird.run(f"show route {prefix} all")  # attribute 39, in hexadecimal

    bird.configure(session + static({"2001:db8:102::/48": [1005]}, third))
    wait_for(lambda: [row["labels"] for row in router.show("bgp")] == [[1005]], "the withdrawals")
    router.ip(f"address del {OURS[1]} dev lo")
    wait_for(lambda: OURS[1] not in bird.run("show route"), "our withdrawal")
    assert sessions(router)[str(far.address)]["sessions"] == 1
    assert metric(router, "eldp_bgp_malformed_total") == 0


def test_bfd_ends_the_routes_of_a_silent_neighbour_one_hop_away_or_more(lab):
    router, other = lab.router("eldp"), lab.host("bird")
    near, far = lab.link(router, other, tap=True)
    remote = "198.19.0.2"
    neighbors = [{"address": one, "asn": 65002, "bfd": True} for one in (far.address6, remote)]
    settings = speaker(router, 1, [near], 65001, neighbors, {"host_traffic": False})
    settings["bfd"] = BFD
    router.ip(f"route add {remote} via {far.address}")
    other.ip(f"address add {remote} dev lo", f"route add {OURS[0]} via {near.address}")
    settings["fec"] = [{"prefix": remote, "paths": [{"via": far.address, "labels": [16]}]}]
    common = "bfd graceful; connect delay time 1; error wait time 1, 1;"
    bird = Bird(
        other,
        f"""
        router id {remote};
        protocol bfd {{
            debug {{ events }}; interface "*" {{ {TIMERS} }}; multihop {{ {TIMERS} }};
        }}
        protocol static {{ ipv4; route 198.18.101.0/24 blackhole; }}
        protocol static {{ ipv6; route 2001:db8:101::/48 blackhole; }}
        protocol bgp {{
            local {far.address6} as 65002; neighbor {near.address6} as 65001; {common}
            ipv6 mpls {{ import none; export all; }};
        }}
        protocol bgp {{
            local {remote} as 65002; neighbor 198.19.0.1 as 65001; multihop; {common}
            ipv4 mpls {{ import none; export all; }};
        }}
        """,
    )
    with router.socket() as other_daemon:  # BGP does without BFD for as long as its port is taken
        other_daemon.bind(("", 4784))
        router.start(settings)
        (fault,) = wait_for(lambda: router.show("status")["faults"], "the port to be missed")
        assert "cannot listen on UDP port 4784" in fault["error"]

    def routes():
        return stacks(router, "198.18.101.0/24") + stacks(router, "2001:db8:101::/48")

    def settle():
        def rows():
            return [(row["role"], row["detect_ms"], row["clients"]) for row in router.show("bfd")]

        wanted = [("neighbor", 4000, ["bgp"]), ("multihop", 4000, ["bgp"])]
        wait_for(lambda: rows() == wanted and routes() == [[16], []], "BFD and the routes")

    def their_failures():
        return bird.log.read_text().count(f"{near.address6} changed state from Up to Down")

    settle()
    with silently_dropping(near):  # the hold time is 90 seconds
        wait_for(lambda: not router.show("bgp"), "BFD to end the routes", 20)
        assert router.log.count("is down: sent: bfd down") == 2
    settle()

    # The liveness process keeps its session while the daemon is away, and the next one adopts it.
    assert their_failures() == 1
    router.stop(signal.SIGKILL)
    router.start()
    settle()
    assert their_failures() == 1
