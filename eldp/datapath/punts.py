"""Reads the packets that the program hands to the daemon."""

import struct
from typing import NamedTuple

from eldp.datapath.ring import Ring
from eldp.datapath.store import Store


class RawPunt(NamedTuple):
    verdict: int
    ifindex: int
    excess: int
    frame: bytes


class PuntReader(Ring):
    def __init__(self, store: Store) -> None:
        super().__init__(store.maps["punts"])
        layout = store.maps["punt_buffer"].layout
        self._offsets = [layout.offset(name) for name in RawPunt._fields]

    def read(self) -> list[RawPunt]:
        return list(map(self._decode, self.records()))

    def _decode(self, record: bytes) -> RawPunt:
        numbers = [struct.unpack_from("I", record, at)[0] for at in self._offsets[:-1]]
        return RawPunt._make([*numbers, record[self._offsets[-1] :]])
