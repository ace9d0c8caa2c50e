"""The UDP datagrams of LSP ping and BFD, with the IP headers that their RFCs ask for."""

import struct
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from eldp.liveness.udp import NETWORK_CONTROL
from eldp.model.packet import (
    MORE_FRAGMENTS,
    UDP,
    IpPacket,
    ip_packet,
    transport_checksum,
    udp_datagram,
)
from eldp.model.prefix import LOOPBACKS, Address

ROUTER_ALERT = {4: bytes((148, 4, 0, 0)), 6: bytes((UDP, 0, 5, 2, 0, 69, 1, 0))}
"""An IPv4 option (RFC 2113), and a whole IPv6 hop-by-hop header (RFC 7506)."""

_HOP_BY_HOP = 0
_LOOPBACK_BASES = {prefix.version: int(prefix.address) for prefix in LOOPBACKS}


def address_of(number: int, version: int) -> Address:
    return IPv4Address(number) if version == 4 else IPv6Address(number)


def loopback_base(version: int) -> int:
    """The first of the addresses that probes are sent to, as a number."""
    return _LOOPBACK_BASES[version]


def is_probe(packet: IpPacket) -> bool:
    return packet.protocol == UDP and any(packet.destination in prefix for prefix in LOOPBACKS)


class Datagram(NamedTuple):
    source: Address
    destination: Address
    source_port: int
    port: int
    payload: bytes
    ttl: int = 255
    tos: int = NETWORK_CONTROL
    alert: bool = False

    def encode(self) -> bytes:
        ends, version = (self.source, self.destination), self.source.version
        udp = udp_datagram(*ends, self.source_port, self.port, self.payload)
        alert = ROUTER_ALERT[version] if self.alert else b""
        if version == 6 and alert:
            return ip_packet(*ends, _HOP_BY_HOP, alert + udp, ttl=self.ttl, dscp=self.tos >> 2)
        return ip_packet(*ends, UDP, udp, ttl=self.ttl, dscp=self.tos >> 2, options=alert)

    @classmethod
    def of(cls, packet: IpPacket) -> "Datagram | None":
        """None unless `packet` holds one whole datagram, undamaged."""
        udp, ends = packet.payload, (packet.source, packet.destination)
        first_fragment = (
            ends[0].version == 4 and int.from_bytes(packet.header[6:8]) & MORE_FRAGMENTS
        )
        if packet.protocol != UDP or len(udp) < 8 or packet.later_fragment or first_fragment:
            return None
        source_port, port, size, check = struct.unpack_from("!HHHH", udp)
        if size != len(udp) or (check and any(transport_checksum(*ends, UDP, udp))):
            return None
        return cls(*ends, source_port, port, udp[8:], packet.ttl)
