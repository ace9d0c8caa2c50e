"""Fills maps and constants into compiled instructions, and loads them."""

import re
import struct
from collections.abc import Mapping

from eldp.datapath import libbpf
from eldp.datapath.compiler import CORES, Compiled
from eldp.datapath.counters import Counters
from eldp.datapath.libbpf import Program
from eldp.datapath.maps import Map

_ADD, _WIDE_LOAD, _AND = 0x07, 0x18, 0x57
# In the source register's place. The kernel knows the first two; see bpf/settings.h for the rest.
_MAP, _MAP_VALUE, _ARRAY, _CONSTANT = 1, 2, 14, 15
_PLACEHOLDER = 0x7E1D
"""The upper half of an operand that stands for a table's mask or offset."""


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
    # Any table of counters has the descriptor of the map that they share.
    either: dict[str, Map | Counters] = {**maps, **counters, CORES: next(iter(counters.values()))}
    names = [member.removeprefix("TABLE_") for member in compiled.enums["table"]]
    code = bytearray(compiled.functions[function])
    for at in _instructions(code, _AND) + _instructions(code, _ADD):
        table, shift, mark = struct.unpack_from("BBH", code, at + 4)
        if mark == _PLACEHOLDER:
            named = names[table]
            value = len(either[named]) - 1 << shift if code[at] == _AND else counters[named].offset
            struct.pack_into("i", code, at + 4, value)
    for at in _instructions(code, _WIDE_LOAD):
        mark, register = divmod(code[at + 1], 16)
        (operand,) = struct.unpack_from("i", code, at + 4)
        if mark == _MAP:
            value = either[compiled.placeholders[operand]].descriptor.fd
        elif mark == _ARRAY:
            mark, value = _MAP_VALUE, maps[names[operand]].descriptor.fd
        elif mark == _CONSTANT:
            mark, value = 0, values.get(operand, 0)
        else:
            continue
        high, low = divmod(value, 1 << 32)
        struct.pack_into("BBhI4xI", code, at, _WIDE_LOAD, mark << 4 | register, 0, low, high)
    return Program.load(kind, name or function, bytes(code))


def _instructions(code: bytearray, opcode: int) -> list[int]:
    """Their offsets."""
    return [match.start() * 8 for match in re.finditer(bytes([opcode]), bytes(code[::8]))]
