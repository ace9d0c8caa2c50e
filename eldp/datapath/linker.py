"""Joins a compiled function and its subprograms, fills in maps and constants, and loads them."""

import re
import struct
from collections.abc import Iterator, Mapping

from eldp.datapath import btf, libbpf
from eldp.datapath.compiler import CORES, Compiled, Function, Line
from eldp.datapath.counters import Counters
from eldp.datapath.libbpf import Program
from eldp.datapath.maps import Map

_SIZE = 8
_ADD, _WIDE_LOAD, _AND, _CALL = 0x07, 0x18, 0x57, 0x85
_NUMBER, _MAP, _MAP_VALUE, _FUNCTION = 0, 1, 2, 4
"""What the source register's place in a wide load says to the kernel."""
_SUBPROGRAM = 1
"""Likewise in a call."""
_PLACEHOLDER = 0x7E1D
"""The upper half of an operand that is to be filled in; see bpf/compiler.h."""
_TABLE, _CONSTANT = 0, 1
"""What a wide one stands for, if not for the address of a subprogram."""


def link(
    compiled: Compiled,
    function: str,
    maps: Mapping[str, Map],
    counters: Mapping[str, Counters],
    constants: Mapping[str, int] | None = None,
    *,
    kind: int = libbpf.PROGRAM_XDP,
    name: str | None = None,
) -> Program:
    """`constants` are named as in `enum linked`, less the prefix. Those left out are zero."""
    linker = _Linker(compiled, maps, counters, constants or {})
    linker.start_of(function)
    described = btf.of_program(linker.starts, linker.lines)
    return Program.load(kind, name or function, bytes(linker.code), described)


class _Linker:
    def __init__(
        self,
        compiled: Compiled,
        maps: Mapping[str, Map],
        counters: Mapping[str, Counters],
        constants: Mapping[str, int],
    ) -> None:
        self.code = bytearray()
        self.starts: dict[str, int] = {}
        self.lines: dict[int, Line] = {}
        self._compiled, self._counters, self._constants = compiled, counters, constants
        self._tables: dict[str, Map | Counters] = {**maps, **counters}
        if counters:  # any table of them has the descriptor of the map that they share
            self._tables[CORES] = next(iter(counters.values()))
        self._names = {
            enum: [member.partition("_")[2] for member in members]
            for enum, members in compiled.enums.items()
        }

    def start_of(self, name: str) -> int:
        """The number of a function's first instruction. Appends it, and what it calls, once."""
        if name not in self.starts:
            function = self._compiled.functions[name]
            self.starts[name] = start = len(self.code) // _SIZE
            self.lines[start] = Line("", 0, name)  # the kernel wants one there
            self.lines |= {start + at: line for at, line in function.lines.items()}
            self.code += function.code
            self._fill(function, start * _SIZE)
        return self.starts[name]

    def _fill(self, function: Function, base: int) -> None:
        tables, names = self._tables, self._names
        for at, number, shift in _placeholders(function.code, _AND):
            self._set(base + at, len(tables[names["table"][number]]) - 1 << shift)
        for at, number, _ in _placeholders(function.code, _ADD):
            self._set(base + at, self._counters[names["table"][number]].offset)
        for at, number, _ in _placeholders(function.code, _CALL):
            self._set(base + at, self._distance(base + at, number), _SUBPROGRAM)
        for at in _instructions(function.code, _WIDE_LOAD):
            if function.code[at + 1] >> 4 == _MAP:
                (stand_in,) = struct.unpack_from("i", function.code, at + 4)
                self._set_wide(base + at, tables[function.maps[stand_in]].descriptor.fd, _MAP)
        for at, number, what in _placeholders(function.code, _WIDE_LOAD):
            if what == _TABLE:
                self._set_wide(base + at, tables[names["table"][number]].descriptor.fd, _MAP_VALUE)
            elif what == _CONSTANT:
                self._set_wide(base + at, self._constants.get(names["linked"][number], 0), _NUMBER)
            else:
                self._set(base + at, self._distance(base + at, number), _FUNCTION)

    def _distance(self, at: int, subprogram: int) -> int:
        return self.start_of(self._names["subprogram"][subprogram]) - at // _SIZE - 1

    def _set(self, at: int, operand: int, source: int = 0) -> None:
        self.code[at + 1] = source << 4 | self.code[at + 1] & 15
        struct.pack_into("I", self.code, at + 4, operand & 0xFFFFFFFF)

    def _set_wide(self, at: int, operand: int, source: int) -> None:
        self._set(at, operand, source)
        self._set(at + _SIZE, operand >> 32)


def _placeholders(code: bytes, opcode: int) -> Iterator[tuple[int, int, int]]:
    """The offset of each, and the two lower bytes of its operand."""
    for at in _instructions(code, opcode):
        low, high, mark = struct.unpack_from("BBH", code, at + 4)
        if mark == _PLACEHOLDER:
            yield at, low, high


def _instructions(code: bytes, opcode: int) -> list[int]:
    """Their offsets."""
    return [match.start() * _SIZE for match in re.finditer(bytes([opcode]), code[::_SIZE])]
