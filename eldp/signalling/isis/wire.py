"""What all of the IS-IS codec shares: identifiers, TLVs, the cursor and the error."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

SystemId = bytes
"""Six octets."""
NodeId = bytes
"""A system ID and a pseudonode number, which is 0 for the system itself."""
LspId = bytes
"""A node ID and a fragment number."""

MAX_VALUE = 255


class DecodeError(ValueError):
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


class Cursor:
    """Reads octets in order, and raises DecodeError instead of running past the end."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0

    def __bool__(self) -> bool:
        return self._offset < len(self._data)

    def take(self, size: int) -> bytes:
        start, self._offset = self._offset, self._offset + size
        if self._offset > len(self._data):
            raise DecodeError("a field runs past the end of what holds it")
        return self._data[start : self._offset]

    def number(self, size: int = 1) -> int:
        return int.from_bytes(self.take(size))

    def counted(self) -> bytes:
        return self.take(self.number())

    def records(self, size: int) -> Iterator[bytes]:
        while self:
            yield self.take(size)

    def tlvs(self) -> Iterator[Tlv]:
        while self:
            code, length = self.take(2)
            yield Tlv(code, self.take(length))
