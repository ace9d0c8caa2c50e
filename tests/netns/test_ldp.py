"""LDP between real daemons, and with FRR."""

import signal

from eldp.lab import wait_for
from eldp.lab.traffic import Flows, tcp_transfer
from tests.support import tshark
from tests.support.frr import Frr
from tests.support.isis import loopback
from tests.support.lsp_network import Network, fec, paths_are_up, stacks, stacks_on_the_wire, subnet
from tests.support.metrics import metric
from tests.support.networks import Line


def settings(net, router, elc=True, **ldp):
    ldp = {"interfaces": net.core[router], "hello_hold_time": 6, **ldp}
    return {"node": net.node(router, elc=elc), "ldp": ldp}


def states(router):
    return [row["state"] for row in router.show("neighbors")]


def run_ospf(net, router):
    links = "".join(
        f"""interface {dev}
        ip ospf area 0
        ip ospf network point-to-point
        ip ospf hello-interval 1
        ip ospf dead-interval 30
        ip ospf retransmit-interval 1
        """
        for dev in net.core[router]
    )
    process = f"""router ospf
        ospf router-id {net.id[router]}
        redistribute connected
        timers throttle lsa all 100
        timers lsa min-arrival 0"""
    Frr(router, ["ospfd"], f"{process}\n{links}")


def test_a_ring_follows_its_igp_a_failed_link_and_the_egress_capability(lab):
    net = Network(lab, "ingress", "north", "egress", "south")
    ingress, north, egress, south = net.routers
    for a, b in ((ingress, north), (north, egress), (egress, south), (south, ingress)):
        net.join(a, b)
    source, sink = net.customer(ingress), net.customer(egress)
    prefix, links = subnet(sink), (net.ends[ingress, north], net.ends[ingress, south])
    for router in net.routers:
        run_ospf(net, router)
    lab.start({router: settings(net, router, password="ring") for router in net.routers})

    def lsps(count):
        both_ways = stacks(ingress, prefix), stacks(egress, subnet(source))
        return [len(way) for way in both_ways] == [count] * 2 and paths_are_up(north, south)

    wait_for(lambda: lsps(2), "two LSPs each way", 90)
    by_dev = {path["dev"]: path["labels"][0] for path in fec(ingress, prefix)["paths"]}
    by_north, by_south = (by_dev[link.dev] for link in links)
    seen = stacks_on_the_wire(source, sink, *links, flows=64)
    assert seen == [{(by_north, "EL")}, {(by_south, "EL")}]
    tcp_transfer(source.node, sink.node, sink.address, 200_000)

    for end in (net.ends[north, egress], net.ends[egress, north]):
        end.node.ip(f"link set {end.dev} down")
    wait_for(lambda: lsps(1), "the detour")
    assert stacks_on_the_wire(source, sink, *links) == [set(), {(by_south, "EL")}]

    egress.reload(settings(net, egress, elc=False, password="ring"))
    wait_for(lambda: stacks(ingress, prefix) == [[by_south]], "the pair to go")
    assert fec(ingress, prefix)["note"] == f"no ELC in the mapping from {net.id[south]}"
    assert stacks_on_the_wire(source, sink, *links) == [set(), {(by_south,)}]
    tcp_transfer(source.node, sink.node, sink.address, 200_000)


def test_a_restart_loses_no_packet_and_holds_routes_until_convergence(lab):
    net = Network(lab, "ingress", "transit", "egress")
    ingress, transit, egress = net.routers
    source, sink = net.chain()
    prefix, doomed = subnet(sink), f"{net.id[ingress]}/32"
    lab.start({router: settings(net, router) for router in net.routers})
    wait_for(lambda: stacks(ingress, prefix) and stacks(egress, doomed), "the LSPs")
    wait_for(lambda: paths_are_up(*net.routers))
    before = stacks_on_the_wire(source, sink, net.ends[ingress, transit])

    with Flows(source.node, source.address, sink.node, sink.address) as flows:
        with flows.running(32, rate=100):
            transit.stop()
            wait_for(lambda: states(ingress) == ["restarting"], "the session to go")
            transit.start()
            wait_for(lambda: states(transit) == ["operational"] * 2, "the sessions")
            wait_for(lambda: "held since the restart are released" in transit.log, "convergence")
        assert flows.received == flows.sent
    assert {row["source"] for row in transit.show("labels")} == {"ldp"}
    assert stacks_on_the_wire(source, sink, net.ends[ingress, transit]) == before

    # The neighbour still pushes pairs that this router now drops: the session must get past them.
    egress.stop(signal.SIGKILL)
    egress.start(settings(net, egress, elc=False))
    wait_for(lambda: len(stacks(ingress, prefix)[0]) == 1, "the pair to go")

    ingress.reload({"node": net.node(ingress)})  # a Shutdown, so no grace
    wait_for(lambda: not fec(egress, doomed), "the withdrawal")
    assert not ingress.show("fecs") and not ingress.show("labels")


def two_links(lab):
    line = Line(lab, [2])
    for number, router in enumerate(line.routers, 1):
        router.ip(f"address add {loopback(number)}/32 dev lo")
        hops = " ".join(f"nexthop via {link[2 - number].address}" for link in line.hops[0])
        router.ip(f"route add {loopback(3 - number)} {hops}")
        node = line.settings[router]["node"]
        node["router_id"] = loopback(number)
        line.settings[router]["ldp"] = {"interfaces": node["core"], "hello_hold_time": 9}
    return line


