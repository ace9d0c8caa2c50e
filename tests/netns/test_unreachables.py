"""The ICMP errors of RFC 1812 and RFC 4443, for what eldp forwards."""

import re
from ipaddress import ip_address

import pytest

from eldp.lab import Lab, wait_for
from eldp.model.packet import DONT_FRAGMENT, ICMP, ICMPV6, ip_packet
from tests.support.edge_router import (
    LOCAL_LABELS,
    REMOTE,
    REMOTE_LABELS,
    EdgeRouter,
    address,
    datagram,
    icmp_of,
)
from tests.support.metrics import scrape

both = pytest.mark.parametrize("version", [4, 6])
NO_ROUTE, NO_NEIGHBOR, TOO_BIG = (
    {4: (3, v4), 6: v6} for v4, v6 in ((0, (1, 0)), (1, (1, 3)), (4, (2, 0)))
)
NOWHERE = {4: "198.19.77.1", 6: "2001:db8:77::1"}
NO_LSP = {4: "198.19.78.1", 6: "2001:db8:78::1"}
DEAD_HOP = {4: "198.19.79.1", 6: "2001:db8:79::1"}
TRANSIT = 2000


@pytest.fixture(scope="module")
def net():
    with Lab() as lab:
        net = EdgeRouter(lab)
        net.router.sysctl("ipv4/neigh/core/retrans_time_ms", 100)
        net.settings["fec"] += [
            {"prefix": list(NO_LSP.values()), "over": "198.19.255.9"},
            {"prefix": list(DEAD_HOP.values()), "paths": net.paths(1000, via=99)},
        ]
        net.settings["label"] = [{"in": TRANSIT, "paths": net.paths(2001, 2002)}]
        net.router.start(net.settings)
        yield net
        assert "Traceback" not in net.router.log


def error_about(net, mark):
    port, frame = wait_for(lambda: [one for one in net.seen(mark) if icmp_of(one[1])], str(mark))[0]
    return port, frame.labels, icmp_of(frame), str(frame.ip.source)


@both
def test_no_route_in_a_vrf_is_unreachable_from_the_vrfs_own_address(net, version):
    own, near, far = address("red", 1, version), b"near %d" % version, b"far %d" % version
    net.send("red", datagram(address("red", 2, version), NOWHERE[version], near))
    assert error_about(net, near) == ("red", [], NO_ROUTE[version], own)
    net.send("core", datagram(REMOTE[version], NOWHERE[version], far), [LOCAL_LABELS["red"]])
    assert error_about(net, far) == ("core", [1000, REMOTE_LABELS["red"]], NO_ROUTE[version], own)
    assert scrape(net.router)["eldp_icmp_sent_total", "unreachable"] >= 2


@both
def test_a_fec_with_no_lsp_or_no_neighbor_is_unreachable(net, version):
    source, own = address("edge", 2, version), address("edge", 1, version)
    net.send("edge", datagram(source, NO_LSP[version], mark := b"no lsp %d" % version))
    assert error_about(net, mark) == ("edge", [], NO_ROUTE[version], own)
    net.send("edge", datagram(source, DEAD_HOP[version], mark := b"dead hop %d" % version))
    assert error_about(net, mark) == ("edge", [], NO_NEIGHBOR[version], own)


def test_a_host_that_does_not_answer_is_unreachable(net):
    for version in (4, 6):
        popped = datagram(
            address("core", 2, version), address("edge", 99, version), b"g%d" % version * 4
        )
        net.send("core", popped, [7, 99])
        in_vrf = datagram(REMOTE[version], address("blue", 99, version), b"v%d" % version * 4)
        net.send("core", in_vrf, [LOCAL_LABELS["blue"]])
    for version in (4, 6):
        kind, back = NO_NEIGHBOR[version], [1000, REMOTE_LABELS["blue"]]
        assert error_about(net, b"g%d" % version * 4) == (
            "core",
            [],
            kind,
            address("core", 1, version),
        )
        assert error_about(net, b"v%d" % version * 4) == (
            "core",
            back,
            kind,
            address("blue", 1, version),
        )


