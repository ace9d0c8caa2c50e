"""Nothing of a VRF reaches another or the global table, on a kernel without VRF devices."""

import re
import signal
import socket
from ipaddress import ip_address
from itertools import count

import pytest

from eldp.lab import Lab, wait_for
from tests.support.edge_router import (
    GLOBAL_LABEL,
    LOCAL_LABELS,
    REMOTE,
    REMOTE_LABELS,
    SUBNETS,
    EdgeRouter,
    address,
    datagram,
    icmp_of,
)
from tests.support.networks import drops

both = pytest.mark.parametrize("version", [4, 6])
ROUNDS = count()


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
    for sent, other in enumerate(("red", "edge", "mgmt"), 1):
        net.send("blue", datagram(address(other, 2, version), own, b"forged"))
        wait_for(lambda: drops(net.router).get("no_route") == before + sent)  # noqa: B023
    assert not net.seen(b"forged")
    net.send("blue", datagram(REMOTE[version], own, mark := b"closed port %d" % version))
    assert net.first(mark)[1].labels == [1000, REMOTE_LABELS["blue"]]


@both
@pytest.mark.parametrize("vrf", LOCAL_LABELS)
def test_a_vrfs_own_address_answers_a_remote_site(net, vrf, version):
    own, mark = address(vrf, 1, version), f"relayed {vrf} {version}".encode()
    with net.router.socket(socket.AF_INET if version == 4 else socket.AF_INET6) as server:
        server.bind((own, 0))
        server.settimeout(30)
        ports = 4000, server.getsockname()[1]
        for label in sorted(LOCAL_LABELS.values(), key=LOCAL_LABELS[vrf].__eq__):
            net.send("core", datagram(REMOTE[version], own, b"%d" % label, ports), [7, 99, label])
        data, peer = server.recvfrom(100)
        assert int(data) == LOCAL_LABELS[vrf]
        server.sendto(mark, peer)
    port, reply = net.first(mark)
    assert (port, reply.labels, reply.ip.ttl) == ("core", [1000, REMOTE_LABELS[vrf]], 64)


def reached(net, mark, **fields):
    """Where blue's packets come out, of those for its own far site and for every other link."""
    for version in (4, 6):
        others = (address(port, 2, version) for port in ("red", "edge", "mgmt", "core"))
        for target in (*others, REMOTE[version]):
            net.send("blue", datagram(address("blue", 2, version), target, mark), **fields)
    net.send("blue", datagram(address("blue", 2), "198.19.77.1", after := mark[::-1]))
    net.first(after)
    return {(port, *frame.labels) for port, frame in net.seen(mark) if port != "blue"}


def test_a_vrrp_address_is_a_gateway_of_the_vrf(net):
    mac, virtual = bytes.fromhex("00005e000107"), address("blue", 254)
    assert not reached(net, b"nobody's address", destination=mac)
    net.router.ip(
        f"link add vrrp link blue address {mac.hex(':')} up type macvlan mode bridge",
        f"address add {virtual}/24 dev vrrp metric 1024",
    )
    found = wait_for(lambda: reached(net, b"virtual %d" % next(ROUNDS), destination=mac))
    assert found == {("core", 1000, REMOTE_LABELS["blue"])}
    wait_for(lambda: net.kernel_way(f"{REMOTE[4]} from {virtual}") == "eldp")
    net.hosts["blue"].run("ping", "-c", 1, "-W", 30, virtual)
    net.router.ip("link delete vrrp")


def test_a_bridge_over_the_port_is_in_the_vrf(net):
    mac, gateway, host = bytes.fromhex("02000000aa01"), "198.19.210.1", "198.19.210.2"
    net.router.ip(
        f"link add br0 address {mac.hex(':')} up type bridge",
        "link set blue master br0",
        f"address add {gateway}/24 dev br0",
    )
    net.hosts["blue"].ip(f"address add {host}/24 dev eth0")
    try:
        found = wait_for(lambda: reached(net, b"bridged %d" % next(ROUNDS), destination=mac))
        assert found == {("core", 1000, REMOTE_LABELS["blue"])}
        back = "core", datagram(REMOTE[4], host, b"over the bridge"), [LOCAL_LABELS["blue"]]
        wait_for(lambda: net.send(*back) or "blue" in dict(net.seen(b"over the bridge")))
        wait_for(lambda: net.kernel_way(f"{host} from {address('edge', 2)} iif edge") == "mgmt")
        wait_for(lambda: not net.kernel_way(f"{address('edge', 2)} from {host} iif br0"))
    finally:
        net.router.ip("link delete br0")


@pytest.mark.parametrize("fields", [{"vlans": (7,)}, {"destination": b"\xff" * 6}])
def test_no_tag_or_broadcast_takes_a_customer_to_the_hosts_other_addresses(net, fields):
    before = drops(net.router).get("stray", 0)
    net.send("blue", datagram(address("blue", 2), address("mgmt", 1)), **fields)
    wait_for(lambda: drops(net.router).get("stray") == before + 1)


def test_arp_finds_only_the_addresses_of_its_own_table(net):
    def answered(port):
        with net.far[port].capture() as capture:
            for target in (*(other for other in SUBNETS if other != port), port):
                asker = net.far[port].mac + ip_address(address(port, 2)).packed
                body = asker + bytes(6) + ip_address(address(target, 1)).packed
                request = bytes.fromhex("0001080006040001") + body
                net.send(port, request, ethertype=0x0806, destination=b"\xff" * 6)

            def replies():
                arp = (f.payload for f in capture.frames() if f.ethertype == 0x0806)
                found = {str(ip_address(one[14:18])) for one in arp if one[7] == 2}
                return address(port, 1) in found and found - {address(port, 2)}

            return wait_for(replies)

    assert answered("blue") == {address("blue", 1)}
    assert answered("edge") == {address(port, 1) for port in ("edge", "core", "mgmt")}


def test_a_link_may_be_numbered_from_the_link_local_range(net):
    net.router.ip("address add 169.254.10.1/30 dev blue")
    net.hosts["blue"].ip("address add 169.254.10.2/30 dev eth0")
    ping = ("ping", "-c", 1, "-W", 1, "169.254.10.1")
    wait_for(lambda: not net.hosts["blue"].run(*ping, check=False).returncode)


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


def test_the_rules_outlast_the_daemon_but_not_the_vrfs_or_a_detach(net):
    net.router.stop(signal.SIGKILL)
    assert net.kernel_way(f"{address('red', 2)} from {address('edge', 2)} iif edge") == "mgmt"
    net.router.start({"node": {"core": ["core"], "edge": ["blue"]}})
    assert not re.search("1001:|32765:", net.router.ip("rule"))
    net.router.reload(net.settings)
    assert "1001:" in net.router.ip("rule")
    net.router.stop(signal.SIGKILL)
    net.router.eldp("detach")
    assert furniture(net) == net.before
