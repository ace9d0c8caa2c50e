"""Packs and unpacks a map's keys and values by the layout that C gives them."""

import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

_CODES = {
    "unsigned char": "B",
    "unsigned short": "H",
    "unsigned int": "I",
    "unsigned long long": "Q",
}

Field = tuple[str, str, int]
"""A name, a `struct` code, and an array's length or 0."""


class Layout:
    """A struct of unsigned integers and arrays of them. A bare integer has one field, `value`."""

    def __init__(self, fields: Iterable[Field], name: str = "") -> None:
        self.name = name
        self.fields = [(name, code, count) for name, code, count in fields]
        codes = [
            f"{count}s" if code == "B" and count else f"{count or ''}{code}"
            for _, code, count in self.fields
        ]
        widest = max((code for _, code, _ in self.fields), key=struct.calcsize, default="B")
        self._struct = struct.Struct("".join(codes) + "0" + widest)
        self.size = self._struct.size

    @classmethod
    def from_bcc(cls, description: Any) -> "Layout":
        if not description:
            return cls([])
        if isinstance(description, str):
            return cls([("value", _CODES.get(description, "I"), 0)])
        fields = (
            (name, _CODES[kind], shape[0][0] if shape else 0)
            for name, kind, *shape in description[1]
            if not name.startswith("__pad")
        )
        return cls(fields, description[0])

    def offset(self, field: str) -> int:
        position = [name for name, _, _ in self.fields].index(field)
        before = "".join(f"{count or ''}{code}" for _, code, count in self.fields[:position])
        return struct.calcsize(f"{before}0{self.fields[position][1]}")

    def pack(self, **values: Any) -> bytes:
        """What is left out is zero."""
        flat: list[int | bytes] = []
        for name, code, count in self.fields:
            if not count:
                flat.append(values.pop(name, 0))
            elif code == "B":
                flat.append(values.pop(name, b""))
            else:
                items = values.pop(name, ())
                flat += [*items, *[0] * (count - len(items))]
        if values:
            raise TypeError(f"the C layout has no {', '.join(values)}")
        return self._struct.pack(*flat)

    def unpack(self, data: bytes | memoryview) -> dict[str, Any]:
        flat, values, position = self._struct.unpack_from(data), {}, 0
        for name, code, count in self.fields:
            width = count if count and code != "B" else 0
            values[name] = list(flat[position : position + width]) if width else flat[position]
            position += width or 1
        return values


class MapSpec(NamedTuple):
    name: str
    type: int
    entries: int
    flags: int
    key: Layout
    value: Layout
