"""Builds ICMP errors, with the label stack (RFC 4950)."""

import struct
from collections.abc import Sequence
from enum import Enum

from eldp.model.labels import StackEntry, encode_stack
from eldp.model.packet import (
    ICMP,
    ICMPV6,
    Frame,
    IpPacket,
    checksum,
    ip_packet,
    transport_checksum,
)
from eldp.model.prefix import LOOPBACKS, Address

_QUOTED = 128
"""What precedes the extensions, so that readers that predate RFC 4884 find them too."""

_LARGEST = {4: 576, 6: 1280}
_V4_ERRORS = (3, 4, 5, 11, 12)
_V6_REDIRECT = 137
_NETWORK_CONTROL = 48


class Problem(Enum):
    """The type and code in ICMP, and in ICMPv6."""

    TIME_EXCEEDED = (11, 0), (3, 0)
    TOO_BIG = (3, 4), (2, 0)
    NO_ROUTE = (3, 0), (1, 0)
    NO_NEIGHBOR = (3, 1), (1, 3)
    BEYOND_SCOPE = (3, 0), (1, 2)


def deserves_error(problem: Problem, frame: Frame, packet: IpPacket) -> bool:
    """RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4. LSP ping has its own responder."""
    source, destination = packet.source, packet.destination
    v6 = source.version == 6
    if not _is_sound(frame, packet) or not _is_host(source) or packet.later_fragment:
        return False
    if any(destination in prefix for prefix in LOOPBACKS):
        return False
    to_many = any(b & 1 for b in frame.destination[:1]) or not _is_host(destination)
    if to_many and not (v6 and problem is Problem.TOO_BIG):
        return False
    if packet.protocol != (ICMPV6 if v6 else ICMP):
        return True
    kind = packet.payload[:1]
    return bool(kind) and (128 <= kind[0] != _V6_REDIRECT if v6 else kind[0] not in _V4_ERRORS)


def _is_host(address: Address) -> bool:
    if address.version == 4:
        return 0 < address.packed[0] < 224 and not address.is_loopback
    return not (address.is_multicast or address.is_unspecified or address.is_loopback)


def _is_sound(frame: Frame, packet: IpPacket) -> bool:
    """Not damaged, nor a pseudowire's frame that merely starts like IP."""
    header, room = packet.header, len(frame.payload)
    if packet.source.version == 6:
        length = 40 + int.from_bytes(header[4:6])
    elif checksum(header) == b"\0\0":
        length = int.from_bytes(header[2:4])
    else:
        return False
    return length == room or (length < room and (room <= 46 or not frame.stack))


def error_packet(
    problem: Problem, sender: Address, about: IpPacket, stack: Sequence[StackEntry], mtu: int = 0
) -> bytes:
    """An IP packet from `sender` to the source of `about`, which arrived under `stack`."""
    v6 = sender.version == 6
    quoted, length = about.header + about.payload, 0
    if stack and problem is not Problem.TOO_BIG:
        quoted = quoted[:_QUOTED].ljust(_QUOTED, b"\0") + _extension(stack)
        length = _QUOTED // 8 << 24 if v6 else _QUOTED // 4 << 16
    else:
        quoted = quoted[: _LARGEST[sender.version] - (48 if v6 else 28)]
    start, rest = bytes(problem.value[v6]), (length | mtu).to_bytes(4) + quoted
    draft = start + b"\0\0" + rest
    check = transport_checksum(sender, about.source, ICMPV6, draft) if v6 else checksum(draft)
    message = start + check + rest
    return ip_packet(sender, about.source, ICMPV6 if v6 else ICMP, message, dscp=_NETWORK_CONTROL)


def _extension(stack: Sequence[StackEntry]) -> bytes:
    """Version 2 of the RFC 4884 header, and one object of class 1, type 1."""
    entries = encode_stack(stack)
    objects = struct.pack("!HBB", 4 + len(entries), 1, 1) + entries
    return b"\x20\0" + checksum(b"\x20\0\0\0" + objects) + objects
