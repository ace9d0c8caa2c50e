"""Groups of paths, and the bucket tables that spread flows over them.

Groups that differ only in their labels share a bucket table. Losing a next hop rewrites one table
for each set of next hops that it is in, however many routes and label stacks use that set.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from eldp.datapath.adjacencies import Adjacencies
from eldp.datapath.paths import Paths
from eldp.datapath.store import Slots, Store
from eldp.model.forwarding import Use
from eldp.model.route import NextHop, Path, with_backups
from eldp.rib import buckets
from eldp.steps import Steps

MAX_BUCKET_TABLES = 65_535
MAX_FORMER = 8


class Member(NamedTuple):
    hop: NextHop
    weight: int
    backup: NextHop | None = None


Members = tuple[Member, ...]
Former = tuple[tuple[Members, bytes], ...]
"""The last few sets of members that led to a table, each with its buckets, the latest last.

These members have no backups, which may come and go.
"""


class Precedent(NamedTuple):
    """The paths that a route's flows took until now, and which took which."""

    paths: Sequence[Path]
    buckets: bytes
    former: Former = ()


@dataclass(eq=False)
class BucketTable:
    index: int
    members: Members
    claims: buckets.Claims
    former: Former = ()
    users: int = 0


@dataclass(eq=False, slots=True)
class Group:
    paths: tuple[Path, ...]
    use: Use
    first: int
    table: BucketTable
    shared: bool
    """Whether it is a pathlist's, and so has holes in its stacks."""
    users: int = 0


