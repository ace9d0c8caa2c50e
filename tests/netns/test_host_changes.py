"""The daemon follows links, addresses, routes and neighbours."""

import signal

from eldp.kernel.ethtool import set_offload
from eldp.lab import wait_for
from eldp.lab.traffic import tcp_transfer
from tests.support.metrics import scrape
from tests.support.networks import FORWARD, Line, drops, loads


def up(router):
    return [path["up"] for path in router.show("fecs")[0]["paths"]]


def verdict(router, destination, **packet):
    return router.request("explain", src="198.18.0.1", dst=str(destination), **packet)


def test_a_path_goes_with_its_link_and_comes_back_with_it(lab):
    line = Line(lab, [2]).with_lsps().start()
    (near, far), (spare, _) = line.hops[0]
    assert up(line.first) == [True, True]  # resolved from a cold cache before it was ready
    for end in (near, far):
        end.node.ip(f"link set {end.dev} down")
        wait_for(lambda: up(line.first) == [False, True])
        before = loads(line.first)
        assert line.delivers(100)
        assert loads(line.first) == before | {spare.dev: before[spare.dev] + 100}
        end.node.ip(f"link set {end.dev} up")
        wait_for(lambda: up(line.first) == up(line.last) == [True, True])
        assert line.delivers(100) and loads(line.first)[near.dev] > before[near.dev]


def test_an_interface_that_is_made_again_gets_the_program_again(lab):
    line = Line(lab).with_lsps().start()
    ((near, far),) = line.hops[0]
    line.first.ip(f"link delete {near.dev}")
    wait_for(lambda: "missing" in [row["mode"] for row in line.first.show("status")["interfaces"]])
    line.reload()
    assert not line.delivers(1, timeout=0.1)
    wait_for(lambda: drops(line.first) == {"path_down": 1})
    # Its index now has the same low bits as the edge port's, and the far end gets no GRO.
    peer = f"peer {far.dev} netns {far.node.netns}"
    line.first.ip(f"link add {near.dev} index 1026 type veth {peer}")
    for end in (near, far):
        end.node.ip(f"address add {end.address}/30 dev {end.dev}", f"link set {end.dev} up")
    wait_for(lambda: up(line.first) == up(line.last) == [True])
    wait_for(lambda: line.delivers(timeout=0.5))
    # It can send on the new link before the larger table of ports has passed the verifier.
    wait_for(lambda: {row["mode"] for row in line.first.show("status")["interfaces"]} == {"native"})


def test_a_host_that_cannot_take_a_redirect_is_reached_through_the_kernel(lab):
    line = Line(lab).with_lsps().start()
    with line.h2.entered():
        set_offload(line.sink.dev, "gro", False)
    wait_for(lambda: line.delivers(timeout=0.2))
    tcp_transfer(line.h1, line.h2, line.sink.address, 1 << 20)


def test_mtu_mac_and_route_changes_are_followed(lab):
    line = Line(lab).with_lsps().start()
    router, ((near, far),) = line.first, line.hops[0]
    router.ip(f"link set {near.dev} mtu 1400")
    wait_for(lambda: verdict(router, line.sink.address, size=1389)["verdict"] == "fragment")
    assert verdict(router, line.sink.address, size=1388)["verdict"] == "forward"

    line.last.ip(f"link set {far.dev} address 02:00:00:00:aa:01")
    router.ip(f"neighbour replace {far.address} lladdr 02:00:00:00:aa:01 dev {near.dev}")
    wait_for(lambda: line.delivers(timeout=0.2))

    for version, address, gateways in (
        (32, line.sink.address, (line.source.address, far.address)),
        (128, line.sink.address6, (line.source.address6, far.address6)),
    ):

        def fate(address=address, source=gateways[0]):
            return router.request("explain", src=str(source), dst=str(address))["verdict"]

        router.ip(*(f"route append {address}/{version} via {gateway}" for gateway in gateways))
        wait_for(lambda: fate() == "kernel")
        router.ip(
            f"route delete {address}/{version} via {gateways[0]}",
            "route add blackhole 198.19.0.0/16",
        )
        router.reload()
        assert fate() == "kernel"
        router.ip(f"route delete {address}/{version}", "route delete 198.19.0.0/16")
        wait_for(lambda: fate() == "forward")

    router.ip(f"route add {line.sink.address} via {line.source.address}")
    wait_for(lambda: verdict(router, line.sink.address)["verdict"] == "kernel")
    router.ip(f"link set {line.entry.dev} down")  # the route goes without an event
    wait_for(lambda: verdict(router, line.sink.address)["verdict"] == "forward")


def test_a_next_hop_that_changes_its_mac_or_falls_silent_is_noticed(lab):
    line = Line(lab, [2]).with_lsps(both_ways=False)
    (near, far), _ = line.hops[0]
    for name, value in (
        ("base_reachable_time_ms", 500),
        ("delay_first_probe_time", 1),
        ("retrans_time_ms", 200),
    ):
        line.first.sysctl(f"ipv4/neigh/{near.dev}/{name}", value)
    line.start()
    line.last.ip(f"link set {far.dev} address 02:00:00:00:aa:01")
    wait_for(
        lambda: "02:00:00:00:aa:01" in line.first.ip("neighbour") and up(line.first) == [True, True]
    )
    wait_for(lambda: line.delivers(timeout=0.5))
    line.last.sysctl(f"ipv4/conf/{far.dev}/arp_ignore", 8)
    wait_for(lambda: up(line.first) == [False, True])
    assert line.delivers()
    line.last.sysctl(f"ipv4/conf/{far.dev}/arp_ignore", 0)
    wait_for(lambda: up(line.first) == [True, True])


def test_ipv6_and_link_local_next_hops_carry_both_families(lab):
    line = Line(lab, [2]).with_lsps()
    (_, far), (near, other) = line.hops[0]
    line.last.ip(f"address add fe80::2/64 dev {other.dev}")
    line.settings[line.first]["fec"][0]["paths"] = [
        {"via": far.address6, "labels": [FORWARD, "EL"]},
        {"via": "fe80::2", "dev": near.dev, "labels": [FORWARD, "EL"]},
    ]
    line.start()
    wait_for(lambda: up(line.first) == [True, True])
    assert line.delivers(version=4) and line.delivers(version=6)
    assert all(loads(line.first).values())


def test_an_overrun_netlink_socket_is_resynchronised(lab):
    line = Line(lab, [2]).with_lsps().start()
    router, ((near, _), _) = line.first, line.hops[0]
    router.daemon.send_signal(signal.SIGSTOP)
    router.ip(*(f"route add blackhole 198.19.{n // 256}.{n % 256}" for n in range(25_000)))
    router.ip(f"link set {near.dev} down", f"route add blackhole {line.sink.address}")
    router.daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: up(router) == [False, True])
    wait_for(lambda: verdict(router, line.sink.address)["verdict"] == "kernel")
    assert scrape(router)["eldp_netlink_overruns_total",] >= 1
