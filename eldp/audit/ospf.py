"""What OSPFv2 and OSPFv3 advertise (RFC 9089)."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from ipaddress import IPv4Address

from eldp.audit.report import Advertisement, Finding, Problem
from eldp.model.advertised import BASE_MSD, decode_msds
from eldp.model.cursor import Cursor, DecodeError
from eldp.model.prefix import Prefix
from eldp.signalling.ospf import lsas
from eldp.signalling.ospf.lsas import OpaqueType, OspfError, PrefixFlag, SidFlag

PROTOCOL = 89

_HEADERS = {2: struct.Struct("!xBH10xB9x"), 3: struct.Struct("!xBH10xBx")}
"""By version: the type, the length, and OSPFv3's instance."""
_LSA_HEADER = struct.Struct("!HH4s4s6xH")
_UPDATE = 4
_DO_NOT_AGE = 0x8000  # RFC 1793
_OPAQUE_LSAS = (9, 10, 11)
_IPV4_INSTANCES = range(64, 128)  # RFC 5838
_V3_ELC = 0x40
_V3_ROUTER_LINK, _V3_PREFIX_TLVS = 1, (3, 5, 6)  # RFC 8362
_V3_PREFIX_SID, _V3_LINK_MSD = 4, 9  # RFC 8666, RFC 8476


class _Function(IntEnum):
    """OSPFv3's LSAs, whatever their scope."""

    INTER_AREA_PREFIX = 3
    AS_EXTERNAL = 5
    NSSA = 7
    INTRA_AREA_PREFIX = 9
    ROUTER_INFORMATION = 12
    E_ROUTER = 33
    E_INTER_AREA_PREFIX = 35
    E_AS_EXTERNAL = 37
    E_NSSA = 39
    E_INTRA_AREA_PREFIX = 41


def read_packet(payload: bytes) -> Iterator[Finding]:
    """Checksums are not checked: a capture on the sender may lack them."""
    version = int.from_bytes(payload[:1])
    if version not in _HEADERS or payload[1:2] != bytes((_UPDATE,)):
        return
    protocol = "ospf" if version == 2 else "ospf3"
    try:
        _, length, instance = Cursor(payload).unpack(_HEADERS[version])
        cursor = Cursor(payload[_HEADERS[version].size : length])
        for _ in range(cursor.integer(4)):
            age, kind, lsa_id, router, size = cursor.unpack(_LSA_HEADER)
            body = cursor.take(size - lsas.HEADER_SIZE)
            if age & ~_DO_NOT_AGE < lsas.MAX_AGE:
                lsa = _Lsa(protocol, router, lsa_id, body)
                yield from lsa.read(kind, 4 if instance in _IPV4_INSTANCES else 6)
    except DecodeError as error:
        yield Problem(protocol, str(error))


class _Lsa:
    def __init__(self, protocol: str, router: bytes, lsa_id: bytes, body: bytes) -> None:
        self._protocol, self._router = protocol, str(IPv4Address(router))
        self._id, self._body = lsa_id, body

    def read(self, kind: int, family: int) -> list[Finding]:
        """One that is malformed says nothing, and spoils no other."""
        try:
            if self._protocol == "ospf3":
                return list(self._version_3(kind & 0x1FFF, family))
            return list(self._opaque(self._id[0])) if kind & 0xFF in _OPAQUE_LSAS else []
        except OspfError as error:
            name = f"the LSA {IPv4Address(self._id)} of {self._router}"
            return [Problem(self._protocol, f"{name} is malformed: {error}")]

    def _opaque(self, opaque_type: int) -> Iterator[Advertisement]:
        said = lsas.decode_opaque(opaque_type, self._body)
        if opaque_type == OpaqueType.ROUTER_INFORMATION:
            node = f"node {said.hostname or ''}".strip()
            yield Advertisement(self._protocol, self._router, node, erld=said.erld, msd=said.msd)
        for link in said.links:
            yield from self._link(link.id, link.msd)
        for tlv in said.prefixes:
            index = tlv.sid.sid_index if tlv.sid else None
            yield from self._prefix(tlv.prefix, PrefixFlag.ELC in tlv.flags, index)

    def _version_3(self, function: int, family: int) -> Iterator[Advertisement]:
        cursor = Cursor(self._body, OspfError)
        match function:
            case _Function.ROUTER_INFORMATION:
                yield from self._opaque(OpaqueType.ROUTER_INFORMATION)
            case _Function.INTER_AREA_PREFIX | _Function.AS_EXTERNAL | _Function.NSSA:
                cursor.take(4)  # the metric
                yield from self._prefix(*_v3_prefix(cursor, family))
            case _Function.INTRA_AREA_PREFIX:
                for _ in range(int.from_bytes(cursor.take(12)[:2])):
                    yield from self._prefix(*_v3_prefix(cursor, family))
            case _Function.E_ROUTER:
                cursor.take(4)  # flags and options
                yield from self._v3_links(cursor)
            case _Function.E_INTER_AREA_PREFIX | _Function.E_AS_EXTERNAL | _Function.E_NSSA:
                yield from self._v3_prefixes(cursor, family)
            case _Function.E_INTRA_AREA_PREFIX:
                cursor.take(12)  # the LSA that it belongs to
                yield from self._v3_prefixes(cursor, family)

    def _v3_links(self, cursor: Cursor) -> Iterator[Advertisement]:
        for code, link in lsas.tlvs(cursor):
            if code == _V3_ROUTER_LINK:
                neighbor = IPv4Address(link.take(16)[12:])
                msds = (value.rest() for sub, value in lsas.tlvs(link) if sub == _V3_LINK_MSD)
                yield from self._link(neighbor, decode_msds(next(msds, b"")).get(BASE_MSD))

    def _v3_prefixes(self, cursor: Cursor, family: int) -> Iterator[Advertisement]:
        for code, tlv in lsas.tlvs(cursor):
            if code in _V3_PREFIX_TLVS:
                tlv.take(4)  # the metric
                (prefix, elc), index = _v3_prefix(tlv, family), None
                for sub, value in lsas.tlvs(tlv):
                    if sub == _V3_PREFIX_SID:
                        flags, algorithm, _, _ = value.take(4)
                        if not (algorithm or flags & SidFlag.VALUE):
                            index = value.integer(4)
                yield from self._prefix(prefix, elc, index)

    def _link(self, far: IPv4Address, msd: int | None) -> Iterator[Advertisement]:
        if msd is not None:
            yield Advertisement(self._protocol, self._router, f"link to {far}", msd=msd)

    def _prefix(
        self, prefix: Prefix, elc: bool, index: int | None = None
    ) -> Iterator[Advertisement]:
        if index is not None or prefix.is_host or elc:
            note = None if index is None else f"SID index {index}"
            yield Advertisement(self._protocol, self._router, str(prefix), elc=elc, note=note)


def _v3_prefix(cursor: Cursor, family: int) -> tuple[Prefix, bool]:
    """With its E flag (RFC 5340 section A.4.1)."""
    length, options, _, _ = cursor.take(4)
    return lsas.read_prefix(cursor, length, family), bool(options & _V3_ELC)
