"""The few calls of libbpf that eldp makes. bcc brings the library with it."""

import ctypes
import errno
import functools
import os
import struct
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from eldp.errors import EldpError

HASH, ARRAY, PERCPU_ARRAY, DEVMAP, CPUMAP, RINGBUF = 1, 2, 6, 14, 16, 27
MMAPABLE = 1 << 10
PROGRAM_TC, PROGRAM_XDP = 3, 6
PROGRAM_CPUMAP = PROGRAM_XDP | 35 << 8
"""Above its type is where it is to be attached."""
_XDP_HAS_FRAGS = 1 << 5
_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13, "CAP_SYS_ADMIN": 21}

Buffer = ctypes.Array[ctypes.c_char]


def require_privilege() -> None:
    status = Path("/proc/self/status").read_text()
    effective = int(status.partition("CapEff:")[2].split()[0], 16)
    if missing := [name for name, bit in _CAPABILITIES.items() if not effective >> bit & 1]:
        raise EldpError(f"missing privilege: {', '.join(missing)}; run eldp as root")


@functools.cache
def library() -> ctypes.CDLL:
    try:
        lib = ctypes.CDLL("libbpf.so.1")
    except OSError:
        raise EldpError(
            "libbpf is missing; it comes with bcc (apt install python3-bpfcc)"
        ) from None
    lib.libbpf_set_print(None)
    lib.ring_buffer__new.restype = lib.btf__new_empty.restype = ctypes.c_void_p
    return lib


def call(function: str, *arguments: Any) -> int:
    result: int = getattr(library(), function)(*arguments)
    if result < 0:
        raise OSError(-result, f"{function}: {os.strerror(-result)}")
    return result


def options(layout: str, *values: int) -> Buffer:
    """One of libbpf's option structs, which start with their own size."""
    size = struct.calcsize(f"N{layout}0N")
    return ctypes.create_string_buffer(struct.pack(f"N{layout}0N", size, *values), size)


@functools.cache
def possible_cpus() -> int:
    return call("libbpf_num_possible_cpus")


class Descriptor:
    """A file descriptor that closes with its last reference."""

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        close(self.fd)

    def info(self, size: int, request: bytes = b"") -> bytes:
        buffer = ctypes.create_string_buffer(request, size)
        call("bpf_obj_get_info_by_fd", self.fd, buffer, ctypes.byref(ctypes.c_uint(size)))
        return buffer.raw


class Btf(NamedTuple):
    descriptor: Descriptor
    key: int
    value: int


class ProgramBtf(NamedTuple):
    descriptor: Descriptor
    functions: "array[int]"
    """Two words for each."""
    lines: "array[int]"
    """Four words for each."""


def create_map(
    kind: int, name: str, key: int, value: int, entries: int, flags: int, btf: Btf | None = None
) -> Descriptor:
    described = (btf.descriptor.fd, btf.key, btf.value) if btf else (0, 0, 0)
    opts = options("IIIIII", *described, 0, 0, flags)
    return Descriptor(call("bpf_map_create", kind, name[:15].encode(), key, value, entries, opts))


def open_map(map_id: int) -> Descriptor:
    return Descriptor(call("bpf_map_get_fd_by_id", map_id))


class MapInfo(NamedTuple):
    type: int
    id: int
    key_size: int
    value_size: int
    entries: int
    flags: int
    name: str


def map_info(descriptor: Descriptor) -> MapInfo:
    *numbers, name = struct.unpack("6I16s", descriptor.info(40))
    return MapInfo._make([*numbers, name.rstrip(b"\0").decode()])


class RunResult(NamedTuple):
    verdict: int
    frame: bytes
    nanoseconds: int


class Program(Descriptor):
    @classmethod
    def load(cls, kind: int, name: str, code: bytes, btf: ProgramBtf | None = None) -> "Program":
        place, kind = divmod(kind, 256)
        flags = _XDP_HAS_FRAGS if kind == PROGRAM_XDP else 0  # or it refuses jumbo MTUs
        settings = 0, place, btf.descriptor.fd if btf else 0, flags, *[0] * 5
        described = (*_records(btf.functions, 2), *_records(btf.lines, 4)) if btf else (0,) * 6

        def attempt(log: Buffer | None) -> "Program":
            level, size, address = (1, len(log), ctypes.addressof(log)) if log else (0, 0, 0)
            opts = options("iIIIIIIIIPPIIPIIIIP", *settings, 0, *described, level, size, address)
            count = ctypes.c_size_t(len(code) // 8)
            return cls(call("bpf_prog_load", kind, name.encode(), b"GPL", code, count, opts))

        try:
            return attempt(None)
        except OSError as error:
            if error.errno in (errno.EPERM, errno.ENOMEM):
                raise
        log = ctypes.create_string_buffer(1 << 24)
        try:
            return attempt(log)
        except OSError as error:
            tail = "\n".join(log.value.decode().splitlines()[-8:])
            raise EldpError(
                f"the kernel refused the data plane ({error.strerror}); "
                f"eldp needs Linux 6.1 or later:\n{tail}"
            ) from None

    @classmethod
    def open(cls, program_id: int) -> "Program":
        return cls(call("bpf_prog_get_fd_by_id", program_id))

    @functools.cached_property
    def id(self) -> int:
        return int(struct.unpack("II", self.info(8))[1])

    @property
    def name(self) -> str:
        return self.info(80)[64:].rstrip(b"\0").decode()

    @property
    def verified_instructions(self) -> int:
        return int(struct.unpack_from("I", self.info(220), 216)[0])

    def map_ids(self) -> list[int]:
        ids = (ctypes.c_uint * 128)()
        info = self.info(64, struct.pack("52xIQ", len(ids), ctypes.addressof(ids)))
        return list(ids[: struct.unpack_from("I", info, 52)[0]])

    def bind(self, map_descriptor: Descriptor) -> None:
        """Keeps a map alive with the program, though no instruction uses it."""
        call("bpf_prog_bind_map", self.fd, map_descriptor.fd, None)

    def run(self, frame: bytes, repeat: int = 1) -> RunResult:
        """Runs the program on `frame`, as if it had arrived on `lo`. Nothing is sent."""
        given = ctypes.create_string_buffer(frame, len(frame))
        result = ctypes.create_string_buffer(len(frame) + 512)
        pointers = ctypes.addressof(given), ctypes.addressof(result)
        layout = "PPIIPPIIIiI"
        opts = options(layout, *pointers, len(given), len(result), 0, 0, 0, 0, 0, repeat, 0)
        call("bpf_prog_test_run_opts", self.fd, opts)
        fields = struct.unpack_from(f"N{layout}", opts.raw)
        return RunResult(fields[9], result.raw[: fields[4]], fields[11])


def _records(words: "array[int]", width: int) -> tuple[int, int, int]:
    """Their address, their number and the size of each."""
    return words.buffer_info()[0], len(words) // width, 4 * width


def program_ids() -> Iterator[int]:
    current = ctypes.c_uint(0)
    while library().bpf_prog_get_next_id(current.value, ctypes.byref(current)) == 0:
        yield current.value
