"""What real networks send, from real tools: own traffic, too big, expired, jumbo and tagged."""

import re
import socket

import pytest

from eldp.kernel.ethtool import set_offload
from eldp.lab import Lab, wait_for
from eldp.lab.traffic import Flows, tcp_transfer
from eldp.model.packet import UDP, Frame, ip_packet, udp_datagram
from tests.support import tshark
from tests.support.metrics import scrape
from tests.support.networks import FORWARD, Line, drops, loads

both = pytest.mark.parametrize("version", [4, 6])
_IP_MTU_DISCOVER = 10


@pytest.fixture(scope="module")
def _line():
    """The second hop has less room than the first."""
    with Lab() as lab:
        line = Line(lab, [2, 1], tap=True).with_lsps()
        for end in line.hops[1][0]:
            end.node.ip(f"link set {end.dev} mtu 1400")
        yield line.start()
        assert not any("Traceback" in router.log for router in line.routers)


@pytest.fixture
def line(_line):
    if _line.settings[_line.routers[1]]["node"].pop("icmp", None):
        _line.reload(_line.routers[1])
    for node in (_line.h1, _line.h2, _line.first):
        node.run("sh", "-c", "ip route flush cache; ip -6 route flush cache")
    return _line


def sink(line, version):
    return line.sink.address if version == 4 else line.sink.address6


@both
def test_too_big_at_ingress_and_at_transit_reports_the_exact_mtu(line, version):
    header = 28 if version == 4 else 48
    for size, mtu in ((1500, 1488), (1488, 1388)):
        argv = ("ping", "-c", 1, "-W", 30, "-M", "do", "-s", size - header, sink(line, version))
        assert re.search(rf"mtu ?= ?{mtu}\b", line.h1.run(*argv, check=False).stdout)
    line.h1.run("ping", "-c", 1, "-W", 30, "-M", "do", "-s", 1388 - header, sink(line, version))


@both
def test_tracepath_and_tcp_find_the_path_mtu(line, version):
    tcp_transfer(line.h1, line.h2, sink(line, version), 1 << 20)
    assert (
        "pmtu 1388"
        in line.h1.run("tracepath", "-n", "-m", 8, sink(line, version)).stdout.splitlines()[-1]
    )


def test_ipv4_without_df_is_fragmented_with_one_el_for_all_pieces(line):
    captures = [near.capture() for hop in line.hops for near, _ in hop]
    data = bytes(range(256)) * 11
    with line.h1.socket() as sender, line.h2.socket() as receiver:
        receiver.bind((str(line.sink.address), 0))
        receiver.settimeout(30)
        sender.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, 0)
        for size in (1472, len(data)):
            sender.sendto(data[:size], receiver.getsockname())
            assert receiver.recv(9000) == data[:size]
    pieces = [[f for f in capture.labelled() if f.ip.protocol == UDP] for capture in captures]
    assert len(pieces[2]) > len(pieces[0] + pieces[1]) > 3
    assert len({frame.labels[2] for frames in pieces for frame in frames}) == 1


@both
@pytest.mark.parametrize("way", ["auto", "along", "back"])
def test_traceroute_shows_every_hop_and_its_labels(line, version, way, tmp_path):
    transit, (_, back) = line.routers[1], line.hops[0][0]
    home = line.source.address if version == 4 else line.source.address6
    gateway = line.hops[0][0][0].address if version == 4 else line.hops[0][0][0].address6
    line.settings[transit]["node"]["icmp"] = way
    if way == "back":
        transit.ip(f"route replace {home} via {gateway} dev {back.dev}")
    line.reload(transit)
    with line.source.capture() as capture, line.hops[1][0][0].capture() as beyond:
        argv = ("traceroute", "-e", "-n", "-q", 1, "-N", 1, "-w", 30, "-m", 6, sink(line, version))
        hops = line.h1.run(*argv).stdout.splitlines()[1:]
    assert len(hops) == 4 and "*" not in "".join(hops) and str(sink(line, version)) in hops[3]
    assert "MPLS" not in hops[0]
    for hop in hops[1:3]:
        assert re.search(rf"<MPLS:L={FORWARD},E=0,S=0,T=1/L=7,E=0,S=0,T=\d/L=\d+,E=0,S=1,T=0>", hop)
    went_on = [f for f in beyond.labelled() if f.labels[0] == FORWARD and f.ip.protocol != UDP]
    assert len(went_on) == {"back": 0}.get(way, len(went_on)) and (went_on or way != "along")
    if way == "along":
        assert tshark.malformed(capture.save(tmp_path / "icmp.pcap")) == []


