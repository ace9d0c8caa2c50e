"""LSPs that begin in segment routing and end in LDP, and the reverse (RFC 8662 section 6)."""

from eldp.lab import wait_for
from eldp.lab.traffic import Flows, tcp_transfer
from tests.support.isis import (
    loopback,
    route,
    settings,
    stacks,
    wait_for_stacks,
    wire_stacks,
)

PE1, P4, P5, P6, PE2 = 1, 4, 5, 6, 2
SRGB = [1000, 1999]


def ldp_only(router, number, ends):
    configuration = settings(router, number, ends)
    return {"node": configuration["node"], "ldp": ldp_on(*ends)}


def ldp_on(*ends):
    return {"interfaces": [end.dev for end in ends], "hello_hold_time": 30}


def static(router, gateway, *numbers):
    router.ip(*(f"route add {loopback(number)}/32 via {gateway.address}" for number in numbers))


def ldp_stack(router, number, length):
    """The router's stack for a FEC of LDP, once it has that many items."""

    def learnt():
        found = stacks(router, loopback(number), "ldp")
        return found and len(found[0]) == length and found

    return tuple(wait_for(learnt, f"{router.name}'s LDP label", 90)[0])


def test_rfc8662_6_elc_crosses_the_stitching_router_both_ways(lab):
    """Figure 4, shortened: PE1 - P4 - P5 run segment routing, and P5 - P6 - PE2 run LDP."""
    pe1, p4, p5, p6, pe2 = (lab.router(name) for name in ("pe1", "p4", "p5", "p6", "pe2"))
    first, sr = lab.link(pe1, p4), lab.link(p4, p5, tap=True)
    ldp, last = lab.link(p5, p6, tap=True), lab.link(p6, pe2)
    stitcher = settings(p5, P5, sr[1:], node={"core": [sr[1].dev, ldp[0].dev]}, srgb=SRGB)
    stitcher["isis"]["redistribute"] = [{"prefix": loopback(PE2), "sid_index": 20}]
    stitcher["ldp"] = ldp_on(ldp[0])
    head, tail = settings(pe1, PE1, first[:1], srgb=SRGB), ldp_only(pe2, PE2, last[1:])
    static(p5, ldp[1], P6, PE2)
    static(p6, ldp[0], P5, PE1)
    static(p6, last[1], PE2)
    static(pe2, last[0], P6, PE1)
    lab.start(
        {
            pe1: head,
            p4: settings(p4, P4, [first[1], sr[0]], srgb=SRGB),
            p5: stitcher,
            p6: ldp_only(p6, P6, [ldp[1], last[0]]),
            pe2: tail,
        }
    )
    forward, back = (
        (pe1, loopback(PE1), pe2, loopback(PE2)),
        (pe2, loopback(PE2), pe1, loopback(PE1)),
    )

    wait_for_stacks(pe1, loopback(PE2), [1020, "EL"])
    label, _ = ldp_stack(p5, PE2, 2)
    assert wire_stacks(sr[0], *forward) == {(1020, "EL")}
    assert wire_stacks(ldp[0], *forward) == {(label, "EL")}
    assert route(p5, "labels", 1020)["note"] == "stitched to LDP"
    ldp_stack(pe2, PE1, 2)
    assert wire_stacks(ldp[0], *back) == {ldp_stack(p6, PE1, 2)}
    assert wire_stacks(sr[0], *back) == {(1001, "EL")}
    tcp_transfer(pe1, pe2, loopback(PE2), 200_000, source=loopback(PE1))

    with Flows(*forward) as flows:
        with flows.running(16, rate=100, limit=120):
            p5.stop()
            p5.start()
            wait_for_stacks(p5, 1020, [label])
            wait_for(lambda: "are released" in p5.log, "the end of the hold", 150)
        wait_for(lambda: flows.received == flows.sent, "every packet", 10)

    for router, configuration in ((pe2, tail), (pe1, head)):
        configuration["node"]["elc"] = False
        router.reload(configuration)
    wait_for_stacks(pe1, loopback(PE2), [1020])
    ldp_stack(pe2, PE1, 1)
    assert wire_stacks(sr[0], *forward) == {(1020,)}
    assert wire_stacks(sr[0], *back) == {(1001,)}

    p5.ip(f"route delete {loopback(PE2)}/32")
    wait_for(lambda: not route(pe1, "fecs", f"{loopback(PE2)}/32"), "the FEC to be withdrawn")


def test_rfc8662_6_a_mapped_sid_gets_no_pair_until_the_stitching_router_vouches_for_it(lab):
    """One IS-IS domain, in which PE2 has neither SIDs nor the E flag, but has LDP's ELC."""
    pe1, p5, p6, pe2 = (lab.router(name) for name in ("pe1", "p5", "p6", "pe2"))
    sr, ldp, last = lab.link(pe1, p5, tap=True), lab.link(p5, p6, tap=True), lab.link(p6, pe2)

    def without_sr(router, number, ends):
        interfaces = [{"name": end.dev, "elc": False} for end in ends]
        plain = {"segment_routing": False, "sid_index": None, "interfaces": interfaces}
        return settings(router, number, ends, **plain) | {"ldp": ldp_on(*ends)}

    sid = [{"prefix": loopback(PE2), "sid_index": 20}]
    stitcher = settings(p5, P5, [sr[1], ldp[0]], mapping=sid) | {"ldp": ldp_on(ldp[0])}
    lab.start(
        {
            pe1: settings(pe1, PE1, sr[:1]),
            p5: stitcher,
            p6: without_sr(p6, P6, [ldp[1], last[0]]),
            pe2: without_sr(pe2, PE2, last[1:]),
        }
    )
    forward = pe1, loopback(PE1), pe2, loopback(PE2)
    label, _ = ldp_stack(p5, PE2, 2)
    wait_for_stacks(pe1, loopback(PE2), [16020])
    wait_for_stacks(p5, 16020, [label])
    assert wire_stacks(sr[0], *forward) == {(16020,)}
    assert wire_stacks(ldp[0], *forward) == {(label,)}
    assert "mapping server p5 grants no ELC" in route(pe1, "fecs", f"{loopback(PE2)}/32")["note"]

    stitcher["isis"]["redistribute"] = sid
    p5.reload(stitcher)
    wait_for_stacks(pe1, loopback(PE2), [16020, "EL"])
    assert wire_stacks(ldp[0], *forward) == {(label, "EL")}
