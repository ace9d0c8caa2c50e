"""BPF maps: arrays in shared memory, per-CPU counters and hash tables."""

import ctypes
import errno
import mmap
from array import array
from collections.abc import Iterator
from typing import Any

from eldp.datapath import libbpf
from eldp.datapath.layout import MapSpec
from eldp.datapath.libbpf import Descriptor, call
from eldp.errors import CapacityError


class Map:
    """Any map, through system calls."""

    def __init__(self, spec: MapSpec, descriptor: Descriptor | None = None) -> None:
        self.spec = spec
        self.layout = spec.value
        self.stride = -(-spec.value.size // 8) * 8
        self.descriptor = descriptor or self._create(spec.entries)
        per_cpu = spec.type in (libbpf.PERCPU_ARRAY, libbpf.LRU_PERCPU_HASH)
        self._copies = libbpf.possible_cpus() if per_cpu else 1

    def __len__(self) -> int:
        return self.spec.entries

    def _create(self, entries: int) -> Descriptor:
        spec = self.spec
        sizes = (0, 0) if spec.type == libbpf.RINGBUF else (spec.key.size, spec.value.size)
        shape = *sizes, entries, spec.flags
        if spec.type == libbpf.ARRAY:  # one large value; see entry_of() in bpf/settings.h
            shape = spec.key.size, self.stride * entries, 1, libbpf.MMAPABLE
        try:
            return libbpf.create_map(spec.type, spec.name, *shape)
        except OSError as error:
            if error.errno in (errno.ENOMEM, errno.E2BIG):
                raise CapacityError(f"no memory for {entries:,} entries in {spec.name}") from None
            raise

    def get(self, key: bytes) -> bytes | None:
        value = ctypes.create_string_buffer(self.stride * self._copies)
        failed = libbpf.library().bpf_map_lookup_elem(self.descriptor.fd, key, value)
        return None if failed else value.raw

    def put(self, key: bytes, value: bytes) -> None:
        call("bpf_map_update_elem", self.descriptor.fd, key, value, ctypes.c_uint64(0))

    def delete(self, key: bytes) -> None:
        libbpf.library().bpf_map_delete_elem(self.descriptor.fd, key)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        key, following = None, ctypes.create_string_buffer(self.spec.key.size)
        while libbpf.library().bpf_map_get_next_key(self.descriptor.fd, key, following) == 0:
            key = following.raw
            if (value := self.get(key)) is not None:
                yield key, value


class Array(Map):
    """An array that is read and written as memory."""

    def __init__(self, spec: MapSpec, descriptor: Descriptor | None = None) -> None:
        super().__init__(spec, descriptor)
        self._map_memory()

    def _map_memory(self) -> None:
        size = self.stride * len(self)
        self.bytes = memoryview(mmap.mmap(self.descriptor.fd, size))
        self.words = self.bytes.cast("Q")
        self.halves = self.bytes.cast("I")

    def grow(self, entries: int) -> None:
        """Moves to a larger map. The program has to be loaded again to see it."""
        old = self.bytes
        self.descriptor = self._create(entries)
        self.spec = self.spec._replace(entries=entries)
        self._map_memory()
        self.bytes[: len(old)] = old

    def raw(self, index: int) -> memoryview:
        return self.bytes[index * self.stride : (index + 1) * self.stride]

    def read(self, index: int) -> dict[str, Any]:
        return self.layout.unpack(self.raw(index))

    def write(self, index: int, **fields: Any) -> None:
        """For an entry that no packet can reach yet."""
        self.raw(index)[: self.layout.size] = self.layout.pack(**fields)

    def publish(self, index: int, **fields: Any) -> None:
        """For an entry in use: no packet sees half a word. The first word is written last."""
        words = array("Q", self.layout.pack(**fields).ljust(self.stride, b"\0"))
        for offset in reversed(range(len(words))):
            self.words[index * len(words) + offset] = words[offset]

    def used(self) -> Iterator[int]:
        """The indexes of the entries that are not all zero."""
        blank = bytes(self.stride)
        return (index for index in range(len(self)) if bytes(self.raw(index)) != blank)


class Counters(Map):
    """A per-CPU array of 64-bit counters, read as sums.

    `carry` holds what was counted in maps that this one replaced, or by the daemon.
    """

    def __init__(
        self, spec: MapSpec, descriptor: Descriptor | None = None, carry: Array | None = None
    ) -> None:
        super().__init__(spec, descriptor)
        self.width = self.stride // 8
        carry_spec = spec._replace(name=f"{spec.name}_carry", type=libbpf.ARRAY)
        self.carry = Array(carry_spec) if carry is None else carry

    def counted(self, index: int) -> list[int]:
        """What the program has counted in this map."""
        values = array("Q", self.get(index.to_bytes(4, "little")) or b"")
        return [sum(values[field :: self.width]) for field in range(self.width)]

    def total(self, index: int) -> list[int]:
        carried = self.carry.raw(index).cast("Q")
        return [a + b for a, b in zip(self.counted(index), carried, strict=True)]

    def totals(self) -> list[int]:
        """Every entry's total, one after the other."""
        keys = ctypes.create_string_buffer(4 * len(self))
        values = ctypes.create_string_buffer(self.stride * self._copies * len(self))
        count, cursor = ctypes.c_uint(len(self)), ctypes.c_uint64()
        libbpf.library().bpf_map_lookup_batch(
            self.descriptor.fd, None, ctypes.byref(cursor), keys, values, ctypes.byref(count), None
        )
        words, step = memoryview(values).cast("B").cast("Q"), self.width * self._copies
        sums = list(self.carry.words)
        for field in range(self.width):
            columns = [words[start::step] for start in range(field, step, self.width)]
            sums[field :: self.width] = map(
                sum, zip(sums[field :: self.width], *columns, strict=True)
            )
        return sums

    def credit(self, index: int, amounts: list[int]) -> None:
        for field, amount in enumerate(amounts, index * self.width):
            self.carry.words[field] += amount

    def clear(self, index: int) -> None:
        self.put(index.to_bytes(4, "little"), bytes(self.stride * self._copies))
        self.carry.write(index)

    def grow(self, entries: int) -> "Counters":
        """Moves to a larger map. Returns the old one, to `absorb` once no program writes to it."""
        old = Counters(self.spec, self.descriptor)
        descriptor = self._create(entries)
        self.carry.grow(entries)
        self.descriptor, self.spec = descriptor, self.spec._replace(entries=entries)
        return old

    def absorb(self, old: "Counters") -> None:
        for position, amount in enumerate(old.totals()):
            if amount:
                self.carry.words[position] += amount


def make_map(spec: MapSpec) -> Map:
    if spec.type == libbpf.ARRAY:
        return Array(spec)
    counts = spec.type == libbpf.PERCPU_ARRAY and all(
        code == "Q" for _, code, _ in spec.value.fields
    )
    return Counters(spec) if counts else Map(spec)
