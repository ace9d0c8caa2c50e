"""NICs as they come, at the edge of one router. The far end of its LSP is the kernel's MPLS."""

import re
import signal
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from eldp.config.load import load_config
from eldp.daemon.queues import examine_queues
from eldp.kernel.watch import read_links
from eldp.lab import wait_for
from eldp.lab.traffic import tcp_transfer
from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import UDP, Frame, ip_packet, udp_datagram
from tests.support.kernel_mpls import enable_mpls
from tests.support.networks import drops
from tests.vm.nics import wait_for_carrier

LSP, TREE, WIRE = 100, 200, 300
SINK, GROUP = ip_address("198.19.9.1"), ip_address("233.252.0.1")
GROUP_MAC = bytes.fromhex("01005e7c0001")
EDGES = {
    "intel": "intel",
    "virtio": "virtio",
    "bridged": "virtio",
    "trunked": "virtio",
    "fixed": "fixed-offloads",
    "queues": "multiqueue",
}


def switches(router):
    shown = router.run("sh", "-c", f"for n in {' '.join(EDGES)}; do ethtool -k $n; done").stdout
    return shown, re.findall("PROMISC|ALLMULTI", router.ip("link"))


@pytest.fixture(scope="module")
def net(module_lab, nics):
    lab = module_lab
    router, egress = lab.router("router"), lab.router("egress")
    core, far = lab.link(router, egress, mtu=1600)
    enable_mpls(egress, far.dev)
    egress.ip(f"address add {SINK} dev lo", f"route add default via {core.address}")
    egress.run("ip", "-M", "route", "add", LSP, "dev", "lo")
    edges = {
        name: nics.link(lab, router, lab.host(name), model, names=(name, "eth0"))
        for name, model in EDGES.items()
    }
    for near, host in edges.values():
        host.node.ip(f"route add default via {near.address}")
    bridged, trunked = edges["bridged"][0], edges["trunked"][0]
    router.ip(
        "link add management link intel up type vlan id 200",  # so that the NIC lets it in
        f"link add br0 address {bridged.mac.hex(':')} up type bridge",
        "address flush dev bridged",
        "link set bridged master br0",
        f"address add {bridged.address}/30 dev br0",
        f"link add br1 address {trunked.mac.hex(':')} up type bridge",
        "link set trunked master br1",
        "link add br1.100 link br1 up type vlan id 100",
    )
    router.sysctl("ipv4/conf/br1.100/forwarding", 0)  # or the kernel could stand in for eldp
    router.sysctl("ipv4/conf/management/forwarding", 0)

    def paths(label):
        return [{"via": far.address, "labels": [label]}]

    before = switches(router)
    edge = ["intel", "intel.100", "virtio", "virtio.100", "br0", "br1.100", "fixed"]
    settings = {
        "node": {"edge": edge, "core": [core.dev, "queues"]},
        "fec": [{"prefix": SINK, "paths": paths(LSP)}],
        "label": [{"in": LSP, "paths": paths(LSP)}],
        "p2mp": [{"name": "tree", "prefix": GROUP, "branches": [{"paths": paths(TREE)}]}],
        "pseudowire": [{"dev": "intel.300", "in": WIRE, "paths": paths(WIRE)}],
    }
    router.start(settings)
    wait_for_carrier(*(end for link in edges.values() for end in link))
    return SimpleNamespace(**locals())


def carried(net, edge, *frames, last):
    """The labelled frames that leave, up to the one for `last`, which is sent after the others."""
    host = net.edges[edge][1]
    with net.far.capture() as capture:

        def up_to_last():
            host.node.inject(host.dev, *(frame.encode() for frame in (*frames, last)))
            return any(last.payload[20:] in frame.payload for frame in capture.labelled())

        wait_for(up_to_last, f"a frame from {edge}")
        return capture.labelled()


def frame(net, edge, text, *vlans, to=SINK):
    near, host = net.edges[edge]
    packet = ip_packet(host.address, to, UDP, udp_datagram(host.address, to, 9, 9, text))
    return Frame(GROUP_MAC if to == GROUP else near.mac, host.mac, (), packet, vlans)


@pytest.mark.parametrize("edge", ["intel", "virtio", "bridged", "fixed"])
def test_tcp_enters_the_lsp_whole(net, edge):
    """A merged packet that the program took for a large one would be dropped, and stall it."""
    with net.far.capture() as capture:
        tcp_transfer(net.edges[edge][1].node, net.egress, SINK, 1 << 18)
        assert sum(len(frame.payload) for frame in capture.labelled()) > 1 << 18
    assert "too_big" not in drops(net.router)


@pytest.mark.parametrize("edge", ["intel", "bridged"])
def test_a_vlan_that_eldp_was_not_given_is_not_routed(net, edge):
    left = carried(net, edge, frame(net, edge, b"foreign", 200), last=frame(net, edge, b"own"))
    assert {frame.ip.payload[8:] for frame in left} == {b"own"}


@pytest.mark.parametrize("edge", ["intel", "virtio", "trunked"])
def test_a_tag_that_eldp_was_given_gets_to_it(net, edge):
    assert carried(net, edge, last=frame(net, edge, b"tagged", 100))[0].labels == [LSP]


def test_a_pseudowire_carries_a_tag_that_the_nic_would_strip(net):
    sent = frame(net, "intel", b"a customer's, long enough for no padding", 300)
    sent = sent._replace(destination=bytes.fromhex("020000aa0001"))
    assert carried(net, "intel", last=sent)[0].payload == sent.encode()


def test_a_group_gets_past_the_multicast_filter(net):
    assert carried(net, "queues", last=frame(net, "queues", b"group", to=GROUP))[0].labels == [TREE]


def test_doctor_sees_that_entropy_labels_land_on_one_of_several_queues(net):
    def advice():
        labelled = dict(net.router.show("labelled by core"))
        with net.router.entered():
            config = load_config(net.router.config_file)
            return "".join(map(str, examine_queues(read_links(), config, labelled)))

    assert "may land on one queue" in advice()
    stacks = [(StackEntry(LSP, ttl=9), StackEntry(ELI), StackEntry(el)) for el in range(100, 250)]
    frames = [frame(net, "queues", b"%d" % s[2].label)._replace(stack=s) for s in stacks]
    carried(net, "queues", *frames[:-1], last=frames[-1])
    assert re.search('traffic lands on one queue .*queues = "all"', advice())


def test_what_a_driver_will_not_change_is_named(net):
    said = [net.router.log, str(net.router.show("status")["notices"])]
    assert all("allow `ethtool -K fixed rx-gro-hw off`" in text for text in said)


def test_detach_after_a_kill_leaves_the_nics_as_they_came(net):
    assert switches(net.router) != net.before
    net.router.stop(signal.SIGKILL)
    net.router.eldp("detach")
    assert switches(net.router) == net.before
