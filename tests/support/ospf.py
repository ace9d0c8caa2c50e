"""OSPF's LSAs and packets, written from the RFCs and not by eldp's code."""

import struct
from ipaddress import IPv4Address, ip_address, ip_network
from typing import NamedTuple

from eldp.model.packet import Frame, checksum, ip_packet
from tests.support.isis import loopback

ELC, NODE, NO_PHP, EXPLICIT_NULL = 0x20, 0x40, 0x40, 0x10
POINT_TO_POINT, TRANSIT, STUB, VIRTUAL = 1, 2, 3, 4
LABEL, BACKUP, GROUP = 0x60, 0x80, 0x10
OPTIONS = 0x42


def packed(address):
    return IPv4Address(address).packed


class Lsa(NamedTuple):
    type: int
    id: IPv4Address
    router: IPv4Address
    body: bytes
    area: int = 0
    sequence: int = 1
    age: int = 1

    def encode(self, version=2):
        kind = OPTIONS << 8 | self.type if version == 2 else self.type
        start = struct.pack("!H", kind) + self.id.packed + self.router.packed
        start += struct.pack("!I", 0x80000000 + self.sequence)
        rest = struct.pack("!H", 20 + len(self.body)) + self.body
        return struct.pack("!H", self.age) + start + _fletcher(start, rest) + rest


def _fletcher(start, rest):
    """The two bytes between them (RFC 905 annex B)."""
    low = high = 0
    for byte in start + bytes(2) + rest:
        low += byte
        high += low
    first = ((len(rest) + 1) * low - high) % 255 or 255
    return bytes((first, (-low - first) % 255 or 255))


def tlv(code, value):
    return struct.pack("!HH", code, len(value)) + value + bytes(-len(value) % 4)


def stub(prefix, metric=0):
    network = ip_network(str(prefix))
    return STUB, network.network_address, network.netmask, metric


def router_lsa(number, *links, area=0):
    """Each link is a type, an ID, its data and a metric. The loopback is added."""
    links = stub(loopback(number)), *links
    body = b"".join(packed(i) + packed(d) + struct.pack("!BxH", t, m) for t, i, d, m in links)
    return Lsa(1, loopback(number), loopback(number), struct.pack("!2xH", len(links)) + body, area)


def network_lsa(number, address, *numbers):
    body = packed("255.255.255.0") + b"".join(loopback(each).packed for each in numbers)
    return Lsa(2, IPv4Address(address), loopback(number), body)


def opaque(number, opaque_type, *tlvs, instance=0, area=0):
    """With no `area`, of AS scope."""
    lsa_id = IPv4Address(opaque_type << 24 | instance)
    return Lsa(11 if area is None else 10, lsa_id, loopback(number), b"".join(tlvs), area)


def information(number, *srgb, name=None, msd=None, erld=None, **place):
    tlvs = [tlv(7, name.encode())] if name else []
    tlvs += [tlv(8, b"\0")] * bool(srgb)
    tlvs += [tlv(9, (len(r) << 8).to_bytes(4) + tlv(1, r.start.to_bytes(3))) for r in srgb]
    depths = b"".join(bytes(pair) for pair in ((1, msd), (2, erld)) if pair[1] is not None)
    return opaque(number, 4, *tlvs, *[tlv(12, depths)] * bool(depths), **place)


def prefix_sid(index, flags=0, algorithm=0):
    return tlv(2, struct.pack("!BxxBI", flags, algorithm, index))


def extended_prefix(number, *sids, flags=NODE, prefix=None, route_type=1, **place):
    network = ip_network(str(prefix or loopback(number)))
    start = bytes((route_type, network.prefixlen, 0, flags)) + network.network_address.packed
    return opaque(number, 7, tlv(1, start + b"".join(sids)), **place)


