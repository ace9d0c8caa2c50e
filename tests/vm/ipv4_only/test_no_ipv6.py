"""A host that was booted with ipv6.disable=1 is a router like any other, and eldp says nothing."""

import re

from eldp.lab import wait_for


def test_it_forwards_and_starts_every_protocol_with_no_warning(module_lab):
    lab = module_lab
    router, site = lab.router("pe"), lab.host("site")
    (core, far), (port, _) = lab.link(router, lab.host("core"), mtu=1600), lab.link(router, site)
    router.ip("address add 198.19.0.1 dev lo")
    site.ip(f"route add default via {port.address}")
    prefixes = ["198.19.8.0/24", "2001:db8:8::/48"]
    neighbor = {"address": far.address}
    router.start(
        {
            "node": {"core": core.dev, "router_id": "198.19.0.1"},
            "isis": {"net": "49.0001.0000.0000.0001.00", "interfaces": [core.dev]},
            "ldp": {"interfaces": [core.dev]},
            "rsvp": {"interfaces": [core.dev]},
            "bgp": {"asn": 65001, "neighbors": [neighbor | {"asn": 65002}]},
            "bfd": {"neighbor": [neighbor]},
            "vrf": {"name": "blue", "interfaces": port.dev, "label": 24001},
            "fec": [
                {"prefix": prefixes, "paths": [{"via": far.address, "labels": [label]}], "vrf": vrf}
                for vrf, label in ((None, 1000), ("blue", 25001))
            ],
        }
    )
    site.run("ping", "-c", 1, "-W", 30, port.address)
    for node, label in ((router, 1000), (site, 25001)):
        with far.capture() as capture, node.socket() as sender:
            sender.sendto(b"over the LSP", ("198.19.8.8", 9))
            assert wait_for(capture.labelled)[0].labels == [label]
    status = router.show("status")
    assert not status["faults"] and {one["level"] for one in status["notices"]} <= {"note"}
    warnings = re.findall(r"(?m)^\S+ \S+ (?:warning|error): (.*)", router.log)
    assert set(warnings) <= {
        f"BGP neighbour {far.address} is down: cannot connect: connection refused"
    }
    assert not re.findall(r"(?i).*ipv6.*", router.eldp("doctor", check=False).stdout)
    router.eldp("detach")
    assert "proto 79" not in router.ip("rule", "route show table all")
