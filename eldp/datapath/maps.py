"""BPF maps: arrays in shared memory, and hash tables."""

import builtins
import ctypes
import errno
import mmap
from array import array
from collections.abc import Callable, Iterator
from typing import Any

from eldp import ordering
from eldp.datapath import btf, libbpf
from eldp.datapath.layout import MapSpec
from eldp.datapath.libbpf import Btf, Descriptor, call
from eldp.errors import CapacityError
from eldp.steps import Steps

_PIECE, _AUDITED_PIECE = 1 << 19, 1 << 16


def create(
    kind: int, name: str, key: int, value: int, entries: int, flags: int, types: Btf | None
) -> Descriptor:
    try:
        return libbpf.create_map(kind, name, key, value, entries, flags, types)
    except OSError as error:
        if error.errno in (errno.ENOMEM, errno.E2BIG):
            raise CapacityError(f"no memory for {value * entries:,} bytes of {name}") from None
        raise


class Map:
    """Any map, through system calls."""

    def __init__(self, spec: MapSpec, descriptor: Descriptor | None = None) -> None:
        self.spec = spec
        self.layout = spec.value
        self.stride = -(-spec.value.size // 8) * 8
        self.descriptor = descriptor or self._create()
        self._copies = libbpf.possible_cpus() if spec.type == libbpf.PERCPU_ARRAY else 1

    def __len__(self) -> int:
        return self.spec.entries

    def _create(self) -> Descriptor:
        name, kind, entries, flags, key, value = self.spec
        if kind == libbpf.RINGBUF:
            return create(kind, name, 0, 0, entries, flags, None)
        if kind == libbpf.ARRAY:  # one large value; see entry_of() in bpf/compiler.h
            whole = btf.of_map(key, value, self.stride, entries)
            return create(kind, name, key.size, self.stride * entries, 1, libbpf.MMAPABLE, whole)
        types = btf.of_map(key, value) if kind in (libbpf.HASH, libbpf.PERCPU_ARRAY) else None
        return create(kind, name, key.size, value.size, entries, flags, types)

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

    def __init__(
        self, spec: MapSpec, descriptor: Descriptor | None = None, *, audited: bool = False
    ) -> None:
        super().__init__(spec, descriptor)
        size = self.stride * len(self)
        self.bytes = memoryview(mmap.mmap(self.descriptor.fd, size))
        self.words = self.bytes.cast("Q")
        self.halves = self.bytes.cast("I")
        self._audited = audited
        self._wanted = memoryview(mmap.mmap(-1, size, mmap.MAP_PRIVATE)) if audited else self.bytes
        """What eldp has written. Any tool of root's can write to the map itself."""
        self._wanted_words = self._wanted.cast("Q")

    def resized(self, entries: int) -> "Array":
        """An empty one."""
        return Array(self.spec._replace(entries=entries), audited=self._audited)

    def copy(self, source: "Array", start: int) -> Steps[None]:
        for at in range(0, len(source.bytes), _PIECE):
            self._store(start * self.stride + at, source._wanted[at : at + _PIECE])
            yield None

    def become(self, larger: "Array") -> None:
        vars(self).update(vars(larger))

    def raw(self, index: int) -> memoryview:
        return self._wanted[index * self.stride : (index + 1) * self.stride]

    def read(self, index: int) -> dict[str, Any]:
        return self.layout.unpack(self.raw(index))

    def write(self, index: int, **fields: Any) -> None:
        """For an entry that no packet can reach yet."""
        self.write_bytes(index, self.layout.pack(**fields))

    def write_bytes(self, index: int, data: builtins.bytes, offset: int = 0) -> None:
        """Likewise; or for one whose bytes each stand alone."""
        self._store(index * self.stride + offset, data)

    def set_word(self, position: int, word: int) -> None:
        ordering.fence()
        self.words[position] = self._wanted_words[position] = word

    def publish(self, index: int, **fields: Any) -> None:
        """For an entry in use: no packet sees half a word. The first word is written last."""
        words = array("Q", self.layout.pack(**fields).ljust(self.stride, b"\0"))
        for offset in reversed(range(len(words))):
            self.set_word(index * len(words) + offset, words[offset])

    def used(self) -> Iterator[int]:
        """The indexes of the entries that are not all zero."""
        blank = bytes(self.stride)
        return (index for index in range(len(self)) if bytes(self.raw(index)) != blank)

    def mend(self, allowed: Callable[[], bool]) -> Iterator[bool]:
        """Writes back what differs from what eldp wrote. Says for each piece whether any did."""
        for at in range(0, len(self.bytes) if self._audited else 0, _AUDITED_PIECE):
            span = slice(at, min(at + _AUDITED_PIECE, len(self.bytes)))
            if differs := bytes(self.bytes[span]) != bytes(self._wanted[span]) and allowed():
                for position in range(span.start // 8, span.stop // 8):
                    self.words[position] = self._wanted_words[position]
            yield differs

    def _store(self, at: int, data: builtins.bytes | memoryview) -> None:
        self.bytes[at : at + len(data)] = data
        if self._audited:
            self._wanted[at : at + len(data)] = data
