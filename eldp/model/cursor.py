"""A bounds-checked cursor over received bytes, for the protocols' decoders."""

import struct
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import Any


class DecodeError(Exception):
    """Received bytes are not what the protocol allows. Each codec has a subclass."""


class Cursor:
    """Reads big-endian fields in turn. Running out of bytes raises `error(description)`."""

    __slots__ = ("_data", "_error", "_offset")

    def __init__(self, data: bytes, error: Callable[[str], Exception] = DecodeError) -> None:
        self._data = data
        self._offset = 0
        self._error = error

    def __len__(self) -> int:
        """How many bytes are left."""
        return len(self._data) - self._offset

    def take(self, size: int) -> bytes:
        start, end = self._offset, self._offset + size
        if not start <= end <= len(self._data):
            raise self._error(f"a field of {size} bytes where {len(self)} are left")
        self._offset = end
        return self._data[start:end]

    def rest(self) -> bytes:
        return self.take(len(self))

    def integer(self, size: int = 1) -> int:
        return int.from_bytes(self.take(size))

    def ipv4(self) -> IPv4Address:
        return IPv4Address(self.take(4))

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def finish(self) -> None:
        """Raises unless all was read."""
        if self:
            raise self._error(f"{len(self)} bytes too many")
