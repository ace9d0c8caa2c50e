"""Real traffic through the program, with tshark as the judge of what a flow is."""

from collections import defaultdict

import pytest

from eldp.lab.standalone import MAC
from eldp.model.packet import Frame, checksum
from eldp.model.prefix import NEVER_FORWARDED
from tests.support import tshark
from tests.support.datapath import Box, fec, path, spread
from tests.support.frames import frame, read_capture

EVERYTHING = ["0.0.0.0/0", "::/0"]
ETHERNET = 1
FLOW_FIELDS = (
    *("ip.src", "ip.dst", "ip.proto", "ipv6.src", "ipv6.dst", "ipv6.flow"),
    *(f"{name}.{end}port" for name in ("tcp", "udp", "sctp", "dccp") for end in ("src", "dst")),
    *("esp.spi", "ah.spi", "gtp.teid", "gre.key", "gre.proto", "icmpv6.type"),
)
FRAGMENT_FIELDS = ("ip.flags.mf", "ip.frag_offset", "ipv6.fraghdr.ident")
NO_REASSEMBLY = ("-o", "ip.defragment:FALSE", "-o", "ipv6.defragment:FALSE")


def flows(file):
    """For each frame, its flow by tshark's dissection. A fragment's is its outer addresses."""
    for row in tshark.fields(file, "frame", *FLOW_FIELDS, *FRAGMENT_FIELDS, options=NO_REASSEMBLY):
        more, offset, identification = (row.pop(name)[:1] for name in FRAGMENT_FIELDS)
        if more in (["1"], ["True"]) or offset not in ([], ["0"]) or identification:
            yield ("fragment", *(tuple(row[name][:1]) for name in FLOW_FIELDS[:6]))
        else:
            if any(row[name] for name in FLOW_FIELDS if name.endswith("port")):
                del row["ipv6.flow"]
            yield tuple(map(tuple, row.values()))


def routable(data):
    """The IP packet of a frame, if a router may forward it."""
    came = Frame.decode(data)
    payload, ethertype = came.payload, came.ethertype
    if ethertype == 0x8864 and payload[6:8] in (b"\0\x21", b"\0\x57"):  # PPPoE
        payload, ethertype = payload[8:], 0
    packet = frame(payload, ethertype=ethertype).ip
    if not packet or packet.ttl <= 2:
        return None
    ends = (packet.source, packet.destination)
    whole = packet.header + packet.payload
    v4 = packet.source.version == 4
    length = int.from_bytes(whole[2:4]) if v4 else 40 + int.from_bytes(whole[4:6])
    sound = len(whole) == length and not (v4 and any(checksum(packet.header)))
    special = any(address in prefix for address in ends for prefix in NEVER_FORWARDED)
    return whole if sound and not special and length <= 9000 else None


def but_for_ttl(packet):
    return (
        packet[:8] + packet[9:10] + packet[12:] if packet[0] >> 4 == 4 else packet[:7] + packet[8:]
    )


def test_every_routable_packet_comes_out_whole_with_one_el_a_flow(captures):
    ingress = Box([fec([path(0, 16, "EL")], EVERYTHING)])
    egress = Box(labels={16: None}).plain_route(*EVERYTHING)
    ingress.set_rewrite("core0", mtu=9100)
    egress.set_rewrite("ce0", mtu=9000)
    els, packets = defaultdict(set), 0
    for file in sorted((captures / "ip").iterdir()):
        link_type, frames = read_capture(file)
        assert link_type == ETHERNET, file
        for (data, _), flow in zip(frames, flows(file), strict=True):
            if packet := routable(data):
                labelled = ingress.out(frame(packet))
                result = egress.run(labelled._replace(destination=MAC))
                has_options, out = 0x45 < packet[0] <= 0x4F, result.frame
                assert result.verdict == ("kernel" if has_options else "forward"), file
                assert but_for_ttl(out.payload) == but_for_ttl(packet), file
                assert (
                    out.ip.ttl == frame(packet).ip.ttl - 2 + has_options and routable(out.encode())
                ) or out.ip.ttl <= 2
                els[file.name, flow].add(labelled.labels[2])
                packets += 1
    assert {key for key, labels in els.items() if len(labels) > 1} == set()
    assert packets == 2278 and len(set.union(*els.values())) > 0.9 * len(els) > 300


@pytest.mark.parametrize(
    "name",
    ["pcpp-MplsPackets", "zeek-mpls-in-vlan", "zeek-mixed-vlan-mpls", "arkime-mpls-basic"],
)
def test_labelled_captures_are_switched_each_flow_on_one_path(box, captures, name):
    file = captures / "mpls" / f"{name}.pcap"
    frames = [Frame.decode(data) for data, _ in read_capture(file)[1]]
    labelled = [(came, flow) for came, flow in zip(frames, flows(file), strict=True) if came.stack]
    box.routes(labels={came.labels[0]: spread(16009) for came, _ in labelled})
    for dev in box.config.node.core:
        box.set_rewrite(dev, mtu=9000)
    ways = defaultdict(set)
    for came, flow in labelled:
        sent = came._replace(destination=MAC, vlans=())
        out = box.out(sent)
        assert (out.labels, out.payload) == ([16009, *came.labels[1:]], came.payload)
        ways[tuple(came.labels), flow].add(box.way(sent))
    assert ways and all(len(used) == 1 for used in ways.values())