def test_a_packet_waits_until_the_program_too_knows_its_neighbor(lab):
    """With the table full, the program never learns of one in the ordinary course."""
    net = EdgeRouter(lab)
    crowd = (f"2001:db8:5::{n:x} lladdr 02:00:00:00:05:01" for n in range(1, 16_400))
    net.router.ip(*(f"neigh add {host} dev edge nud permanent" for host in crowd))
    net.router.start(net.settings)
    for version in (4, 6):
        mark = b"waited %d" % version
        packet = datagram(address("core", 2, version), address("edge", 2, version), mark)
        net.send("core", packet, [7, 99])
        net.first(mark)
        assert [frame.destination for port, frame in net.seen(mark) if port == "edge"] == [
            net.far["edge"].mac
        ]


def test_rfc4443_3_1_a_link_local_source_is_beyond_its_scope(net):
    net.send("blue", datagram("fe80::2", REMOTE[6], b"out of scope"))
    assert error_about(net, b"out of scope")[:3] == ("blue", [], (1, 2))


def test_no_error_is_sent_about_what_must_get_none(net):
    mark, source, target = b"unanswerable", address("red", 2), NOWHERE[4]
    sound = datagram(source, target, mark)
    v4, v6 = ([*map(ip_address, (address("red", 2, v), NOWHERE[v]))] for v in (4, 6))
    for packet in (
        ip_packet(*v4, ICMP, bytes((11, 0)) + bytes(6) + mark),
        ip_packet(*v6, ICMPV6, bytes((1, 0)) + bytes(6) + mark),
        ip_packet(*v6, ICMPV6, bytes((137, 0)) + bytes(6) + mark),
        datagram(source, target, mark, fragment=1),
        sound[:10] + bytes((sound[10] ^ 1,)) + sound[11:],
        *(
            datagram(odd, target, mark)
            for odd in ("0.0.0.1", "127.0.0.1", "224.0.0.1", "240.0.0.1")
        ),
        datagram(address("red", 255), target, mark),
        datagram("::", NOWHERE[6], mark),
        datagram(source, "240.0.0.1", mark),
    ):
        net.send("red", packet)
    net.send("red", sound, destination=b"\xff" * 6)
    net.send("red", datagram(source, target, b"the last of them"))
    error_about(net, b"the last of them")
    assert not net.seen(mark)


def test_rfc2644_a_directed_broadcast_is_not_forwarded(net):
    for target in (address("red", 255), "2001:db8:f101::"):
        question = {"labels": [LOCAL_LABELS["red"]], "src": REMOTE[4 if "." in target else 6]}
        assert net.router.request("explain", **question, dst=target)["path"] is None


@pytest.mark.parametrize("default", ["blackhole", "unreachable", "prohibit"])
def test_a_route_that_discards_is_no_way_back(net, default):
    net.router.ip(f"route replace {default} default")
    big = datagram(
        "198.19.66.1", "198.19.67.1", default.encode().ljust(1468), fragment=DONT_FRAGMENT
    )
    net.send("core", big, [TRANSIT])
    assert error_about(net, default.encode())[:3] == ("core", [2001, 2002], TOO_BIG[4])


def test_a_router_with_no_ipv6_address_reports_too_big_and_a_customer_hears_it(net):
    net.router.ip(
        *(f"address delete {address(p, 1, 6)}/64 dev {p}" for p in ("core", "edge", "mgmt"))
    )
    big = datagram(address("blue", 2, 6), REMOTE[6], b"too big for 6VPE".ljust(1444))
    wait_for(lambda: "2001:db8:f000::/64" not in str(net.router.show("fecs")))
    net.send("core", big, [TRANSIT, LOCAL_LABELS["red"]])  # the far end may have the same labels
    sender = str(ip_address(f"::ffff:{address('core', 1)}"))
    assert error_about(net, b"too big for 6VPE") == (
        "core",
        [2001, 2002, LOCAL_LABELS["red"]],
        TOO_BIG[6],
        sender,
    )
    net.send("core", net.first(b"too big for 6VPE")[1].payload, [LOCAL_LABELS["blue"]])
    wait_for(lambda: re.search(r"mtu 1488\b", net.hosts["blue"].ip(f"route get {REMOTE[6]}")))


@pytest.mark.parametrize(("version", "size"), [(4, 576), (6, 1280)])
def test_an_error_quotes_as_much_as_fits(net, version, size):
    mark = b"quoted %d" % version
    net.send(
        "red", sent := datagram(address("red", 2, version), NOWHERE[version], mark.ljust(1400))
    )
    error = net.first(mark)[1]
    assert len(error.payload) == size and sent.startswith(error.ip.payload[8:])
    assert (error.payload[1] >> 5 if version == 4 else error.payload[0] >> 1 & 7) == 6
