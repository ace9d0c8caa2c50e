"""Path attributes (RFC 4271 section 5), and what is done about malformed ones (RFC 7606)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from eldp.model.cursor import Cursor, DecodeError
from eldp.model.prefix import Address
from eldp.signalling.bgp import nlri
from eldp.signalling.bgp.messages import AS_TRANS, Family, Fault
from eldp.signalling.bgp.nlri import Dialect

OPTIONAL, TRANSITIVE, PARTIAL, EXTENDED_LENGTH = 0x80, 0x40, 0x20, 0x10
AS_SET, AS_SEQUENCE = 1, 2
ELC_V3 = 1
NO_EXPORT, NO_ADVERTISE, NO_EXPORT_SUBCONFED = 0xFFFFFF01, 0xFFFFFF02, 0xFFFFFF03


class Code(IntEnum):
    ORIGIN = 1
    AS_PATH = 2
    NEXT_HOP = 3
    MED = 4
    LOCAL_PREF = 5
    ATOMIC_AGGREGATE = 6
    AGGREGATOR = 7
    COMMUNITIES = 8
    ORIGINATOR_ID = 9
    CLUSTER_LIST = 10
    MP_REACH = 14
    MP_UNREACH = 15
    AS4_PATH = 17
    AS4_AGGREGATOR = 18
    LEGACY_ELC = 28
    LINK_STATE = 29
    CHARACTERISTICS = 39


_FLAGS = {
    code: flags
    for flags, codes in (
        (TRANSITIVE, (1, 2, 3, 5, 6)),
        (OPTIONAL, (4, 9, 10, 14, 15, 29)),
        (OPTIONAL | TRANSITIVE, (7, 8, 17, 18, 28, 39)),
    )
    for code in codes
}
_INTERNAL = {Code.LOCAL_PREF, Code.ORIGINATOR_ID, Code.CLUSTER_LIST}
_DISPENSABLE = {6, 7, 17, 18, 28, 29, 39}
"""Malformed, these are discarded and the route is kept. Any other takes the route with it."""


class Raw(NamedTuple):
    """An attribute as it is on the wire. They sort in the order in which they are sent."""

    code: int
    flags: int
    value: bytes

    @classmethod
    def of(cls, code: Code, value: bytes = b"") -> Raw:
        return cls(code, _FLAGS[code], value)

    def encode(self) -> bytes:
        long = len(self.value) > 255
        header = bytes((self.flags | EXTENDED_LENGTH * long, self.code))
        return header + len(self.value).to_bytes(1 + long) + self.value


def split_attributes(data: bytes) -> Iterator[Raw]:
    cursor = Cursor(data)
    while cursor:
        flags, code = cursor.take(2)
        value = cursor.take(cursor.integer(2 if flags & EXTENDED_LENGTH else 1))
        yield Raw(code, flags & (OPTIONAL | TRANSITIVE | PARTIAL), value)


class Characteristics(NamedTuple):
    """Attribute 39: what one next hop can do. AFI, SAFI, next-hop length, next hop, then TLVs."""

    family: Family | None
    next_hop: Address
    elc: bool
    raw: Raw
    """Passed on intact, with the TLVs that eldp does not know."""

    @classmethod
    def with_elc(cls, family: Family, next_hop: Address) -> Characteristics:
        value = nlri.encode_next_hop(next_hop, family) + nlri.tlv(ELC_V3)
        return cls(family, next_hop, True, Raw.of(Code.CHARACTERISTICS, value))

    @classmethod
    def decode(cls, raw: Raw) -> Characteristics:
        cursor = Cursor(raw.value)
        family = Family.of(cursor.integer(2), cursor.integer(1))
        next_hop = nlri.decode_next_hop(cursor.take(cursor.integer(1)))
        values = [value for code, value in nlri.tlvs(cursor.rest()) if code == ELC_V3]
        if values and values[0]:
            raise DecodeError("ELCv3 has a value")
        return cls(family, next_hop, bool(values), raw)


class Segment(NamedTuple):
    kind: int
    asns: tuple[int, ...]


AsPath = tuple[Segment, ...]


def path_length(path: AsPath) -> int:
    return sum(len(asns) if kind == AS_SEQUENCE else 1 for kind, asns in path)


def prepended(asn: int, path: AsPath) -> AsPath:
    if path and path[0].kind == AS_SEQUENCE and len(path[0].asns) < 255:
        return (Segment(AS_SEQUENCE, (asn, *path[0].asns)), *path[1:])
    return (Segment(AS_SEQUENCE, (asn,)), *path)


@dataclass(frozen=True, slots=True)
class Attributes:
    """All but the next hop, which belongs to each family's routes."""

    origin: int = 0
    as_path: AsPath = ()
    med: int | None = None
    local_pref: int | None = None
    atomic_aggregate: bool = False
    aggregator: tuple[int, IPv4Address] | None = None
    communities: tuple[int, ...] = ()
    originator_id: int | None = None
    cluster_list: tuple[int, ...] = ()
    legacy_elc: bool = False
    link_state: bytes | None = None
    characteristics: Characteristics | None = None
    unknown: tuple[Raw, ...] = ()
    """Optional transitive attributes, marked as partial."""

    def to_wire(self, dialect: Dialect) -> list[Raw]:
        width = 4 if dialect.four_byte_as else 2
        numbers = {
            Code.MED: _listed(self.med),
            Code.LOCAL_PREF: _listed(self.local_pref),
            Code.COMMUNITIES: self.communities,
            Code.ORIGINATOR_ID: _listed(self.originator_id),
            Code.CLUSTER_LIST: self.cluster_list,
        }
        values = {code: b"".join(n.to_bytes(4) for n in ns) for code, ns in numbers.items() if ns}
        values[Code.ORIGIN] = bytes((self.origin,))
        values[Code.AS_PATH] = _encode_path(self.as_path, width)
        if any(asn >> 8 * width for _, asns in self.as_path for asn in asns):
            values[Code.AS4_PATH] = _encode_path(self.as_path, 4)
        if self.atomic_aggregate:
            values[Code.ATOMIC_AGGREGATE] = b""
        if self.aggregator:
            asn, address = self.aggregator
            values[Code.AGGREGATOR] = _encode_asn(asn, width) + address.packed
            if asn >> 8 * width:
                values[Code.AS4_AGGREGATOR] = _encode_asn(asn, 4) + address.packed
        if self.legacy_elc:
            values[Code.LEGACY_ELC] = b""
        if self.link_state is not None:
            values[Code.LINK_STATE] = self.link_state
        intact = [self.characteristics.raw] if self.characteristics else []
        return [*(Raw.of(code, value) for code, value in values.items()), *intact, *self.unknown]


