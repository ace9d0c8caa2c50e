"""What all of the IS-IS codec shares: identifiers, TLVs, the cursor and the error."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from eldp.model.cursor import Cursor, DecodeError

SystemId = bytes
"""Six octets."""
NodeId = bytes
"""A system ID and a pseudonode number, which is 0 for the system itself."""
LspId = bytes
"""A node ID and a fragment number."""

MAX_VALUE = 255


class IsisError(DecodeError):
    """`reason` is one of a few fixed words, fit to count by."""

    def __init__(self, problem: str, reason: str = "malformed") -> None:
        super().__init__(problem)
        self.reason = reason


def format_id(identifier: bytes) -> str:
    """`0000.0000.0001` for a system, with `.00` for a node and `.00-00` for an LSP."""
    node, fragment = identifier[:7].hex(".", -2), identifier[7:].hex()
    return f"{node}-{fragment}" if fragment else node


def format_area(area: bytes) -> str:
    return ".".join(filter(None, (area[:1].hex(), area[1:].hex(".", -2))))


class Tlv(NamedTuple):
    code: int
    value: bytes

    def encode(self) -> bytes:
        return bytes((self.code, len(self.value))) + self.value


def encode_tlvs(tlvs: Iterable[Tlv]) -> bytes:
    return b"".join(tlv.encode() for tlv in tlvs)


def counted(value: bytes) -> bytes:
    """`value` after its length."""
    return bytes((len(value),)) + value


class IsisCursor(Cursor):
    __slots__ = ("damaged",)

    def __init__(self, data: bytes) -> None:
        super().__init__(data, IsisError)
        self.damaged = False
        """Whether it has passed over malformed sub-TLVs."""

    def counted(self) -> bytes:
        return self.take(self.integer())

    def records(self, size: int) -> Iterator[bytes]:
        while self:
            yield self.take(size)

    def tlvs(self) -> Iterator[Tlv]:
        while self:
            code, length = self.take(2)
            yield Tlv(code, self.take(length))

    def sub_tlvs(self) -> Iterator[Tlv]:
        """Those of an entry, up to one that overruns them. The entry itself is still sound."""
        block = IsisCursor(self.counted())
        try:
            yield from block.tlvs()
        except IsisError:
            self.damaged = True
