"""Made-up capture files, with a frame of each signalling protocol."""

import struct
from ipaddress import ip_address

from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import TCP, UDP, Frame, ip_packet, udp_datagram
from eldp.model.prefix import Prefix
from eldp.signalling.bgp.attributes import Attributes
from eldp.signalling.bgp.messages import Family, Kind, frame
from eldp.signalling.bgp.nlri import Dialect
from eldp.signalling.bgp.topology_out import link_state_of
from eldp.signalling.bgp.update import Announcement
from eldp.signalling.isis import capability, contents, pdus, reachability
from eldp.signalling.ldp import codec as ldp
from eldp.signalling.ldp import messages as ldp_messages
from eldp.signalling.rsvp import codec as rsvp
from eldp.signalling.rsvp import messages as rsvp_messages
from eldp.signalling.rsvp.objects import ELC_ATTRIBUTES
from tests.support.bgp import attribute, elc_v3, labelled_update, sample_topology

A, B = ip_address("198.19.0.1"), ip_address("198.19.0.2")
MAC = bytes.fromhex("020000000001")
PACKET = ip_packet(A, B, UDP, udp_datagram(A, B, 9, 9, b""))


def ethernet(payload, *stack):
    return Frame(MAC, MAC, stack, payload).encode()


def segment(port, data, sequence=0):
    header = struct.pack("!HHIIBBHI", 40000, port, sequence % 2**32, 0, 5 << 4, 0x10, 1000, 0)
    return ethernet(ip_packet(A, B, TCP, header + data))


def pcap(frames, link_type=1, order="<"):
    header = struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)
    return header + b"".join(struct.pack(f"{order}8xII", len(f), len(f)) + f for f in frames)


def pcapng(frames, link_types=(1,), order="<"):
    """The frames take turns among the interfaces."""

    def block(kind, layout, *fields, data=b""):
        body = struct.pack(order + layout, *fields) + data + bytes(-len(data) % 4)
        size = struct.pack(f"{order}I", 12 + len(body))
        return struct.pack(f"{order}I", kind) + size + body + size

    blocks = [block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)]
    blocks += [block(1, "H6x", link_type) for link_type in link_types]
    for number, data in enumerate(frames):
        blocks.append(block(6, "I8xII", number % len(link_types), len(data), len(data), data=data))
    return b"".join(blocks)


def bgp_route(number, extra):
    return frame(Kind.UPDATE, labelled_update(f"198.18.{number}.0/24", 16, A, extra))


def five_protocols():
    mapping = ldp_messages.LabelMessage(ldp_messages.Kind.LABEL_MAPPING, (Prefix.of(A),), 3, True)
    lsp = contents.Contents(
        hostname="a",
        capabilities=[capability.Capability(A, msd=12, erld=10)],
        prefixes=[reachability.Reach(Prefix.of(A), 0, attributes=reachability.Attribute.ELC)],
    )
    session, hop = rsvp_messages.Session(B, 7, A), rsvp_messages.Hop(B)
    sender, others = rsvp_messages.Sender(A, 1), (ELC_ATTRIBUTES,)
    flows = (rsvp_messages.Flow(sender, 3, others=others),)
    path = rsvp_messages.Path(session, sender, hop, 30000, others=others)
    resv = rsvp_messages.Resv(session, hop, 30000, rsvp_messages.FIXED_FILTER, path.tspec, flows)
    link_state = b"".join(
        message
        for key, value in link_state_of(sample_topology(), 65001)
        for message in Announcement(
            Family.LINK_STATE, A, Attributes(link_state=value), {key: ()}
        ).encode(Dialect())
    )
    return [
        segment(646, ldp.encode_pdus(ldp_messages.LdpId(A), [ldp.encode_message(mapping, 1)])),
        pdus.frame(MAC, pdus.Lsp(2, MAC + bytes(2), 1, 1200, tlvs=lsp.encode()).encode()),
        *(ethernet(ip_packet(A, B, 46, rsvp.encode(message))) for message in (path, resv)),
        segment(179, bgp_route(1, elc_v3(A)) + bgp_route(2, attribute(28)) + link_state),
        ethernet(PACKET, StackEntry(16), StackEntry(ELI), StackEntry(99, ttl=0)),
    ]