class Decoded(NamedTuple):
    attributes: Attributes
    next_hop: IPv4Address | None
    """Attribute 3, for routes outside the multiprotocol attributes."""
    discarded: tuple[str, ...]
    """What was wrong with each attribute that was left out."""
    fatal: str
    """Why the routes are to be treated as withdrawn, if they are."""


@lru_cache(1024)
def decode_attributes(raws: tuple[Raw, ...], dialect: Dialect) -> Decoded:
    """Successive UPDATEs mostly repeat their attributes, and so share one value."""
    fields: dict[str, Any] = {}
    unknown, discarded, fatal = [], [], ""
    for raw in raws:
        if raw.code not in _FLAGS:
            if not raw.flags & OPTIONAL:
                raise Fault.UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE.error(str(raw.code), raw.encode())
            if raw.flags & TRANSITIVE:
                unknown.append(raw._replace(flags=raw.flags | PARTIAL))
        elif not (dialect.external and raw.code in _INTERNAL):
            try:
                fields[Code(raw.code).name.lower()] = _decode_value(raw, dialect)
            except DecodeError as error:
                problem = f"attribute {raw.code} is malformed: {error}"
                if raw.code in _DISPENSABLE:
                    discarded.append(problem)
                else:
                    fatal = problem
    if not fields.keys() >= {"origin", "as_path"}:
        fatal = fatal or "ORIGIN or AS_PATH is missing"
    next_hop = fields.pop("next_hop", None)
    true_path, true_aggregator = fields.pop("as4_path", ()), fields.pop("as4_aggregator", None)
    if not dialect.four_byte_as and fields.get("aggregator", (AS_TRANS,))[0] == AS_TRANS:
        fields["as_path"] = _merged(fields.get("as_path", ()), true_path)
        fields["aggregator"] = true_aggregator or fields.get("aggregator")
    return Decoded(Attributes(**fields, unknown=tuple(unknown)), next_hop, tuple(discarded), fatal)


def _decode_value(raw: Raw, dialect: Dialect) -> object:
    if raw.flags & ~PARTIAL != _FLAGS[raw.code]:
        raise DecodeError("it has the wrong flags")
    cursor = Cursor(raw.value)
    width = 4 if dialect.four_byte_as or raw.code in (Code.AS4_PATH, Code.AS4_AGGREGATOR) else 2
    value: object
    match raw.code:
        case Code.ORIGIN:
            if (value := cursor.integer(1)) > 2:
                raise DecodeError(f"no origin is {value}")
        case Code.AS_PATH | Code.AS4_PATH:
            value = tuple(_segments(cursor, width))
        case Code.NEXT_HOP:
            value = cursor.ipv4()
        case Code.MED | Code.LOCAL_PREF | Code.ORIGINATOR_ID:
            value = cursor.integer(4)
        case Code.AGGREGATOR | Code.AS4_AGGREGATOR:
            value = cursor.integer(width), cursor.ipv4()
        case Code.COMMUNITIES | Code.CLUSTER_LIST:
            value = tuple(cursor.integer(4) for _ in range(len(cursor) // 4 or 1))
        case Code.LINK_STATE:
            nlri.tlvs(value := cursor.rest())
        case Code.CHARACTERISTICS:
            return Characteristics.decode(raw)
        case _:  # its presence is all that it says
            value = True
    cursor.finish()
    return value


def _segments(cursor: Cursor, width: int) -> Iterator[Segment]:
    while cursor:
        kind, count = cursor.take(2)
        if kind not in (AS_SET, AS_SEQUENCE) or not count:
            raise DecodeError(f"a segment of type {kind} and length {count}")
        yield Segment(kind, tuple(cursor.integer(width) for _ in range(count)))


def _merged(path: AsPath, tail: AsPath) -> AsPath:
    """Puts AS4_PATH in place of the end of a two-byte path (RFC 6793 section 4.2.3)."""
    spare = path_length(path) - path_length(tail)
    if spare < 0:
        return path
    head = []
    for kind, asns in path:
        if spare > 0:
            head.append(Segment(kind, asns[:spare] if kind == AS_SEQUENCE else asns))
            spare -= path_length((head[-1],))
    return (*head, *tail)


def _encode_path(path: AsPath, width: int) -> bytes:
    return b"".join(
        bytes((kind, len(asns))) + b"".join(_encode_asn(asn, width) for asn in asns)
        for kind, asns in path
    )


def _encode_asn(asn: int, width: int) -> bytes:
    return (AS_TRANS if asn >> 8 * width else asn).to_bytes(width)


def _listed(value: int | None) -> tuple[int, ...]:
    return () if value is None else (value,)
