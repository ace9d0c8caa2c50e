"""TLVs as LSP ping frames them, and the errors of its decoders."""

import struct
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any, NamedTuple

from eldp.model.cursor import Cursor, DecodeError
from eldp.model.prefix import Address

FIRST_OPTIONAL = 32768
"""A receiver skips an unknown TLV of this type or above."""


class Tlv(NamedTuple):
    type: int
    value: bytes

    def encode(self) -> bytes:
        return struct.pack("!HH", self.type, len(self.value)) + padded(self.value)


class EchoError(DecodeError):
    """The bytes are no well-formed echo message."""


class NotUnderstood(EchoError):
    """A well-formed message holds mandatory TLVs that eldp does not implement."""

    def __init__(self, *tlvs: Tlv) -> None:
        super().__init__(f"TLV {', '.join(str(tlv.type) for tlv in tlvs)} is not understood")
        self.tlvs = tlvs


def padded(value: bytes) -> bytes:
    return value + bytes(-len(value) % 4)


class Fields(Cursor):
    """Reads a value from front to back, and raises EchoError where it runs out."""

    __slots__ = ("_what",)

    def __init__(self, data: bytes, what: str) -> None:
        super().__init__(data, lambda _: EchoError(f"{what} is cut short"))
        self._what = what

    def read(self, layout: str) -> tuple[Any, ...]:
        return self.unpack(struct.Struct(f"!{layout}"))

    def address(self, version: int) -> Address:
        return ip_address(self.take(4 if version == 4 else 16))

    def finish(self) -> None:
        """Some senders count a value's padding in its length."""
        if len(self) > 3:
            raise EchoError(f"{self._what} is too long")

    def tlvs(self) -> Iterator[Tlv]:
        while len(self):
            kind, size = self.read("HH")
            yield Tlv(kind, self.take(size))
            self.take(min(-size % 4, len(self)))
