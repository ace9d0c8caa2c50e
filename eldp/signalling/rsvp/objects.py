"""The framing of RSVP messages (RFC 2205 section 3.1), and the objects that have inner lists."""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.cursor import Cursor, DecodeError
from eldp.model.packet import checksum
from eldp.model.prefix import Prefix

PROTOCOL = 46
SEND_TTL = 255
MAX_OBJECTS = 512
IP_HEADER_SIZE = 24  # with Router Alert
MAX_MESSAGE_SIZE = 0xFFFF - IP_HEADER_SIZE
ELC_BIT = 9
"""Of the attribute flags, counted from the most significant (RFC 6790 section 5.3)."""
ATTRIBUTE_FLAGS = 1

_VERSION = 1
_HEADER = struct.Struct("!BB2sBxH")  # version and flags; type; checksum; TTL; length
_OBJECT = struct.Struct("!HBB")  # length; class; C-Type
_TLV = struct.Struct("!HH")  # type; length, which counts this header but no padding
_LOOSE = 0x80
_IPV4, _LABEL = 1, 3


class RsvpError(DecodeError):
    pass


class Class(IntEnum):
    NULL = 0
    SESSION = 1
    RSVP_HOP = 3
    TIME_VALUES = 5
    ERROR_SPEC = 6
    SCOPE = 7
    STYLE = 8
    FLOWSPEC = 9
    FILTER_SPEC = 10
    SENDER_TEMPLATE = 11
    SENDER_TSPEC = 12
    ADSPEC = 13
    POLICY_DATA = 14
    RESV_CONFIRM = 15
    LABEL = 16
    LABEL_REQUEST = 19
    EXPLICIT_ROUTE = 20
    RECORD_ROUTE = 21
    UPSTREAM_LABEL = 35
    LSP_REQUIRED_ATTRIBUTES = 67
    LSP_ATTRIBUTES = 197
    SESSION_ATTRIBUTE = 207


class Object(NamedTuple):
    number: int
    ctype: int
    body: bytes

    @property
    def code(self) -> int:
        """What an error calls it."""
        return self.number << 8 | self.ctype


def split_message(data: bytes) -> tuple[int, list[Object]]:
    """The type and the objects of the message in an IP payload."""
    cursor = Cursor(data, RsvpError)
    first, kind, check, _, length = cursor.unpack(_HEADER)
    if first >> 4 != _VERSION:
        raise RsvpError(f"version {first >> 4}")
    if length > MAX_MESSAGE_SIZE:
        raise RsvpError(f"a message of {length} bytes")
    cursor = Cursor(cursor.take(length - _HEADER.size), RsvpError)
    if any(check) and any(checksum(data[:length])):
        raise RsvpError("a wrong checksum")
    objects: list[Object] = []
    while cursor:
        size, number, ctype = cursor.unpack(_OBJECT)
        if size % 4:
            raise RsvpError(f"an object of {size} bytes")
        if len(objects) == MAX_OBJECTS:
            raise RsvpError(f"more than {MAX_OBJECTS} objects")
        objects.append(Object(number, ctype, cursor.take(size - _OBJECT.size)))
    return kind, objects


def message_size(objects: Iterable[Object]) -> int:
    return _HEADER.size + sum(_OBJECT.size + len(each.body) for each in objects)


def join_message(kind: int, objects: Iterable[Object]) -> bytes:
    body = b"".join(
        _OBJECT.pack(_OBJECT.size + len(each.body), each.number, each.ctype) + each.body
        for each in objects
    )
    if (length := _HEADER.size + len(body)) > MAX_MESSAGE_SIZE:
        raise RsvpError(f"a message of {length} bytes")
    message = _HEADER.pack(_VERSION << 4, kind, b"", SEND_TTL, length) + body
    return message[:2] + checksum(message) + message[4:]


class Subobject(NamedTuple):
    """A step of an explicit or a recorded route (RFC 3209 sections 4.3.3 and 4.4.1)."""

    type: int
    body: bytes

    @classmethod
    def hop(cls, address: IPv4Address, *, loose: bool = False) -> "Subobject":
        return cls(_IPV4 | _LOOSE * loose, address.packed + bytes((32, 0)))

    @classmethod
    def label(cls, label: int) -> "Subobject":
        return cls(_LABEL, bytes((1, 1)) + label.to_bytes(4))  # global; C-Type 1

    @property
    def loose(self) -> bool:
        return bool(self.type & _LOOSE)

    @property
    def prefix(self) -> Prefix | None:
        """None unless it is a well-formed IPv4 subobject."""
        if self.type & ~_LOOSE != _IPV4 or len(self.body) != 6 or self.body[4] > 32:
            return None
        return Prefix.of(IPv4Address(self.body[:4]), self.body[4])

    @property
    def address(self) -> IPv4Address | None:
        """In a recorded route it is one router's, whatever length it is given."""
        return IPv4Address(self.body[:4]) if self.type == _IPV4 and len(self.body) == 6 else None


def split_route(body: bytes) -> tuple[Subobject, ...]:
    cursor, steps = Cursor(body, RsvpError), []
    while cursor:
        kind, size = cursor.take(2)
        if size % 4:
            raise RsvpError(f"a subobject of {size} bytes")
        steps.append(Subobject(kind, cursor.take(size - 2)))
    return tuple(steps)


def join_route(steps: Iterable[Subobject]) -> bytes:
    return b"".join(bytes((step.type, 2 + len(step.body))) + step.body for step in steps)


def attribute_tlvs(body: bytes) -> Iterator[tuple[int, bytes]]:
    """The types and values in an attributes object (RFC 5420 section 3)."""
    cursor = Cursor(body, RsvpError)
    while cursor:
        kind, length = cursor.unpack(_TLV)
        yield kind, cursor.take(length - _TLV.size)
        cursor.take(-length % 4)


def set_bits(flags: bytes) -> list[int]:
    return [8 * at + bit for at, byte in enumerate(flags) for bit in range(8) if byte << bit & 0x80]


def has_elc(objects: Iterable[Object]) -> bool:
    """Only the first LSP_ATTRIBUTES object counts (RFC 5420 section 9)."""
    first = next((each for each in objects if each.number == Class.LSP_ATTRIBUTES), None)
    tlvs = attribute_tlvs(first.body) if first and first.ctype == 1 else ()
    try:
        return any(kind == ATTRIBUTE_FLAGS and ELC_BIT in set_bits(v[:4]) for kind, v in tlvs)
    except RsvpError:
        return False


ELC_ATTRIBUTES = Object(
    Class.LSP_ATTRIBUTES, 1, _TLV.pack(ATTRIBUTE_FLAGS, 8) + (1 << 31 - ELC_BIT).to_bytes(4)
)
