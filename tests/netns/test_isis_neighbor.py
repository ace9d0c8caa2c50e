"""One eldp router, a scripted neighbour, and the kernel's routing table."""

import random
import signal
from dataclasses import replace

from bench.isis import Player, grid, node_id, repair, take_in
from eldp.kernel.ip_routes import IpRoutes
from eldp.kernel.watch import read_links
from eldp.lab import wait_for
from eldp.model.prefix import Prefix
from eldp.model.route import Path
from eldp.signalling.isis import pdus
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.pdus import Lsp
from eldp.signalling.isis.reachability import Neighbor, Reach
from eldp.signalling.isis.wire import Tlv
from eldp.steps import finish
from tests.support.isis import kernel_routes, settings
from tests.support.metrics import metric


def advertising(sequence, *prefixes):
    """The player's own LSP."""
    contents = Contents(
        neighbors=[Neighbor(node_id(1), 10)],
        prefixes=[Reach(Prefix.parse(prefix), 0) for prefix in prefixes],
    )
    return [Lsp(2, node_id(2) + b"\0", sequence, 1200, tlvs=contents.encode())]


def test_bad_pdus_are_counted_and_harm_no_adjacency(lab):
    router, stranger = lab.router("r"), lab.host("stranger")
    good, bad, unused = (lab.link(router, far) for far in (lab.host("peer"), stranger, stranger))
    configuration = settings(router, 1, [good[0], bad[0], unused[0]], max_lsps=5)
    configuration["isis"]["interfaces"] = [good[0].dev, bad[0].dev]
    with unused[1].capture() as elsewhere, Player(good[1]) as player:
        router.start(configuration)
        player.flood(advertising(1, "198.19.1.0/24"))
        wait_for(lambda: kernel_routes(router, "proto", "79"), "the route")
        wait_for(lambda: len(router.show("lsps")) == 2, "the router's own LSP")

        chance, sample = random.Random(1), grid(4)[3].encode()
        damaged = [sample[:size] for size in range(1, len(sample), 3)]
        damaged += [sample[:40] + b"\xaa" + sample[41:], sample[:4] + b"\x09" + sample[5:]]
        damaged += [sample[:8] + chance.randbytes(size) for size in range(100)]
        for end in (good[1], bad[1]):
            end.node.inject(end.dev, *(pdus.frame(end.mac, data) for data in damaged))
        stranger.inject(bad[1].dev, pdus.frame(bad[1].mac, sample))

        def dropped(**labels):
            return metric(router, "eldp_isis_pdus_dropped_total", **labels)

        wait_for(lambda: dropped(dev=bad[0].dev) == len(damaged) + 1, "every PDU to be counted")
        wait_for(lambda: dropped(reason="checksum") == dropped(reason="unknown_type") == 2, "both")
        assert dropped(dev=bad[0].dev, reason="no_adjacency") == 1

        (lsp,) = advertising(2, "198.19.2.0/24")
        player.flood([replace(lsp, tlvs=(Tlv(135, b"\0\0\0\0\x3f"), *lsp.tlvs)), *grid(9)[1:]])
        wait_for(lambda: "198.19.2.0/24" in kernel_routes(router), "the good TLV's route")
        wait_for(lambda: router.show("lsps")[0]["overload"], "the overload bit")
        assert len(router.show("lsps")) == 5
        assert metric(router, "eldp_isis_events_total", event="malformed_tlv") == 1
        assert [(row["state"], row["flaps"]) for row in router.show("neighbors")] == [("up", 0)]
        assert not [f for f in elsewhere.frames() if pdus.unframe(f.ethertype, f.payload)]


def test_the_kernel_gets_the_routes_and_keeps_everyone_elses(lab):
    router = lab.router("r")
    (near, far), (_, other) = lab.link(router, lab.host("peer")), lab.link(router, lab.host("x"))
    plain, static, rival, spare = (f"198.19.{n}.0/24" for n in range(1, 5))
    router.ip(
        f"route add {static} via {other.address}",
        f"route add {rival} via {other.address} metric 115",
        f"route add {spare} via {other.address} metric 500",
    )
    before = router.ip("route show")

    def wait_for_ours(*prefixes):
        wanted = {prefix: [str(far.address)] for prefix in prefixes}
        wait_for(lambda: kernel_routes(router, "proto", "79") == wanted, f"routes to {prefixes}")

    router.start(settings(router, 1, [near]))
    with Player(far) as player:
        player.flood(advertising(1, plain, static, rival, spare))
        wait_for_ours(plain, static, spare)
        assert set(before.splitlines()) < set(router.ip("route show").splitlines())

        router.ip(f"route delete {plain}")
        wait_for_ours(plain, static, spare)

        router.stop(signal.SIGKILL)
        player.flood(advertising(2, plain, rival))
        wait_for_ours(plain, static, spare)
        router.start()
        wait_for_ours(plain)

        router.stop()
        router.eldp("detach")
    assert router.ip("route show") == before


