"""eldp at both edges, and two routers between them that have only the kernel's MPLS."""

from collections import defaultdict
from contextlib import ExitStack

from eldp.lab.traffic import tcp_transfer
from eldp.model.labels import ELI
from tests.support.kernel_mpls import enable_mpls, working_flows

FLOWS = 400


def test_the_kernel_spreads_by_entropy_labels_and_tcp_flows(lab):
    left, right = lab.host("left"), lab.host("right")
    pe1, p1, p2, pe2 = map(lab.router, ("pe1", "p1", "p2", "pe2"))
    source, pe1_edge = lab.link(left, pe1)
    pe1_core, p1_in = lab.link(pe1, p1)
    middle = [lab.link(p1, p2) for _ in range(2)]
    p2_out, pe2_core = lab.link(p2, pe2)
    pe2_edge, sink = lab.link(pe2, right)
    left.ip(f"route add default via {pe1_edge.address}")
    right.ip(f"route add default via {pe2_edge.address}")
    enable_mpls(p1, p1_in.dev, *(near.dev for near, _ in middle))
    enable_mpls(p2, p2_out.dev, *(far.dev for _, far in middle))
    onward = " ".join(f"nexthop as 101 via inet {far.address}" for _, far in middle)
    p1.run("ip", *f"-M route add 100 {onward}".split())
    p2.run("ip", *f"-M route add 101 as 102 via inet {pe2_core.address}".split())
    p2.run("ip", *f"-M route add 200 as 201 via inet {middle[0][0].address}".split())
    p1.run("ip", *f"-M route add 201 via inet {pe1_core.address}".split())

    def edge_router(edge, core, far, via, labels):
        return {
            "node": {"edge": [edge.dev], "core": [core.dev]},
            "fec": [{"prefix": far.address, "paths": [{"via": via.address, "labels": labels}]}],
            # Under five labels the kernel cannot see the IP header: only the EL spreads flows.
            "label": [{"in": label, "pop": True} for label in (102, 900, 901)],
        }

    lab.start(
        {
            pe1: edge_router(pe1_edge, pe1_core, sink, p1_in, [100, "EL", 900, 901]),
            pe2: edge_router(pe2_edge, pe2_core, source, p2_out, [200, "EL"]),
        }
    )

    def spread():
        """The ELs, or None for a packet without, of each link between the kernel routers."""
        with working_flows(left, source.address, right, sink.address) as flows, ExitStack() as held:
            captures = [held.enter_context(far.capture()) for _, far in middle]
            assert flows.send([*range(FLOWS)] * 2) == 0
            seen = defaultdict(list)
            for link, capture in enumerate(captures):
                for frame in capture.labelled():
                    if frame.ip.payload[2:4] == flows.port.to_bytes(2):
                        seen[link].append(frame.labels[2] if frame.labels[1] == ELI else None)
            return list(seen.values())

    one, other = spread()
    assert len(one) + len(other) == 2 * FLOWS
    assert 0.35 < len(one) / (2 * FLOWS) < 0.65
    assert None not in one + other
    assert not set(one) & set(other)
    tcp_transfer(left, right, sink.address, 1 << 20)
    tcp_transfer(right, left, source.address, 1 << 18)

    pe1.reload(edge_router(pe1_edge, pe1_core, sink, p1_in, [100, 900, 901, 900, 901]))
    assert spread() == [[None] * 2 * FLOWS]
