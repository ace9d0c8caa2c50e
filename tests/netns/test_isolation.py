"""Nothing of a VRF reaches another or the global table, on a kernel without VRF devices."""

import re
import signal

import pytest

from eldp.lab import Lab, wait_for
from tests.support.edge_router import (
    GLOBAL_LABEL,
    LOCAL_LABELS,
    REMOTE,
    REMOTE_LABELS,
    EdgeRouter,
    address,
    datagram,
    icmp_of,
)
from tests.support.networks import drops

both = pytest.mark.parametrize("version", [4, 6])


@pytest.fixture(scope="module")
def net():
    """A global FEC holds blue's subnets, and the management network's default route holds red's."""
    with Lab() as lab:
        net = EdgeRouter(lab)
        net.router.ip(*(f"route add default via {address('mgmt', 2, v)}" for v in (4, 6)))
        around_blue = ["198.18.100.0/24", "2001:db8:f100::/48"]
        net.settings["fec"].append({"prefix": around_blue, "paths": net.paths(GLOBAL_LABEL)})
        net.before = furniture(net)
        net.router.start(net.settings)
        yield net
        assert "Traceback" not in net.router.log


def furniture(net):
    script = "for v in -4 -6; do ip $v rule; ip $v route show table all proto 79; done; ip -br link"
    return sorted(re.sub(r"dev eldp\w+", "", net.router.run("sh", "-c", script).stdout).split("\n"))


@both
@pytest.mark.parametrize("port", ["edge", "mgmt"])
@pytest.mark.parametrize(
    ("vrf", "way"), [("blue", ("core", [GLOBAL_LABEL])), ("red", ("mgmt", []))]
)
def test_the_global_table_routes_as_if_the_customers_were_not_there(net, version, port, vrf, way):
    mark = f"global {version} {port} {vrf}".encode()
    net.send(port, datagram(address(port, 2, version), address(vrf, 2, version), mark))
    ways = wait_for(lambda: [(p, f.labels) for p, f in net.seen(mark) if not icmp_of(f)])
    assert ways == [way]


@both
def test_a_global_packet_does_not_reach_a_vrfs_own_address(net, version):
    source, before = address("edge", 2, version), drops(net.router).get("no_route", 0)
    net.send("edge", datagram(source, address("red", 1, version)))
    wait_for(lambda: drops(net.router).get("no_route") == before + 1)
    net.send("edge", datagram(source, address("blue", 1, version), mark := b"own %d" % version))
    assert net.first(mark)[1].labels == [GLOBAL_LABEL]


@both
def test_the_kernels_own_errors_about_global_packets_stay_out_of_the_vrf(net, version):
    mark, namesake = b"expired %d" % version, address("blue", 2, version)
    net.send("mgmt", datagram(namesake, address("edge", 2, version), mark, ttl=1))
    port, error = net.first(mark)
    assert (port, error.labels) == ("core", [GLOBAL_LABEL])
    assert str(error.ip.source) in (address("core", 1, version), address("mgmt", 1, version))


@both
def test_the_router_and_a_local_site_reach_each_other(net, version):
    for vrf in LOCAL_LABELS:
        net.hosts[vrf].run("ping", "-c", 1, "-W", 30, address(vrf, 1, version))
        net.router.run("ping", "-c", 1, "-W", 30, address(vrf, 2, version))


@both
def test_the_kernel_answers_a_customer_within_its_vrf_alone(net, version):
    own, before = address("blue", 1, version), drops(net.router).get("no_route", 0)
    for count, other in enumerate(("red", "edge", "mgmt"), 1):
        net.send("blue", datagram(address(other, 2, version), own, b"forged"))
        wait_for(lambda: drops(net.router).get("no_route") == before + count)  # noqa: B023
    assert not net.seen(b"forged")
    net.send("blue", datagram(REMOTE[version], own, mark := b"closed port %d" % version))
    assert net.first(mark)[1].labels == [1000, REMOTE_LABELS["blue"]]


def test_a_link_numbered_with_a_peer_has_it_as_its_connected_route(net):
    net.router.ip("address add 198.19.200.1 peer 198.19.201.1 dev red")
    net.hosts["red"].ip("address add 198.19.201.1 dev eth0")
    question = {"labels": [LOCAL_LABELS["red"]], "src": REMOTE[4], "dst": "198.19.201.1"}
    wait_for(lambda: net.router.request("explain", **question)["verdict"] != "drop")
    net.send("core", datagram(REMOTE[4], "198.19.201.1", b"to the peer"), question["labels"])
    wait_for(lambda: "red" in dict(net.seen(b"to the peer")))
    wait_for(lambda: net.kernel_way("198.19.201.1 from 198.18.2.2 iif edge") == "mgmt")


def test_a_global_route_inside_a_customers_subnet_stays_global(net):
    inside = address("red", 77)
    net.router.ip(f"route add {inside} via {address('edge', 2)}")
    wait_for(lambda: net.kernel_way(inside) == "edge")
    assert net.kernel_way(f"{inside} from {address('mgmt', 2)} iif mgmt") == "edge"
    assert net.kernel_way(f"{inside} from {address('red', 1)}") == "red"
    net.router.ip(f"route delete {inside}")
    wait_for(lambda: net.kernel_way(inside) == "red")
    wait_for(lambda: net.kernel_way(f"{inside} from {address('edge', 2)} iif edge") == "mgmt")


def test_what_another_tool_removes_is_put_back_and_nothing_of_its_own_is_touched(net):
    table = re.search(r"lookup (\d+) proto 79", net.router.ip("rule show priority 32765"))[1]
    theirs = (
        f"rule {{}} priority 1001 iif blue blackhole table {table}",
        f"route {{}} 198.19.77.0/24 dev mgmt table {table}",
    )
    net.router.ip(*(line.format("add") for line in theirs))
    intact, veth = furniture(net), re.search(r"eldp\w{4}v0", net.router.ip("link"))[0]
    for script in (
        "for v in -4 -6; do ip $v rule flush protocol 79; done",
        "for v in -4 -6; do ip $v route flush table all proto 79; done",
        f"ip link delete {veth}",
    ):
        net.router.run("sh", "-c", script)
        wait_for(lambda: furniture(net) == intact, script)
    net.router.ip(*(line.format("delete") for line in theirs))


def test_a_tool_that_keeps_removing_them_is_not_fought_in_a_loop(net):
    def is_reported():
        net.router.run("ip", "rule", "delete", "priority", 32000, check=False)
        return "another program keeps removing" in str(net.router.show("status")["faults"])

    wait_for(is_reported)
    wait_for(lambda: net.router.ip("rule show priority 32000"), "the rule")


def test_detach_leaves_nothing(net):
    net.router.stop(signal.SIGKILL)
    assert net.kernel_way(f"{address('red', 2)} from {address('edge', 2)} iif edge") == "mgmt"
    net.router.eldp("detach")
    assert furniture(net) == net.before
