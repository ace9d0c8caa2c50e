"""A VPN and a pseudowire whose LSP comes from IS-IS."""

from ipaddress import ip_address

import pytest

from eldp.lab import wait_for
from eldp.lab.traffic import Flows
from tests.support.frames import written
from tests.support.isis import loopback, settings, wait_for_stacks

VPN, WIRE = 24001, 24002
SITES = {VPN: ("198.19.101.2", "198.19.102.2"), WIRE: ("198.19.103.1", "198.19.103.2")}


@pytest.mark.parametrize("key", ["over", "segments"])
def test_they_ride_on_a_learnt_lsp_with_its_pair_above_the_service_label(lab, key):
    edges, middle = [lab.router("r1"), lab.router("r2")], lab.router("r3")
    links = [
        [lab.link(edges[side], middle, mtu=1600, tap=True) for _ in range(side + 1)]
        for side in (0, 1)
    ]
    files = {middle: settings(middle, 3, [far for _, far in links[0] + links[1]])}
    hosts = {VPN: [], WIRE: []}
    for side, edge in enumerate(edges):
        ports = {}
        for service, addresses in SITES.items():
            hosts[service].append(host := lab.host(f"h{service}-{side}"))
            own, ports[service] = lab.link(host, edge, addressed=False)
            host.ip(f"address add {addresses[side]}/24 dev {own.dev}")
        gateway = ip_address(SITES[VPN][side]) - 1
        edge.ip(f"address add {gateway}/24 dev {ports[VPN].dev}")
        hosts[VPN][side].ip(f"route add default via {gateway}")
        lsp = {key: loopback(2 - side) if key == "over" else [f"node:r{2 - side}"]}
        files[edge] = settings(edge, side + 1, [near for near, _ in links[side]]) | {
            "vrf": {"name": "blue", "interfaces": ports[VPN].dev, "label": VPN},
            "fec": {"vrf": "blue", "prefix": SITES[VPN][1 - side], "service_label": VPN, **lsp},
            "pseudowire": {"dev": ports[WIRE].dev, "in": WIRE, "service_label": WIRE, **lsp},
        }
    lab.start(files)
    wait_for_stacks(middle, 16002, [], [])
    wait_for_stacks(edges[0], loopback(2), [16002, "EL"])
    if key == "segments":
        wait_for(lambda: all(row["covered"] for row in edges[0].show("policies")), "the pairs")

    for service, (near, far) in hosts.items():
        source, destination = map(ip_address, SITES[service])
        ping = "ping", "-c", 1, "-W", 1, destination
        wait_for(lambda: not near.run(*ping, check=False).returncode, "the service")  # noqa: B023
        with links[0][0][0].capture() as core, Flows(near, source, far, destination) as flows:
            assert flows.send(range(40)) == 0
        stacks = [frame.labels for frame in core.labelled() if frame.labels[-1] == service]
        assert {written(stack) for stack in stacks} == {(16002, "EL", service)}
        assert len({stack[2] for stack in stacks}) > 35
