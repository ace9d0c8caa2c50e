"""BFD on each path of an LSP, and to a neighbour that runs FRR."""

import socket

import pytest

from eldp.errors import EldpError
from eldp.lab import wait_for
from eldp.lab.stages import Stages, silently_dropping
from eldp.lab.traffic import Flows
from eldp.liveness.packet import PORT, Control, State
from tests.support import tshark
from tests.support.frr import Frr
from tests.support.metrics import metric

TIMERS = {"interval_ms": 200, "multiplier": 20}
"""Four seconds, which a busy machine does not stall for."""
NO_ROUTE = "no route for exactly this prefix"


def sessions(router, state):
    rows = router.show("bfd")
    return sorted(
        list(map(str, row.get("hops") or [row.get("peer")]))
        for row in rows
        if row["state"] == state
    )


def route(net):
    return net.ingress.show("fecs", prefix=net.prefix)[0]


def lost(net):
    with Flows(
        net.sender.node, net.sender.address, net.receiver.node, net.receiver.address
    ) as flows:
        return flows.send(range(400))


def watching(lab, count, prefix="prefix", **options):
    net = Stages(lab, count)
    net.settings[net.ingress]["bfd"] = TIMERS | {
        "lsp": [{"prefix": getattr(net, prefix)} | options]
    }
    net.start()
    wait_for(lambda: sessions(net.ingress, "up") == sorted(net.paths), "a session on each path")
    return net


def test_only_the_sessions_on_a_silent_link_go_down_and_flows_avoid_it(lab):
    net = watching(lab, 3)
    for stage, next_hops in ((1, 2), (0, 1)):
        near, far = net.links[stage][1]
        crossing = sorted(hops for hops in net.paths if str(far.address) in hops)
        before = {tuple(row["hops"]): row["failures"] for row in net.ingress.show("bfd")}
        with silently_dropping(near):
            wait_for(lambda c=crossing: sessions(net.ingress, "down") == c, "the failure")
            assert (route(net)["source"], len(route(net)["paths"])) == ("bfd", next_hops)
            assert lost(net) == 0
            assert metric(net.ingress, "eldp_bfd_path_up") == 4
            assert metric(net.ingress, "eldp_bfd_steered") == 1
        wait_for(lambda: sessions(net.ingress, "up") == sorted(net.paths), "the repair")
        assert route(net)["source"] == "static"
        for row in net.ingress.show("bfd"):
            assert row["failures"] - before[tuple(row["hops"])] == (row["hops"] in crossing)


def test_sessions_follow_the_paths_as_they_change(lab):
    net = watching(lab, 2, "prefix6", rediscover=2)
    for router, table in ((net.routers[1], "label"), (net.ingress, "fec")):
        paths = net.settings[router][table][0]["paths"]
        gone = paths.pop()
        router.reload(net.settings[router])
        left = sorted(hops for hops in net.paths if str(gone["via"]) not in hops)
        wait_for(lambda left=left: sessions(net.ingress, "up") == left, "fewer sessions")
        assert sessions(net.ingress, "down") == []
        paths.append(gone)
        router.reload(net.settings[router])
        wait_for(lambda: sessions(net.ingress, "up") == sorted(net.paths), "all the sessions")
    del net.settings[net.ingress]["bfd"]
    net.ingress.reload(net.settings[net.ingress])
    assert net.ingress.show("bfd") == []
    wait_for(lambda: net.egress.show("bfd") == [], "the egress to forget its sessions")
    assert metric(net.egress, "eldp_bfd_failures_total") == 0


def test_rfc5884_6_and_7_bootstrap_and_encapsulation(lab, tmp_path):
    net = Stages(lab, 1)
    net.settings[net.ingress]["bfd"] = TIMERS | {"lsp": [{"prefix": net.prefix}]}
    with net.links[0][0][0].capture() as capture:
        net.start()
        wait_for(lambda: len(sessions(net.egress, "up")) == 2, "the sessions")
    file = capture.save(tmp_path / "bfd.pcap")
    assert tshark.malformed(file, "bfd") == []
    names = "mpls.label", "bfd.my_discriminator", "bfd.your_discriminator"
    out = tshark.fields(file, "udp.dstport == 3784 && ip.dst == 127.0.0.0/8 && ip.ttl == 1", *names)
    back = tshark.fields(file, f"udp.dstport == 4784 && ip.dst == {net.ids[0]}", *names)
    el = next(row["entropy_label"] for row in net.ingress.show("bfd") if row["dev"] == "eth0")
    assert {tuple(row["mpls.label"]) for row in out} == {("7", str(el))}
    assert out[0]["bfd.my_discriminator"] in [row["bfd.your_discriminator"] for row in back]

    assert net.egress.stop() == 0  # it says AdminDown, which is no failure of the paths
    wait_for(lambda: len(sessions(net.ingress, "down")) == 2, "the sessions to end")
    assert metric(net.ingress, "eldp_bfd_failures_total") == 0


