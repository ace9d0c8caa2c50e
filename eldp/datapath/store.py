"""One generation of maps, and the slots in them."""

from collections import defaultdict
from collections.abc import Callable

from eldp.datapath import libbpf
from eldp.datapath.compiler import Compiled
from eldp.datapath.counters import Counters, Remainder, lay_out
from eldp.datapath.maps import Array, Map
from eldp.errors import CapacityError

_CHEAP = 4 << 20
"""Up to this many bytes a live map grows in larger steps, since each step loads a program."""


class Store:
    def __init__(self, compiled: Compiled, relink: Callable[[], None]) -> None:
        self.maps = {
            name: Array(spec) if spec.type == libbpf.ARRAY else Map(spec)
            for name, spec in compiled.maps.items()
        }
        self._row_start = compiled.core.size
        rows, offsets = lay_out(compiled.counters, self._row_start)
        self.counters = {
            name: Counters(spec, rows, offsets[name]) for name, spec in compiled.counters.items()
        }
        self.enums = {
            name: value for enum in compiled.enums.values() for name, value in enum.items()
        }
        self.live = False
        """Whether packets may be reading the maps."""
        self._relink = relink
        self._retired: list[Callable[[], None]] = []
        self._aged: list[Callable[[], None]] = []

    def array(self, name: str) -> Array:
        array = self.maps[name]
        assert isinstance(array, Array)
        return array

    def reserve(self, entries: int, *names: str) -> None:
        """Grows the tables that are smaller, and has the program use them before anything else."""
        tables = [self.counters[n] if n in self.counters else self.array(n) for n in names]
        if not (small := [table for table in tables if len(table) < entries]):
            return
        size = 1 << (entries - 1).bit_length()
        if self.live and 4 * size * max(table.stride for table in small) <= _CHEAP:
            size *= 4
        remainders: list[Remainder] = []
        try:
            for table in small:
                if isinstance(table, Array):
                    table.grow(size)
                else:
                    remainders += self._grow_counters(table, size)
        finally:
            self._relink()
            for remainder in remainders:
                remainder.collect()

    def _grow_counters(self, table: Counters, entries: int) -> list[Remainder]:
        specs = {name: one.spec for name, one in self.counters.items()}
        specs[table.spec.name] = table.spec._replace(entries=entries)
        rows, offsets = lay_out(specs, self._row_start)
        return [one.move(specs[name], rows, offsets[name]) for name, one in self.counters.items()]

    def retire(self, release: Callable[[], None]) -> None:
        """Calls `release` once no packet can be using what was just unpublished."""
        if self.live:
            self._retired.append(release)
        else:
            release()

    def collect(self) -> None:
        """Call about once a second. A packet is in the program for less than a microsecond."""
        aged, self._aged, self._retired = self._aged, self._retired, []
        for release in aged:
            release()


class Slots:
    """Hands out runs of indexes in maps that share them. Index 0 is never handed out."""

    def __init__(self, store: Store, what: str, capacity: int, *maps: str) -> None:
        self.what = what
        self.capacity = capacity
        self.used = 0
        self._store = store
        self._maps = maps
        self._next = 1
        self._free: dict[int, list[int]] = defaultdict(list)

    def take(self, count: int = 1) -> int:
        end = self.used if self._free[count] else self._next - 1
        if end + count > self.capacity:
            raise CapacityError(
                f"the data plane is full: its limit is {self.capacity:,} {self.what}"
            )
        if self._free[count]:
            first = self._free[count].pop()
        else:
            self._store.reserve(self._next + count, *self._maps)
            first, self._next = self._next, self._next + count
        self.used += count
        return first

    def free(self, first: int, count: int = 1) -> None:
        self._free[count].append(first)
        self.used -= count

    def retire(self, first: int, count: int = 1) -> None:
        self._store.retire(lambda: self.free(first, count))
