"""Paths in the maps: their label stacks and their counters."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from eldp.datapath.adjacencies import Adjacencies
from eldp.datapath.store import Slots, Store
from eldp.model.forwarding import PathKey, Use
from eldp.model.labels import EL, ELI, Stack, StackEntry, decode_stack
from eldp.model.route import Path

MAX_PATH_SLOTS = (1 << 21) - 1
_EL_MARK = StackEntry(0, tc=7, ttl=0)


class Load(NamedTuple):
    """`struct load`."""

    by_flow: int = 0
    by_el: int = 0
    by_labels: int = 0
    bytes: int = 0

    @property
    def packets(self) -> int:
        return self.by_flow + self.by_el + self.by_labels

    @classmethod
    def sum(cls, loads: Iterable[Sequence[int]]) -> "Load":
        return cls(*map(sum, zip(*loads, strict=True)))


def stack_words(stack: Stack, *, outer_ttl: int = 0) -> list[int]:
    """A stack as `push_labels` in bpf/output.h wants it.

    `outer_ttl` goes into the labels above the last. ORed with the packet's TTL, 255 stays 255.
    """
    last = max((n for n, label in enumerate(stack) if label != EL), default=0)
    entries: list[StackEntry] = []
    for position, label in enumerate(stack):
        ttl = outer_ttl if position < last else 0
        entries += (
            [StackEntry(ELI, ttl=ttl), _EL_MARK] if label == EL else [StackEntry(label, ttl=ttl)]
        )
    return [int.from_bytes(entry.encode(), "little") for entry in entries]


def words_stack(words: Sequence[int]) -> Stack:
    entries, _ = decode_stack(b"".join(word.to_bytes(4, "little") for word in words))
    return tuple(EL if entry.label == ELI else entry.label for entry in entries if not entry.tc)


class Paths:
    def __init__(self, store: Store, adjacencies: Adjacencies, pipe: bool) -> None:
        self.slots = Slots(store, "paths", MAX_PATH_SLOTS, "paths", "loads")
        self.counters = store.counters["loads"]
        self.keys: dict[int, PathKey] = {}
        """Of each slot in use."""
        self._store = store
        self._adjacencies = adjacencies
        self._pipe = pipe
        self._slots_of: dict[PathKey, dict[int, None]] = {}
        """Retired slots too, whose counts have yet to be handed on."""

    def add(self, paths: Sequence[Path], use: Use) -> int:
        """Writes paths next to each other, and returns the first one's slot."""
        first, enums = self.slots.take(len(paths)), self._store.enums
        try:
            for slot, path in enumerate(paths, first):
                words = stack_words(path.labels, outer_ttl=255 * self._pipe)
                self._store.array("paths").write(
                    slot,
                    adjacency=self._adjacencies.acquire(path.next_hop),
                    depth=len(words),
                    flags=enums.get(use.value, 0)
                    | path.pop_pair * enums["PATH_POP_PAIR"]
                    | (EL in path.labels) * enums["PATH_PAIRS"],
                    weight=path.weight,
                    stack=words,
                )
                self.keys[slot] = key = PathKey.of(path, use)
                self._slots_of.setdefault(key, {})[slot] = None
        except Exception:
            self.retire(first, len(paths))
            raise
        return first

    def retire(self, first: int, count: int) -> None:
        keys = {
            slot: self.keys.pop(slot) for slot in range(first, first + count) if slot in self.keys
        }

        def release() -> None:
            for slot, key in keys.items():
                del self._slots_of[key][slot]
                if not self._slots_of[key]:
                    del self._slots_of[key]
                if any(total := self.counters.total(slot)):
                    self.counters.clear(slot)
                    self.credit(key, Load(*total))
                self._store.array("paths").write(slot)
                self._adjacencies.release(key.hop)
            self.slots.free(first, count)

        self._store.retire(release)

    def credit(self, key: PathKey | None, load: Load) -> None:
        """Adds to a path's counters. Slot 0 keeps what paths that are gone had counted."""
        if key in self._slots_of and key is not None:
            self.counters.credit(next(iter(self._slots_of[key])), list(load))
        elif key is None or key.use is not Use.MEMBER:
            self.counters.credit(0, list(load))

    def loads(self) -> tuple[dict[PathKey, Load], Load]:
        """The counters of each path in use, and the sum over all paths that there ever were."""
        totals = self.counters.totals()
        by_key = {
            key: Load.sum(totals[4 * slot : 4 * slot + 4] for slot in slots)
            for key, slots in self._slots_of.items()
        }
        ever = Load.sum([totals[:4], *(v for k, v in by_key.items() if k.use is not Use.MEMBER)])
        return {key: by_key[key] for key in self.keys.values()}, ever
