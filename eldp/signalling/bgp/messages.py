"""BGP's framing, and every message but UPDATE (RFC 4271 section 4)."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, IntEnum, StrEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.cursor import Cursor, DecodeError

PORT = 179
MARKER = b"\xff" * 16
HEADER_SIZE = 19
MAX_SIZE = 4096
AS_TRANS = 23456
"""Stands for a four-byte AS number in a two-byte field (RFC 6793)."""


class Kind(IntEnum):
    OPEN = 1
    UPDATE = 2
    NOTIFICATION = 3
    KEEPALIVE = 4
    ROUTE_REFRESH = 5


class Family(StrEnum):
    """The address families that eldp speaks, as the configuration names them."""

    afi: int
    safi: int

    IPV4_UNICAST = "ipv4-unicast", 1, 1
    IPV6_UNICAST = "ipv6-unicast", 2, 1
    IPV4_LABELED = "ipv4-labeled", 1, 4
    IPV6_LABELED = "ipv6-labeled", 2, 4
    LINK_STATE = "link-state", 16388, 71

    def __new__(cls, name: str, afi: int = 0, safi: int = 0) -> Family:
        member = str.__new__(cls, name)
        member._value_, member.afi, member.safi = name, afi, safi
        return member

    @classmethod
    def of(cls, afi: int, safi: int) -> Family | None:
        return next((family for family in cls if (family.afi, family.safi) == (afi, safi)), None)

    @property
    def labelled(self) -> bool:
        return self.safi == 4

    @property
    def packed(self) -> bytes:
        return struct.pack("!HB", self.afi, self.safi)


class Fault(Enum):
    """A NOTIFICATION's code and subcode (RFC 4271 section 4.5, RFC 4486, RFC 9384)."""

    NOT_SYNCHRONIZED = 1, 1
    BAD_MESSAGE_LENGTH = 1, 2
    BAD_MESSAGE_TYPE = 1, 3
    MALFORMED_OPEN = 2, 0
    UNSUPPORTED_VERSION = 2, 1
    BAD_PEER_AS = 2, 2
    BAD_IDENTIFIER = 2, 3
    UNSUPPORTED_PARAMETER = 2, 4
    UNACCEPTABLE_HOLD_TIME = 2, 6
    UNSUPPORTED_CAPABILITY = 2, 7
    MALFORMED_ATTRIBUTE_LIST = 3, 1
    UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE = 3, 2
    OPTIONAL_ATTRIBUTE_ERROR = 3, 9
    INVALID_NETWORK_FIELD = 3, 10
    HOLD_TIMER_EXPIRED = 4, 0
    UNEXPECTED_MESSAGE = 5, 0
    PREFIX_LIMIT_REACHED = 6, 1
    ADMINISTRATIVE_SHUTDOWN = 6, 2
    PEER_DECONFIGURED = 6, 3
    ADMINISTRATIVE_RESET = 6, 4
    CONNECTION_REJECTED = 6, 5
    CONFIGURATION_CHANGE = 6, 6
    CONNECTION_COLLISION = 6, 7
    BFD_DOWN = 6, 10

    def error(self, detail: str = "", data: bytes = b"") -> BgpError:
        return BgpError(Notification(*self.value, data), detail)


_HOLD_TIMER, _CEASE = 4, 6


class Notification(NamedTuple):
    code: int
    subcode: int
    data: bytes = b""

    def encode(self) -> bytes:
        body = bytes((self.code, self.subcode)) + self.data
        return frame(Kind.NOTIFICATION, body[: MAX_SIZE - HEADER_SIZE])

    @classmethod
    def decode(cls, body: bytes) -> Notification:
        cursor = Cursor(body, Fault.BAD_MESSAGE_LENGTH.error)
        return cls(cursor.integer(1), cursor.integer(1), cursor.rest())

    @property
    def blames_a_message(self) -> bool:
        return self.code not in (_HOLD_TIMER, _CEASE)

    def __str__(self) -> str:
        try:
            return Fault((self.code, self.subcode)).name.lower().replace("_", " ")
        except ValueError:
            return f"error {self.code}/{self.subcode}"


class BgpError(DecodeError):
    """What ends a session, with the NOTIFICATION that tells the neighbour."""

    def __init__(self, notification: Notification, detail: str) -> None:
        super().__init__(f"{notification}: {detail}" if detail else str(notification))
        self.notification = notification


def frame(kind: Kind, body: bytes = b"") -> bytes:
    return MARKER + struct.pack("!HB", HEADER_SIZE + len(body), kind) + body


_MIN_SIZES = {1: 29, 2: 23, 3: 21, 4: 19, 5: 23}


def take_message(buffer: bytearray, limit: int = MAX_SIZE) -> tuple[Kind, bytes] | None:
    """Removes the first message from a stream's `buffer`, if it is whole (section 6.1)."""
    if len(buffer) < HEADER_SIZE:
        return None
    if not buffer.startswith(MARKER):
        raise Fault.NOT_SYNCHRONIZED.error()
    size, kind = struct.unpack_from("!HB", buffer, 16)
    if kind not in _MIN_SIZES:
        raise Fault.BAD_MESSAGE_TYPE.error(str(kind), bytes((kind,)))
    if not _MIN_SIZES[kind] <= size <= (HEADER_SIZE if kind == Kind.KEEPALIVE else limit):
        raise Fault.BAD_MESSAGE_LENGTH.error(str(size), size.to_bytes(2))
    if len(buffer) < size:
        return None
    body = bytes(buffer[HEADER_SIZE:size])
    del buffer[:size]
    return Kind(kind), body


