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
_MAP, _MAP_VALUE, _SUBPROGRAM = 1, 2, 1
"""What the source register's place says to the kernel."""
_PLACEHOLDER = 0x7E1D
"""The upper half of an operand that is to be filled in; see bpf/compiler.h."""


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
    numbers = compiled.enums.get("linked", {})
    values = {numbers[f"LINKED_{key}"]: value for key, value in (constants or {}).items()}
    tables: dict[str, Map | Counters] = {**maps, **counters}
    if counters:  # any table of them has the descriptor of the map that they share
        tables[CORES] = next(iter(counters.values()))
    names = _members(compiled, "table")

    def fill(part: Function) -> bytearray:
        code = bytearray(part.code)
        for at, table, shift in _placeholders(code, _AND):
            struct.pack_into("i", code, at + 4, len(tables[names[table]]) - 1 << shift)
        for at, table, _ in _placeholders(code, _ADD):
            struct.pack_into("i", code, at + 4, counters[names[table]].offset)
        for at in _instructions(code, _WIDE_LOAD):
            if code[at + 1] >> 4 == _MAP:
                (stand_in,) = struct.unpack_from("i", code, at + 4)
                _set_wide(code, at, _MAP, tables[part.maps[stand_in]].descriptor.fd)
        for at, number, is_constant in list(_placeholders(code, _WIDE_LOAD)):
            if is_constant:
                _set_wide(code, at, 0, values.get(number, 0))
            else:
                _set_wide(code, at, _MAP_VALUE, maps[names[number]].descriptor.fd)
        return code

    code, starts, lines = bytearray(), dict[str, int](), dict[int, Line]()

    def append(part: str) -> None:
        starts[part] = start = len(code) // _SIZE
        code.extend(fill(compiled.functions[part]))
        lines[start] = Line("", 0, part)  # the kernel wants one there
        lines.update((start + at, line) for at, line in compiled.functions[part].lines.items())

    append(function)
    while calls := list(_placeholders(code, _CALL)):
        for at, number, _ in calls:
            if (callee := _members(compiled, "subprogram")[number]) not in starts:
                append(callee)
            distance = starts[callee] - at // _SIZE - 1
            struct.pack_into("BBhi", code, at, _CALL, _SUBPROGRAM << 4, 0, distance)
    return Program.load(kind, name or function, bytes(code), btf.of_program(starts, lines))


def _members(compiled: Compiled, enum: str) -> list[str]:
    return [member.partition("_")[2] for member in compiled.enums.get(enum, ())]


def _set_wide(code: bytearray, at: int, source: int, value: int) -> None:
    high, low = divmod(value, 1 << 32)
    struct.pack_into("BBhI4xI", code, at, _WIDE_LOAD, source << 4 | code[at + 1] & 15, 0, low, high)


def _placeholders(code: bytearray, opcode: int) -> Iterator[tuple[int, int, int]]:
    """The offset of each, and the two lower bytes of its operand."""
    for at in _instructions(code, opcode):
        low, high, mark = struct.unpack_from("BBH", code, at + 4)
        if mark == _PLACEHOLDER:
            yield at, low, high


def _instructions(code: bytearray, opcode: int) -> list[int]:
    """Their offsets."""
    return [match.start() * _SIZE for match in re.finditer(bytes([opcode]), bytes(code[::_SIZE]))]
