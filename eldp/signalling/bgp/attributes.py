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
from eldp.signalling.bgp.as_path import (
    CONFEDERATION,
    AsPath,
    decode_asn,
    decode_path,
    encode_asn,
    encode_path,
    merged,
)
from eldp.signalling.bgp.messages import AS_TRANS, BgpError, Family, Fault
from eldp.signalling.bgp.nlri import Dialect

OPTIONAL, TRANSITIVE, PARTIAL, EXTENDED_LENGTH = 0x80, 0x40, 0x20, 0x10
ELC_V3 = 1
NO_EXPORT, NO_ADVERTISE, NO_EXPORT_SUBCONFED = 0xFFFFFF01, 0xFFFFFF02, 0xFFFFFF03

Aggregator = tuple[int, IPv4Address]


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
_MAY_BE_PARTIAL = {Code.AGGREGATOR, Code.COMMUNITIES}
_DISPENSABLE = {6, 7, 17, 18, 28, 29, 39}
"""Malformed, these are discarded and the route is kept. Any other takes the route with it."""
_COMMUNITY_SIZES = {16: 8, 25: 20, 32: 12}
"""Extended, IPv6 extended and large ones. They are only passed on, but not if they are broken."""


class Raw(NamedTuple):
    """An attribute as it is on the wire. They sort in the order in which they are sent."""

    code: int
    flags: int
    value: bytes

    @classmethod
    def of(cls, code: Code, value: bytes = b"") -> Raw:
        return cls(code, _FLAGS[code], value)

    def check_flags(self) -> None:
        if self.flags & ~PARTIAL != _FLAGS[self.code]:
            raise DecodeError("it has the wrong flags")

    def encode(self) -> bytes:
        long = len(self.value) > 255
        header = bytes((self.flags | EXTENDED_LENGTH * long, self.code))
        return header + len(self.value).to_bytes(1 + long) + self.value


def split_attributes(data: bytes) -> Iterator[tuple[int, Raw | None]]:
    """Each with its code. The last is None if it is cut short."""
    cursor = Cursor(data)
    while cursor:
        code = 0
        try:
            flags, code = cursor.take(2)
            value = cursor.take(cursor.integer(2 if flags & EXTENDED_LENGTH else 1))
        except DecodeError:
            yield code, None
            return
        yield code, Raw(code, flags & (OPTIONAL | TRANSITIVE | PARTIAL), value)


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


@dataclass(frozen=True, slots=True)
class Attributes:
    """All but the next hop, which belongs to each family's routes."""

    origin: int = 0
    as_path: AsPath = ()
    med: int | None = None
    local_pref: int | None = None
    atomic_aggregate: bool = False
    aggregator: Aggregator | None = None
    communities: tuple[int, ...] = ()
    originator_id: int | None = None
    cluster_list: tuple[int, ...] = ()
    legacy_elc: bool = False
    link_state: bytes | None = None
    characteristics: Characteristics | None = None
    unknown: tuple[Raw, ...] = ()
    """Optional transitive attributes, marked as partial."""
    partial: tuple[int, ...] = ()
    """The codes of the others that came so marked, and must stay so (RFC 4271 section 5)."""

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
        values[Code.AS_PATH] = encode_path(self.as_path, width)
        if any(asn >> 8 * width for _, asns in self.as_path for asn in asns):
            values[Code.AS4_PATH] = encode_path(self.as_path, 4)
        if self.atomic_aggregate:
            values[Code.ATOMIC_AGGREGATE] = b""
        if self.aggregator:
            asn, address = self.aggregator
            values[Code.AGGREGATOR] = encode_asn(asn, width) + address.packed
            if asn >> 8 * width:
                values[Code.AS4_AGGREGATOR] = encode_asn(asn, 4) + address.packed
        if self.legacy_elc:
            values[Code.LEGACY_ELC] = b""
        if self.link_state is not None:
            values[Code.LINK_STATE] = self.link_state
        intact = [self.characteristics.raw] if self.characteristics else []
        known = (Raw(c, _FLAGS[c] | PARTIAL * (c in self.partial), v) for c, v in values.items())
        return [*known, *intact, *self.unknown]


