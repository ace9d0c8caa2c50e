"""RSVP-TE between real daemons, with tshark as the independent reader."""

import signal
import socket
from functools import partial

from eldp.lab import wait_for
from eldp.lab.traffic import Flows, tcp_transfer
from tests.support import tshark
from tests.support.lsp_network import Network, fec, paths_are_up, stacks, stacks_on_the_wire, subnet
from tests.support.metrics import metric


def rsvp(net, router, *tunnels):
    return {"interfaces": net.core[router], "tunnel": list(tunnels)}


def lsp(router, name):
    return next((row for row in router.show("tunnels") if row["name"] == name), {})


def test_an_lsp_carries_a_pair_exactly_when_the_tail_set_the_flag(lab, tmp_path):
    net = Network(lab, "head", "transit", "tail")
    head, transit, tail = net.routers
    source, sink = net.chain()
    links, prefix = (net.ends[head, transit], net.ends[transit, tail]), subnet(sink)
    hops = [net.ends[transit, head].address, net.ends[tail, transit].address]
    good = {"name": "east", "to": net.id[tail], "path": hops}
    bad = {"name": "astray", "to": net.id[tail], "path": [hops[0], "198.18.77.1"]}
    settings = {r: {"node": net.node(r), "rsvp": rsvp(net, r)} for r in net.routers}
    settings[head] |= {
        "rsvp": rsvp(net, head, good, bad),
        "fec": [{"prefix": prefix, "tunnel": "east"}],
        "label": [{"in": 15000, "tunnel": "east"}],
    }
    settings[transit]["rsvp"]["refresh_time"] = 4
    capture = links[0].capture()
    lab.start(settings)

    wait_for(lambda: stacks(head, prefix) and paths_are_up(head, transit), "the LSP")
    label = lsp(transit, "east")["in"]
    assert stacks_on_the_wire(source, sink, *links) == [{(label, "EL")}, {("EL",)}]
    tcp_transfer(source.node, sink.node, sink.address, 200_000)
    assert lsp(head, "east")["route"] == [str(hop) for hop in hops]
    (binding_sid,) = head.show("labels")
    assert binding_sid["paths"][0]["labels"] == [label, "EL"]
    assert {row["protocol"] for row in transit.show("neighbors")} == {"rsvp"}
    error = f"bad strict node (24/2) at {net.id[transit]}"
    wait_for(lambda: lsp(head, "astray")["note"] == error, "the PathErr")

    with head.socket(kind=socket.SOCK_RAW, protocol=46) as raw:
        raw.sendto(b"\x10\x01\0\0\xff\0\0\x40", (str(hops[0]), 0))
    wait_for(lambda: metric(transit, "eldp_rsvp_errors_total", reason="malformed") == 1)

    refreshes = partial(metric, head, "eldp_rsvp_messages_total", direction="in", type="resv")
    wait_for(lambda: refreshes() > 1, "a refresh")

    tail.reload(settings[tail] | {"node": net.node(tail, elc=False)})
    wait_for(lambda: stacks(head, prefix) == [[label]], "the pair to go")
    assert stacks_on_the_wire(source, sink, *links) == [{(label,)}, {()}]
    assert fec(head, prefix)["paths"] and "no ELC flag" in lsp(head, "east")["note"]

    tail.reload({"node": net.node(tail, elc=False)})
    wait_for(lambda: not stacks(head, prefix), "the ResvTear")
    assert not transit.show("labels")
    head.reload({"node": net.node(head)})
    wait_for(lambda: not transit.show("tunnels"), "the PathTear")

    with capture:
        file = capture.save(tmp_path / "rsvp.pcap")
    ours = "rsvp && ip.dsfield.dscp == 48"
    rows = tshark.fields(file, ours, "rsvp.msg", "rsvp.lsp_attr.entropy", "rsvp.label.label")
    assert {row["rsvp.msg"][0] for row in rows} >= {"1", "2", "3", "5", "6"}
    resvs = [row for row in rows if row["rsvp.msg"] == ["2"]]
    assert resvs[0]["rsvp.lsp_attr.entropy"] == ["1"] and not resvs[-1]["rsvp.lsp_attr.entropy"]
    assert resvs[0]["rsvp.label.label"] == [str(label)]
    assert not tshark.malformed(file, ours)


def test_ldp_over_a_tunnel_is_rfc6790_figure_7_and_survives_restarts(lab):
    net = Network(lab, "x", "a", "b", "w", "y")
    x, a, b, w, y = net.routers
    source, sink = net.chain()
    prefix, ends = subnet(sink), net.ends
    te = {"name": "core", "to": net.id[w], "path": [net.id[b], f"{net.id[w]} loose"]}

    def ldp(router, towards, *neighbors):
        timers = {"hello_hold_time": 6, "targeted_hold_time": 6}
        return {"interfaces": ends[router, towards].dev, "neighbors": neighbors, **timers}

    parts = {
        x: {"ldp": ldp(x, a)},
        a: {
            "ldp": ldp(a, x, {"address": net.id[w], "tunnel": "core"}),
            "rsvp": rsvp(net, a, te | {"entropy": False}) | {"refresh_time": 3600},
        },
        b: {"rsvp": rsvp(net, b)},
        w: {"ldp": ldp(w, y, {"address": net.id[a], "targeted": True}), "rsvp": rsvp(net, w)},
        y: {"ldp": ldp(y, w)},
    }
    lab.start({router: {"node": net.node(router), **part} for router, part in parts.items()})
    wait_for(lambda: stacks(x, prefix) and paths_are_up(x, a, b, w), "the LDP LSP")

    l4, l3 = stacks(x, prefix)[0][0], stacks(a, prefix)[0][1]
    rn = lsp(b, "core")["in"]
    links = ends[x, a], ends[a, b], ends[b, w], ends[w, y]
    expected = [{(l4, "EL")}, {(rn, l3, "EL")}, {(l3, "EL")}, {("EL",)}]
    assert stacks_on_the_wire(source, sink, *links) == expected

    with Flows(source.node, source.address, sink.node, sink.address) as flows:
        with flows.running(32, rate=100):
            b.stop(signal.SIGKILL)
            b.start()
            wait_for(lambda: lsp(b, "core").get("in") == rn, "the transit's LSP, with no Path")
            a.stop()
            a.start()
            wait_for(lambda: fec(a, prefix).get("source") == "ldp", "the head end to relearn")
        assert flows.received == flows.sent
    assert stacks_on_the_wire(source, sink, *links) == expected
