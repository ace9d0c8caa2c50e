"""eldp's routes in the kernel's tables."""

import re
import signal
import socket
from types import SimpleNamespace

import pytest

from eldp.kernel.messages import Hop
from eldp.kernel.mpls import LabelRoute, LabelTable
from eldp.kernel.netlink import PROTOCOL
from eldp.lab import wait_for
from eldp.model.labels import StackEntry
from eldp.model.packet import UDP, Frame, ip_packet, udp_datagram
from tests.support.kernel_mpls import hop, label_table, mpls_sysctl, shown

OURS = str(PROTOCOL)


@pytest.fixture(scope="module")
def net(module_lab):
    """A router with two core links, and a third that has no program."""
    router, peer = module_lab.router("router"), module_lab.host("peer")
    (a, far_a), (b, far_b), (plain, far_plain) = (module_lab.link(router, peer) for _ in range(3))
    router.sysctl("mpls/platform_labels", 60)
    router.sysctl(f"mpls/conf/{b.dev}/input", 1)
    router.run("ip", *f"-M route add 50 as 51 via inet {far_a.address}".split())

    def settings(*labels, fecs=(), **kernel):
        node = {"core": [a.dev, b.dev], "host_traffic": False}
        return {"node": node, "kernel": kernel, "label": labels, "fec": fecs}

    def swap(label, *stack):
        return {"in": label, "paths": [{"via": far_a.address, "labels": stack}]}

    router.start(settings())
    return SimpleNamespace(**locals())


def wait_for_table(router, expected):
    wait_for(lambda: label_table(router, OURS) == expected, f"the kernel to hold {expected}")


def test_the_exported_table_agrees_with_ip_route_and_has_no_pairs(net):
    both = [
        {"via": net.far_a.address, "labels": [301, "EL", 302], "weight": 3},
        {"via": net.far_b.address6, "labels": []},
    ]
    pop, many = {"in": 400, "pop": True}, [net.swap(label, label) for label in range(1000, 1120)]
    routes = [net.swap(100, 101), net.swap(200), {"in": 300, "paths": both}, pop, *many]
    net.router.reload(net.settings(*routes, net.swap(70000, 0)))
    expected = {
        100: {hop(net.a, net.far_a, 101)},
        200: {hop(net.a, net.far_a)},
        300: {hop(net.a, net.far_a, 301, 302), (str(net.far_b.address6), net.b.dev, ())},
        400: {(None, "lo", ())},
        70000: {hop(net.a, net.far_a, 0)},
    } | {label: {hop(net.a, net.far_a, label)} for label in range(1000, 1120)}
    wait_for_table(net.router, expected)
    assert shown(net.router, "labels").keys() == expected.keys()
    assert {row["route"] for row in net.router.show("kernel")} == expected.keys()

    net.router.reload(net.settings(net.swap(100, 111)))
    wait_for_table(net.router, {100: {hop(net.a, net.far_a, 111)}})
    net.router.run("ip", "-M", "route", "del", 100)
    wait_for_table(net.router, {100: {hop(net.a, net.far_a, 111)}})


def test_an_interface_without_the_program_is_switched_by_the_kernel(net):
    routes = net.swap(100, 101), {"in": 400, "pop": True}
    net.router.reload(net.settings(*routes))
    assert mpls_sysctl(net.router, f"conf/{net.plain.dev}/input") == 0
    net.router.reload(net.settings(*routes, input=[net.plain.dev]))
    ends = net.far_plain.address, net.far_a.address
    packet = ip_packet(*ends, UDP, udp_datagram(*ends, 9, 9, b"switched"))
    stack = tuple(map(StackEntry, (400, 100, 7, 12345)))
    with net.far_a.capture() as capture:
        frame = Frame(net.plain.mac, net.far_plain.mac, stack, packet)
        net.peer.inject(net.far_plain.dev, frame.encode())
        (out,) = wait_for(capture.labelled, "the switched packet")
    assert (out.labels, out.payload) == ([101, 7, 12345], packet)
    net.router.reload(net.settings(*routes))
    assert mpls_sysctl(net.router, f"conf/{net.plain.dev}/input") == 0


def test_a_route_that_is_not_eldps_is_never_changed_or_deleted(net):
    router, theirs = net.router, {50: {hop(net.a, net.far_a, 51)}}
    router.reload(net.settings(net.swap(50, 55), net.swap(100, 101), net.swap(110, 111)))
    wait_for_table(router, {label: {hop(net.a, net.far_a, label + 1)} for label in (100, 110)})
    assert "label 50 is not exported: the kernel has someone else's route" in router.log

    for label in (100, 110):
        router.run("ip", *f"-M route replace {label} as 9999 via inet {net.far_b.address}".split())
    router.reload(net.settings(net.swap(100, 102)))
    taken = {label: {hop(net.b, net.far_b, 9999)} for label in (100, 110)}
    assert label_table(router) == theirs | taken
    assert [(row["route"], row["state"]) for row in router.show("kernel")] == [
        (100, "not exported")
    ]

    for label in (100, 110):
        router.run("ip", "-M", "route", "del", label)
    wait_for_table(router, {100: {hop(net.a, net.far_a, 102)}})


