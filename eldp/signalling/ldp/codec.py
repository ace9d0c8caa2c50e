"""LDP's wire format (RFC 5036 section 3).

A PDU is split into envelopes first and each is decoded by itself, since most faults of one
message leave the others good.
"""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import partial
from ipaddress import IPv4Address, ip_address
from typing import NamedTuple

from eldp.model.cursor import Cursor, DecodeError
from eldp.model.labels import is_assignable
from eldp.model.prefix import V6, Prefix
from eldp.signalling.ldp.messages import (
    DEFAULT_MAX_PDU,
    VERSION,
    Addresses,
    Hello,
    Initialization,
    KeepAlive,
    Kind,
    LabelMessage,
    LdpId,
    Message,
    Notification,
    Restart,
    Status,
    Tlv,
)

UNKNOWN_BIT, FORWARD_BIT = 0x8000, 0x4000
PDU_HEADER_SIZE = 10

_HEADER = struct.Struct("!HH")  # a version or a type, then the length of what follows
_LDP_ID = struct.Struct("!4sH")
_STATUS = struct.Struct("!IIH")  # E, F and code; message id; message type
_HELLO = struct.Struct("!HH")  # hold time; T, R
_SESSION = struct.Struct("!HHxxH4sH")  # version; keepalive time; max PDU length; receiver
_FT_SESSION = struct.Struct("!HxxII")  # flags; reconnect time-out; recovery time
_MIN_PDU_LENGTH = 14
_FATAL, _STATUS_CODE = 1 << 31, (1 << 30) - 1
_TARGETED, _REQUEST = 0x8000, 0x4000
_LEARN_FROM_NETWORK = 0x0001
_WILDCARD, _PREFIX = 1, 2
_ADDRESS_SIZES = {1: 4, 2: 16}
_FAMILIES = {4: 1, 6: 2}


class Type(IntEnum):
    """The TLVs that are known, though not all are used."""

    FEC = 0x0100
    ADDRESS_LIST = 0x0101
    HOP_COUNT = 0x0103
    PATH_VECTOR = 0x0104
    GENERIC_LABEL = 0x0200
    ELC = 0x0206
    STATUS = 0x0300
    EXTENDED_STATUS = 0x0301
    RETURNED_PDU = 0x0302
    RETURNED_MESSAGE = 0x0303
    HELLO_PARAMETERS = 0x0400
    IPV4_TRANSPORT = 0x0401
    CONFIGURATION_SEQUENCE = 0x0402
    IPV6_TRANSPORT = 0x0403
    SESSION_PARAMETERS = 0x0500
    FT_SESSION = 0x0503
    REQUEST_ID = 0x0600


_KNOWN_TYPES = frozenset(Type)
_KINDS = {kind.value: kind for kind in Kind}


class LdpError(DecodeError):
    """Carries the status that the sender is to be told."""

    def __init__(self, status: Status, detail: str) -> None:
        super().__init__(f"{status.name.lower()}: {detail}")
        self.status = status


_malformed = partial(LdpError, Status.MALFORMED_TLV_VALUE)


class Envelope(NamedTuple):
    """A message whose TLVs have not been read."""

    type: int
    id: int
    body: bytes


def pdu_size(start: bytes, max_pdu: int = 0xFFFF) -> int | None:
    """The size of the PDU that a stream starts with, or None if it is too early to say."""
    if len(start) < _HEADER.size:
        return None
    version, length = _HEADER.unpack_from(start)
    if version != VERSION:
        raise LdpError(Status.BAD_PROTOCOL_VERSION, f"version {version}")
    if not _MIN_PDU_LENGTH <= length <= max_pdu:
        raise LdpError(Status.BAD_PDU_LENGTH, f"{length} bytes")
    return _HEADER.size + int(length)


def split_pdu(data: bytes) -> tuple[LdpId, list[Envelope]]:
    """The sender and the messages of exactly one PDU."""
    if pdu_size(data) != len(data):
        raise LdpError(Status.BAD_PDU_LENGTH, f"not the {len(data)} bytes that arrived")
    bad_length = partial(LdpError, Status.BAD_MESSAGE_LENGTH)
    cursor = Cursor(data[_HEADER.size :], bad_length)
    sender, envelopes = LdpId(cursor.ipv4(), cursor.integer(2)), []
    while cursor:
        kind, length = cursor.unpack(_HEADER)
        message = Cursor(cursor.take(length), bad_length)
        envelopes.append(Envelope(kind, message.integer(4), message.rest()))
    return sender, envelopes


def decode_pdu(data: bytes) -> tuple[LdpId, list[Message]]:
    """One PDU, all or nothing."""
    sender, envelopes = split_pdu(data)
    return sender, [m for m in map(decode_message, envelopes) if m is not None]


