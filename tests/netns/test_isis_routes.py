"""IS-IS's routes beside FRR's isisd and ldpd, in networks that are not all of one piece."""

from ipaddress import IPv6Address

from eldp.lab import wait_for
from tests.netns.test_isis_frr import start_frr
from tests.support import tshark
from tests.support.isis import (
    kernel_routes,
    loopback,
    net,
    route,
    settings,
    stacks,
    wait_for_notice,
    wait_for_stacks,
    wire_stacks,
)


def loopback_v6(number):
    return IPv6Address("2001:db8:ffff::") + number


def dual_stack(router, number, ends, **isis):
    router.ip(f"address add {loopback_v6(number)}/128 dev lo")
    prefix = {"prefix": loopback_v6(number), "sid_index": 100 + number}
    return settings(router, number, ends, multi_topology=True, prefix=[prefix], **isis)


def test_two_topologies_two_levels_and_two_kinds_of_label_with_frr(lab, tmp_path):
    """a - FRR - b are level 1 and run LDP too. b is attached by x; a is level 1-2, and is not."""
    a, middle, b, x = (lab.router(name) for name in ("a", "frr", "b", "x"))
    left, right, up = lab.link(a, middle), lab.link(b, middle, tap=True), lab.link(b, x)
    capture = right[0].capture()
    first = dual_stack(a, 1, left[:1], level="1-2")
    border = dual_stack(b, 3, [right[0], up[0]], level="1-2")
    for configuration, end in ((first, left[0]), (border, right[0])):
        configuration["ldp"] = {"interfaces": [end.dev], "hello_hold_time": 30}
        configuration["isis"]["ldp_sync"] = False
    frr = start_frr(
        middle,
        [left[1], right[1]],
        level="level-1",
        isis="topology ipv6-unicast",
        ldp=True,
    )
    lab.start({a: first, b: border, x: dual_stack(x, 9, up[1:], net=net(9, area=9))})

    wait_for_stacks(a, f"{loopback_v6(3)}/128", [20103, "EL"])
    wanted = {f"{loopback(1)}/32", f"{loopback_v6(1)}/128", "0.0.0.0/0", "::/0"}

    def frr_routes():
        return frr.json("show ip route isis").keys() | frr.json("show ipv6 route isis").keys()

    wait_for(lambda: wanted <= frr_routes(), "FRR's routes", 60)
    for version in (4, 6):
        wait_for(lambda v=version: "default" in kernel_routes(a, version=v), "a's default route")
    wait_for_stacks(x, f"{loopback_v6(1)}/128", [16101, "EL"])
    assert "default" not in kernel_routes(b) | kernel_routes(b, version=6)

    to_b = f"{loopback(3)}/32"
    wait_for(lambda: route(a, "fecs", to_b).get("overrides") == ["isis"], "LDP's label", 60)
    assert "EL" not in stacks(a, to_b, "ldp")[0]
    first["isis"]["prefer_sr"] = True
    a.reload(first)
    wait_for_stacks(a, to_b, [20003, "EL"])
    assert route(a, "fecs", to_b)["overrides"] == ["ldp"]

    border["isis"]["overload"] = True
    b.reload(border)
    wait_for(lambda: {"0.0.0.0/0", "::/0"}.isdisjoint(frr_routes()), "FRR's defaults to go")

    with capture:
        file, sent = capture.save(tmp_path / "isis.pcap"), f"eth.src == {right[0].mac.hex(':')}"
    assert tshark.malformed(file, f"isis && {sent}") == []
    rows = tshark.fields(file, f"isis.lsp.hostname == b && {sent}", "isis.lsp.clv.type")
    assert {"222", "229", "237"} <= set(rows[-1]["isis.lsp.clv.type"])


def test_a_router_without_labels_passes_ip_and_its_faults_are_named_two_hops_away(lab):
    """a - b - FRR - d"""
    a, b, plain, d = (lab.router(name) for name in ("a", "b", "frr", "d"))
    first, second, third = lab.link(a, b, tap=True), lab.link(b, plain), lab.link(plain, d)
    frr = start_frr(plain, [second[1], third[0]], isis="no segment-routing on")
    lab.start(
        {
            a: settings(a, 1, first[:1]),
            b: settings(b, 3, [first[1], second[0]]),
            d: settings(d, 4, third[1:]),
        }
    )
    wait_for_stacks(a, loopback(4), [16004, "EL"])
    assert wire_stacks(first[0], a, loopback(1), d, loopback(4)) == {(16004, "EL")}
    assert route(b, "labels", 16004)["action"] == "pop-to-ip"
    wait_for_notice(a, "which has no segment routing")
    wait_for_notice(b, "has neither a SID's label nor LDP's")

    frr.configure("router isis 1\nmetric-style narrow")
    wait_for_notice(a, "has narrow metrics only")
    frr.configure("router isis 1\nmetric-style wide")
    wait_for_stacks(a, loopback(4), [16004, "EL"])

    d.reload(settings(d, 4, third[1:], net=net(1)))
    wait_for_notice(a, "a and d both have this router's system ID 0000.0000.0001")
    assert "a and d both have" in a.log
