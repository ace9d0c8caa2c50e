"""What each route over a pathlist has for itself: its own labels, and a counter on each path.

A path of a pathlist has a block of counters, one for each rank. A new path takes a new block, so
whole stacks are counted exactly, and yet a change of the LSP touches no route.
"""

import math
from collections import ChainMap, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from eldp.datapath.maps import Array
from eldp.datapath.paths import Load, Paths, wire_word
from eldp.datapath.store import Full, Slots, Store
from eldp.model.forwarding import PathKey, Use
from eldp.model.labels import EL, Stack, StackEntry, filled, hole
from eldp.model.route import Path, with_backups
from eldp.steps import Steps

MAX_INNER_LABELS = (1 << 22) - 1
MAX_ROUTE_COUNTERS = (1 << 23) - 1

Inner = tuple[int, ...]
Found = Callable[[PathKey, Path, Load], None]


@dataclass(slots=True)
class Member:
    """The routes of a pathlist that have these labels."""

    inner: Inner
    first: int
    """In `inner_labels`."""
    rank: int
    users: int = 0


@dataclass(eq=False)
class Pathlist:
    use: Use
    paths: Sequence[Path] = ()
    """With their backups, in the order of their slots."""
    first: int = 0
    """The slot of its first path."""
    width: int = 1
    """Of each block."""
    blocks: dict[PathKey, int] = field(default_factory=dict)
    members: dict[Inner, Member] = field(default_factory=dict)
    by_rank: list[Member] = field(default_factory=list)
    """One that has left keeps its place until another takes it."""
    free_ranks: list[int] = field(default_factory=list)

    def keys(self, paths: Sequence[Path]) -> list[PathKey]:
        return [PathKey.of(path, self.use) for path in paths]


