"""eldp and FRR on one bridge."""

import re
import signal

from eldp.lab import wait_for
from tests.support import tshark
from tests.support.bridge import bridged
from tests.support.frr import Frr
from tests.support.isis import (
    kernel_routes,
    loopback,
    net,
    settings,
    wait_for_stacks,
    wire_stacks,
)

BFD = {"bfd": {"interval_ms": 500, "multiplier": 9}}


def start_frr(node, end):
    """A LAN, both levels and IPv6 in one topology are its defaults. Only timers are shortened."""
    node.ip(f"address add {loopback(3)}/32 dev lo")
    configuration = f"""
        bfd
        profile slow
        detect-multiplier 9
        exit
        exit
        router isis 1
        lsp-gen-interval 1
        spf-interval 1
        net {net(3)}
        segment-routing on
        segment-routing prefix {loopback(3)}/32 index 3
        interface lo
        ip router isis 1
        isis passive
        interface {end.dev}
        ip router isis 1
        ipv6 router isis 1
        isis hello-interval 1
        isis hello-multiplier 60
        isis bfd
        isis bfd profile slow
    """
    return Frr(node, ["bfdd", "isisd"], configuration)


def neighbors(router, dev):
    """The note on each that is up, by its number."""
    rows = (row for row in router.show("neighbors") if row["dev"] == dev and row["state"] == "up")
    return {int(row["system_id"][-4:]): row.get("note") for row in rows}


def pseudonodes(router):
    live = (row["lsp_id"] for row in router.show("lsps") if row["lifetime"])
    return [lsp_id[:14] for lsp_id in live if lsp_id[15:17] != "00"]


def frr_next_hops(frr, number):
    prefix = f"{loopback(number)}/32"
    routes = frr.json("show ip route isis").get(prefix, ())
    return [hop["ip"] for each in routes for hop in each["nexthops"]]


def test_a_lan_with_frr_through_elections_a_restart_and_a_silent_failure(lab, tmp_path):
    """head - a, and a, b and FRR on a bridge. No `network` is configured."""
    head, a, b, f = (lab.router(name) for name in ("head", "a", "b", "frr"))
    access, (to_a, to_b, to_f) = lab.link(head, a), bridged(lab, a, b, f)
    capture = to_b.capture()
    quick = {"bfd": True, "hold_time": 60}
    head_settings, b_settings = settings(head, 4, access[:1]), settings(b, 2, [to_b], **quick) | BFD
    head_settings["fec"] = [{"prefix": f"{loopback(2)}/32", "segments": ["node:a", "adj:a:b"]}]
    lab.start(
        {head: head_settings, a: settings(a, 1, [to_a, access[1]], **quick) | BFD, b: b_settings}
    )
    frr = start_frr(f, to_f)

    def wait_for_dis(number):
        wait_for(lambda: neighbors(a, to_a.dev) == {2: None, 3: None}, "sound adjacencies")
        wait_for(lambda: pseudonodes(head) == [net(number)[8:22]], "one pseudonode")
        wait_for_stacks(head, loopback(3), [16003])
        wait_for_stacks(b, loopback(4), [16004, "EL"])
        wait_for(lambda: frr_next_hops(frr, 4) == [str(to_a.address)], "FRR's route by a")
        wait_for(lambda: frr_next_hops(frr, 2) == [str(to_b.address)], "FRR's route to b")

    wait_for_dis(3)
    b_settings["isis"]["priority"] = 100
    b.reload(b_settings)
    wait_for_dis(2)

    (label,) = {
        row["label"]
        for row in a.show("labels")
        if row.get("note") == "adjacency SID" and row["paths"][0]["via"] == str(to_b.address)
    }
    wait_for_stacks(head, loopback(2), [label], source="static")
    assert wire_stacks(to_b, head, loopback(4), b, loopback(2)) == {()}
    assert f"Lan-Adjacency-SID: {label}," in frr.vtysh("show isis database detail a.00-00")

    def frr_flaps():
        return re.findall(r"Adjacency flaps: (\d+)", frr.vtysh("show isis neighbor detail"))

    def overloaded():
        return [row["hostname"] for row in head.show("lsps") if row["overload"]]

    wait_for(lambda: not overloaded(), "every boot to end")
    flaps = frr_flaps()
    b.stop(signal.SIGKILL)
    b.start()
    wait_for_stacks(b, loopback(4), [16004, "EL"])
    assert len(flaps) == 2 and frr_flaps() == flaps
    assert overloaded() == []

    def watched():
        return [row["clients"] for row in a.show("bfd") if row["state"] == "up"] == [["isis"]] * 3

    wait_for(watched, "BFD in both IP versions with eldp, and in one with FRR")
    switch, port = to_f.tap
    chain = f"type filter hook forward priority 0; iifname {port} udp dport 3784 drop;"
    switch.run("nft", f"table bridge t {{ chain c {{ {chain} }}; }}")
    for end in (to_a, to_b):
        wait_for(lambda e=end: "BFD" in str(neighbors(e.node, e.dev).get(3)), "hellos alone", 40)
    for router in (a, b, head):
        wait_for(lambda r=router: str(loopback(3)) not in kernel_routes(r, "proto", "79"))
    switch.run("nft", "delete table bridge t")
    wait_for_dis(2)

    with capture:
        file, sent = capture.save(tmp_path / "lan.pcap"), f"isis && eth.src == {to_b.mac.hex(':')}"
    assert tshark.malformed(file, "isis") == []
    rows = tshark.fields(file, sent, "isis.type", "eth.dst")
    groups = {(row["isis.type"][0], row["eth.dst"][0]) for row in rows}
    assert groups >= {(kind, "01:80:c2:00:00:15") for kind in ("16", "20", "25")}