def refreshed_family(body: bytes) -> Family | None:
    """What a ROUTE-REFRESH asks for (RFC 2918)."""
    cursor = Cursor(body, Fault.BAD_MESSAGE_LENGTH.error)
    afi, subtype, safi = cursor.unpack(_FAMILY)
    return None if subtype else Family.of(afi, safi)


class Restart(NamedTuple):
    """The graceful restart capability (RFC 4724 section 3)."""

    seconds: int
    restarting: bool = False
    families: frozenset[Family] = frozenset()
    """Those whose routes are to be kept while the speaker restarts."""
    preserved: frozenset[Family] = frozenset()
    """Those in which it has gone on forwarding."""


_OPEN = struct.Struct("!BHH4s")
_FAMILY = struct.Struct("!HBB")
_CAPABILITIES, _EXTENDED_PARAMETERS = 2, 255
_MULTIPROTOCOL, _REFRESH, _MULTIPLE_LABELS, _RESTART, _FOUR_BYTE_AS = 1, 2, 8, 64, 65


@dataclass(frozen=True)
class Open:
    asn: int
    hold_time: int
    identifier: IPv4Address
    families: frozenset[Family] = frozenset()
    four_byte_as: bool = True
    label_counts: tuple[tuple[Family, int], ...] = ()
    """How many labels a route may have, where that is more than one (RFC 8277 section 2.1)."""
    restart: Restart | None = None

    def encode(self) -> bytes:
        capabilities = _encode_capabilities(self._capabilities())
        parameters = bytes((_CAPABILITIES, len(capabilities))) + capabilities
        asn = self.asn if self.asn <= 0xFFFF else AS_TRANS
        fixed = _OPEN.pack(4, asn, self.hold_time, self.identifier.packed)
        return frame(Kind.OPEN, fixed + bytes((len(parameters),)) + parameters)

    def refuse_for_families(self) -> BgpError:
        """Names the capabilities that the neighbour lacks (RFC 5492 section 5)."""
        lacking = _encode_capabilities(self._families())
        return Fault.UNSUPPORTED_CAPABILITY.error("no address family in common", lacking)

    def _families(self) -> Iterator[tuple[int, bytes]]:
        for family in sorted(self.families):
            yield _MULTIPROTOCOL, _FAMILY.pack(family.afi, 0, family.safi)

    def _capabilities(self) -> Iterator[tuple[int, bytes]]:
        yield from self._families()
        yield _REFRESH, b""
        if self.label_counts:
            yield _MULTIPLE_LABELS, b"".join(f.packed + bytes((n,)) for f, n in self.label_counts)
        if restart := self.restart:
            kept = (
                family.packed + bytes((0x80 * (family in restart.preserved),))
                for family in sorted(restart.families)
            )
            yield (
                _RESTART,
                (restart.restarting << 15 | restart.seconds).to_bytes(2) + b"".join(kept),
            )
        if self.four_byte_as:
            yield _FOUR_BYTE_AS, self.asn.to_bytes(4)

    @classmethod
    def decode(cls, body: bytes) -> Open:
        cursor = Cursor(body, Fault.MALFORMED_OPEN.error)
        version, asn, hold_time, identifier = cursor.unpack(_OPEN)
        if version != 4:
            raise Fault.UNSUPPORTED_VERSION.error(str(version), b"\0\4")
        families: set[Family | None] = set()
        values: dict[int, Cursor] = {}
        for code, value in _capabilities(cursor):
            if code not in values or code == _RESTART:  # of that one, the last counts
                values[code] = value
            if code == _MULTIPROTOCOL:
                afi, _, safi = value.unpack(_FAMILY)
                families.add(Family.of(afi, safi))
        counts = _by_family(values[_MULTIPLE_LABELS]) if _MULTIPLE_LABELS in values else {}
        return cls(
            values[_FOUR_BYTE_AS].integer(4) if _FOUR_BYTE_AS in values else asn,
            hold_time,
            IPv4Address(identifier),
            frozenset(filter(None, families or {Family.IPV4_UNICAST})),
            _FOUR_BYTE_AS in values,
            tuple((family, count) for family, count in counts.items() if count > 1),
            _restart(values[_RESTART]) if _RESTART in values else None,
        )


def _encode_capabilities(capabilities: Iterable[tuple[int, bytes]]) -> bytes:
    return b"".join(bytes((code, len(value))) + value for code, value in capabilities)


def _capabilities(parameters: Cursor) -> Iterator[tuple[int, Cursor]]:
    malformed = Fault.MALFORMED_OPEN.error
    size, data, width = parameters.integer(1), parameters.rest(), 1
    if size and data[:1] == bytes((_EXTENDED_PARAMETERS,)):  # RFC 9072
        size, data, width = int.from_bytes(data[1:3]), data[3:], 2
    if size != len(data):
        raise malformed("the optional parameters have the wrong length")
    parameters = Cursor(data, malformed)
    while parameters:
        if (kind := parameters.integer(1)) != _CAPABILITIES:
            raise Fault.UNSUPPORTED_PARAMETER.error(str(kind))
        listed = Cursor(parameters.take(parameters.integer(width)), malformed)
        while listed:
            yield listed.integer(1), Cursor(listed.take(listed.integer(1)), malformed)


def _by_family(cursor: Cursor) -> dict[Family, int]:
    """Reads triples of AFI, SAFI and a byte. The first for each family counts."""
    values: dict[Family, int] = {}
    while cursor:
        afi, safi, value = cursor.unpack(_FAMILY)
        if family := Family.of(afi, safi):
            values.setdefault(family, value)
    return values


def _restart(cursor: Cursor) -> Restart:
    word, flags = cursor.integer(2), _by_family(cursor)
    preserved = frozenset(family for family in flags if flags[family] & 0x80)
    return Restart(word & 0xFFF, bool(word >> 15), frozenset(flags), preserved)
