"""The parameters of a message (RFC 5036 section 3.3), and what can be wrong with them."""

import struct
from enum import IntEnum
from functools import partial

from eldp.model.cursor import Cursor, DecodeError
from eldp.signalling.ldp.messages import Status, Tlv

UNKNOWN_BIT, FORWARD_BIT = 0x8000, 0x4000
HEADER = struct.Struct("!HH")  # a version or a type, then the length of what follows
FAMILIES = {4: 1, 6: 2}
_ADDRESS_SIZES = {1: 4, 2: 16}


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
    PW_STATUS = 0x096A
    PW_PARAMETERS = 0x096B
    PW_GROUP = 0x096C


_KNOWN_TYPES = frozenset(Type)


class LdpError(DecodeError):
    """Carries the status that the sender is to be told."""

    def __init__(self, status: Status, detail: str) -> None:
        super().__init__(f"{status.name.lower()}: {detail}")
        self.status = status


malformed = partial(LdpError, Status.MALFORMED_TLV_VALUE)


class Tlvs:
    def __init__(self, body: bytes) -> None:
        self.known: dict[int, bytes] = {}
        self.passed_on: list[Tlv] = []
        cursor = Cursor(body, partial(LdpError, Status.BAD_TLV_LENGTH))
        while cursor:
            word, length = cursor.unpack(HEADER)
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
            raise malformed(f"a {code.name} TLV of {len(value)} bytes")
        return value

    def number(self, code: Type) -> int | None:
        return int.from_bytes(self.sized(code, 4)) if code in self.known else None


def address_size(cursor: Cursor) -> int:
    if (family := cursor.integer(2)) not in _ADDRESS_SIZES:
        raise LdpError(Status.UNSUPPORTED_ADDRESS_FAMILY, f"family {family}")
    return _ADDRESS_SIZES[family]