def test_fecs_are_exported_on_request_and_are_not_imported_again(net):
    def exported():
        """From the text, since the JSON of iproute2 6.1 gives a prefix and its label one key."""
        argv = "-oneline", "route", "show", "table", "all", "proto", OURS
        listed = "".join(net.router.run("ip", family, *argv).stdout for family in ("-4", "-6"))
        return {line.split()[0]: line for line in listed.splitlines()}

    def fec(prefix, *vias):
        paths = [{"via": v, "labels": [500, "EL"], "weight": w} for w, v in enumerate(vias, 1)]
        return {"prefix": prefix, "paths": paths}

    fecs = [
        fec("198.18.9.0/24", net.far_a.address, net.far_b.address),
        fec("198.18.10.0/24", net.far_b.address6),
        fec("2001:db8:9::/48", net.far_a.address6),
    ]
    both_ways = {"export_fecs": True, "import": True}
    net.router.reload(net.settings(net.swap(100, 101), fecs=fecs, **both_ways))
    wait_for(lambda: exported().keys() == {row["prefix"] for row in fecs}, "the FECs")
    assert re.findall(r"weight (\d+)", exported()["198.18.9.0/24"]) == ["1", "2"]
    with net.far_a.capture() as capture, net.router.socket(socket.AF_INET6) as sender:
        sender.sendto(b"by the kernel", ("2001:db8:9::1", 9))
        assert wait_for(capture.labelled, "the labelled packet")[0].labels == [500]
    rows = [*net.router.show("fecs"), *net.router.show("labels")]
    assert [row.get("label") for row in rows if row["source"] == "kernel"] == [50]
    assert not [row for row in rows if "overrides" in row]
    assert label_table(net.router, OURS).keys() == {100}

    before, metric = exported(), re.search(r"metric \d+", exported()["198.18.9.0/24"])[0]
    net.router.ip(
        f"route replace 198.18.9.0/24 via {net.far_a.address} proto {OURS} {metric}",
        "route delete 2001:db8:9::/48",
    )
    wait_for(lambda: exported() == before, "the FECs to be put back")

    net.router.reload(net.settings(**both_ways))
    wait_for(lambda: not exported() and not net.router.show("fecs"), "the FECs to go")


def test_a_changed_route_or_sysctl_is_put_back(net):
    net.router.reload(net.settings(net.swap(100, 101)))
    net.router.sysctl(f"mpls/conf/{net.a.dev}/input", 0)
    changed = f"-M route replace 100 as 9999 via inet {net.far_b.address} proto {OURS}"
    net.router.run("ip", *changed.split())
    wait_for_table(net.router, {100: {hop(net.a, net.far_a, 101)}})
    wait_for(lambda: mpls_sysctl(net.router, f"conf/{net.a.dev}/input") == 1, "the sysctl")


def test_a_route_that_the_kernel_refuses_is_tried_again(net):
    beyond = {
        "prefix": "198.18.9.0/24",
        "paths": [{"via": "198.19.9.2", "dev": net.a.dev, "labels": [500]}],
    }
    net.router.reload(net.settings(fecs=[beyond], export_fecs=True))
    (row,) = net.router.show("kernel")
    assert row["state"] == "not exported" and "the kernel refused it" in row["note"]
    net.router.ip(f"route add 198.19.9.2 dev {net.a.dev}")
    wait_for(lambda: [row["state"] for row in net.router.show("kernel")] == ["exported"])
    net.router.reload(net.settings())
    net.router.ip("route delete 198.19.9.2")


def test_a_route_can_stop_the_ttl_from_propagating(module_lab):
    node = module_lab.host("pipe")
    node.sysctl("mpls/platform_labels", 100)
    with node.entered():
        table = LabelTable()
    table.write(99, LabelRoute((Hop(1, None, (), 1),), propagates_ttl=False))
    table.close()
    assert re.search("ttl-prop.gate disabled", node.run("ip", "-M", "route").stdout)


def test_export_outlives_a_kill_and_detach_restores_the_sysctls(net):
    def sysctls():
        inputs = (f"conf/{dev}/input" for dev in ("lo", net.a.dev, net.b.dev, net.plain.dev))
        return [mpls_sysctl(net.router, name) for name in ("platform_labels", *inputs)]

    router = net.router
    router.reload(net.settings(net.swap(100, 101), export=False))
    assert (label_table(router, OURS), sysctls()) == ({}, [60, 0, 0, 1, 0])

    router.reload(net.settings(net.swap(100, 101), net.swap(200, 201)))
    assert sysctls() == [256, 1, 1, 1, 0]
    router.stop(signal.SIGKILL)
    assert label_table(router, OURS).keys() == {100, 200}
    router.start(net.settings(net.swap(100, 102)))
    wait_for_table(router, {100: {hop(net.a, net.far_a, 102)}})

    # Going back to 60 labels would take this route away.
    router.run("ip", *f"-M route add 70 as 71 via inet {net.far_a.address}".split())
    router.stop(signal.SIGKILL)
    router.eldp("detach")
    assert label_table(router) == {n: {hop(net.a, net.far_a, n + 1)} for n in (50, 70)}
    assert sysctls() == [71, 0, 0, 1, 0]
