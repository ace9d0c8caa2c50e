"""Groups of paths, and the bucket tables that spread flows over them.

Groups that differ only in their labels share a bucket table. Losing a next hop rewrites one table
for each set of next hops that it is in, however many routes and label stacks use that set.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from eldp.datapath.adjacencies import Adjacencies
from eldp.datapath.paths import Paths
from eldp.datapath.store import Slots, Store
from eldp.model.forwarding import Use
from eldp.model.route import NextHop, Path
from eldp.rib import buckets
from eldp.steps import finish

MAX_BUCKET_TABLES = 65_535

Members = tuple[tuple[NextHop, int], ...]


class Precedent(NamedTuple):
    """The paths that a route's flows took until now, and which took which."""

    paths: Sequence[Path]
    buckets: bytes


@dataclass(eq=False)
class BucketTable:
    index: int
    members: Members
    users: int = 0


@dataclass(eq=False, slots=True)
class Group:
    paths: tuple[Path, ...]
    use: Use
    first: int
    table: BucketTable
    users: int = 0


class Groups:
    def __init__(self, store: Store, paths: Paths, adjacencies: Adjacencies) -> None:
        self.slots = Slots(
            store, "next-hop sets", MAX_BUCKET_TABLES, "buckets", "standbys", "bucket_loads"
        )
        self.all: dict[tuple[tuple[Path, ...], Use], Group] = {}
        self.tables: dict[Members, list[BucketTable]] = {}
        self._buckets = store.array("buckets")
        self._paths = paths
        self._standbys = store.array("standbys")
        self._adjacencies = adjacencies
        self._tables_with: dict[NextHop, set[BucketTable]] = defaultdict(set)
        self._only_one = BucketTable(0, (), users=1)  # table 0 is all zeros

    def acquire(self, paths: tuple[Path, ...], use: Use, precedent: Precedent | None) -> Group:
        if (group := self.all.get((paths, use))) is None:
            first = self._paths.add(paths, use)
            try:
                table = self._table_for(paths, precedent)
            except Exception:
                self._paths.retire(first, len(paths))
                raise
            table.users += 1
            group = self.all[paths, use] = Group(paths, use, first, table)
        group.users += 1
        return group

    def release(self, group: Group) -> None:
        group.users -= 1
        if group.users:
            return
        del self.all[group.paths, group.use]
        table = group.table
        table.users -= 1
        if not table.users:
            self.tables[table.members].remove(table)
            if not self.tables[table.members]:
                del self.tables[table.members]
            for hop in {hop for hop, _ in table.members}:
                self._tables_with[hop].discard(table)
                if not self._tables_with[hop]:
                    del self._tables_with[hop]
            self.slots.retire(table.index)
        self._paths.retire(group.first, len(group.paths))

    def precedent(self, group: Group) -> Precedent:
        return Precedent(group.paths, self.read(group.table))

    def read(self, table: BucketTable) -> bytes:
        return bytes(self._buckets.raw(table.index))

    def move_bucket(self, table: BucketTable, bucket: int, member: int) -> None:
        self._buckets.raw(table.index)[bucket] = member

    def refresh(self, hops: Iterable[NextHop]) -> None:
        """Follows these next hops' state on the host."""
        for hop in hops:
            self._adjacencies.refresh(hop, partial(self._steer, hop))

    def _steer(self, hop: NextHop) -> None:
        # A packet reads one bucket, which is one byte: it sees its old path or its new one.
        for table in self._tables_with.get(hop, ()):
            self._buckets.raw(table.index)[:] = self._balanced(self.read(table), table.members)
            self._plan(table)

    def _plan(self, table: BucketTable) -> None:
        hops = [hop for hop, _ in table.members]
        weights = tuple(weight for _, weight in table.members)
        up = tuple(self._adjacencies.rewrites[hop].usable for hop in hops)
        self._standbys.raw(table.index)[:] = finish(
            buckets.standbys(self.read(table), weights, up, hops)
        )

    def _balanced(self, content: bytes, members: Members) -> bytes:
        up = tuple(self._adjacencies.rewrites[hop].usable for hop, _ in members)
        return buckets.rebalance(content, tuple(weight for _, weight in members), up)

    def _table_for(self, paths: tuple[Path, ...], precedent: Precedent | None) -> BucketTable:
        if len(paths) == 1:
            return self._only_one
        members = tuple((path.next_hop, path.weight) for path in paths)
        existing = self.tables.get(members, [])
        if precedent is None:
            if existing:
                return existing[0]
            content = buckets.fresh(tuple(path.weight for path in paths))
        else:
            content = buckets.renumber(precedent.buckets, _successors(precedent.paths, paths))
        unchanged = precedent and members == tuple((p.next_hop, p.weight) for p in precedent.paths)
        usable = [self._adjacencies.rewrites[hop].usable for hop, _ in members]
        if not unchanged or set(content) != {n for n, up in enumerate(usable) if up}:
            content = self._balanced(content, members)  # otherwise, adaptive moves are kept
        if same := next((table for table in existing if self.read(table) == content), None):
            return same
        table = BucketTable(self.slots.take(), members)
        self._buckets.raw(table.index)[:] = content
        self._plan(table)
        self.tables.setdefault(members, []).append(table)
        for hop, _ in members:
            self._tables_with[hop].add(table)
        return table


def _successors(old: Sequence[Path], new: Sequence[Path]) -> list[int | None]:
    """For each old path, the new one that takes its flows: itself, or one to the same next hop."""
    successors: list[int | None] = [None] * len(old)
    for exact in (True, False):
        for position, was in enumerate(old):
            for number, path in enumerate(new):
                alike = path.next_hop == was.next_hop and (not exact or path.labels == was.labels)
                if alike and successors[position] is None and number not in successors:
                    successors[position] = number
    return successors