class Groups:
    def __init__(self, store: Store, paths: Paths, adjacencies: Adjacencies) -> None:
        tables = "buckets", "standbys", "bucket_loads"
        self.slots = Slots(store, "next-hop sets", MAX_BUCKET_TABLES, *tables)
        self.all: dict[Group, None] = {}
        self.tables: dict[Members, list[BucketTable]] = {}
        self.protected: Counter[str] = Counter()
        """How many paths with a backup each interface has."""
        self._store, self._paths, self._adjacencies = store, paths, adjacencies
        self._buckets = store.array("buckets")
        self._by_paths: dict[tuple[tuple[Path, ...], Use], Group] = {}
        self._tables_with: dict[NextHop, set[BucketTable]] = defaultdict(set)
        self._only_one = BucketTable(0, (), buckets.Claims(b""), users=1)  # table 0 is all zeros
        self._unbalanced: set[BucketTable] = set()
        self._without_standbys: set[BucketTable] = set()

    def acquire(
        self,
        paths: tuple[Path, ...],
        use: Use,
        precedent: Precedent | None,
        by_route: Sequence[int] = (),
    ) -> Group:
        if by_route or (group := self._by_paths.get((paths, use))) is None:
            first = self._paths.add(paths, use, by_route)
            try:
                table = self._table_for(paths, precedent)
            except Exception:
                self._paths.retire(first, len(with_backups(paths)))
                raise
            table.users += 1
            group = Group(paths, use, first, table, bool(by_route))
            self.all[group] = None
            self.protected.update(_protected(paths))
            if not by_route:
                self._by_paths[paths, use] = group
        group.users += 1
        return group

    def release(self, group: Group) -> None:
        group.users -= 1
        if group.users:
            return
        del self.all[group]
        self.protected.subtract(_protected(group.paths))
        if not group.shared:
            del self._by_paths[group.paths, group.use]
        table = group.table
        table.users -= 1
        if not table.users:
            self.tables[table.members].remove(table)
            if not self.tables[table.members]:
                del self.tables[table.members]
            for hop in _hops(table.members):
                self._tables_with[hop].discard(table)
                if not self._tables_with[hop]:
                    del self._tables_with[hop]
            self.slots.retire(table.index)
        self._paths.retire(group.first, len(with_backups(group.paths)))

    def precedent(self, group: Group) -> Precedent:
        table, content = group.table, self.read(group.table)
        if table is self._only_one:
            return Precedent(group.paths, content)
        latest = _unprotected(table.members), buckets.home_of(content, table.claims)
        return Precedent(group.paths, content, (*table.former, latest)[-MAX_FORMER:])

    def read(self, table: BucketTable) -> bytes:
        return bytes(self._buckets.raw(table.index))

    def move_bucket(self, table: BucketTable, bucket: int, member: int) -> None:
        if not self._store.frozen:
            self._buckets.write_bytes(table.index, bytes([member]), bucket)
            self._without_standbys.add(table)

    def rebalance(self, tables: Iterable[BucketTable]) -> None:
        """Has `tend` give each member that is usable its share of buckets."""
        self._unbalanced.update(tables)

    def refresh(self, hop: NextHop) -> None:
        """Follows the next hop's state on the host. The program does, before `tend` has."""
        if self._adjacencies.refresh(hop):
            self.rebalance(self._tables_with.get(hop, ()))

    def tend(self) -> Steps[None]:
        """A packet reads one bucket, which is one byte: it sees its old path or its new one."""
        while (self._unbalanced or self._without_standbys) and not self._store.frozen:
            if self._unbalanced:
                if (table := self._unbalanced.pop()).users:
                    before = self.read(table), *self._shares(table.members)
                    content, table.claims = buckets.follow(*before, table.claims)
                    self._buckets.write_bytes(table.index, content)
                    self._without_standbys.add(table)
            elif (table := self._without_standbys.pop()).users:
                hops = [member.hop for member in table.members]
                before = self.read(table), *self._shares(table.members)
                content = yield from buckets.standbys(*before, table.claims, hops)
                if table.users and (self._store.frozen or self.read(table) != before[0]):
                    self._without_standbys.add(table)
                elif table.users:
                    self._store.array("standbys").write_bytes(table.index, content)
            yield None

    def _shares(self, members: Members) -> tuple[tuple[int, ...], tuple[bool, ...]]:
        """The weight of each, and whether it or its backup is usable."""
        rewrites = self._adjacencies.rewrites
        up = tuple(any(rewrites[hop].usable for hop in _hops((one,))) for one in members)
        return tuple(member.weight for member in members), up

    def _table_for(self, paths: tuple[Path, ...], precedent: Precedent | None) -> BucketTable:
        if len(paths) == 1:
            return self._only_one
        members = members_of(paths)
        existing = self.tables.get(members, [])
        if precedent is None and existing:
            return existing[0]
        weights, up = self._shares(members)
        former = dict(precedent.former if precedent else ())
        home = former.pop(_unprotected(members), None)  # a protocol brings a failed path back
        if precedent is None:
            content = buckets.fresh(weights)
            content, _ = buckets.follow(content, weights, up, buckets.Claims(content))
        else:
            content = buckets.renumber(precedent.buckets, _successors(precedent.paths, paths))
            unchanged = _unprotected(members) == _unprotected(members_of(precedent.paths))
            if not unchanged or set(content) != {n for n, usable in enumerate(up) if usable}:
                content = buckets.rebalance(content, weights, up, home)  # or adaptive moves stay
        if same := next((table for table in existing if self.read(table) == content), None):
            same.former = tuple((dict(same.former) | former).items())[-MAX_FORMER:]
            return same
        home = buckets.rebalance(
            content, weights, (True,) * len(up), home or buckets.fresh(weights)
        )
        table = BucketTable(self.slots.take(), members, buckets.Claims(home), tuple(former.items()))
        self._buckets.write_bytes(table.index, content)
        self._store.array("standbys").write_bytes(table.index, content)
        self._without_standbys.add(table)
        self.tables.setdefault(members, []).append(table)
        for hop in _hops(members):
            self._tables_with[hop].add(table)
        return table


def members_of(paths: Sequence[Path]) -> Members:
    return tuple(
        Member(path.next_hop, path.weight, path.backup.next_hop if path.backup else None)
        for path in paths
    )


def _protected(paths: Sequence[Path]) -> list[str]:
    return [path.next_hop.dev for path in paths if path.backup]


def _unprotected(members: Members) -> Members:
    return tuple(Member(hop, weight) for hop, weight, _ in members)


def _hops(members: Members) -> set[NextHop]:
    return {hop for member in members for hop in (member.hop, member.backup) if hop}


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
