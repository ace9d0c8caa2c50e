"""The process's view of the map of watches, which bpf/liveness.h declares."""

import mmap
from enum import IntFlag
from typing import Any

from eldp import ordering
from eldp.liveness.messages import MapLayout


class Down(IntFlag):
    """The bits of `struct watch`'s `down`."""

    NO_CARRIER = 1
    SILENT = 2


class Words:
    """Each number is written in one piece, so neither a packet nor a successor sees half of it."""

    def __init__(self, descriptor: int, layout: MapLayout) -> None:
        self._stride, self._fields = layout["stride"], layout["fields"]
        memory: Any = memoryview(mmap.mmap(descriptor, layout["entries"] * self._stride))
        self._views = {code: memory.cast(code) for _, code in self._fields.values()}

    def read(self, watch: int, field: str) -> int:
        view, index = self._place(watch, field)
        return view[index]

    def write(self, watch: int, **fields: int) -> None:
        """In the order given."""
        for field, value in fields.items():
            view, index = self._place(watch, field)
            ordering.fence()
            view[index] = value

    def mark(self, watch: int, reason: Down, down: bool) -> bool:
        """Returns whether that changed the word."""
        before = self.read(watch, "down")
        after = before | reason if down else before & ~reason.value
        self.write(watch, down=after)
        return after != before

    def _place(self, watch: int, field: str) -> tuple[memoryview, int]:
        offset, code = self._fields[field]
        view = self._views[code]
        return view, (watch * self._stride + offset) // view.itemsize
