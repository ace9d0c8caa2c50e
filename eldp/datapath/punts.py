"""Reads the packets that the program hands to the daemon."""

import ctypes
import struct
from typing import NamedTuple

from eldp.datapath import libbpf
from eldp.datapath.store import Store
from eldp.errors import EldpError

_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)
_BATCH = 64


class RawPunt(NamedTuple):
    verdict: int
    ifindex: int
    excess: int
    frame: bytes


class PuntReader:
    def __init__(self, store: Store) -> None:
        self._ring = store.maps["punts"]
        self.fd = self._ring.descriptor.fd
        """Readable while packets wait."""
        layout = store.maps["punt_buffer"].layout
        self._offsets = [layout.offset(name) for name in RawPunt._fields]
        self._batch: list[RawPunt] = []
        self._callback = _Callback(self._take)
        handle = libbpf.library().ring_buffer__new(self.fd, self._callback, None, None)
        if not handle:
            raise EldpError("cannot open the ring buffer of the data plane")
        self._handle = ctypes.c_void_p(handle)

    def close(self) -> None:
        libbpf.library().ring_buffer__free(self._handle)
        del self._callback  # a cycle, which would keep the ring alive

    def read(self) -> list[RawPunt]:
        """A bounded batch, so that a flood does not hold up the event loop."""
        libbpf.library().ring_buffer__consume(self._handle)
        batch, self._batch = self._batch, []
        return batch

    def _take(self, _: int, address: int, size: int) -> int:
        record = ctypes.string_at(address, size)
        numbers = [struct.unpack_from("I", record, at)[0] for at in self._offsets[:-1]]
        self._batch.append(RawPunt._make([*numbers, record[self._offsets[-1] :]]))
        return -1 if len(self._batch) >= _BATCH else 0