def test_ipv6_routes_lose_to_connected_and_static_ones_and_replace_an_older_eldps(lab):
    router = lab.router("r")
    (near, far), (side, other) = lab.link(router, lab.host("peer")), lab.link(router, lab.host("x"))
    connected, static, plain, gone = (f"2001:db8:7{n}::/64" for n in range(4))
    router.ip(
        f"address add {connected.replace('/', '1/')} dev {side.dev} nodad",
        f"route add {static} via {other.address6}",
        *(f"route add {p} via fe80::9 dev {near.dev} proto 79 metric 115" for p in (static, gone)),
    )
    wanted = {Prefix.parse(p): (Path(far.address6, near.dev),) for p in (connected, static, plain)}
    with router.entered():
        wait_for(lambda: all(read_links().links[e.dev].up for e in (near, side)), "carrier")
        routes = IpRoutes(read_links())
        routes.set(wanted)
        finish(routes.mend(retry=False))
    assert set(kernel_routes(router, "proto", "79", version=6)) == {connected, static, plain}
    for prefix, end in ((connected, side), (static, side), (plain, near)):
        assert f" dev {end.dev} " in router.ip(f"route get {prefix.replace('/64', '5')}")


def test_routes_that_the_kernel_refuses_and_state_that_cannot_be_saved_are_tried_again(lab):
    router = lab.router("r")
    near, far = lab.link(router, lab.host("peer"))
    router.start(settings(router, 1, [near]))
    saved = router.state_dir / "isis.state.json"
    wait_for(saved.exists, "the saved state")
    subnet = router.ip(f"route show dev {near.dev}").split()[0]
    router.ip(f"route delete {subnet}")
    wait_for(lambda: router.show("lsps"), "the first SPF")
    saved.unlink()
    saved.mkdir()
    with Player(far) as player:
        player.flood(advertising(1, "198.19.1.0/24"))
        wait_for(lambda: "IS-IS state: " in router.log, "saving to fail")
        wait_for(lambda: "the kernel refused 1 routes" in router.log, "the refusal")
        router.ip(f"route add {subnet} dev {near.dev}")
        wait_for(lambda: kernel_routes(router, "proto", "79"), "the route")
        saved.rmdir()
        wait_for(lambda: saved.exists() and near.dev in saved.read_text(), "the adjacency saved")


def test_reloads_add_an_interface_change_the_net_and_remove_isis(lab):
    router, peer = lab.router("r"), lab.router("peer")
    links = [lab.link(router, peer) for _ in range(2)]
    near, far = zip(*links, strict=True)

    def wait_for_neighbours(system_id, count):
        def seen():
            return [row["system_id"] for row in peer.show("neighbors") if row["state"] == "up"]

        wait_for(lambda: seen() == [system_id] * count, f"{count} adjacencies to {system_id}")

    def next_hops():
        return [len(each) for each in kernel_routes(router, "proto", "79").values()]

    both = settings(router, 1, near)
    one = both | {"isis": both["isis"] | {"interfaces": near[0].dev}}
    lab.start({router: one, peer: settings(peer, 2, far)})
    wait_for_neighbours("0000.0000.0001", 1)
    router.reload(both)
    wait_for_neighbours("0000.0000.0001", 2)
    router.reload(both | {"isis": both["isis"] | {"net": "49.0001.0000.0000.0009.00"}})
    wait_for_neighbours("0000.0000.0009", 2)
    wait_for(lambda: set(next_hops()) == {2}, "routes over both links")
    router.reload({"node": both["node"]})
    assert not next_hops() and not router.show("labels") and not router.show("topology")
    wait_for_neighbours("0000.0000.0009", 0)
    assert "error" not in router.log


def test_rfc3277_a_boot_may_wait_for_bgp_and_a_neighbour_can_be_cleared(lab):
    router = lab.router("r")
    near, far = lab.link(router, lab.host("peer"))
    without_bgp = settings(router, 1, [near], wait_for_bgp=True)
    absent = {"address": str(far.address), "asn": 65000}
    router.start(without_bgp | {"bgp": {"asn": 65000, "neighbors": [absent]}})

    def adjacencies():
        return [(row["state"], row["flaps"]) for row in router.show("neighbors")]

    with Player(far) as player:
        player.flood(advertising(1, "198.19.1.0/24"))
        wait_for(lambda: kernel_routes(router, "proto", "79"), "the route")
        wait_for(lambda: router.show("neighbors")[0]["uptime"] >= 2, "time enough without BGP")
        assert router.show("lsps")[0]["overload"]
        router.reload(without_bgp)
        wait_for(lambda: not router.show("lsps")[0]["overload"], "the overload bit to go")

        router.request("clear_neighbor", address=str(far.address))
        wait_for(lambda: adjacencies() == [("up", 1)], "a new adjacency")
        assert router.log.count("is down: the operator has cleared it") == 1


def test_the_audit_finds_kernel_routes_that_changed_without_an_event(lab):
    router, peer = lab.router("r"), lab.host("peer")
    links = [lab.link(router, peer) for _ in range(2)]
    paths = tuple(Path(far.address, near.dev) for near, far in links)
    texts = [f"198.19.{n}.0/24" for n in range(3)]
    with router.entered():
        wait_for(lambda: all(read_links().links[p.dev].up for p in paths), "carrier")
        routes = IpRoutes(read_links())  # which follows no event
        routes.set(dict(zip(map(Prefix.parse, texts), (paths, paths, paths[:1]), strict=True)))
        finish(routes.mend(retry=False))
        before = kernel_routes(router, "proto", "79")
        assert list(before) == texts and not finish(routes.audit())
        router.ip(f"route delete {texts[1]}")
        assert finish(routes.audit())
        finish(routes.mend(retry=False))
    assert kernel_routes(router, "proto", "79") == before


def test_the_benchmark_repairs_a_small_network():
    assert repair(9) > 0


def test_the_benchmark_takes_in_a_small_network():
    assert take_in(9, hold_time=60).adjacencies_lost == 0