def test_steering_follows_the_route_beneath_it(lab):
    net = Stages(lab, 1)
    settings = net.settings[net.ingress]
    settings["bfd"] = TIMERS | {"lsp": [{"prefix": net.prefix}]}
    with silently_dropping(net.links[0][1][0]):  # broken from the start
        net.start()
        wait_for(lambda: route(net)["source"] == "bfd", "the detour")
        assert lost(net) == 0
        paths = net.ingress.request("trace", prefix=net.prefix, timeout=1.5)["paths"]
        assert [(path["hops"], path["ok"]) for path in paths] == [
            *zip(net.paths, (True, False), strict=True)
        ]
        settings["fec"][0]["paths"][0]["labels"] = [0, "EL"]
        net.ingress.reload(settings)
        wait_for(lambda: route(net)["paths"][0]["labels"] == [0, "EL"], "the new labels")
        wait_for(lambda: route(net)["source"] == "bfd", "the detour")
        del settings["fec"]
        net.ingress.reload(settings)
        wait_for(lambda: [row["reason"] for row in net.ingress.show("bfd")] == [NO_ROUTE])
        assert "bfd" not in [row["source"] for row in net.ingress.show("fecs")]


def test_single_hop_bfd_holds_with_frr_and_guards_its_next_hop(lab):
    router, other = lab.router("eldp"), lab.host("frr")
    (near, far), (spare, spare_far) = lab.link(router, other, tap=True), lab.link(router, other)
    peers = f"peer {near.address}", f"peer {near.address6} local-address {far.address6}"
    timers = "receive-interval 200\ntransmit-interval 200\ndetect-multiplier 20\nexit\n"
    frr = Frr(other, ["bfdd"], "bfd\n" + "".join(f"{peer}\n{timers}" for peer in peers))
    paths = [{"via": end.address, "labels": [16]} for end in (far, spare_far)]
    router.start(
        {
            "node": {"core": [near.dev, spare.dev]},
            "fec": [{"prefix": "198.19.0.9", "paths": paths}],
            "bfd": TIMERS | {"neighbor": [{"address": far.address}, {"address": far.address6}]},
        }
    )

    def agreed():
        theirs = [(p["status"], p["remote-transmit-interval"]) for p in frr.json("show bfd peers")]
        ours = [row["detect_ms"] for row in router.show("bfd")]
        return (theirs, ours) == ([("up", 200)] * 2, [4000] * 2)

    def usable():
        return [path["via"] for path in router.show("paths") if path["up"]]

    def heard():
        return min(row["control-packet-input"] for row in frr.json("show bfd peers counters"))

    wait_for(agreed, "both sides to agree")
    with other.socket() as stranger:  # RFC 5881 section 5: its TTL is not 255
        stranger.sendto(Control(State.DOWN, 1, 1, 0, 1, 1).encode(), (str(near.address), PORT))
    start = heard()
    wait_for(lambda: heard() > start + 30, "more than a detection time to pass")
    assert [row["session-down"] for row in frr.json("show bfd peers counters")] == [0, 0]
    assert metric(router, "eldp_bfd_drops_total", reason="ttl") == 1
    assert metric(router, "eldp_bfd_neighbor_up") == 2
    with silently_dropping(near):
        wait_for(lambda: usable() == [str(spare_far.address)], "the next hop to be taken out")
    wait_for(lambda: len(usable()) == 2 and agreed(), "the next hop to return")
    frr.configure(f"bfd\n{peers[0]}\nshutdown")
    wait_for(lambda: [str(far.address)] in sessions(router, "down"), "the peer's AdminDown")
    assert len(usable()) == 2


def test_another_daemon_may_have_the_ports_that_are_not_needed(lab):
    router = lab.router("eldp")
    near, far = lab.link(router, lab.host("other"))
    settings = {"node": {"core": near.dev, "router_id": "198.19.0.1"}}  # which is not on lo
    with router.socket(socket.AF_INET) as holder:
        holder.bind(("", PORT))
        router.start(settings)
        with pytest.raises(EldpError, match="cannot listen on UDP port 3784"):
            router.reload(settings | {"bfd": {"neighbor": [{"address": far.address}]}})
    router.reload()
    assert sessions(router, "down") == [[str(far.address)]]
