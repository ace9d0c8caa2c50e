"""LDP's wire format (RFC 5036 section 3).

A PDU is split into envelopes first and each is decoded by itself, since most faults of one
message leave the others good.
"""

import struct
from collections.abc import Iterable, Iterator
from functools import partial
from ipaddress import IPv4Address, ip_address
from typing import NamedTuple

from eldp.model.cursor import Cursor
from eldp.model.labels import is_assignable
from eldp.signalling.ldp import fecs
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
    PwMessage,
    PwStatus,
    Restart,
    Status,
    Tlv,
)
from eldp.signalling.ldp.tlvs import (
    FAMILIES,
    FORWARD_BIT,
    HEADER,
    UNKNOWN_BIT,
    LdpError,
    Tlvs,
    Type,
    address_size,
    malformed,
)

PDU_HEADER_SIZE = 10

_LDP_ID = struct.Struct("!4sH")
_STATUS = struct.Struct("!IIH")  # E, F and code; message id; message type
_HELLO = struct.Struct("!HH")  # hold time; T, R
_SESSION = struct.Struct("!HHxxH4sH")  # version; keepalive time; max PDU length; receiver
_FT_SESSION = struct.Struct("!HxxII")  # flags; reconnect time-out; recovery time
_MIN_PDU_LENGTH = 14
_FATAL, _STATUS_CODE = 1 << 31, (1 << 30) - 1
_TARGETED, _REQUEST = 0x8000, 0x4000
_LEARN_FROM_NETWORK = 0x0001
_REQUIRED = {Kind.LABEL_MAPPING: Type.GENERIC_LABEL, Kind.LABEL_ABORT: Type.REQUEST_ID}
_KINDS = {kind.value: kind for kind in Kind}


class Envelope(NamedTuple):
    """A message whose TLVs have not been read."""

    type: int
    id: int
    body: bytes


def pdu_size(start: bytes, max_pdu: int = 0xFFFF) -> int | None:
    """The size of the PDU that a stream starts with, or None if it is too early to say."""
    if len(start) < HEADER.size:
        return None
    version, length = HEADER.unpack_from(start)
    if version != VERSION:
        raise LdpError(Status.BAD_PROTOCOL_VERSION, f"version {version}")
    if not _MIN_PDU_LENGTH <= length <= max_pdu:
        raise LdpError(Status.BAD_PDU_LENGTH, f"{length} bytes")
    return HEADER.size + int(length)


def split_pdu(data: bytes) -> tuple[LdpId, list[Envelope]]:
    """The sender and the messages of exactly one PDU."""
    if pdu_size(data) != len(data):
        raise LdpError(Status.BAD_PDU_LENGTH, f"not the {len(data)} bytes that arrived")
    bad_length = partial(LdpError, Status.BAD_MESSAGE_LENGTH)
    cursor = Cursor(data[HEADER.size :], bad_length)
    sender, envelopes = LdpId(cursor.ipv4(), cursor.integer(2)), []
    while cursor:
        kind, length = cursor.unpack(HEADER)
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
    tlvs = Tlvs(envelope.body)
    match kind:
        case Kind.NOTIFICATION:
            return _decode_notification(tlvs)
        case Kind.HELLO:
            return _decode_hello(tlvs)
        case Kind.INITIALIZATION:
            return _decode_initialization(tlvs)
        case Kind.KEEPALIVE:
            return KeepAlive()
        case Kind.ADDRESS | Kind.ADDRESS_WITHDRAW:
            return _decode_addresses(tlvs, kind)
    return _decode_label_message(tlvs, kind)


def _decode_status(tlvs: Tlvs) -> Notification:
    code, *about = _STATUS.unpack(tlvs.sized(Type.STATUS, _STATUS.size))
    return Notification(code & _STATUS_CODE, bool(code & _FATAL), *about)


def _decode_notification(tlvs: Tlvs) -> Notification | PwMessage:
    notification = _decode_status(tlvs)
    if notification.status != Status.PW_STATUS or notification.fatal:
        return notification
    tlvs.require(Type.PW_STATUS)
    if not fecs.is_pseudowire(value := tlvs.require(Type.FEC)):
        raise LdpError(Status.UNKNOWN_FEC, "a PW status for no pseudowire")
    return PwMessage(Kind.NOTIFICATION, fecs.decode_pseudowire(value), None, _pw_status(tlvs))


def _pw_status(tlvs: Tlvs) -> PwStatus | None:
    bits = tlvs.number(Type.PW_STATUS)
    return None if bits is None else PwStatus.of(bits)


def _decode_hello(tlvs: Tlvs) -> Hello:
    hold_time, flags = _HELLO.unpack(tlvs.sized(Type.HELLO_PARAMETERS, _HELLO.size))
    offered = ((Type.IPV4_TRANSPORT, 4), (Type.IPV6_TRANSPORT, 16))
    transports = [ip_address(tlvs.sized(*each)) for each in offered if each[0] in tlvs.known]
    transport = next(iter(transports), None)
    sequence = tlvs.number(Type.CONFIGURATION_SEQUENCE)
    return Hello(hold_time, bool(flags & _TARGETED), bool(flags & _REQUEST), transport, sequence)


def _decode_initialization(tlvs: Tlvs) -> Initialization:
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


