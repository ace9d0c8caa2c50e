"""Tables of 64-bit counters. They share one map, in which each core has a row to itself."""

import mmap
from array import array
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from eldp.datapath import btf, libbpf
from eldp.datapath.layout import Layout, MapSpec
from eldp.datapath.libbpf import Descriptor
from eldp.datapath.maps import create
from eldp.steps import Steps

_APART = 128
"""Processors fetch cache lines in pairs."""
_PIECE = 1024
"""Counters that are added up in one step."""


class Rows:
    """The map; see this_core() in bpf/tables.h. One more row holds what no core counted."""

    def __init__(self, descriptor: Descriptor, *, marked: bool = True) -> None:
        """`marked`: whether a core says, in its row's first byte, that it has used it."""
        self.descriptor = descriptor
        info = libbpf.map_info(descriptor)
        size, cores = info.value_size, info.entries - 1
        memory = memoryview(mmap.mmap(descriptor.fd, size * info.entries))
        self.all = [memory[row * size : (row + 1) * size] for row in range(info.entries)]
        self.marks = memory[: size * cores : size] if marked else memoryview(b"\1" * cores)


class Counters:
    """One table, read as sums over the rows that are in use."""

    def __init__(self, spec: MapSpec, rows: Rows, offset: int) -> None:
        self.spec, self.descriptor, self.offset = spec, rows.descriptor, offset
        self.layout: Layout = spec.value
        self.stride = spec.value.size
        self.width = self.stride // 8
        self._rows = rows
        self._carry = self._view(rows.all[-1])
        """What was counted in maps that this one replaced, or by the daemon."""
        self._marks, self._cores = b"", list[memoryview]()
        self._former: Counters | None = None

    def __len__(self) -> int:
        return self.spec.entries

    def counted(self, index: int) -> list[int]:
        """What the program has counted in this map."""
        return _sums(row[self._span(index)] for row in self._in_use()) or [0] * self.width

    def total(self, index: int) -> list[int]:
        return _sums(row[self._span(index)] for row in self._holding(index))

    def scan(self, first: int = 0, count: int | None = None) -> Iterator[dict[int, list[int]]]:
        """The totals that are not zero, by index, a step's worth at a time."""
        end = len(self) if count is None else first + count
        entries, width = max(_PIECE // self.width, 1), self.width
        while first < end:
            limit = len(self._former) if self._former and first < len(self._former) else end
            span = self._span(first, size := min(entries, end - first, limit - first))
            blank = bytes(size * self.stride)
            sums = _sums(row[span] for row in self._holding(first) if bytes(row[span]) != blank)
            found = (sums[at : at + width] for at in range(0, len(sums), width))
            yield {index: counts for index, counts in enumerate(found, first) if any(counts)}
            first += size

    def scan_by_core(self, count: int) -> Iterator[tuple[int, dict[int, list[int]]]]:
        """Likewise, but what each core has counted in this map."""
        entries = max(_PIECE // self.width, 1)
        for core in (core for core, used in enumerate(bytes(self._rows.marks)) if used):
            row = self._view(self._rows.all[core])
            for first in range(0, count, entries):
                indexes = range(first, min(first + entries, count))
                found = {index: row[self._span(index)].tolist() for index in indexes}
                yield core, {index: counts for index, counts in found.items() if any(counts)}

    def named(self, counts: Iterable[int]) -> dict[str, Any]:
        """An entry's counts by the names of its fields."""
        return self.layout.unpack(array("Q", counts).tobytes())

    def credit(self, index: int, amounts: Iterable[int]) -> None:
        for field, amount in enumerate(amounts, index * self.width):
            if amount:
                self._carry[field] += amount

    def clear(self, index: int, count: int = 1) -> None:
        for row in self._holding(index):
            part = row[self._span(index, count)].cast("B")
            part[:] = bytes(len(part))

    def become(self, larger: "Counters") -> None:
        """Moves to another map. The totals include the old one's, which `absorb` brings over."""
        former = Counters(self.spec, self._rows, self.offset)
        vars(self).update(vars(larger), _former=former)

    def absorb(self) -> Steps[None]:
        for found in self._former.scan() if self._former else ():
            for index, counts in found.items():
                assert self._former
                self._former.clear(index)
                self.credit(index, counts)
            yield None
        self._former = None

    def _in_use(self) -> list[memoryview]:
        if (marks := bytes(self._rows.marks)) != self._marks:
            self._marks = marks
            self._cores = [self._view(self._rows.all[n]) for n, used in enumerate(marks) if used]
        return self._cores

    def _holding(self, index: int) -> list[memoryview]:
        former = self._former
        earlier = former._holding(index) if former and index < len(former) else ()
        return [*self._in_use(), self._carry, *earlier]

    def _view(self, row: memoryview) -> memoryview:
        return row[self.offset : self.offset + self.stride * len(self)].cast("Q")

    def _span(self, index: int, count: int = 1) -> slice:
        return slice(index * self.width, (index + count) * self.width)


def lay_out(specs: Mapping[str, MapSpec], start: Layout) -> dict[str, Counters]:
    """These tables in one new map, after the `start` of each row.

    Wide entries go last: the verifier allows an offset 512 MB, and theirs may add up to that.
    """
    offsets, end = {}, start.size
    for name, spec in sorted(specs.items(), key=lambda item: item[1].value.size):
        offsets[name] = _aligned(end)
        end = offsets[name] + spec.value.size * spec.entries
    tables = {name: (specs[name].value, specs[name].entries, at) for name, at in offsets.items()}
    size, count = _aligned(end), libbpf.possible_cpus() + 1
    types = btf.of_rows(size, start, tables)
    rows = Rows(create(libbpf.ARRAY, "cores", 4, size, count, libbpf.MMAPABLE, types))
    return {name: Counters(spec, rows, offsets[name]) for name, spec in specs.items()}


def _aligned(offset: int) -> int:
    return -(-offset // _APART) * _APART


def _sums(rows: Iterable[memoryview]) -> list[int]:
    return list(map(sum, zip(*rows, strict=True)))