def test_icmp_is_rate_limited_and_every_expiry_is_counted(lab):
    line = Line(lab).with_lsps()
    line.settings[line.first]["node"]["exception_rate"] = 5
    line.start()
    ends = line.source.address, line.sink.address
    packet = ip_packet(*ends, UDP, udp_datagram(*ends, 1, 9, b"x"), ttl=1)
    for count in range(1, 21):
        line.h1.inject(
            line.source.dev, *[Frame(line.entry.mac, line.source.mac, (), packet).encode()] * 100
        )
        wait_for(lambda: drops(line.first) == {"ttl_expired": 100 * count})  # noqa: B023
    assert 1 <= wait_for(lambda: scrape(line.first)["eldp_icmp_sent_total", "time_exceeded"]) < 1000


@both
def test_the_routers_own_tcp_and_udp_enter_the_lsp_with_els(line, version):
    own = line.entry.address if version == 4 else line.entry.address6
    before, by_el = loads(line.first), sum(loads(line.routers[1], "by_el").values())
    for _ in range(4):
        tcp_transfer(line.first, line.h2, sink(line, version), 1 << 20, source=own)
    with Flows(line.first, own, line.h2, sink(line, version)) as flows:
        assert flows.send(range(100)) == 0
    assert all(count > before[dev] + 20 for dev, count in loads(line.first).items())
    assert sum(loads(line.routers[1], "by_el").values()) > by_el + 1000


def test_jumbo_frames(lab):
    line = Line(lab, [1, 1], mtu=9100, edge_mtu=9000).with_lsps().start()
    for address, size in ((line.sink.address, 8972), (line.sink.address6, 8952)):
        line.h1.run("ping", "-c", 1, "-W", 30, "-M", "do", "-s", size, address)
    tcp_transfer(line.h1, line.h2, line.sink.address, 8 << 20)
    assert not any(map(drops, line.routers))


def test_802_1q_tags_on_edge_and_core_ports(lab):
    line = Line(lab, tap=True).with_lsps(both_ways=False)
    ((near, far),), first, last = line.hops[0], *line.settings.values()
    first["node"] = {"edge": f"{line.entry.dev}.100", "core": f"{near.dev}.200"}
    first["fec"][0]["paths"][0] |= {"dev": f"{near.dev}.200", "mac": far.mac.hex(":")}
    last["node"]["core"] = [f"{far.dev}.200"]
    line.start()
    ends = line.source.address, line.sink.address
    with line.h2.socket() as receiver, near.capture() as capture:
        receiver.bind((str(ends[1]), 9999))
        receiver.settimeout(30)
        for vlan in (101, 100):
            packet = ip_packet(*ends, UDP, udp_datagram(*ends, 1, 9999, b"%d" % vlan))
            line.h1.inject(
                line.source.dev,
                Frame(line.entry.mac, line.source.mac, (), packet, (vlan,)).encode(),
            )
        assert receiver.recv(100) == b"100"
    assert [(frame.vlans, frame.labels[0]) for frame in capture.labelled()] == [((200,), FORWARD)]


def test_an_offload_that_would_hide_a_tag_or_a_checksum_is_named(lab):
    router = lab.router("r")
    router.ip("link add near up type veth peer far", "link set far up")
    with router.entered():
        set_offload("far", "tx", True)
    router.start({"node": {"edge": "near.100"}})
    assert "`ethtool -K far tx off`" in router.log and "`ethtool -K far txvlan off`" in router.log