def adjacency_sid(label, flags=0, neighbor=None):
    start = bytes((LABEL | flags, 0, 0, 0)) + (loopback(neighbor).packed if neighbor else b"")
    return tlv(3 if neighbor else 2, start + label.to_bytes(3))


def extended_link(number, link, *subs, **place):
    start = bytes((link[0], 0, 0, 0)) + packed(link[1]) + packed(link[2])
    return opaque(number, 8, tlv(1, start + b"".join(subs)), **place)


def packet(kind, router, body, *, area=0, version=2, instance=0):
    """OSPFv3's has no checksum."""
    size = len(body) + (24 if version == 2 else 16)
    start = struct.pack("!BBH4sI", version, kind, size, packed(router), area)
    if version == 3:
        return start + bytes((0, 0, instance, 0)) + body
    return start + checksum(start + body) + bytes(10) + body


def update(*lsas, version=2, **header):
    body = len(lsas).to_bytes(4) + b"".join(lsa.encode(version) for lsa in lsas)
    return packet(4, lsas[0].router, body, version=version, **header)


def link(near, far, number=0, metric=10):
    """From router `near`, on that one of the point-to-point links between the two."""
    low, high = sorted((near, far))
    return (
        POINT_TO_POINT,
        loopback(far),
        f"198.18.{low}{high}.{4 * number + 1 + (near > far)}",
        metric,
    )


def chain(length, flags=NODE | ELC):
    """Routers 1 to `length` in a row. Router n has the index n, and an SRGB from n thousand."""
    for n in range(1, length + 1):
        yield router_lsa(n, *(link(n, far) for far in (n - 1, n + 1) if 0 < far <= length))
        yield information(n, range(1000 * n, 1000 * n + 100), msd=8, erld=n + 2)
        yield extended_prefix(n, prefix_sid(n), flags=flags)


def version_3_prefix(prefix, options=0):
    network = ip_network(prefix)
    words = network.network_address.packed[: (network.prefixlen + 31) // 32 * 4]
    return bytes((network.prefixlen, options, 0, 0)) + words


def captured(*lsas, version=2, **header):
    ends = ("198.18.0.1", "224.0.0.5") if version == 2 else ("fe80::1", "ff02::5")
    payload = update(*lsas, version=version, **header)
    return Frame(bytes(6), bytes(6), (), ip_packet(*map(ip_address, ends), 89, payload)).encode()


def sample_frames():
    """An update of each version, with every kind of LSA that can hold an ELC, an ERLD or an MSD."""
    node = information(1, range(16000, 24000), name="a", msd=12, erld=10)
    two = (
        node,
        extended_prefix(1, prefix_sid(1), flags=NODE | ELC),
        extended_prefix(2, area=None),
        extended_link(1, link(1, 2), adjacency_sid(500), tlv(6, bytes((1, 6)))),
    )

    def capable(number):
        return bytes(4) + version_3_prefix(f"2001:db8:{number}::/48", 0x40)

    def with_sid(code, number):
        return tlv(code, capable(number) + tlv(4, number.to_bytes(8)))

    attached = ("2001:db8::9/128", 0x40), ("2001:db8::99/128", 0), ("2001:db8:9::/64", 0)
    owner = b"\x20\1" + bytes(4) + loopback(1).packed
    three = {
        0xA00C: node.body,
        0x2009: b"\0\3" + owner + b"".join(version_3_prefix(*each) for each in attached),
        0x2003: capable(3),
        0x4005: capable(5),
        0x2007: capable(7),
        0xA023: with_sid(3, 35),
        0xC025: with_sid(5, 37),
        0xA029: bytes(2) + owner + with_sid(6, 41),
        0xA021: bytes(4) + tlv(1, b"\1" + bytes(11) + loopback(2).packed + tlv(9, bytes((1, 6)))),
    }
    lsas = (Lsa(kind, IPv4Address(0), loopback(1), body) for kind, body in three.items())
    return [captured(*two), captured(*lsas, version=3)]
