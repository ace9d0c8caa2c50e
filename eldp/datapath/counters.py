"""Tables of 64-bit counters. They share one map, in which each core has a row to itself."""

import copy
import mmap
from array import array
from collections.abc import Iterable, Mapping
from typing import Any

from eldp.datapath import libbpf
from eldp.datapath.layout import Layout, MapSpec
from eldp.datapath.libbpf import Descriptor
from eldp.datapath.maps import create

_APART = 128
"""Processors fetch cache lines in pairs."""


class Rows:
    """The map; see this_core() in bpf/tables.h. One more row holds what no core counted."""

    def __init__(self, descriptor: Descriptor) -> None:
        self.descriptor = descriptor
        info = libbpf.map_info(descriptor)
        size, count = info.value_size, info.entries
        memory = memoryview(mmap.mmap(descriptor.fd, size * count))
        self.rows = [memory[row * size : (row + 1) * size] for row in range(count)]

    @classmethod
    def create(cls, size: int) -> "Rows":
        shape = 4, _aligned(size), libbpf.possible_cpus() + 1, libbpf.MMAPABLE
        return cls(create(libbpf.ARRAY, "cores", *shape))


class Counters:
    """One table, read as sums over the rows."""

    def __init__(self, spec: MapSpec, rows: Rows, offset: int) -> None:
        self.layout: Layout = spec.value
        self.stride = spec.value.size
        self.width = self.stride // 8
        self._place(spec, rows, offset)

    def _place(self, spec: MapSpec, rows: Rows, offset: int) -> None:
        self.spec, self.descriptor, self.offset = spec, rows.descriptor, offset
        self._rows = [row[offset : offset + self.stride * len(self)].cast("Q") for row in rows.rows]
        self._carry = self._rows[-1]
        """What was counted in maps that this one replaced, or by the daemon."""

    def __len__(self) -> int:
        return self.spec.entries

    def counted(self, index: int) -> list[int]:
        """What the program has counted in this map."""
        return _sums(row[self._span(index)] for row in self._rows[:-1])

    def total(self, index: int) -> list[int]:
        return _sums(row[self._span(index)] for row in self._rows)

    def totals(self) -> list[int]:
        """Every entry's total, one after the other."""
        return _sums(self._rows)

    def named(self, counts: Iterable[int]) -> dict[str, Any]:
        """An entry's counts by the names of its fields."""
        return self.layout.unpack(array("Q", counts).tobytes())

    def credit(self, index: int, amounts: Iterable[int]) -> None:
        for field, amount in enumerate(amounts, index * self.width):
            if amount:
                self._carry[field] += amount

    def clear(self, index: int) -> None:
        for row in self._rows:
            row[self._span(index)] = array("Q", bytes(self.stride))

    def move(self, spec: MapSpec, rows: Rows, offset: int) -> "Remainder":
        """Takes its totals to another map, which the program has to be loaded again to see."""
        remainder = Remainder(copy.copy(self), self)
        self._place(spec, rows, offset)
        remainder.collect()
        return remainder

    def _span(self, index: int) -> slice:
        return slice(index * self.width, (index + 1) * self.width)


class Remainder:
    """What a program goes on counting in the place that a table has moved from."""

    def __init__(self, old: Counters, new: Counters) -> None:
        self._old, self._new = old, new
        self._collected = [0] * (old.width * len(old))

    def collect(self) -> None:
        before, self._collected = self._collected, self._old.totals()
        self._new.credit(0, map(int.__sub__, self._collected, before))


def lay_out(specs: Mapping[str, MapSpec], start: int) -> tuple[Rows, dict[str, int]]:
    """A map for these tables, and their offsets in its rows.

    Wide entries go last: the verifier allows an offset 512 MB, and theirs may add up to that.
    """
    offsets, end = {}, start
    for name, spec in sorted(specs.items(), key=lambda item: item[1].value.size):
        offsets[name] = _aligned(end)
        end = offsets[name] + spec.value.size * spec.entries
    return Rows.create(end), offsets


def _aligned(offset: int) -> int:
    return -(-offset // _APART) * _APART


def _sums(rows: Iterable[memoryview]) -> list[int]:
    return list(map(sum, zip(*rows, strict=True)))
