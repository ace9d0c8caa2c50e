"""Describes maps and programs to the kernel, so that bpftool shows their names and fields.

bcc's own description does not fit: an array here is one large value, and a program has parts.
"""

import ctypes
import functools
import os
import struct
from array import array
from collections.abc import Mapping

from eldp.datapath.compiler import Line
from eldp.datapath.layout import Layout
from eldp.datapath.libbpf import Btf, Descriptor, ProgramBtf, call, library

_UNSIGNED = {"B": b"u8", "H": b"u16", "I": b"u32", "Q": b"u64"}
_STATIC = 0

Member = tuple[str, int, int]
"""A name, a type and an offset."""


class _Types:
    def __init__(self) -> None:
        self._btf = ctypes.c_void_p(library().btf__new_empty())
        self.unsigned = {
            code: self.add("int", name, struct.calcsize(code), 0)
            for code, name in _UNSIGNED.items()
        }

    def __del__(self) -> None:
        library().btf__free(self._btf)

    def add(self, kind: str, *arguments: object) -> int:
        return call(f"btf__add_{kind}", self._btf, *arguments)

    def array(self, element: int, count: int) -> int:
        return self.add("array", self.unsigned["I"], element, count) if count else element

    def struct(self, name: str, size: int, members: list[Member]) -> int:
        made = self.add("struct", name.encode(), size)
        for member, kind, offset in members:
            self.add("field", member.encode(), kind, 8 * offset, 0)
        return made

    def members(self, layout: Layout) -> list[Member]:
        return [
            (name, self.array(self.unsigned[code], count), layout.offset(name))
            for name, code, count in layout.fields
        ]

    def entry(self, layout: Layout, size: int = 0) -> int:
        members, size = self.members(layout), size or layout.size
        bare = not layout.name and size == layout.size
        return members[0][1] if bare else self.struct(layout.name, size, members)

    def load(self) -> Descriptor:
        call("btf__load_into_kernel", self._btf)
        return Descriptor(os.dup(call("btf__fd", self._btf)))


def of_map(key: Layout, value: Layout, stride: int = 0, entries: int = 0) -> Btf:
    """With `entries`, the one value is an array of that many, each `stride` apart."""
    types = _Types()
    ids = types.entry(key), types.array(types.entry(value, stride), entries)
    return Btf(types.load(), *ids)


def of_rows(size: int, start: Layout, tables: Mapping[str, tuple[Layout, int, int]]) -> Btf:
    """For `struct core` and the counters after it, each with its entries and its offset."""
    types = _Types()
    members = types.members(start) + [
        (name, types.array(types.entry(layout), entries), offset)
        for name, (layout, entries, offset) in tables.items()
    ]
    ids = types.unsigned["I"], types.struct(start.name, size, members)
    return Btf(types.load(), *ids)


def of_program(functions: Mapping[str, int], lines: Mapping[int, Line]) -> ProgramBtf:
    """Both go by the number of their first instruction."""
    types = _Types()
    pointer = types.add("ptr", 0)
    # The verifier follows each call of a static function, and needs no true signature.
    signature = types.add("func_proto", types.unsigned["I"])
    types.add("func_param", b"argument", pointer)
    starts, places = array("I"), array("I")
    for name, start in functions.items():
        starts.extend((start, types.add("func", name.encode(), _STATIC, signature)))
    text = functools.cache(lambda text: types.add("str", text.encode()))
    for at, line in sorted(lines.items()):
        places.extend((at, text(line.file), text(line.text), line.number << 10))
    return ProgramBtf(types.load(), starts, places)
