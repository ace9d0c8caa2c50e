"""Ethernet, IP and UDP headers, for the few packets that Python builds or reads."""

import struct
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from eldp.model.labels import StackEntry, decode_stack, encode_stack
from eldp.model.prefix import Address

ETH_IPV4, ETH_VLAN, ETH_IPV6, ETH_MPLS, ETH_QINQ = 0x0800, 0x8100, 0x86DD, 0x8847, 0x88A8
ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
DONT_FRAGMENT, MORE_FRAGMENTS, FRAGMENT_OFFSET = 0x4000, 0x2000, 0x1FFF
_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION = 0, 43, 44, 60


def checksum(data: bytes) -> bytes:
    """The Internet checksum (RFC 1071), ready to store."""
    total = int.from_bytes(data + b"\0" * (len(data) % 2))
    return (0xFFFF - (total % 0xFFFF or (0xFFFF if total else 0))).to_bytes(2)


def transport_checksum(source: Address, destination: Address, protocol: int, data: bytes) -> bytes:
    return checksum(
        source.packed + destination.packed + struct.pack("!II", protocol, len(data)) + data
    )


def ip_packet(
    source: Address,
    destination: Address,
    protocol: int,
    payload: bytes,
    *,
    ttl: int = 64,
    dscp: int = 0,
    options: bytes = b"",
    identification: int = 0,
    fragment: int = 0,
    flow_label: int = 0,
) -> bytes:
    """An IP packet. `options`, `identification` and `fragment` (flags and offset) are IPv4's."""
    addresses = source.packed + destination.packed
    if source.version == 6:
        first = 6 << 28 | dscp << 22 | flow_label
        return struct.pack("!IHBB", first, len(payload), protocol, ttl) + addresses + payload
    size = 20 + len(options)
    start = struct.pack("!BBH", 0x40 | size // 4, dscp << 2, size + len(payload))
    start += struct.pack("!HHBB", identification, fragment, ttl, protocol)
    return start + checksum(start + addresses + options) + addresses + options + payload


def udp_datagram(
    source: Address, destination: Address, source_port: int, destination_port: int, payload: bytes
) -> bytes:
    start = struct.pack("!HHH", source_port, destination_port, 8 + len(payload))
    check = transport_checksum(source, destination, UDP, start + b"\0\0" + payload)
    return start + (check if any(check) else b"\xff\xff") + payload


class IpPacket(NamedTuple):
    source: Address
    destination: Address
    protocol: int
    ttl: int
    header: bytes
    """With its options or extension headers."""
    payload: bytes
    later_fragment: bool

    @property
    def is_cut_short(self) -> bool:
        """Whether its header promises more bytes than there were."""
        v4 = self.source.version == 4
        promised = int.from_bytes(self.header[2:4]) if v4 else 40 + int.from_bytes(self.header[4:6])
        return len(self.header) + len(self.payload) < promised

    @classmethod
    def decode(cls, data: bytes) -> "IpPacket | None":
        """None unless `data` starts with a whole IP header."""
        if len(data) >= 20 and data[0] >> 4 == 4:
            size, total = (data[0] & 15) * 4, int.from_bytes(data[2:4])
            if not 20 <= size <= min(total, len(data)):
                return None
            later = bool(int.from_bytes(data[6:8]) & FRAGMENT_OFFSET)
            source, destination = IPv4Address(data[12:16]), IPv4Address(data[16:20])
            return cls(source, destination, data[9], data[8], data[:size], data[size:total], later)
        if len(data) >= 40 and data[0] >> 4 == 6:
            return cls._decode_v6(data[: 40 + int.from_bytes(data[4:6])])
        return None

    @classmethod
    def _decode_v6(cls, data: bytes) -> "IpPacket | None":
        protocol, size, later = data[6], 40, False
        while protocol in (_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION) and not later:
            if size + 8 > len(data):
                return None
            fragment = protocol == _FRAGMENT
            later = fragment and int.from_bytes(data[size + 2 : size + 4]) >= 8
            protocol, size = data[size], size + (8 if fragment else 8 + 8 * data[size + 1])
        source, destination = IPv6Address(data[8:24]), IPv6Address(data[24:40])
        return cls(source, destination, protocol, data[7], data[:size], data[size:], later)


def fragments(packet: IpPacket, mtu: int) -> Iterator[bytes]:
    """Splits an IPv4 packet, which may be a fragment already (RFC 791 section 3.2)."""
    header, payload, done = packet.header, packet.payload, 0
    field = int.from_bytes(header[6:8])
    while done < len(payload) and mtu >= len(header) + 8:
        rest = len(payload) - done
        size = rest if rest <= mtu - len(header) else (mtu - len(header)) // 8 * 8
        more = MORE_FRAGMENTS if size < rest else field & MORE_FRAGMENTS
        offset = (field & FRAGMENT_OFFSET) + done // 8
        if offset > FRAGMENT_OFFSET:
            return
        lengths = struct.pack("!BBH", 0x40 | len(header) // 4, header[1], len(header) + size)
        start = lengths + header[4:6] + (more | offset).to_bytes(2) + header[8:10]
        yield start + checksum(start + header[12:]) + header[12:] + payload[done : done + size]
        header, done = header[:20] + _copied_options(header[20:]), done + size


def _copied_options(options: bytes) -> bytes:
    copied = b""
    while len(options) >= 2 and options[0]:
        size = 1 if options[0] == 1 else max(options[1], 2)
        copied += options[:size] if options[0] & 0x80 else b""
        options = options[size:]
    return copied + bytes(-len(copied) % 4)


class Frame(NamedTuple):
    """An Ethernet frame, split at its label stack."""

    destination: bytes
    source: bytes
    stack: tuple[StackEntry, ...]
    payload: bytes
    vlans: tuple[int, ...] = ()
    ethertype: int = 0
    """Of an unlabelled payload; 0 stands for that of its IP version."""

    @classmethod
    def decode(cls, data: bytes) -> "Frame":
        offset, vlans = 12, []
        while (ethertype := int.from_bytes(data[offset : offset + 2])) in (ETH_VLAN, ETH_QINQ):
            vlans.append(int.from_bytes(data[offset + 2 : offset + 4]) & 0xFFF)
            offset += 4
        payload = data[offset + 2 :]
        if ethertype != ETH_MPLS:
            return cls(data[:6], data[6:12], (), payload, tuple(vlans), ethertype)
        stack, payload = decode_stack(payload)
        return cls(data[:6], data[6:12], tuple(stack), payload, tuple(vlans))

    def encode(self) -> bytes:
        by_version = ETH_IPV6 if self.payload and self.payload[0] >> 4 == 6 else ETH_IPV4
        ethertype = ETH_MPLS if self.stack else self.ethertype or by_version
        tags = b"".join(struct.pack("!HH", ETH_VLAN, vlan) for vlan in self.vlans)
        header = self.destination + self.source + tags + ethertype.to_bytes(2)
        return header + encode_stack(self.stack) + self.payload

    @property
    def labels(self) -> list[int]:
        return [entry.label for entry in self.stack]

    @property
    def ip(self) -> IpPacket | None:
        if self.ethertype not in (0, ETH_IPV4, ETH_IPV6):
            return None
        return IpPacket.decode(self.payload)
