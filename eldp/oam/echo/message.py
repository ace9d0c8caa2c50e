"""Echo requests and replies (RFC 8029 section 3)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

from eldp.oam.echo.fec import Fec, decode_fec, encode_fec
from eldp.oam.echo.mapping import Arrival, Mapping
from eldp.oam.echo.tlv import FIRST_OPTIONAL, EchoError, Fields, NotUnderstood, Tlv

PORT = 3503
REQUEST, REPLY = 1, 2
VALIDATE, ONLY_IF_EXPIRED = 1, 2
DROP_PAD, COPY_PAD = b"\1", b"\2"
MAX_FECS = 64

_HEADER = struct.Struct("!HHBBBBIIQQ")
_NTP_EPOCH = 2_208_988_800


class ReplyMode(IntEnum):
    NONE = 1
    UDP = 2
    UDP_WITH_ALERT = 3


class Code(IntEnum):
    MALFORMED = 1
    NOT_UNDERSTOOD = 2
    EGRESS = 3
    NO_MAPPING = 4
    MAPPING_MISMATCH = 5
    UPSTREAM_UNKNOWN = 6
    SWITCHED = 8
    NO_MPLS_FORWARDING = 9
    WRONG_LABEL = 10
    NO_LABEL = 11
    WRONG_PROTOCOL = 12
    PREMATURE_END = 13
    SEE_MAPPINGS = 14
    FEC_CHANGED = 15
    WRONG_INTERFACE = 35


_MEANINGS: dict[int, str] = {
    Code.MALFORMED: "malformed request",
    Code.NOT_UNDERSTOOD: "TLV not understood",
    Code.EGRESS: "egress",
    Code.NO_MAPPING: "no mapping for the FEC",
    Code.MAPPING_MISMATCH: "downstream mapping mismatch",
    Code.UPSTREAM_UNKNOWN: "upstream interface unknown",
    Code.SWITCHED: "label switched",
    Code.NO_MPLS_FORWARDING: "label switched, but no MPLS forwarding",
    Code.WRONG_LABEL: "the FEC has another label",
    Code.NO_LABEL: "no label entry",
    Code.WRONG_PROTOCOL: "the FEC is of another protocol",
    Code.PREMATURE_END: "the label stack ended early",
    Code.SEE_MAPPINGS: "see the downstream mappings",
    Code.FEC_CHANGED: "label switched with FEC change",
    Code.WRONG_INTERFACE: "the FEC is of another interface",
}


def meaning(code: int) -> str:
    return _MEANINGS.get(code, f"return code {code}")


def ntp_time(seconds: float) -> int:
    return int((seconds + _NTP_EPOCH) * 2**32) % 2**64


class _Type(IntEnum):
    FECS = 1
    DEPRECATED_MAPPING = 2
    PAD = 3
    VENDOR = 5
    ARRIVAL = 7
    ERRORED = 9
    REPLY_TOS = 10
    DISCRIMINATOR = 15
    MAPPING = 20


@dataclass(frozen=True)
class Echo:
    """`version`, wherever it is asked for, is that of the IP packet around the message."""

    flags: int = 0
    type: int = REQUEST
    reply_mode: int = ReplyMode.UDP
    code: int = 0
    subcode: int = 0
    handle: int = 0
    sequence: int = 0
    sent: int = 0
    received: int = 0
    fecs: tuple[Fec, ...] = ()
    mappings: tuple[Mapping, ...] = ()
    deprecated: bool = False
    """Whether the mappings have the form of RFC 4379."""
    arrival: Arrival | None = None
    discriminator: int | None = None
    reply_tos: int | None = None
    pad: bytes = b""
    errored: tuple[Tlv, ...] = ()

    def encode(self, version: int) -> bytes:
        kind = self.flags, self.type, self.reply_mode, self.code, self.subcode
        header = _HEADER.pack(1, *kind, self.handle, self.sequence, self.sent, self.received)
        return header + b"".join(tlv.encode() for tlv in self._tlvs(version))

    @classmethod
    def decode_header(cls, data: bytes) -> "Echo":
        """Enough to answer a message that `decode` refuses."""
        if len(data) < _HEADER.size:
            raise EchoError("the header is cut short")
        return cls(*_HEADER.unpack_from(data)[1:])

    @classmethod
    def decode(cls, data: bytes, version: int) -> "Echo":
        """Only a request raises PartlyUnderstood: what is unknown in a reply is skipped."""
        header = cls.decode_header(data)
        if data[:2] != b"\0\1":
            raise EchoError(f"version {int.from_bytes(data[:2])} is not 1")
        parts: dict[str, Any] = {}
        unknown = []
        for tlv in Fields(data[_HEADER.size :], "a TLV").tlvs():
            try:
                _read(tlv, version, parts)
            except NotUnderstood:
                unknown.append(tlv)
        if unknown and header.type == REQUEST:
            raise PartlyUnderstood(replace(header, **parts), *unknown)
        return replace(header, **parts)

    def _tlvs(self, version: int) -> Iterator[Tlv]:
        if self.fecs:
            yield Tlv(_Type.FECS, b"".join(map(encode_fec, self.fecs)))
        if self.discriminator is not None:
            yield Tlv(_Type.DISCRIMINATOR, self.discriminator.to_bytes(4))
        if self.reply_tos is not None:
            yield Tlv(_Type.REPLY_TOS, struct.pack("!B3x", self.reply_tos))
        for mapping in self.mappings:
            if self.deprecated:
                yield Tlv(_Type.DEPRECATED_MAPPING, mapping.encode_deprecated(version))
            else:
                yield Tlv(_Type.MAPPING, mapping.encode(version))
        if self.arrival:
            yield Tlv(_Type.ARRIVAL, self.arrival.encode())
        if self.errored:
            yield Tlv(_Type.ERRORED, b"".join(tlv.encode() for tlv in self.errored))
        if self.pad:
            yield Tlv(_Type.PAD, self.pad)


class PartlyUnderstood(NotUnderstood):
    """The rest of the request still says how to reply."""

    def __init__(self, rest: Echo, *tlvs: Tlv) -> None:
        super().__init__(*tlvs)
        self.rest = rest


def _read(tlv: Tlv, version: int, parts: dict[str, Any]) -> None:
    """Adds one TLV to the fields of an Echo."""
    fields = Fields(tlv.value, f"TLV {tlv.type}")
    match tlv.type:
        case _Type.FECS:
            entries = [entry for entry in fields.tlvs() if entry.type < FIRST_OPTIONAL]
            if len(entries) > MAX_FECS:
                raise EchoError(f"more than {MAX_FECS} FECs")
            parts["fecs"] = tuple(map(decode_fec, entries))
        case _Type.MAPPING | _Type.DEPRECATED_MAPPING:
            parts["deprecated"] = old = tlv.type == _Type.DEPRECATED_MAPPING
            mapping = (Mapping.decode_deprecated if old else Mapping.decode)(tlv.value, version)
            parts["mappings"] = (*parts.get("mappings", ()), mapping)
        case _Type.PAD:
            parts["pad"] = fields.take(1) + fields.rest()
        case _Type.ARRIVAL:
            parts["arrival"] = Arrival.decode(tlv.value)
        case _Type.ERRORED:
            parts["errored"] = tuple(fields.tlvs())
        case _Type.REPLY_TOS:
            (parts["reply_tos"],) = fields.read("B3x")
        case _Type.DISCRIMINATOR:
            (parts["discriminator"],) = fields.read("I")
        case _ if tlv.type < FIRST_OPTIONAL and tlv.type != _Type.VENDOR:
            raise NotUnderstood(tlv)