def decode_message(envelope: Envelope) -> Message | None:
    """None for an unknown message that asks to be ignored."""
    kind = _KINDS.get(envelope.type & ~UNKNOWN_BIT)
    if kind is None:
        if envelope.type & UNKNOWN_BIT:
            return None
        raise LdpError(Status.UNKNOWN_MESSAGE_TYPE, f"{envelope.type:#06x}")
    tlvs = _Tlvs(envelope.body)
    match kind:
        case Kind.NOTIFICATION:
            code, *about = _STATUS.unpack(tlvs.sized(Type.STATUS, _STATUS.size))
            return Notification(code & _STATUS_CODE, bool(code & _FATAL), *about)
        case Kind.HELLO:
            return _decode_hello(tlvs)
        case Kind.INITIALIZATION:
            return _decode_initialization(tlvs)
        case Kind.KEEPALIVE:
            return KeepAlive()
        case Kind.ADDRESS | Kind.ADDRESS_WITHDRAW:
            return _decode_addresses(tlvs, kind)
    return _decode_label_message(tlvs, kind)


class _Tlvs:
    """The parameters of one message (section 3.3)."""

    def __init__(self, body: bytes) -> None:
        self.known: dict[int, bytes] = {}
        self.passed_on: list[Tlv] = []
        cursor = Cursor(body, partial(LdpError, Status.BAD_TLV_LENGTH))
        while cursor:
            word, length = cursor.unpack(_HEADER)
            code, value = word & ~(UNKNOWN_BIT | FORWARD_BIT), cursor.take(length)
            if code in _KNOWN_TYPES:
                self.known.setdefault(code, value)
            elif not word & UNKNOWN_BIT:
                raise LdpError(Status.UNKNOWN_TLV, f"{code:#06x}")
            elif word & FORWARD_BIT:
                self.passed_on.append(Tlv(word, value))

    def require(self, code: Type) -> bytes:
        if code not in self.known:
            raise LdpError(Status.MISSING_MESSAGE_PARAMETERS, f"no {code.name} TLV")
        return self.known[code]

    def sized(self, code: Type, size: int) -> bytes:
        if len(value := self.require(code)) != size:
            raise _malformed(f"a {code.name} TLV of {len(value)} bytes")
        return value

    def number(self, code: Type) -> int | None:
        return int.from_bytes(self.sized(code, 4)) if code in self.known else None


def _decode_hello(tlvs: _Tlvs) -> Hello:
    hold_time, flags = _HELLO.unpack(tlvs.sized(Type.HELLO_PARAMETERS, _HELLO.size))
    offered = ((Type.IPV4_TRANSPORT, 4), (Type.IPV6_TRANSPORT, 16))
    transports = [ip_address(tlvs.sized(*each)) for each in offered if each[0] in tlvs.known]
    transport = next(iter(transports), None)
    return Hello(hold_time, bool(flags & _TARGETED), bool(flags & _REQUEST), transport)


def _decode_initialization(tlvs: _Tlvs) -> Initialization:
    parameters = tlvs.sized(Type.SESSION_PARAMETERS, _SESSION.size)
    version, keepalive_time, max_pdu, lsr, space = _SESSION.unpack(parameters)
    if version != VERSION:
        raise LdpError(Status.BAD_PROTOCOL_VERSION, f"version {version}")
    restart = None
    if Type.FT_SESSION in tlvs.known:
        flags, *times = _FT_SESSION.unpack(tlvs.sized(Type.FT_SESSION, _FT_SESSION.size))
        restart = Restart(*times) if flags & _LEARN_FROM_NETWORK else None
    max_pdu = max_pdu if max_pdu > 255 else DEFAULT_MAX_PDU
    return Initialization(keepalive_time, LdpId(IPv4Address(lsr), space), max_pdu, restart)


def _address_size(cursor: Cursor) -> int:
    if (family := cursor.integer(2)) not in _ADDRESS_SIZES:
        raise LdpError(Status.UNSUPPORTED_ADDRESS_FAMILY, f"family {family}")
    return _ADDRESS_SIZES[family]


def _decode_addresses(tlvs: _Tlvs, kind: Kind) -> Addresses:
    cursor = Cursor(tlvs.require(Type.ADDRESS_LIST), _malformed)
    size, addresses = _address_size(cursor), []
    while cursor:
        addresses.append(ip_address(cursor.take(size)))
    return Addresses(tuple(addresses), kind is Kind.ADDRESS_WITHDRAW)


