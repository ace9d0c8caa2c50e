"""Two customers with the same addresses, on a kernel that need not have VRF devices."""

from ipaddress import ip_address

import pytest

from eldp.lab import Lab, wait_for
from eldp.lab.traffic import Flows, tcp_transfer
from tests.support.networks import BACK, FORWARD, Line, drops, loads

SITES = (("198.19.1", "2001:db8:1:"), ("198.19.2", "2001:db8:2:"))
FAR_V4 = "198.19.2.2"
LABELS = {"blue": 24001, "red": 24002}


@pytest.fixture(scope="module")
def network():
    with Lab() as lab:
        line, hosts = Line(lab, [1, 2], tap=True).with_lsps(), {}
        for side, router in enumerate((line.first, line.last)):
            (v4, v6), (far4, far6) = SITES[side], SITES[1 - side]
            settings = line.settings[router]
            for name, label in LABELS.items():
                host = hosts[name, side] = lab.host(f"{name}{side}")
                own, port = lab.link(host, router, addressed=False)
                for end, last in ((port, 1), (own, 2)):
                    end.node.ip(
                        *(
                            f"address add {a} dev {end.dev}"
                            for a in (f"{v4}.{last}/24", f"{v6}:{last}/64")
                        )
                    )
                host.ip(f"route add default via {v4}.1", f"route add default via {v6}:1")
                host.ip(f"address add 198.19.{10 + side}.1 dev lo")
                behind = {"prefix": f"198.19.{10 + side}.0/24", "via": f"{v4}.2"}
                vrf = {"name": name, "interfaces": port.dev, "label": label, "routes": behind}
                settings.setdefault("vrf", []).append(vrf)
                paths = line.paths(-side, (FORWARD, BACK)[side], "EL", back=bool(side))
                prefixes = [f"{far4}.0/24", f"{far6}:/64", f"198.19.{11 - side}.0/24"]
                settings["fec"].append(
                    {"vrf": name, "prefix": prefixes, "paths": paths, "service_label": label}
                )
        yield line.start(), hosts


@pytest.mark.parametrize(
    ("source", "destination"),
    [
        ("198.19.1.2", "198.19.2.2"),
        ("2001:db8:1::2", "2001:db8:2::2"),
        ("198.19.10.1", "198.19.11.1"),
    ],
    ids=["ipv4", "ipv6", "static-route"],
)
@pytest.mark.parametrize(("name", "other"), [("blue", "red"), ("red", "blue")])
def test_each_customer_reaches_only_its_own_far_site(network, name, other, source, destination):
    (line, hosts), ends = network, (ip_address(source), ip_address(destination))
    before = loads(line.routers[1])
    with (
        hosts[other, 1].capture("eth0") as stranger,
        line.hops[0][0][0].capture() as core,
        Flows(hosts[name, 0], ends[0], hosts[name, 1], ends[1]) as flows,
    ):
        assert flows.send(range(60)) == 0
    assert not [frame for frame in stranger.frames() if frame.ip and frame.ip.protocol == 17]
    stacks = {(*f.labels[:2], *f.labels[3:]) for f in core.labelled() if f.ip.protocol == 17}
    assert stacks == {(FORWARD, 7, LABELS[name])}
    assert all(loads(line.routers[1])[near.dev] > before[near.dev] + 10 for near, _ in line.hops[1])
    tcp_transfer(hosts[name, 0], hosts[name, 1], ends[1], 100_000)


def test_nothing_crosses_between_a_vrf_and_the_global_table(network):
    line, hosts = network
    ping = ("ping", "-c", 1, "-W", 0.2)
    for sender, target in (
        (hosts["blue", 0], line.sink.address),
        (hosts["blue", 0], line.source.address),
        (hosts["blue", 0], line.entry.address),
    ):
        before = drops(line.first).get("no_route", 0)
        assert sender.run(*ping, target, check=False).returncode
        wait_for(lambda: drops(line.first).get("no_route") == before + 1)  # noqa: B023
    assert "Unreachable" in line.h1.run("ping", "-c", 1, "-W", 30, "198.19.1.2", check=False).stdout
    assert line.delivers()


@pytest.mark.parametrize("name", LABELS)
def test_a_gateway_that_both_have_answers_only_the_one_who_asks(network, name):
    line, hosts = network
    other = next(one for one in LABELS if one != name)
    with hosts[other, 0].capture("eth0") as stranger:
        for gateway in (address for v4, v6 in SITES for address in (f"{v4}.1", f"{v6}:1")):
            hosts[name, 0].run("ping", "-c", 1, "-W", 30, "-p", "5a", gateway)
    assert not [frame for frame in stranger.frames() if b"ZZZZ" in frame.payload]
    assert "another table has 198.19.1.1 too" in str(line.first.show("status")["notices"])


def test_traceroute_within_a_vpn_gets_an_answer_from_every_hop(network):
    _, hosts = network
    hops = (
        hosts["red", 0]
        .run("traceroute", "-n", "-q", 1, "-N", 1, "-w", 30, FAR_V4)
        .stdout.splitlines()[1:]
    )
    assert len(hops) == 4 and "198.19.1.1" in hops[0] and FAR_V4 in hops[3]
