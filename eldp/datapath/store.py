"""One generation of maps, and the slots in them."""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping

from eldp.datapath import libbpf
from eldp.datapath.compiler import Compiled
from eldp.datapath.counters import Counters, lay_out
from eldp.datapath.maps import Array, Map
from eldp.errors import CapacityError
from eldp.steps import Steps

_CHEAP = 4 << 20
"""Up to this many bytes a live map grows in larger steps, since each step loads a program."""
_WRITTEN_BY_OTHERS = ("heard", "lanes", "monitored_until", "monitors", "traces", "watches")
_NOT_AUDITED = (*_WRITTEN_BY_OTHERS, "nodes", "heads")
"""A copy of the trie would be too large; see `Nodes.audit`."""
SCRATCH = ("punts", "punt_buffer", "sightings", "sighting_buffer")
"""The maps that packets only pass through."""
_LONGEST_READING = 10


class Full(CapacityError):
    """Tables have to grow first. What raised this can be called again once they have."""

    def __init__(self, needs: Mapping[str, int]) -> None:
        super().__init__(f"no room in {', '.join(needs)}")
        self.needs = needs
        """The number of entries for each."""


class Store:
    def __init__(self, compiled: Compiled) -> None:
        self.maps = {
            name: Array(spec, audited=name not in _NOT_AUDITED)
            if spec.type == libbpf.ARRAY
            else Map(spec)
            for name, spec in compiled.maps.items()
        }
        self.row_start = compiled.core
        self.counters = lay_out(compiled.counters, self.row_start)
        self.enums = {
            name: value for enum in compiled.enums.values() for name, value in enum.items()
        }
        self.pools: list[Slots] = []
        self.live = False
        """Whether packets may be reading the maps."""
        self.frozen = False
        """Whether maps are being copied, and so must not be written."""
        self.readers = 0
        """How many are adding counters up. Counts stay in their slots meanwhile."""
        self._retired: deque[deque[Callable[[], None]]] = deque([deque()])

    def close(self) -> None:
        self.pools.clear()
        self._retired = deque([deque()])

    def array(self, name: str) -> Array:
        array = self.maps[name]
        assert isinstance(array, Array)
        return array

    def table(self, name: str) -> Array | Counters:
        return self.counters[name] if name in self.counters else self.array(name)

    def lacking(self, entries: int, *names: str) -> dict[str, int]:
        return {name: entries for name in names if len(self.table(name)) < entries}

    def require(self, entries: int, *names: str) -> None:
        if needs := self.lacking(entries, *names):
            raise Full(needs)

    def sizes_for(self, needs: Mapping[str, int]) -> dict[str, int]:
        """What to grow the tables to. Small ones that are filling up go along."""
        sizes = {name: 1 << (entries - 1).bit_length() for name, entries in needs.items()}
        filling = [name for pool in self.pools for name in pool.needs(3 * pool.end)]
        for name in {*needs, *filling} - {"ports"} if self.live else ():
            table = self.table(name)
            copies = libbpf.possible_cpus() if isinstance(table, Counters) else 1
            size = sizes.get(name, len(table))
            while size < 16 * len(table) and 2 * size * table.stride * copies <= _CHEAP:
                size *= 2
            sizes[name] = size
        return {name: size for name, size in sizes.items() if size > len(self.table(name))}

    def retire(self, release: Callable[[], None]) -> None:
        """Calls `release` once no packet can be using what was just unpublished."""
        if self.live:
            self._retired[-1].append(release)
        else:
            release()

    def collect(self) -> Steps[None]:
        """Run it about once a second. A packet is in the program for less than a microsecond."""
        self._retired.append(deque())
        while len(self._retired) > 2:
            aged = self._retired[0]
            while aged:
                if self.readers and len(self._retired) < _LONGEST_READING:
                    return
                aged.popleft()()
                yield None
            self._retired.popleft()

    def audit(self) -> Steps[list[str]]:
        """Writes back what someone else has changed in the arrays, and names those."""
        mended = []
        for name, table in list(self.maps.items()):
            for differs in table.mend(lambda: not self.frozen) if isinstance(table, Array) else ():
                mended += [name] if differs and name not in mended else []
                yield None
        return mended


class Slots:
    """Hands out runs of indexes in maps that share them. Index 0 is never handed out."""

    def __init__(self, store: Store, what: str, capacity: int, *maps: str) -> None:
        self.what = what
        self.capacity = capacity
        self.used = 0
        self.end = 1
        """The first index that has never been handed out."""
        self._store = store
        self.maps = maps
        self._room = 0
        self._free: dict[int, list[int]] = defaultdict(list)
        store.pools.append(self)

    def needs(self, count: int) -> dict[str, int]:
        """How the maps have to grow, for as many more as this."""
        return self._store.lacking(min(self.end + count, self.capacity + 1), *self.maps)

    def take(self, count: int = 1) -> int:
        taken = self.used if self._free[count] else self.end - 1
        check_limit(taken + count, self.capacity, self.what)
        if self._free[count]:
            first = self._free[count].pop()
        else:
            if self.end + count > self._room:
                self._store.require(self.end + count, *self.maps)
                self._room = min(len(self._store.table(name)) for name in self.maps)
            first, self.end = self.end, self.end + count
        self.used += count
        return first

    def free(self, first: int, count: int = 1) -> None:
        self._free[count].append(first)
        self.used -= count

    def retire(self, first: int, count: int = 1) -> None:
        self._store.retire(lambda: self.free(first, count))


def check_limit(wanted: int, limit: int, what: str) -> None:
    if wanted > limit:
        raise CapacityError(f"the data plane is full: its limit is {limit:,} {what}")
