"""The NLRI and TLVs of BGP-LS (RFC 7752), with those of segment routing (RFC 9085, RFC 8814)."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from ipaddress import ip_address
from typing import NamedTuple

from eldp.model.advertised import printable
from eldp.model.cursor import Cursor, DecodeError
from eldp.model.prefix import Address, Prefix
from eldp.model.topology import Srgb
from eldp.signalling.bgp import nlri
from eldp.signalling.bgp.messages import BgpError, Family

OVERLOAD = 0x80


class LinkStateError(DecodeError):
    pass


class Kind(IntEnum):
    NODE = 1
    LINK = 2
    IPV4_PREFIX = 3
    IPV6_PREFIX = 4


class Igp(IntEnum):
    ISIS_L1 = 1
    ISIS_L2 = 2
    OSPF_V2 = 3
    OSPF_V3 = 6


class Type(IntEnum):
    LOCAL_NODE = 256
    REMOTE_NODE = 257
    LINK_IDS = 258
    IPV4_INTERFACE = 259
    IPV4_NEIGHBOR = 260
    IPV6_INTERFACE = 261
    IPV6_NEIGHBOR = 262
    MULTI_TOPOLOGY = 263
    REACHABILITY = 265
    NODE_MSD = 266
    LINK_MSD = 267
    ASN = 512
    OSPF_AREA = 514
    IGP_ROUTER_ID = 515
    NODE_FLAGS = 1024
    NODE_NAME = 1026
    IPV4_ROUTER_ID = 1028
    IPV6_ROUTER_ID = 1029
    SR_CAPABILITIES = 1034
    IGP_METRIC = 1095
    LINK_NAME = 1098
    ADJACENCY_SID = 1099
    LAN_ADJACENCY_SID = 1100
    PREFIX_METRIC = 1155
    PREFIX_SID = 1158
    SID_LABEL = 1161
    PREFIX_FLAGS = 1170
    BUNDLE_MEMBER = 1172


class Flags(NamedTuple):
    """The bits of the SID and prefix TLVs, which are those of the IGP that the NLRI came from."""

    elc: int
    node: int
    foreign: int
    """The prefix is redistributed, or leaked from another level."""
    no_php: int
    adjacency_label: int
    adjacency_set: int
    adjacency_ipv6: int = 0
    sid_node: int = 0
    sid_foreign: int = 0
    explicit_null: int = 0x10


ISIS_FLAGS = Flags(0x10, 0x20, 0xC0, 0x20, 0x30, 0x08, 0x80, 0x40, 0x80)  # RFC 9088, 7794, 8667
_FLAGS: dict[int, Flags] = {
    Igp.OSPF_V2: Flags(0x20, 0x40, 0, 0x40, 0x60, 0x10),  # RFC 9089, 7684, 8665
    Igp.OSPF_V3: Flags(0x40, 0x20, 0, 0x40, 0x60, 0x10),  # RFC 9089, 8362, 8666
}


def flags_of(igp: int) -> Flags:
    return _FLAGS.get(igp, ISIS_FLAGS)


class Tlvs(tuple[tuple[int, bytes], ...]):
    """Descriptors, or attribute 29. Reading a value of the wrong size raises a LinkStateError."""

    __slots__ = ()

    @classmethod
    def decode(cls, data: bytes) -> Tlvs:
        return cls(nlri.tlvs(data, LinkStateError))

    @classmethod
    def of(cls, items: Iterable[tuple[int, bytes | None]]) -> Tlvs:
        """Leaves out those without a value, and sorts the rest (section 3.1)."""
        return cls(sorted((kind, value) for kind, value in items if value is not None))

    @property
    def in_order(self) -> bool:
        """By type, then length, then value, as an NLRI must have them (RFC 9552 section 5.1)."""
        ranks = [(kind, len(value), value) for kind, value in self]
        return ranks == sorted(ranks)

    def encode(self) -> bytes:
        return b"".join(nlri.tlv(kind, value) for kind, value in self)

    def each(self, kind: Type) -> list[Cursor]:
        return [Cursor(value, LinkStateError) for code, value in self if code == kind]

    def get(self, kind: Type) -> bytes:
        return next((value for code, value in self if code == kind), b"")

    def number(self, kind: Type, default: int = 0) -> int:
        if len(value := self.get(kind)) > 4:
            raise LinkStateError(f"TLV {kind} has {len(value)} bytes")
        return int.from_bytes(value) if value else default

    def text(self, kind: Type) -> str:
        return printable(self.get(kind)[:255])

    def address(self, *kinds: Type) -> Address | None:
        value = next(filter(None, map(self.get, kinds)), None)
        if value and len(value) not in (4, 16):
            raise LinkStateError(f"an address of {len(value)} bytes")
        return ip_address(value) if value else None

    def msd(self, kind: Type) -> dict[int, int]:
        """By MSD type; of two values for one type, the lower is safe."""
        depths: dict[int, int] = {}
        for cursor in self.each(kind):
            while cursor:
                msd_type, depth = cursor.take(2)
                depths[msd_type] = min(depth, depths.get(msd_type, depth))
        return depths

    def srgb(self) -> Srgb:
        blocks = []
        for cursor in self.each(Type.SR_CAPABILITIES)[:1]:
            cursor.take(2)
            while cursor:
                size, kind, length = cursor.integer(3), cursor.integer(2), cursor.integer(2)
                first = cursor.integer(length) & 0xFFFFF
                if (kind, length) != (Type.SID_LABEL, 3) or not 16 <= first <= (1 << 20) - size:
                    raise LinkStateError("an SRGB is no range of labels")
                blocks.append(range(first, first + size))
        return tuple(blocks)


class Nlri(NamedTuple):
    """Section 3.2."""

    kind: int
    igp: int
    instance: int
    descriptors: Tlvs

    @classmethod
    def decode(cls, data: bytes) -> Nlri:
        cursor = Cursor(data, LinkStateError)
        kind, _ = cursor.integer(2), cursor.integer(2)
        return cls(kind, cursor.integer(1), cursor.integer(8), Tlvs.decode(cursor.rest()))

    def encode(self) -> bytes:
        start = bytes((self.igp,)) + self.instance.to_bytes(8)
        return nlri.tlv(self.kind, start + self.descriptors.encode())

    @property
    def flags(self) -> Flags:
        return flags_of(self.igp)

    @property
    def topology(self) -> int:
        """The MT-ID, less its reserved bits (RFC 9552 section 5.2.2.1)."""
        return self.descriptors.number(Type.MULTI_TOPOLOGY) & 0xFFF

    def node(self, end: Type = Type.LOCAL_NODE) -> bytes:
        """The IGP's ID of the node at that end."""
        identifier = Tlvs.decode(self.descriptors.get(end)).get(Type.IGP_ROUTER_ID)
        if len(identifier) not in (4, 6, 7, 8):
            raise LinkStateError("a node has no IGP router ID")
        return identifier

    @property
    def prefix(self) -> Prefix:
        family = Family.IPV4_UNICAST if self.kind == Kind.IPV4_PREFIX else Family.IPV6_UNICAST
        try:
            found = nlri.decode_nlri(
                self.descriptors.get(Type.REACHABILITY), family, nlri.Dialect()
            )
        except BgpError:
            found = {}
        if not isinstance(prefix := next(iter(found), None), Prefix):
            raise LinkStateError("a prefix NLRI has no prefix")
        return prefix

    def elc(self, attribute: Tlvs) -> bool:
        """The E flag of a prefix (RFC 9088 section 5)."""
        return bool(int.from_bytes(attribute.get(Type.PREFIX_FLAGS)[:1]) & self.flags.elc)


def check_nlri(key: bytes) -> None:
    """The checks of RFC 9552 section 8.2.2. An unknown kind is passed on as it is (section 5.2)."""
    if not Kind.NODE <= int.from_bytes(key[:2]) <= Kind.IPV6_PREFIX:
        return
    descriptors = Nlri.decode(key).descriptors
    ends = [value for kind, value in descriptors if kind in (Type.LOCAL_NODE, Type.REMOTE_NODE)]
    nodes = [Tlvs.decode(end) for end in ends]
    if any(len(dict(node)) < len(node) for node in nodes):
        raise LinkStateError("a node's descriptor is repeated")
    if not all(tlvs.in_order for tlvs in (descriptors, *nodes)):
        raise LinkStateError("its TLVs are out of order")


def is_pseudonode(node: bytes) -> bool:
    return len(node) > 6


def format_node(node: bytes) -> str:
    """As the IGP writes it."""
    return str(ip_address(node)) if len(node) == 4 else node.hex(".", -2)