def _decode_addresses(tlvs: Tlvs, kind: Kind) -> Addresses:
    cursor = Cursor(tlvs.require(Type.ADDRESS_LIST), malformed)
    size, addresses = address_size(cursor), []
    while cursor:
        addresses.append(ip_address(cursor.take(size)))
    return Addresses(tuple(addresses), kind is Kind.ADDRESS_WITHDRAW)


def _decode_label_message(tlvs: Tlvs, kind: Kind) -> LabelMessage | PwMessage:
    if fecs.is_pseudowire(value := tlvs.require(Type.FEC)):
        fec = fecs.decode_pseudowire(value)
        label, request_id = _decode_label(tlvs, kind, fec.id is None and not fec.identifiers)
        status = _decode_status(tlvs).status if Type.STATUS in tlvs.known else None
        return PwMessage(kind, fec, label, _pw_status(tlvs), status, request_id)
    prefixes = fecs.decode_prefixes(value)
    label, request_id = _decode_label(tlvs, kind, not prefixes)
    elc = tlvs.known.get(Type.ELC) == b""  # with a value it is nothing that RFC 6790 defines
    return LabelMessage(kind, prefixes, label, elc, tuple(tlvs.passed_on), request_id)


def _decode_label(tlvs: Tlvs, kind: Kind, wildcard: bool) -> tuple[int | None, int | None]:
    """The label, and the request that the message is about."""
    if wildcard and kind not in (Kind.LABEL_WITHDRAW, Kind.LABEL_RELEASE):
        raise LdpError(Status.UNKNOWN_FEC, "a wildcard can only be withdrawn or released")
    if kind in _REQUIRED:
        tlvs.require(_REQUIRED[kind])
    label = tlvs.number(Type.GENERIC_LABEL)
    if label is not None and not is_assignable(label):
        raise malformed(f"label {label}")
    return label, tlvs.number(Type.REQUEST_ID)


def encode_pdus(sender: LdpId, messages: Iterable[bytes], max_pdu: int = DEFAULT_MAX_PDU) -> bytes:
    """Packs encoded messages into as few PDUs as hold them."""
    identifier = _LDP_ID.pack(sender.lsr.packed, sender.space)
    bodies: list[bytearray] = []
    for message in messages:
        if not bodies or HEADER.size + len(bodies[-1]) + len(message) > max_pdu:
            bodies.append(bytearray(identifier))
        bodies[-1] += message
    return b"".join(HEADER.pack(VERSION, len(body)) + body for body in bodies)


def encode_message(message: Message, message_id: int) -> bytes:
    kind, tlvs = _parameters(message)
    body = b"".join(HEADER.pack(code, len(value)) + value for code, value in tlvs)
    return HEADER.pack(kind, 4 + len(body)) + message_id.to_bytes(4) + body


def _parameters(message: Message) -> tuple[Kind, Iterable[Tlv]]:
    match message:
        case LabelMessage():
            return message.kind, _label_parameters(message)
        case PwMessage():
            return message.kind, _pw_parameters(message)
        case Notification():
            return Kind.NOTIFICATION, [Tlv(Type.STATUS, _encode_status(message))]
        case Hello(hold_time, targeted, request, transport, sequence):
            flags = _TARGETED * targeted | _REQUEST * request
            tlvs = [Tlv(Type.HELLO_PARAMETERS, _HELLO.pack(hold_time, flags))]
            if transport is not None:
                code = Type.IPV4_TRANSPORT if transport.version == 4 else Type.IPV6_TRANSPORT
                tlvs.append(Tlv(code, transport.packed))
            return Kind.HELLO, [*tlvs, *_numbers({Type.CONFIGURATION_SEQUENCE: sequence})]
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
            family = FAMILIES[addresses[0].version if addresses else 4]
            value = family.to_bytes(2) + b"".join(address.packed for address in addresses)
            kind = Kind.ADDRESS_WITHDRAW if withdraw else Kind.ADDRESS
            return kind, [Tlv(Type.ADDRESS_LIST, value)]
    return Kind.KEEPALIVE, ()


def _encode_status(notification: Notification) -> bytes:
    status, fatal, *about = notification
    return _STATUS.pack(status | _FATAL * fatal, *about)


def _label_parameters(message: LabelMessage) -> Iterator[Tlv]:
    yield Tlv(Type.FEC, fecs.encode_prefixes(message.fecs))
    yield from _numbers({Type.GENERIC_LABEL: message.label, Type.REQUEST_ID: message.request_id})
    if message.elc:
        yield Tlv(UNKNOWN_BIT | FORWARD_BIT | Type.ELC)
    yield from message.passed_on


def _pw_parameters(message: PwMessage) -> Iterator[Tlv]:
    fec = Tlv(Type.FEC, fecs.encode_pseudowire(message.fec))
    pw_status = _numbers({UNKNOWN_BIT | Type.PW_STATUS: message.pw_status})
    if message.kind is Kind.NOTIFICATION:
        yield Tlv(Type.STATUS, _encode_status(Notification(Status.PW_STATUS, False)))
        yield from (*pw_status, fec)
        return
    yield fec
    yield from _numbers({Type.GENERIC_LABEL: message.label, Type.REQUEST_ID: message.request_id})
    yield from pw_status
    if message.status is not None:
        yield Tlv(UNKNOWN_BIT | Type.STATUS, _encode_status(Notification(message.status, False)))


def _numbers(values: dict[int, int | None]) -> Iterator[Tlv]:
    return (Tlv(code, value.to_bytes(4)) for code, value in values.items() if value is not None)
