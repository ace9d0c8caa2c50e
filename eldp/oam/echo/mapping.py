"""Downstream mappings, and the Interface and Label Stack TLV (RFC 8029 3.4, 3.7 and A.2)."""

import struct
from dataclasses import dataclass, field, replace
from enum import IntEnum, IntFlag
from ipaddress import ip_address
from itertools import pairwise
from typing import NamedTuple

from eldp.model.labels import StackEntry, decode_stack, encode_stack
from eldp.model.prefix import Address
from eldp.oam.echo.fec import Fec, decode_fec, encode_fec
from eldp.oam.echo.multipath import Form, Multipath, read_section, section
from eldp.oam.echo.tlv import FIRST_OPTIONAL, EchoError, Fields, NotUnderstood, Tlv

ALL_ROUTERS = {4: ip_address("224.0.0.2"), 6: ip_address("ff02::2")}
"""The sender knows neither the interface nor the labels that the receiver should see."""
UNKNOWN_NEIGHBOUR = {4: ip_address("127.0.0.1"), 6: ip_address("::1")}

_MULTIPATH, _LABELS, _FEC_CHANGE = 1, 2, 3
_PUSH, _POP = 1, 2


class Flag(IntFlag):
    NON_IP = 1
    WANT_INTERFACE = 2
    PUSHES_EL = 4
    BY_LABEL = 8


class Protocol(IntEnum):
    UNKNOWN = 0
    STATIC = 1
    BGP = 2
    LDP = 3
    RSVP = 4
    OSPF = 5
    ISIS = 6


class Interface(NamedTuple):
    """A router's end of a link: its address there, or an index if the link is unnumbered."""

    router: Address
    local: Address | int

    @property
    def address(self) -> Address:
        return self.router if isinstance(self.local, int) else self.local

    @property
    def type(self) -> int:
        return (1 if self.router.version == 4 else 3) + isinstance(self.local, int)

    def encode(self) -> bytes:
        local = self.local.to_bytes(4) if isinstance(self.local, int) else self.local.packed
        return self.router.packed + local

    @classmethod
    def read(cls, fields: Fields, kind: int) -> "Interface":
        if not 1 <= kind <= 4:
            raise EchoError(f"{kind} is no address type")
        version = 4 if kind <= 2 else 6
        router = fields.address(version)
        return cls(router, fields.address(version) if kind % 2 else fields.read("I")[0])


class Arrival(NamedTuple):
    """Where a request came in, and under which labels."""

    interface: Interface
    stack: tuple[StackEntry, ...]

    def encode(self) -> bytes:
        kind = struct.pack("!B3x", self.interface.type)
        return kind + self.interface.encode() + encode_stack(self.stack)

    @classmethod
    def decode(cls, value: bytes) -> "Arrival":
        fields = Fields(value, "the Interface and Label Stack TLV")
        interface = Interface.read(fields, fields.read("B3x")[0])
        return cls(interface, tuple(decode_stack(fields.rest())[0]))


class DownstreamLabel(NamedTuple):
    label: int
    protocol: int = Protocol.UNKNOWN
    tc: int = 0


class FecChange(NamedTuple):
    push: bool
    fec: Fec | None = None
    """May be left out of a pop."""

    def encode(self) -> bytes:
        fec = encode_fec(self.fec) if self.fec else b""
        return struct.pack("!BxBx", _PUSH if self.push else _POP, len(fec)) + fec

    @classmethod
    def decode(cls, value: bytes) -> "FecChange":
        fields = Fields(value, "a FEC stack change")
        operation, peer, size = fields.read("BBBx")
        if operation not in (_PUSH, _POP) or peer > 2:
            raise EchoError("a FEC stack change has an unknown operation or address type")
        fields.take((0, 4, 16)[peer])
        tlv = next(Fields(fields.take(size), "a FEC stack change").tlvs(), None)
        try:
            return cls(operation == _PUSH, decode_fec(tlv) if tlv else None)
        except NotUnderstood:
            return cls(operation == _PUSH)


@dataclass(frozen=True)
class Mapping:
    """One next hop. `version` below is that of the packet, which its address sets follow."""

    interface: Interface
    mtu: int = 0
    flags: int = 0
    labels: tuple[DownstreamLabel, ...] = ()
    multipath: Multipath = field(default_factory=Multipath)
    changes: tuple[FecChange, ...] = ()
    code: int = 0
    subcode: int = 0

    def encode(self, version: int) -> bytes:
        parts = [Tlv(_LABELS, self._packed_labels())] if self.labels else []
        parts += [Tlv(_FEC_CHANGE, change.encode()) for change in self.changes]
        if self.multipath.form is not Form.NONE or self.labels:  # last, where Wireshark needs it
            information = self.multipath.encode(version)
            parts.append(Tlv(_MULTIPATH, section(self.multipath.form, information)))
        body = b"".join(part.encode() for part in parts)
        return self._start() + struct.pack("!BBH", self.code, self.subcode, len(body)) + body

    def encode_deprecated(self, version: int) -> bytes:
        information = self.multipath.encode(version)
        middle = struct.pack("!BxH", self.multipath.form, len(information)) + information
        return self._start() + middle + self._packed_labels()

    @classmethod
    def decode(cls, value: bytes, version: int) -> "Mapping":
        fields = Fields(value, "a downstream mapping")
        mapping = cls._read_start(fields)
        code, subcode, size = fields.read("BBH")
        changes = []
        for part in Fields(fields.take(size), "a downstream mapping's sub-TLV").tlvs():
            if part.type == _LABELS:
                mapping = replace(mapping, labels=_decode_labels(part.value))
            elif part.type == _MULTIPATH:
                form, information = read_section(Fields(part.value, "multipath data"))
                mapping = replace(mapping, multipath=Multipath.decode(form, information, version))
            elif part.type == _FEC_CHANGE:
                changes.append(FecChange.decode(part.value))
            elif part.type < FIRST_OPTIONAL:
                raise NotUnderstood(part)
        fields.finish()
        if any(first.push and not second.push for first, second in pairwise(changes)):
            raise EchoError("a FEC is popped after one was pushed")
        return replace(mapping, changes=tuple(changes), code=code, subcode=subcode)

    @classmethod
    def decode_deprecated(cls, value: bytes, version: int) -> "Mapping":
        fields = Fields(value, "a downstream mapping")
        mapping = cls._read_start(fields)
        form, size = fields.read("BxH")
        multipath = Multipath.decode(form, fields.take(size), version)
        return replace(mapping, multipath=multipath, labels=_decode_labels(fields.rest()))

    def _start(self) -> bytes:
        start = struct.pack("!HBB", min(self.mtu, 0xFFFF), self.interface.type, self.flags)
        return start + self.interface.encode()

    @classmethod
    def _read_start(cls, fields: Fields) -> "Mapping":
        mtu, kind, flags = fields.read("HBB")
        return cls(Interface.read(fields, kind), mtu, flags)

    def _packed_labels(self) -> bytes:
        """The protocol lies where a stack entry has its TTL."""
        return encode_stack(StackEntry(n.label, n.tc, ttl=n.protocol) for n in self.labels)


def _decode_labels(data: bytes) -> tuple[DownstreamLabel, ...]:
    if len(data) % 4:
        raise EchoError("a downstream label is cut short")
    words = (word for (word,) in struct.iter_unpack("!I", data))
    return tuple(DownstreamLabel(word >> 12, word & 0xFF, word >> 9 & 7) for word in words)