def _decode_label_message(tlvs: _Tlvs, kind: Kind) -> LabelMessage:
    fecs = _decode_fecs(tlvs.require(Type.FEC))
    if not fecs and kind not in (Kind.LABEL_WITHDRAW, Kind.LABEL_RELEASE):
        raise LdpError(Status.UNKNOWN_FEC, "a wildcard can only be withdrawn or released")
    if kind is Kind.LABEL_MAPPING:
        tlvs.require(Type.GENERIC_LABEL)
    label = tlvs.number(Type.GENERIC_LABEL)
    if label is not None and not is_assignable(label):
        raise _malformed(f"label {label}")
    elc = tlvs.known.get(Type.ELC) == b""  # with a value it is nothing that RFC 6790 defines
    return LabelMessage(kind, fecs, label, elc, tuple(tlvs.passed_on), tlvs.number(Type.REQUEST_ID))


def _decode_fecs(value: bytes) -> tuple[Prefix, ...]:
    """Section 3.4.1: a type; then, for a prefix, its family, its length and its leading bytes."""
    if value == bytes([_WILDCARD]):
        return ()
    cursor, fecs = Cursor(value, _malformed), list[Prefix]()
    while cursor or not fecs:
        if (element := cursor.integer(1)) == _WILDCARD:
            raise _malformed("a wildcard beside other FEC elements")
        if element != _PREFIX:
            raise LdpError(Status.UNKNOWN_FEC, f"element type {element}")
        size, length = _address_size(cursor), cursor.integer(1)
        if length > 8 * size:
            raise _malformed(f"prefix length {length}")
        address = int.from_bytes(cursor.take((length + 7) // 8).ljust(size, b"\0"))
        fecs.append(Prefix((V6 if size == 16 else 0) | address << 8).shortened(length))
    return tuple(fecs)


def encode_pdus(sender: LdpId, messages: Iterable[bytes], max_pdu: int = DEFAULT_MAX_PDU) -> bytes:
    """Packs encoded messages into as few PDUs as hold them."""
    identifier = _LDP_ID.pack(sender.lsr.packed, sender.space)
    bodies: list[bytearray] = []
    for message in messages:
        if not bodies or _HEADER.size + len(bodies[-1]) + len(message) > max_pdu:
            bodies.append(bytearray(identifier))
        bodies[-1] += message
    return b"".join(_HEADER.pack(VERSION, len(body)) + body for body in bodies)


def encode_message(message: Message, message_id: int) -> bytes:
    kind, tlvs = _parameters(message)
    body = b"".join(_HEADER.pack(code, len(value)) + value for code, value in tlvs)
    return _HEADER.pack(kind, 4 + len(body)) + message_id.to_bytes(4) + body


def _parameters(message: Message) -> tuple[Kind, Iterable[Tlv]]:
    match message:
        case LabelMessage():
            return message.kind, _label_parameters(message)
        case Notification(status, fatal, about_id, about_type):
            value = _STATUS.pack(status | _FATAL * fatal, about_id, about_type)
            return Kind.NOTIFICATION, [Tlv(Type.STATUS, value)]
        case Hello(hold_time, targeted, request, transport):
            flags = _TARGETED * targeted | _REQUEST * request
            tlvs = [Tlv(Type.HELLO_PARAMETERS, _HELLO.pack(hold_time, flags))]
            if transport is not None:
                code = Type.IPV4_TRANSPORT if transport.version == 4 else Type.IPV6_TRANSPORT
                tlvs.append(Tlv(code, transport.packed))
            return Kind.HELLO, tlvs
        case Initialization(keepalive_time, receiver, max_pdu, restart):
            value = _SESSION.pack(
                VERSION, keepalive_time, max_pdu, receiver.lsr.packed, receiver.space
            )
            tlvs = [Tlv(Type.SESSION_PARAMETERS, value)]
            if restart:
                value = _FT_SESSION.pack(_LEARN_FROM_NETWORK, *restart)
                tlvs.append(Tlv(UNKNOWN_BIT | Type.FT_SESSION, value))
            return Kind.INITIALIZATION, tlvs
        case Addresses(addresses, withdraw):
            family = _FAMILIES[addresses[0].version if addresses else 4]
            value = family.to_bytes(2) + b"".join(address.packed for address in addresses)
            kind = Kind.ADDRESS_WITHDRAW if withdraw else Kind.ADDRESS
            return kind, [Tlv(Type.ADDRESS_LIST, value)]
    return Kind.KEEPALIVE, ()


def _label_parameters(message: LabelMessage) -> Iterator[Tlv]:
    elements = b"".join(
        bytes((_PREFIX, 0, _FAMILIES[fec.version], fec.length))
        + fec.packed[: (fec.length + 7) // 8]
        for fec in message.fecs
    )
    yield Tlv(Type.FEC, elements or bytes([_WILDCARD]))
    if message.label is not None:
        yield Tlv(Type.GENERIC_LABEL, message.label.to_bytes(4))
    if message.request_id is not None:
        yield Tlv(Type.REQUEST_ID, message.request_id.to_bytes(4))
    if message.elc:
        yield Tlv(UNKNOWN_BIT | FORWARD_BIT | Type.ELC)
    yield from message.passed_on
