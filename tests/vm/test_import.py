"""Labelled routes that `ip` puts in the kernel, followed into XDP."""

from types import SimpleNamespace

import pytest

from eldp.lab import wait_for
from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import UDP, Frame, ip_packet, udp_datagram
from eldp.model.prefix import Prefix
from tests.support.kernel_mpls import enable_mpls, hop, label_table, shown, wait_for_hops


@pytest.fixture(scope="module")
def net(module_lab):
    router, peer = module_lab.router("router"), module_lab.host("peer")
    links = (module_lab.link(router, peer) for _ in range(4))
    (edge, far_edge), (a, far_a), (b, far_b), (plain, far_plain) = links
    enable_mpls(router, a.dev, b.dev)
    via_a, via_b = (f"via inet {far.address}" for far in (far_a, far_b))

    def mpls(line):
        router.run("ip", "-M", "route", *line.split())

    settings = {
        "node": {"edge": [edge.dev], "core": [a.dev, b.dev]},
        "kernel": {"import": True, "elc": ["198.19.0.0/24", "2001:db8:9::/48"]},
        "label": [{"in": 900, "paths": [{"via": far_a.address, "labels": [901]}]}],
    }
    mpls(f"add 100 as 101/102 {via_a}")
    router.ip(f"route add 198.19.0.1 encap mpls 110 {via_a}")
    router.start(settings)
    return SimpleNamespace(**locals())


def sent_on(net, far, destination, *labels):
    """The stack with which a packet leaves towards `far`; a labelled one comes from the core."""
    near, sender = (net.b, net.far_b) if labels else (net.edge, net.far_edge)
    address = Prefix.parse(destination).address
    ends = sender.address if address.version == 4 else sender.address6, address
    packet = ip_packet(*ends, UDP, udp_datagram(*ends, 9, 9, b"imported"))
    frame = Frame(near.mac, sender.mac, tuple(map(StackEntry, labels)), packet)

    def arrived():
        net.peer.inject(sender.dev, frame.encode())
        return [f for f in capture.frames() if f.ip and f.ip.destination == address]

    with far.capture() as capture:
        return wait_for(arrived, f"a packet to {destination}")[0].labels


def switched_in_xdp(router, *labels):
    return sum(row["packets"] for row in router.show("paths") if row["labels"] == list(labels))


def test_routes_from_before_the_start_forward_in_xdp(net):
    assert sent_on(net, net.far_a, "198.19.7.7", 100) == [101, 102]
    assert switched_in_xdp(net.router, 101, 102)
    assert sent_on(net, net.far_a, "198.19.0.1")[:2] == [110, ELI]


def test_label_routes_are_followed_live(net):
    to_a, to_b = hop(net.a, net.far_a, 201), hop(net.b, net.far_b)
    net.mpls(f"add 200 nexthop as 201 {net.via_a} nexthop {net.via_b} nexthop {net.via_b}")
    wait_for_hops(net.router, "labels", 200, to_a, to_b)
    assert [path["weight"] for path in shown(net.router, "labels")[200]["paths"]] == [1, 2]
    net.mpls(f"replace 200 as 202 via inet {net.far_plain.address}")
    wait_for_hops(net.router, "labels", 200, hop(net.plain, net.far_plain, 202))
    assert sent_on(net, net.far_plain, "198.19.7.7", 200) == [202]
    net.mpls("replace 200 dev lo")
    wait_for(lambda: shown(net.router, "labels")[200]["action"] == "pop", "the pop")
    assert sent_on(net, net.far_a, "198.19.7.7", 200, ELI, 5555, 100) == [101, 102]
    net.mpls("del 200")
    wait_for_hops(net.router, "labels", 200)


def test_only_listed_fecs_get_a_pair(net):
    net.router.ip(
        f"route add 198.19.0.0/16 encap mpls 301 {net.via_a}",
        f"route add 198.19.0.3 nexthop encap mpls 302/303 {net.via_a} nexthop {net.via_b}",
        f"route add 2001:db8:9::/64 encap mpls 304 via {net.far_a.address6}",
    )
    six = (str(net.far_a.address6), net.a.dev, (304, "EL"))
    wait_for_hops(net.router, "fecs", "2001:db8:9::/64", six)
    mixed = hop(net.a, net.far_a, 302, 303, "EL"), hop(net.b, net.far_b)
    wait_for_hops(net.router, "fecs", "198.19.0.3/32", *mixed)
    assert sent_on(net, net.far_a, "2001:db8:9::1")[:2] == [304, ELI]
    assert sent_on(net, net.far_a, "198.19.0.200") == [301]  # the FEC is wider than the list's

    net.router.reload(net.settings | {"kernel": {"import": True}})
    assert sent_on(net, net.far_a, "2001:db8:9::1") == [304]
    net.router.reload(net.settings | {"kernel": {}})
    assert (net.router.show("fecs"), shown(net.router, "labels").keys()) == ([], {900})
    assert "set kernel.import = true" in net.router.log
    net.router.reload(net.settings)
    net.router.ip("route del 198.19.0.0/16")
    wait_for_hops(net.router, "fecs", "198.19.0.0/16")


