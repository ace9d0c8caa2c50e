"""Finds the fields of the running kernel's structs, in its own description of them."""

import ctypes
import struct
from collections.abc import Iterator

from eldp.datapath.libbpf import call, library
from eldp.errors import EldpError

_STRUCT = 4
_TYPE = _MEMBER = struct.Struct("III")


def offsets(*fields: str) -> list[int]:
    """In bytes, of each "struct.field"."""
    lib = library()
    lib.btf__load_vmlinux_btf.restype = lib.btf__type_by_id.restype = ctypes.c_void_p
    lib.btf__name_by_offset.restype = ctypes.c_char_p
    if not (btf := ctypes.c_void_p(lib.btf__load_vmlinux_btf())):
        raise EldpError("the kernel has no BTF; use one that is built with CONFIG_DEBUG_INFO_BTF")
    try:
        return [_offset(btf, *field.encode().split(b".")) for field in fields]
    finally:
        lib.btf__free(btf)


def _offset(btf: ctypes.c_void_p, name: bytes, field: bytes) -> int:
    found = dict(_members(btf, call("btf__find_by_name_kind", btf, name, _STRUCT)))
    if field not in found:
        raise EldpError(f"this kernel's struct {name.decode()} has no {field.decode()}")
    return found[field]


def _members(btf: ctypes.c_void_p, type_id: int, base: int = 0) -> Iterator[tuple[bytes, int]]:
    """With those of the nameless structs and unions within."""
    address = library().btf__type_by_id(btf, type_id)
    count = _TYPE.unpack(ctypes.string_at(address, _TYPE.size))[1] & 0xFFFF
    members = ctypes.string_at(address + _TYPE.size, count * _MEMBER.size)
    for name, member_type, bits in _MEMBER.iter_unpack(members):
        offset = base + (bits & 0xFFFFFF) // 8
        if name:
            yield library().btf__name_by_offset(btf, name), offset
        else:
            yield from _members(btf, member_type, offset)
