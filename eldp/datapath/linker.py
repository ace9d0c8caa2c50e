"""Fills maps and constants into compiled instructions, and loads them."""

import re
import struct
from collections.abc import Mapping

from eldp.datapath import libbpf
from eldp.datapath.compiler import Compiled
from eldp.datapath.libbpf import Program
from eldp.datapath.maps import Map

_WIDE_LOAD = 0x18
# In the source register's place. The kernel knows the first two; see bpf/settings.h for the rest.
_MAP, _MAP_VALUE, _MASK, _ARRAY, _CONSTANT = 1, 2, 13, 14, 15


def link(
    compiled: Compiled,
    function: str,
    maps: Mapping[str, Map],
    constants: Mapping[str, int] | None = None,
    *,
    kind: int = libbpf.PROGRAM_XDP,
    name: str | None = None,
) -> Program:
    """`constants` are named as in `enum linked`, less the prefix. Those left out are zero."""
    numbers = compiled.enums.get("linked", {})
    values = {numbers[f"LINKED_{key}"]: value for key, value in (constants or {}).items()}
    arrays = [maps[name.removeprefix("TABLE_")] for name in compiled.enums.get("table", ())]
    code = bytearray(compiled.functions[function])
    for match in re.finditer(bytes([_WIDE_LOAD]), bytes(code[::8])):
        at = match.start() * 8
        mark, register = divmod(code[at + 1], 16)
        (operand,) = struct.unpack_from("i", code, at + 4)
        if mark == _MAP:
            value = maps[compiled.placeholders[operand]].descriptor.fd
        elif mark == _ARRAY:
            mark, value = _MAP_VALUE, arrays[operand].descriptor.fd
        elif mark in (_MASK, _CONSTANT):
            mark, value = 0, len(arrays[operand]) - 1 if mark == _MASK else values.get(operand, 0)
        else:
            continue
        high, low = divmod(value, 1 << 32)
        struct.pack_into("BBhI4xI", code, at, _WIDE_LOAD, mark << 4 | register, 0, low, high)
    return Program.load(kind, name or function, bytes(code))
