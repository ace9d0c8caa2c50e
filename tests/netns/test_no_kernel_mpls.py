"""A kernel without MPLS routing costs one line in the log."""

from ipaddress import ip_address

from eldp.kernel.mpls_sysctls import has_mpls
from eldp.lab.traffic import Flows

BEYOND = ip_address("198.19.0.9")


def test_eldp_says_once_if_the_kernel_has_no_mpls_and_forwards_all_the_same(lab):
    left, router, right = lab.host("left"), lab.router("router"), lab.host("right")
    (source, edge), (core, sink) = lab.link(left, router), lab.link(router, right)
    left.ip(f"route add default via {edge.address}")
    path = {"via": sink.address, "labels": []}
    right.ip(f"address add {BEYOND} dev lo")
    settings = {
        "node": {"edge": [edge.dev], "core": [core.dev]},
        "kernel": {"import": True, "elc": ["198.19.0.0/24"]},
        "fec": [{"prefix": BEYOND, "paths": [path]}],
        "label": [{"in": 100, "paths": [path]}],
    }
    router.start(settings)
    router.reload()
    with Flows(left, source.address, right, BEYOND) as flows:
        assert flows.send(range(20)) == 0
    assert sum(row["packets"] for row in router.show("paths")) == 20
    assert router.log.count("no MPLS routing") == (0 if has_mpls() else 1)
    assert len(router.show("kernel")) == (1 if has_mpls() else 0)
    router.eldp("detach")
