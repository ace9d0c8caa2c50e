"""FRR's ldpd fills the kernel's tables on three routers; eldp starts beside it at both edges."""

from ipaddress import ip_address

from eldp.lab import wait_for
from eldp.lab.traffic import tcp_transfer
from eldp.model.labels import ELI
from tests.support.kernel_mpls import label_table, shown, wait_for_hops
from tests.support.recipes import FLOWS, RecipeLine

LEFT, RIGHT = ip_address("198.18.1.2"), ip_address("198.18.2.2")
NEAR, FAR = ("198.19.0.1/32", "198.18.1.0/24"), ("198.19.0.2/32", "198.18.2.0/24")


def test_the_ldp_recipe_adds_pairs_follows_a_withdrawal_and_leaves_no_trace(lab):
    line = RecipeLine(lab, "LDP", transit_routers=1)
    (pe1, pe2), (p,) = line.edges, line.transits
    left, right = line.site("left", 1, "ce0"), line.site("right", 2, "ce0")
    line.start_frr("ospfd", "ldpd")

    def labelled_hops(router, prefix):
        return router.run("ip", "route", "show", prefix).stdout.count("encap mpls")

    def converged():
        counts = [labelled_hops(pe1, f) for f in FAR] + [labelled_hops(pe2, n) for n in NEAR]
        return [*counts, *map(len, label_table(p).values())] == [2] * 8

    def stacks():
        """Of the flows from left to right, before and after the penultimate hop."""
        return [one | other for one, other in line.stacks(left, LEFT, right, RIGHT)]

    def kernel_state(router):
        return router.ip("route", "rule", "link"), label_table(router)

    wait_for(converged, "LDP's labels in the kernel", timeout=120)
    ((label,),), popped = stacks()
    assert popped == {()}
    untouched = kernel_state(pe2)

    lab.start(line.settings)
    pushed, popped = stacks()
    assert {stack[:2] for stack in pushed} == {(label, ELI)}
    assert len(pushed) > 0.9 * FLOWS
    assert popped == {stack[1:] for stack in pushed}
    assert shown(pe1, "labels").keys() == label_table(pe1).keys()
    tcp_transfer(left, right, RIGHT, 1 << 19)

    line.frr[pe2].configure("interface ce0\n no ip ospf area 0")
    wait_for_hops(pe1, "fecs", FAR[1])
    assert not labelled_hops(pe1, FAR[1])
    line.frr[pe2].configure("interface ce0\n ip ospf area 0")
    wait_for(lambda: FAR[1] in shown(pe1, "fecs"), "the label to come back")
    wait_for(converged, "LDP's labels in the kernel")

    for router in (pe1, pe2):
        frr_only = label_table(router), router.ip("route")
        router.eldp("detach")
        assert (label_table(router), router.ip("route")) == frr_only
        assert "xdp" not in router.ip("link")
    assert kernel_state(pe2) == untouched
    ((_,),), popped = stacks()
    assert popped == {()}
    tcp_transfer(left, right, RIGHT, 1 << 18)
