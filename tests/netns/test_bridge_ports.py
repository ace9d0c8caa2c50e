"""A bridge as a port. XDP is not shown its frames' tags, and is shown merged packets."""

import pytest

from eldp.lab import Lab, wait_for
from eldp.lab.traffic import tcp_transfer
from eldp.model.labels import StackEntry
from eldp.model.packet import UDP, Frame, ip_packet, udp_datagram
from tests.support.networks import FORWARD, Line, drops

TAGGED, WIRE = 17, 18


@pytest.fixture(scope="module")
def line():
    """Its first router takes IP and labels on br0, from a host whose offloads are all on."""
    with Lab() as lab:
        line = Line(lab, mtu=1600, tap=True).with_lsps()
        entry, router, settings = line.entry, line.first, line.settings[line.first]
        line.circuit = lab.link(lab.host("customer"), router, addressed=False, names=("eth0", "ac"))
        router.ip(
            f"link add br0 address {entry.mac.hex(':')} up type bridge",
            f"address flush dev {entry.dev}",
            f"link set {entry.dev} master br0",
            f"address add {entry.address}/30 dev br0",
            f"address add {entry.address6}/64 dev br0",
        )
        line.h1.run("ethtool", "-K", line.source.dev, "tx", "on", "txvlan", "on")
        near, far = line.hops[0][0]
        tagged = {"via": far.address, "mac": far.mac.hex(":"), "dev": f"{near.dev}.5"}
        settings["node"] = {"core": ["br0", near.dev, tagged["dev"]]}
        settings["label"].append({"in": TAGGED, "paths": [tagged | {"labels": [TAGGED]}]})
        settings["pseudowire"] = [{"dev": "ac", "in": WIRE, "paths": line.paths(0, WIRE)}]
        assert line.start().delivers()
        yield line
        assert "Traceback" not in router.log


def packet(line, text):
    ends = line.source.address, line.sink.address
    return ip_packet(*ends, UDP, udp_datagram(*ends, 9, 9, text))


def send(line, payload, vlans=(), label=None):
    stack = (StackEntry(label, ttl=64),) if label else ()
    frame = Frame(line.entry.mac, line.source.mac, stack, payload, vlans)
    line.h1.inject(line.source.dev, frame.encode())


@pytest.mark.parametrize("address", ["address", "address6"])
def test_tcp_that_arrives_merged_enters_the_lsp(line, address):
    with line.hops[0][0][0].capture() as core:
        tcp_transfer(line.h1, line.h2, getattr(line.sink, address), 2 << 20)
        sent = [frame for frame in core.labelled() if frame.labels[0] == FORWARD]
    assert sum(len(frame.payload) for frame in sent) > 2 << 20
    assert len({tuple(frame.labels) for frame in sent}) == 1, "one flow has one EL"
    assert "too_big" not in drops(line.first)


@pytest.mark.parametrize(("label", "vlans"), [(None, ()), (TAGGED, (5,))])
def test_another_vlans_frame_is_dropped_and_a_priority_tag_is_taken_off(line, label, vlans):
    before = drops(line.first).get("foreign_vlan", 0)
    with line.hops[0][0][0].capture() as core:
        for tags, text in (((200,), b"foreign"), ((0,), b"priority"), ((), b"untagged")):
            send(line, packet(line, text), tags, label)

        def left():
            datagrams = (f for f in core.labelled() if f.ip and f.ip.protocol == UDP)
            return [(f.vlans, f.ip.payload[8:]) for f in datagrams]

        wait_for(lambda: len(left()) >= 2, "the frames to leave")
        assert left() == [(vlans, b"priority"), (vlans, b"untagged")]
    assert drops(line.first)["foreign_vlan"] == before + 1


def test_nor_does_it_leave_a_pseudowire(line):
    customer, addresses = line.circuit[0], bytes.fromhex("020000aa0001020000aa0002")
    foreign, own = (addresses + b"\x88\xa8\0\7\x88\xb5" + t.ljust(50) for t in (b"no", b"yes"))
    with customer.capture() as capture:
        send(line, foreign, (200,), WIRE)
        send(line, own, (), WIRE)
        arrived = wait_for(lambda: [f for f in capture.frames() if f.ethertype == 0x88B5])
    assert [(f.source, f.vlans, f.payload) for f in arrived] == [(own[6:12], (7,), own[18:])]


def test_a_tag_that_can_never_be_seen_is_named(line):
    settings = line.settings[line.first]
    line.first.reload(settings | {"node": settings["node"] | {"edge": ["br0.100"]}})
    assert "run `ip link add br0.100 link br0 up type vlan id 100`" in line.first.log