def test_nexthop_objects_are_followed_live(net):
    to_a, to_b = hop(net.a, net.far_a, 401, "EL"), hop(net.b, net.far_b, 402, "EL")
    net.router.ip(
        f"nexthop add id 1 encap mpls 401 via {net.far_a.address} dev {net.a.dev}",
        f"nexthop add id 2 encap mpls 402 via {net.far_b.address} dev {net.b.dev}",
        "nexthop add id 3 group 1/2,4",
        "route add 198.19.0.4 nhid 3",
    )
    wait_for_hops(net.router, "fecs", "198.19.0.4/32", to_a, to_b)
    assert [p["weight"] for p in shown(net.router, "fecs")["198.19.0.4/32"]["paths"]] == [1, 4]
    net.router.ip(f"nexthop replace id 1 encap mpls 403 via {net.far_a.address} dev {net.a.dev}")
    wait_for_hops(net.router, "fecs", "198.19.0.4/32", hop(net.a, net.far_a, 403, "EL"), to_b)
    net.router.ip("nexthop del id 1")
    wait_for_hops(net.router, "fecs", "198.19.0.4/32", to_b)
    net.router.ip("nexthop del id 3")
    wait_for_hops(net.router, "fecs", "198.19.0.4/32")


def test_a_route_that_eldp_cannot_represent_is_left_whole_to_the_kernel(net):
    deep = list(range(601, 618))
    stack = "/".join(map(str, deep))
    net.mpls(f"add 500 nexthop as {stack} {net.via_a} nexthop as {stack}/618 {net.via_a}")
    net.mpls(f"add 501 nexthop as 511 {net.via_a} nexthop as {stack} {net.via_b}")
    net.mpls(f"add 502 as 512 via link {net.far_a.mac.hex(':')} dev {net.a.dev}")
    net.mpls(f"add 503 {net.via_a} ttl-propagate disabled")
    net.router.ip(
        f"route add 198.19.0.5 encap mpls {stack} {net.via_a}",
        f"route add 198.19.0.6 encap mpls 516 ttl 9 {net.via_a}",
    )
    left = {500, 501, 502, 503, "198.19.0.5/32", "198.19.0.6/32"}
    wait_for(lambda: all(f"{key} is left to the kernel: " in net.router.log for key in left))
    assert {row["route"] for row in net.router.show("kernel") if row["state"] == "left"} == left
    rows = shown(net.router, "labels") | shown(net.router, "fecs")
    assert all((rows[key]["action"], rows[key]["paths"]) == ("kernel", []) for key in left)
    assert sent_on(net, net.far_a, "198.19.7.7", 500)[:17] == deep
    assert sent_on(net, net.far_a, "198.19.7.7", 502) == [512]
    assert sent_on(net, net.far_a, "198.19.0.5") == deep
    assert sent_on(net, net.far_a, "198.19.0.6") == [516]


def test_a_configured_route_wins_a_conflict_and_both_are_shown(net):
    net.mpls(f"replace 900 as 909 {net.via_b}")
    wait_for(lambda: shown(net.router, "labels")[900].get("overrides") == ["kernel"])
    assert sent_on(net, net.far_a, "198.19.7.7", 900) == [901]
    net.router.reload(net.settings | {"label": []})
    wait_for_hops(net.router, "labels", 900, hop(net.b, net.far_b, 909))
    assert label_table(net.router)[900] == {hop(net.b, net.far_b, 909)}


def test_a_next_hop_goes_with_its_device(net, module_lab):
    near, far = module_lab.link(net.router, net.peer)
    net.mpls(f"add 700 nexthop as 701 {net.via_a} nexthop as 702 via inet {far.address}")
    wait_for_hops(net.router, "labels", 700, hop(net.a, net.far_a, 701), hop(near, far, 702))
    net.router.ip(f"link del {near.dev}")
    wait_for_hops(net.router, "labels", 700, hop(net.a, net.far_a, 701))
