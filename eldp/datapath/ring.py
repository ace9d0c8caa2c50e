"""Reads a BPF ring buffer."""

import ctypes

from eldp.datapath import libbpf
from eldp.datapath.maps import Map
from eldp.errors import EldpError

_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)
_BATCH = 64


class Ring:
    def __init__(self, ring: Map) -> None:
        self.map = ring
        self.fd = ring.descriptor.fd
        """Readable while records wait."""
        self._batch: list[bytes] = []
        self._callback = _Callback(self._take)
        handle = libbpf.library().ring_buffer__new(self.fd, self._callback, None, None)
        if not handle:
            raise EldpError("cannot open a ring buffer of the data plane")
        self._handle = ctypes.c_void_p(handle)

    def close(self) -> None:
        libbpf.library().ring_buffer__free(self._handle)
        del self._callback  # a cycle, which would keep the ring alive

    def records(self) -> list[bytes]:
        """A bounded batch, so that a flood does not hold up the event loop."""
        libbpf.library().ring_buffer__consume(self._handle)
        batch, self._batch = self._batch, []
        return batch

    def _take(self, _: int, address: int, size: int) -> int:
        self._batch.append(ctypes.string_at(address, size))
        return -1 if len(self._batch) >= _BATCH else 0
