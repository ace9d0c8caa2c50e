"""What eldp needs of OSPF's LSAs, and the TLVs of the opaque ones (RFC 7770, 7684, 8665, 9089)."""

import struct
from collections.abc import Iterator
from enum import IntEnum, IntFlag
from ipaddress import IPv4Address, ip_address
from typing import NamedTuple

from eldp.model.advertised import BASE_MSD, ERLD_MSD, decode_msds, printable
from eldp.model.cursor import Cursor, DecodeError
from eldp.model.labels import FIRST_UNRESERVED, MAX_LABEL
from eldp.model.prefix import Prefix
from eldp.model.topology import Srgb

HEADER_SIZE = 20
MAX_AGE = 3600
"""An LSA of this age has been withdrawn."""

_TLV_HEADER = struct.Struct("!HH")
_EXTENDED_PREFIX = struct.Struct("!BBBB")
_EXTENDED_LINK = struct.Struct("!B3xII")
_PREFIX_SID = struct.Struct("!BxBB")
_ADJACENCY_SID = struct.Struct("!BxBx")

_HOSTNAME, _SID_RANGE, _NODE_MSD = 7, 9, 12
_SID_LABEL = _EXTENDED_TLV = 1
_SUB_PREFIX_SID = _SUB_ADJACENCY_SID = 2
_SUB_LAN_ADJACENCY_SID, _SUB_LINK_MSD = 3, 6
_SUB_REMOTE_ADDRESS = (8, 32768)
"""RFC 8379's, and the experimental one that FRR sends."""
_FRR_MSD = 0
"""The reserved MSD type under which FRR sends its base MSD."""


class OspfError(DecodeError):
    pass


class LsaType(IntEnum):
    ROUTER = 1
    NETWORK = 2
    OPAQUE_AREA = 10
    OPAQUE_AS = 11


class OpaqueType(IntEnum):
    ROUTER_INFORMATION = 4
    EXTENDED_PREFIX = 7
    EXTENDED_LINK = 8


class LinkType(IntEnum):
    POINT_TO_POINT = 1
    TRANSIT = 2
    STUB = 3
    VIRTUAL = 4


class RouteType(IntEnum):
    INTRA_AREA = 1
    INTER_AREA = 3


class PrefixFlag(IntFlag):
    NODE = 0x40
    ELC = 0x20


class SidFlag(IntFlag):
    NO_PHP = 0x40
    MAPPED = 0x20
    EXPLICIT_NULL = 0x10
    VALUE = 0x08
    LOCAL = 0x04


class AdjacencyFlag(IntFlag):
    BACKUP = 0x80
    VALUE = 0x40
    LOCAL = 0x20
    GROUP = 0x10


class RouterLink(NamedTuple):
    """One link of a router LSA (RFC 2328 section A.4.2)."""

    type: LinkType
    id: IPv4Address
    """The neighbour's router ID, the designated router's address, or a stub network."""
    data: IPv4Address
    """The interface's address, or its index if it has none; a stub network's mask."""
    metric: int


class RouterLsa(NamedTuple):
    links: tuple[RouterLink, ...]


class NetworkLsa(NamedTuple):
    prefix: Prefix
    routers: frozenset[IPv4Address]


class PrefixSid(NamedTuple):
    sid_index: int
    flags: SidFlag


class ExtendedPrefix(NamedTuple):
    prefix: Prefix
    route_type: int
    flags: PrefixFlag
    sid: PrefixSid | None = None


class AdjacencySid(NamedTuple):
    flags: AdjacencyFlag
    value: int
    """A label with the V flag, and otherwise an index."""
    lan_neighbor: IPv4Address | None = None


class ExtendedLink(NamedTuple):
    """Adds to the router LSA's link with the same type, ID and data."""

    type: int
    id: IPv4Address
    data: IPv4Address
    sids: tuple[AdjacencySid, ...] = ()
    msd: int | None = None
    remote_address: IPv4Address | None = None


class OpaqueLsa(NamedTuple):
    """Each opaque type fills its own fields."""

    hostname: str | None = None
    srgb: Srgb = ()
    msd: int | None = None
    erld: int | None = None
    prefixes: tuple[ExtendedPrefix, ...] = ()
    links: tuple[ExtendedLink, ...] = ()


def tlvs(cursor: Cursor) -> Iterator[tuple[int, Cursor]]:
    """The rest of `cursor`. Each is padded to four bytes, but the last need not be."""
    while cursor:
        code, length = cursor.unpack(_TLV_HEADER)
        yield code, Cursor(cursor.take(length), OspfError)
        cursor.take(min(-length % 4, len(cursor)))


def decode_opaque(opaque_type: int, body: bytes) -> OpaqueLsa:
    """An LSA with a TLV that does not fit is malformed as a whole (RFC 7684 section 5)."""
    cursor = Cursor(body, OspfError)
    extended = (value for code, value in tlvs(cursor) if code == _EXTENDED_TLV)
    match opaque_type:
        case OpaqueType.ROUTER_INFORMATION:
            return _router_information(cursor)
        case OpaqueType.EXTENDED_PREFIX:
            return OpaqueLsa(prefixes=tuple(filter(None, map(_extended_prefix, extended))))
        case OpaqueType.EXTENDED_LINK:
            return OpaqueLsa(links=tuple(map(_extended_link, extended)))
    return OpaqueLsa()


