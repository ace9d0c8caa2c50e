"""Leading the router's own packets into an LSP leaves their source address as it was."""

import re
import socket

import pytest

from eldp.lab import Lab, wait_for
from tests.support.edge_router import EdgeRouter, address

ROUTER_ID, OTHER, OTHER6 = "198.19.255.1", "198.19.255.2", "2001:db8:255::2"


@pytest.fixture(scope="module")
def net():
    with Lab() as lab:
        net = EdgeRouter(lab)
        net.router.ip(*(f"address add {own} dev lo" for own in (ROUTER_ID, OTHER, OTHER6)))
        prefixes = ["198.19.8.0/24", "2001:db8:8::/48"]
        net.settings["fec"].append({"prefix": prefixes, "paths": net.paths(1000)})
        net.router.start(net.settings)
        yield net
        assert "Traceback" not in net.router.log


def wait_for_source(net, wanted):
    family = socket.AF_INET6 if ":" in wanted else socket.AF_INET
    target = "2001:db8:8::8" if ":" in wanted else "198.19.8.8"

    def sent():
        with net.router.socket(family) as sender:
            sender.connect((target, 9))
            mark = str(sender.getsockname()).encode()
            return sender.getsockname()[0] == wanted and sender.send(mark) and mark

    port, frame = net.first(wait_for(sent, f"packets from {wanted}"))
    assert (port, frame.labels, str(frame.ip.source)) == ("core", [1000], wanted)


@pytest.mark.parametrize(
    ("route", "wanted"),
    [
        (f"198.19.8.0/24 via {address('core', 2)} src {OTHER}", OTHER),
        (f"198.19.0.0/17 via {address('core', 2)} src {OTHER}", OTHER),
        (f"default via {address('edge', 2)}", address("edge", 1)),
        (f"default via {address('mgmt', 2)} src {OTHER}", OTHER),
        (f"2001:db8::/40 via {address('core', 2, 6)} src {OTHER6}", OTHER6),
    ],
)
def test_it_is_what_the_kernels_route_gives_and_else_the_links(net, route, wanted):
    net.router.ip(f"route add {route}")
    wait_for_source(net, wanted)
    net.router.ip(f"route delete {route}")
    wait_for_source(net, address("core", 1, 6 if ":" in wanted else 4))


def test_the_mtu_of_the_kernels_route_holds_too(net):
    net.router.ip(f"route add 198.19.0.0/17 via {address('core', 2)} mtu 1300")
    wait_for(lambda: re.search(r"(?s)dev eldp.*mtu 1300", net.router.ip("route get 198.19.8.8")))
    net.router.ip("route delete 198.19.0.0/17")


def test_it_is_never_a_management_ports_or_a_customers(net):
    default = f"default via {address('mgmt', 2)} src {address('mgmt', 1)}"
    net.router.ip(f"route add {default}", f"address delete {address('core', 1, 6)}/64 dev core")
    wait_for_source(net, OTHER6)
    wait_for_source(net, address("core", 1))
    net.router.ip(f"address delete {OTHER6} dev lo")
    wait_for_source(net, address("edge", 1, 6))


def test_the_router_id_serves_where_the_kernel_has_no_route_over_a_port(net):
    net.router.reload(net.settings | {"node": net.settings["node"] | {"router_id": ROUTER_ID}})
    wait_for_source(net, ROUTER_ID)
    net.router.ip(f"route add 198.19.8.0/24 via {address('core', 2)}")
    wait_for_source(net, address("core", 1))