class Decoded(NamedTuple):
    attributes: Attributes
    next_hop: IPv4Address | None
    """Attribute 3, for routes outside the multiprotocol attributes."""
    discarded: tuple[str, ...]
    """What was wrong with each attribute that was left out."""
    malformed: str
    """What was wrong with one that takes its routes with it, if any was."""
    complete: bool
    """Whether those that a route must have are there."""


@lru_cache(1024)
def decode_attributes(raws: tuple[Raw, ...], dialect: Dialect) -> Decoded:
    """Successive UPDATEs mostly repeat their attributes, and so share one value."""
    fields: dict[str, Any] = {}
    unknown, discarded, malformed = [], [], ""
    for raw in raws:
        try:
            if raw.code not in _FLAGS:
                unknown += _pass_on(raw)
            elif not (dialect.external and raw.code in _INTERNAL):
                fields[Code(raw.code).name.lower()] = _decode_value(raw, dialect)
        except BgpError:
            raise
        except DecodeError as error:
            problem = f"attribute {raw.code} is malformed: {error}"
            if raw.code in _DISPENSABLE:
                discarded.append(problem)
            else:
                malformed = problem
    complete, next_hop = fields.keys() >= {"origin", "as_path"}, fields.pop("next_hop", None)
    path, aggregator = fields.pop("as4_path", ()), fields.pop("as4_aggregator", None)
    if complete and not dialect.four_byte_as:
        fields |= _widened(fields["as_path"], fields.get("aggregator"), path, aggregator)
    partial = tuple(raw.code for raw in raws if raw.flags & PARTIAL and raw.code in _MAY_BE_PARTIAL)
    attributes = Attributes(**fields, unknown=tuple(unknown), partial=partial)
    return Decoded(attributes, next_hop, tuple(discarded), malformed, complete)


def _pass_on(raw: Raw) -> list[Raw]:
    """What is kept of an attribute that eldp has no use for."""
    size = _COMMUNITY_SIZES.get(raw.code)
    if size and (len(raw.value) % size or not raw.value or ~raw.flags & (OPTIONAL | TRANSITIVE)):
        raise DecodeError("it is no list of communities")
    if not raw.flags & OPTIONAL:
        raise Fault.UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE.error(str(raw.code), raw.encode())
    return [raw._replace(flags=raw.flags | PARTIAL)] if raw.flags & TRANSITIVE else []


def _widened(
    path: AsPath, aggregator: Aggregator | None, as4_path: AsPath, as4_aggregator: Aggregator | None
) -> dict[str, object]:
    """What a speaker of two-byte AS numbers has carried in AS4 attributes (RFC 6793 4.2.3)."""
    if aggregator and as4_aggregator and aggregator[0] != AS_TRANS:
        return {}  # it has aggregated the route since they were added
    return {"as_path": merged(path, as4_path), "aggregator": as4_aggregator or aggregator}


def _decode_value(raw: Raw, dialect: Dialect) -> object:
    raw.check_flags()
    cursor = Cursor(raw.value)
    width = 4 if dialect.four_byte_as or raw.code in (Code.AS4_PATH, Code.AS4_AGGREGATOR) else 2
    value: object
    match raw.code:
        case Code.ORIGIN:
            if (value := cursor.integer(1)) > 2:
                raise DecodeError(f"no origin is {value}")
        case Code.AS_PATH:
            value = decode_path(cursor, width)
        case Code.AS4_PATH:  # RFC 6793 section 6
            value = decode_path(cursor, width, skipped=CONFEDERATION)
        case Code.NEXT_HOP:
            value = cursor.ipv4()
        case Code.MED | Code.LOCAL_PREF | Code.ORIGINATOR_ID:
            value = cursor.integer(4)
        case Code.AGGREGATOR | Code.AS4_AGGREGATOR:
            value = decode_asn(cursor, width), cursor.ipv4()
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


def _listed(value: int | None) -> tuple[int, ...]:
    return () if value is None else (value,)