def whole_part(opaque_type: int, start: bytes) -> bytes:
    """The TLVs that lie within the start of a body, and the sub-TLVs of the one that is cut."""
    end = _end_of_whole_tlvs(start, 0)
    fixed = {OpaqueType.EXTENDED_PREFIX.value: 8, OpaqueType.EXTENDED_LINK.value: 12}
    value = start[end + _TLV_HEADER.size :]
    if opaque_type not in fixed or len(value) < fixed[opaque_type]:
        return start[:end]
    value = value[: _end_of_whole_tlvs(value, fixed[opaque_type])]
    return start[: end + 2] + len(value).to_bytes(2) + value


def label_range(first: int, size: int) -> range:
    if not FIRST_UNRESERVED <= first < first + size <= MAX_LABEL + 1:
        raise OspfError("an SRGB is no range of labels")
    return range(first, first + size)


def only_index(sids: list[PrefixSid]) -> PrefixSid | None:
    """Of the SIDs for plain shortest paths. Several void each other (RFC 8665 section 5)."""
    if len(sids) != 1 or sids[0].flags & (SidFlag.VALUE | SidFlag.LOCAL):
        return None
    return sids[0]._replace(flags=SidFlag.MAPPED) if SidFlag.MAPPED in sids[0].flags else sids[0]


def read_prefix(cursor: Cursor, length: int, version: int = 4) -> Prefix:
    """An address in as many words as `length` needs."""
    bits, size = 32 if version == 4 else 128, (length + 31) // 32 * 4
    if length > bits:
        raise OspfError(f"an IPv{version} prefix of {length} bits")
    return Prefix.of(ip_address(cursor.take(size).ljust(bits // 8, b"\0")), length)


def _end_of_whole_tlvs(data: bytes, end: int) -> int:
    while end + _TLV_HEADER.size <= len(data):
        length = _TLV_HEADER.unpack_from(data, end)[1]
        if end + _TLV_HEADER.size + length > len(data):
            break
        end += _TLV_HEADER.size + length + -length % 4
    return end


def _router_information(cursor: Cursor) -> OpaqueLsa:
    hostname, depths, srgb = None, None, []
    for code, value in tlvs(cursor):
        if code == _HOSTNAME:
            hostname = hostname or printable(value.rest()[:255].rstrip(b"\0")) or None
        elif code == _NODE_MSD and depths is None:
            depths = decode_msds(value.rest())
        elif code == _SID_RANGE:
            size = value.integer(4) >> 8
            firsts = [sub for kind, sub in tlvs(value) if kind == _SID_LABEL]
            if len(firsts) == 1:  # RFC 8665 section 3.2
                srgb.append(label_range(firsts[0].integer(len(firsts[0])) & MAX_LABEL, size))
    depths = depths or {}
    msd = depths.get(BASE_MSD, depths.get(_FRR_MSD) or None)
    return OpaqueLsa(hostname, tuple(srgb), msd, depths.get(ERLD_MSD))


def _extended_prefix(cursor: Cursor) -> ExtendedPrefix | None:
    route_type, length, family, flags = cursor.unpack(_EXTENDED_PREFIX)
    if family:
        return None
    prefix, sids = read_prefix(cursor, length), []
    for code, value in tlvs(cursor):
        if code == _SUB_PREFIX_SID:
            sid_flags, topology, algorithm = value.unpack(_PREFIX_SID)
            if not (topology or algorithm):
                sids.append(PrefixSid(_sid(value, sid_flags & SidFlag.VALUE), SidFlag(sid_flags)))
    return ExtendedPrefix(prefix, route_type, PrefixFlag(flags), only_index(sids))


def _extended_link(cursor: Cursor) -> ExtendedLink:
    link_type, link_id, data = cursor.unpack(_EXTENDED_LINK)
    sids, msd, remote = [], None, None
    for code, value in tlvs(cursor):
        if code in (_SUB_ADJACENCY_SID, _SUB_LAN_ADJACENCY_SID):
            flags, topology = value.unpack(_ADJACENCY_SID)
            neighbor = value.ipv4() if code == _SUB_LAN_ADJACENCY_SID else None
            sid = _sid(value, flags & AdjacencyFlag.VALUE)
            if not topology:
                sids.append(AdjacencySid(AdjacencyFlag(flags), sid, neighbor))
        elif code == _SUB_LINK_MSD and msd is None:  # an ERLD is ignored here (RFC 9089 section 4)
            msd = decode_msds(value.rest()).get(BASE_MSD)
        elif code in _SUB_REMOTE_ADDRESS:
            remote = value.ipv4()
    return ExtendedLink(
        link_type, IPv4Address(link_id), IPv4Address(data), tuple(sids), msd, remote
    )


def _sid(cursor: Cursor, is_label: int) -> int:
    return cursor.integer(3) & MAX_LABEL if is_label else cursor.integer(4)
