"""Paths in the maps: their label stacks and their counters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from eldp.datapath.adjacencies import Adjacencies
from eldp.datapath.store import Slots, Store
from eldp.model.forwarding import PathKey, Use
from eldp.model.labels import EL, ELI, Stack, StackEntry, decode_stack, depth, hole
from eldp.model.route import Path, with_backups
from eldp.steps import Steps

MAX_PATH_SLOTS = (1 << 21) - 1
_EL_MARK = StackEntry(0, tc=7, ttl=0)
_NO_HOLE = 255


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


def wire_word(entry: StackEntry) -> int:
    return int.from_bytes(entry.encode(), "little")


def stack_fields(stack: Stack, *, outer_ttl: int = 0) -> dict[str, Any]:
    """A stack as `rewrite` in bpf/rewrite.h wants it.

    `outer_ttl` goes into the labels above the last. ORed with the packet's TTL, 255 stays 255.
    """
    last = max((n for n, label in enumerate(stack) if label != EL), default=0)
    entries: list[StackEntry] = []
    fields = {"depth": depth(stack), "hole": _NO_HOLE, "holes": 0}
    for position, label in enumerate(stack):
        ttl = outer_ttl if position < last else 0
        if label == EL:
            entries += [StackEntry(ELI, ttl=ttl), _EL_MARK]
            continue
        if label < 0:
            if not fields["holes"]:
                fields |= {"hole": len(entries), "inner": hole(label)}
            fields["holes"] += 1
        entries.append(StackEntry(max(label, 0), ttl=ttl))
    return fields | {"stack": list(map(wire_word, entries))}


def stack_of(row: Mapping[str, Any]) -> Stack:
    """The inverse. Layout 1 has no holes."""
    words = row["stack"][: row["depth"]]
    entries, _ = decode_stack(b"".join(word.to_bytes(4, "little") for word in words))
    for n in range(row.get("holes", 0)):
        entries[row["hole"] + n] = StackEntry(hole(row["inner"] + n))
    return tuple(EL if entry.label == ELI else entry.label for entry in entries if not entry.tc)


class Paths:
    def __init__(self, store: Store, adjacencies: Adjacencies, pipe: bool) -> None:
        self.slots = Slots(store, "paths", MAX_PATH_SLOTS, "paths", "loads")
        self.counters = store.counters["loads"]
        self.keys: dict[int, PathKey] = {}
        """Of each slot that is taken. A pathlist's have holes."""
        self.on_orphan: Callable[[PathKey, Load], None] = lambda key, load: None
        """Is given the counts of a path that no group has for itself alone."""
        self._store = store
        self._adjacencies = adjacencies
        self._pipe = pipe
        self._slots_of: dict[PathKey, dict[int, None]] = {}
        """Retired slots too, whose counts have yet to be handed on. None of a pathlist."""

    def add(self, paths: Sequence[Path], use: Use, by_route: Sequence[int] = ()) -> int:
        """Writes paths next to each other, then their backups, and returns the first slot.

        For a pathlist, `by_route` has where the counters of each for its routes are.
        """
        protected = (n for n, path in enumerate(paths) if path.backup)
        backups = {n: position - n for position, n in enumerate(protected, len(paths))}
        paths = with_backups(paths)
        first, enums = self.slots.take(len(paths)), self._store.enums
        common = enums.get(use.value, 0) | bool(by_route) * enums["PATH_SHARED"]
        try:
            for slot, path in enumerate(paths, first):
                self._store.array("paths").write(
                    slot,
                    adjacency=self._adjacencies.acquire(path.next_hop),
                    backup=backups.get(slot - first, 0),
                    flags=common
                    | path.pop_pair * enums["PATH_POP_PAIR"]
                    | (EL in path.labels) * enums["PATH_PAIRS"],
                    weight=path.weight,
                    by_route=by_route[slot - first] if by_route else 0,
                    **stack_fields(path.labels, outer_ttl=255 * self._pipe),
                )
                self.keys[slot] = key = PathKey.of(path, use)
                if not by_route:
                    self._slots_of.setdefault(key, {})[slot] = None
        except Exception:
            self.retire(first, len(paths))
            raise
        return first

    def count_routes_at(self, slot: int, by_route: int) -> None:
        table = self._store.array("paths")
        table.publish(slot, **table.read(slot) | {"by_route": by_route})

    def retire(self, first: int, count: int) -> None:
        def release() -> None:
            for slot in filter(self.keys.__contains__, range(first, first + count)):
                key = self.keys.pop(slot)
                alone = slot in self._slots_of.get(key, ())
                if alone:
                    del self._slots_of[key][slot]
                    if not self._slots_of[key]:
                        del self._slots_of[key]
                if any(total := self.counters.total(slot)):
                    self.counters.clear(slot)
                    self.credit(key if alone else None, Load(*total))
                self._store.array("paths").write(slot)
                self._adjacencies.release(key.hop)
            self.slots.free(first, count)

        self._store.retire(release)

    def credit(self, key: PathKey | None, load: Load) -> None:
        """Adds to a path's counters. Slot 0 keeps what paths that are gone had counted."""
        if key is not None and key in self._slots_of:
            self.counters.credit(next(iter(self._slots_of[key])), load)
        elif key is None or key.use is not Use.MEMBER:
            self.counters.credit(0, load)
            if key:
                self.on_orphan(key, load)

    def loads(self) -> Steps[tuple[dict[PathKey, Load], Load]]:
        """Of each path outside pathlists that has carried anything, and of all there ever were."""
        by_key, ever = dict[PathKey, Load](), Load()
        for found in self.counters.scan(0, self.slots.end):
            counted = [ever]
            for slot, counts in found.items():
                key = self.keys.get(slot)
                if key and slot in self._slots_of.get(key, ()):
                    by_key[key] = Load.sum((by_key.get(key, Load()), counts))
                if not key or key.use is not Use.MEMBER:
                    counted.append(Load(*counts))
            ever = Load.sum(counted)
            yield None
        return by_key, ever