class Pathlists:
    def __init__(self, store: Store, paths: Paths) -> None:
        self.slots = Slots(store, "labels over LSPs", MAX_INNER_LABELS, "inner_labels")
        self.blocks = Slots(store, "paths over LSPs", MAX_ROUTE_COUNTERS, "route_loads")
        self.all: dict[Pathlist, None] = {}
        self.carried: dict[PathKey, Load] = {}
        """Counts of whole stacks, which `loads` gives to the route that has that stack now."""
        self._store, self._paths = store, paths
        self._counters = store.counters["route_loads"]
        self._moves: deque[Iterator[None]] = deque()
        paths.on_orphan = self.carry

    def reroute(
        self, pathlist: Pathlist, paths: Sequence[Path], publish: Callable[[list[int]], int]
    ) -> None:
        """`publish` takes each path's block, and returns the first path's slot."""
        paths = with_backups(paths)
        keys, old = pathlist.keys(paths), pathlist.blocks
        distinct = dict.fromkeys(keys)  # a backup may be another path of the group
        new = self._take([key for key in distinct if key not in old], pathlist.width)
        try:
            pathlist.first = publish([new.get(key) or old[key] for key in keys])
        except Exception:
            self._retire(new, pathlist.width)
            raise
        pathlist.blocks = {key: new.get(key) or old.pop(key) for key in distinct}
        pathlist.paths = paths
        self._retire(old, pathlist.width)
        self.all[pathlist] = None

    def close(self, pathlist: Pathlist) -> None:
        self.all.pop(pathlist, None)
        self._retire(pathlist.blocks, pathlist.width)
        pathlist.blocks = {}

    def join(self, pathlist: Pathlist, inner: Inner) -> Member:
        if (member := pathlist.members.get(inner)) is None:
            if not pathlist.free_ranks and len(pathlist.by_rank) == pathlist.width:
                self._widen(pathlist)
            first = self.slots.take(len(inner) or 1)
            rank = pathlist.free_ranks.pop() if pathlist.free_ranks else len(pathlist.by_rank)
            table = self._store.array("inner_labels")
            for index, label in enumerate(inner or (0,), first):
                table.write(index, entry=wire_word(StackEntry(label, ttl=0)), rank=rank)
            member = pathlist.members[inner] = Member(inner, first, rank)
            pathlist.by_rank[rank : rank + 1] = [member]
        member.users += 1
        return member

    def leave(self, pathlist: Pathlist, member: Member) -> None:
        member.users -= 1
        if member.users:
            return
        del pathlist.members[member.inner]
        for key, block in pathlist.blocks.items():
            if any(counts := self._counters.total(block + member.rank)):
                self._counters.clear(block + member.rank)
                self.carry(_whole(key, member.inner), Load(*counts))

        def release() -> None:
            for block in pathlist.blocks.values():
                self._counters.clear(block + member.rank)
            pathlist.free_ranks.append(member.rank)
            for index in range(member.first, member.first + (len(member.inner) or 1)):
                self._store.array("inner_labels").write(index)
            self.slots.free(member.first, len(member.inner) or 1)

        self._store.retire(release)

    def carry(self, key: PathKey, load: Load) -> None:
        if self.all:
            self.carried[key] = Load.sum((self.carried.get(key, Load()), load))

    def tend(self) -> Steps[None]:
        """Brings the counts over to the blocks that have been widened."""
        while self._moves:
            if next(self._moves[0], self) is self:
                self._moves.popleft()
            yield None

    def loads(self, found: Found, most: float = math.inf) -> Steps[None]:
        """Tells of each whole stack; past the `most`, of each path's others as one, with holes."""
        unclaimed = dict(self.carried) if most == math.inf else {}
        for pathlist in list(self.all):
            for path in {PathKey.of(one, pathlist.use): one for one in pathlist.paths}.values():
                most -= yield from self._read(pathlist, path, found, most)
        for key, load in unclaimed.items():
            if self.carried.get(key) is load:
                del self.carried[key]
            yield None

    def _read(self, pathlist: Pathlist, path: Path, found: Found, most: float) -> Steps[int]:
        """Returns how many whole stacks it has told of."""
        key, rank, told = PathKey.of(path, pathlist.use), 0, 0
        while rank < len(pathlist.by_rank):
            yield from self.tend()
            if (block := pathlist.blocks.get(key)) is None:
                break
            members = pathlist.by_rank[rank : rank + (64 if told < most else 256)]
            if told < most:
                wholes = {block + m.rank: _whole(key, m.inner) for m in members if m.users}
                for index, whole in wholes.items() if self.carried else ():
                    self._counters.credit(index, self.carried.pop(whole, ()))
            counted = dict(ChainMap(*self._counters.scan(block + rank, len(members))))
            if told < most:
                for index, whole in wholes.items():
                    found(whole, path, Load(*counted.get(index, ())))
                told += len(wholes)
            else:
                found(key, path, Load.sum(counted.values()))
            rank += len(members)
            yield None
        return told

    def _take(self, keys: Sequence[PathKey], width: int) -> dict[PathKey, int]:
        taken: dict[PathKey, int] = {}
        try:
            for key in keys:
                taken[key] = self.blocks.take(width)
        except Exception:
            for block in taken.values():
                self.blocks.free(block, width)
            raise
        return taken

    def _retire(self, blocks: dict[PathKey, int], width: int) -> None:
        for block in blocks.values():
            for first in range(block, block + width, 1 << 15):
                count = min(width, 1 << 15)
                self._store.retire(partial(self._counters.clear, first, count))
            self.blocks.retire(block, width)

    def _widen(self, pathlist: Pathlist) -> None:
        old, width = pathlist.blocks, pathlist.width
        if needs := self.blocks.needs(4 * width * len(old)):  # or the next new label would wait
            raise Full(needs)
        pathlist.blocks, pathlist.width = self._take(list(old), 2 * width), 2 * width
        for slot, key in enumerate(pathlist.keys(pathlist.paths), pathlist.first):
            self._paths.count_routes_at(slot, pathlist.blocks[key])
        self._moves.append(self._move(old, dict(pathlist.blocks), width))

    def _move(self, old: dict[PathKey, int], new: dict[PathKey, int], width: int) -> Iterator[None]:
        for key, block in old.items():
            for found in self._counters.scan(block, width):
                for index, counts in found.items():
                    self._counters.credit(new[key] + index - block, counts)
                yield None
        self._retire(old, width)


def inner_labels(table: Array, first: int, stacks: Iterable[Stack]) -> Inner:
    """Reads back as many of a route's own labels as these stacks have holes for."""
    holes = [hole(label) for stack in stacks for label in stack if label != EL and label < 0]
    entries = (table.read(first + n)["entry"] for n in range(max(holes, default=-1) + 1))
    return tuple(int.from_bytes(entry.to_bytes(4, "little")) >> 12 for entry in entries)


def _whole(key: PathKey, inner: Inner) -> PathKey:
    return PathKey(key.hop, filled(key.labels, inner), key.use)
