"""Puts one direction of a captured TCP connection back in order."""

from collections.abc import Iterator
from typing import NamedTuple

MAX_HELD = 64
"""Segments that wait for a missing one before it is given up."""

_SPACE = 1 << 32


class Chunk(NamedTuple):
    frame: int
    data: bytes
    after_gap: bool = False


class Stream:
    def __init__(self, sequence: int) -> None:
        self._next = sequence
        self._held: dict[int, Chunk] = {}

    def add(self, frame: int, sequence: int, data: bytes) -> Iterator[Chunk]:
        """What can be read now. Whatever is retransmitted is read once."""
        if sequence not in self._held or len(data) > len(self._held[sequence].data):
            self._held[sequence] = Chunk(frame, data)
        return self.drain(keep=MAX_HELD)

    def drain(self, keep: int = 0) -> Iterator[Chunk]:
        while self._held:
            first = min(self._held, key=self._distance)
            distance = self._distance(first)
            if distance > 0 and len(self._held) <= keep:
                return
            frame, data, _ = self._held.pop(first)
            if new := data[max(-distance, 0) :]:
                self._next = (first + len(data)) % _SPACE
                yield Chunk(frame, new, distance > 0)

    def _distance(self, sequence: int) -> int:
        return (sequence - self._next + _SPACE // 2) % _SPACE - _SPACE // 2
