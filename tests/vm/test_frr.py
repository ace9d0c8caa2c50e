"""FRR's ldpd fills the kernel's tables on three routers; eldp starts beside it at both edges."""

import shutil
import tomllib
from ipaddress import ip_address
from pathlib import Path

from eldp.lab import wait_for
from eldp.lab.traffic import tcp_transfer
from eldp.model.labels import ELI
from tests.support.frr import Frr
from tests.support.kernel_mpls import enable_mpls, label_table, shown, wait_for_hops, working_flows

EXAMPLE = Path(__file__).parents[2] / "examples" / "beside-frr.toml"
LEFT, RIGHT = ip_address("198.18.1.2"), ip_address("198.18.2.2")
FLOWS = 50


def start_frr(router, loopback, ends, routes):
    for folder in map(Path, ("/run/frr", "/var/lib/frr")):  # for mgmtd; the guest has neither
        folder.mkdir(parents=True, exist_ok=True)
        shutil.chown(folder, "frr", "frr")
    enable_mpls(router, *(end.dev for end in ends))
    router.ip(f"address add {loopback} dev lo")
    interfaces = "".join(f"interface {end.dev}\nexit\n" for end in ends)
    statics = "".join(f"ip route {prefix} {via}\n" for prefix, via in routes.items())
    ldp = f"""mpls ldp
        router-id {loopback}
        discovery hello interval 2
        discovery hello holdtime 180
        address-family ipv4
        discovery transport-address {loopback}
        {interfaces}"""
    return Frr(router, ["staticd", "ldpd"], statics + ldp)


def test_eldp_beside_frr_adds_pairs_follows_a_withdrawal_and_leaves_no_trace(lab):
    left, right = lab.host("left"), lab.host("right")
    pe1, p, pe2 = map(lab.router, ("pe1", "p", "pe2"))
    for host, router, address in ((left, pe1, LEFT), (right, pe2, RIGHT)):
        lab.link(host, router, names=("eth0", "ce0"), addressed=False)
        router.ip(f"address add {address - 1}/24 dev ce0")
        host.ip(f"address add {address}/24 dev eth0", f"route add default via {address - 1}")
    pe1_core, p_left = lab.link(pe1, p, names=("core0", "core0"))
    p_right, pe2_core = lab.link(p, pe2, names=("core1", "core0"))
    near, far = ("198.19.0.1/32", "198.18.1.0/24"), ("198.19.0.3/32", "198.18.2.0/24")
    middle = "198.19.0.2/32"
    start_frr(pe1, "198.19.0.1", [pe1_core], dict.fromkeys((middle, *far), p_left.address))
    start_frr(pe2, "198.19.0.3", [pe2_core], dict.fromkeys((middle, *near), p_right.address))
    routes = dict.fromkeys(near, pe1_core.address) | dict.fromkeys(far, pe2_core.address)
    transit = start_frr(p, "198.19.0.2", [p_left, p_right], routes)

    def labelled(router, prefix):
        return "encap mpls" in router.run("ip", "route", "show", prefix).stdout

    def converged():
        ends = all(labelled(pe1, f) for f in far) and all(labelled(pe2, n) for n in near)
        return ends and len(label_table(p)) == 4

    def stacks():
        """Of the flows from left to right, before and after the penultimate hop."""
        with (
            working_flows(left, LEFT, right, RIGHT) as flows,
            p_left.capture() as before,
            p_right.capture() as after,
        ):
            assert flows.send(range(FLOWS)) == 0
            port = flows.port.to_bytes(2)
            return [
                {tuple(f.labels) for f in capture.frames() if f.ip and f.ip.payload[2:4] == port}
                for capture in (before, after)
            ]

    def kernel_state(router):
        return router.ip("route", "rule", "link"), label_table(router)

    wait_for(converged, "LDP's labels in the kernel", timeout=120)
    ((label,),), popped = stacks()
    assert popped == {()}
    untouched = kernel_state(pe2)

    example = tomllib.loads(EXAMPLE.read_text())
    example["node"]["core"] = ["core0"]
    lab.start({pe1: example, pe2: example})
    pushed, popped = stacks()
    assert {stack[:2] for stack in pushed} == {(label, ELI)}
    assert len(pushed) > 0.9 * FLOWS
    assert popped == {stack[1:] for stack in pushed}
    assert shown(pe1, "labels").keys() == label_table(pe1).keys()
    tcp_transfer(left, right, RIGHT, 1 << 19)

    transit.configure(f"no ip route {far[0]} {pe2_core.address}")
    wait_for_hops(pe1, "fecs", far[0])
    assert not labelled(pe1, far[0])
    transit.configure(f"ip route {far[0]} {pe2_core.address}")
    wait_for(lambda: far[0] in shown(pe1, "fecs"), "the label to come back")
    wait_for(converged, "LDP's labels in the kernel")

    for router in (pe1, pe2):
        frr_only = label_table(router), router.ip("route")
        router.eldp("detach")
        assert (label_table(router), router.ip("route")) == frr_only
        assert "xdp" not in router.ip("link")
    assert kernel_state(pe2) == untouched
    assert stacks() == [{(label,)}, {()}]
    tcp_transfer(left, right, RIGHT, 1 << 18)