def wait_for_the_first_label(line):
    """It is advertised once it is in the maps."""
    mapping = f"{loopback(2)}/32", str(loopback(1))
    wait_for(lambda: mapping in {(r["prefix"], r["from"]) for r in line.last.show("bindings")})


def test_the_first_label_waits_for_no_new_program(lab):
    line = two_links(lab)
    line.first.start(line.settings[line.first])
    before = line.first.ip(f"link show {line.entry.dev}")
    line.last.start(line.settings[line.last])
    wait_for_the_first_label(line)
    assert "prog/xdp id" in before and line.first.ip(f"link show {line.entry.dev}") == before


def test_a_restart_keeps_the_path_over_a_link_whose_hello_comes_late(lab):
    line = two_links(lab).start()
    first, far, late = line.first, f"{loopback(2)}/32", line.hops[0][1][0]
    wait_for(lambda: stacks(first, far) == [["EL"]] * 2, "both paths")
    wait_for_the_first_label(line)

    first.stop(signal.SIGKILL)
    chain = f'c {{ type filter hook input priority 0; iifname "{late.dev}" udp dport 646 drop; }}'
    first.run("nft", f"table ip late {{ chain {chain}; }}")
    first.start()
    wait_for(lambda: fec(first, far)["source"] == "ldp", "the session")
    assert stacks(first, far) == [["EL"]] * 2
    wait_for(lambda: stacks(first, far) == [["EL"]], "the link to be given up")


def test_frr_agrees_on_labels_and_is_sent_no_entropy_label(lab, tmp_path):
    net = Network(lab, "west", "frr", "east")
    west, middle, east = net.routers
    _, sink = net.chain()
    capture = net.ends[west, middle].capture()
    frr = Frr(
        middle,
        ["ldpd"],
        f"""mpls ldp
        router-id {net.id[middle]}
        neighbor {net.id[west]} password sesame
        neighbor {net.id[east]} password sesame
        address-family ipv4
        discovery transport-address {net.id[middle]}
        neighbor {net.id[east]} targeted
        interface {net.ends[middle, west].dev}
        exit
        interface {net.ends[middle, east].dev}""",
    )
    keyed = {"address": net.id[middle], "password": "sesame"}
    by_link = settings(net, west, hello_hold_time=15, keepalive_time=9, neighbors=[keyed])
    targeted = settings(net, east, interfaces=[], neighbors=[keyed | {"targeted": True}])
    lab.start({west: by_link, east: targeted})

    def binding(prefix, neighbour):
        rows = frr.json(f"show mpls ldp binding {prefix}").get("bindings", ())
        return next((row for row in rows if row["neighborId"] == str(net.id[neighbour])), {})

    far, own = subnet(sink), f"{net.id[middle]}/32"
    wait_for(lambda: stacks(west, far) and binding(far, east) and binding(far, west), "labels")
    assert binding(far, east)["remoteLabel"] == "imp-null"
    assert stacks(west, far) == [[int(binding(far, west)["localLabel"])]]
    shown = west.eldp("show", "neighbors").stdout + west.eldp("show", "bindings").stdout
    assert "operational" in shown and far in shown
    ours = next(r for r in west.show("bindings") if (r["prefix"], r["from"]) == (far, "local"))
    assert binding(far, west)["remoteLabel"] == str(ours["label"]) and not ours["elc"]
    wait_for(lambda: stacks(east, own) == stacks(west, own) == [[]], "FRR's own FEC")
    for router in (west, east):
        rows = router.show("fecs")
        assert all(row["note"] == f"no ELC in the mapping from {net.id[middle]}" for row in rows)
        assert not any("EL" in path["labels"] for row in rows for path in row["paths"])

    extra = "198.19.9.9/32"
    west.ip(f"address add {extra} dev lo")
    wait_for(lambda: binding(extra, west), "a new FEC")
    west.ip(f"address del {extra} dev lo")
    wait_for(lambda: not binding(extra, west), "its withdrawal")
    middle.ip(f"route del {far}")
    wait_for(lambda: not fec(west, far), "FRR's withdrawal")

    wait_for(lambda: west.show("neighbors")[0]["uptime"] > 10, "a whole keepalive time")
    assert all(r.log.count("is up") == 1 and "ended" not in r.log for r in (west, east))
    assert metric(west, "eldp_ldp_neighbors", state="operational") == 1
    assert metric(west, "eldp_ldp_errors_total") == 0

    west.reload(settings(net, west, neighbors=[keyed | {"password": "wrong"}]))
    wait_for(lambda: "TCPMD5Failure" in west.run("nstat", "-as", "TcpExtTCPMD5Failure").stdout)
    assert states(west) == ["discovered"]

    with capture:
        assert not capture.labelled()
        file = capture.save(tmp_path / "ldp.pcap")
    sent = f"ldp && eth.src == {net.ends[west, middle].mac.hex(':')}"
    rows = tshark.fields(file, sent, "ldp.msg.type", "ldp.msg.tlv.type", "ldp.msg.tlv.unknown")
    kinds = {int(kind, 16) for row in rows for kind in row["ldp.msg.type"]}
    assert kinds >= {0x1, 0x100, 0x200, 0x201, 0x300, 0x301, 0x400, 0x402, 0x403}
    tlvs = (zip(row["ldp.msg.tlv.type"], row["ldp.msg.tlv.unknown"], strict=True) for row in rows)
    assert {int(bits, 16) for row in tlvs for kind, bits in row if int(kind, 16) == 0x206} == {3}
    assert not tshark.malformed(file, sent)
    assert not tshark.fields(file, "ldp && tcp && !tcp.options.md5", "frame.number")
