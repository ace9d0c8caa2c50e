"""Larger maps, made aside. Until `commit`, dropping them leaves all as it was."""

from collections.abc import Mapping

from eldp.datapath.counters import lay_out
from eldp.datapath.store import Store
from eldp.steps import Steps


class Growth:
    def __init__(self, store: Store, sizes: Mapping[str, int]) -> None:
        """Slow, since the kernel clears the memory. It only reads `store`: use a thread."""
        self._store = store
        self._arrays = {
            name: store.array(name).resized(size)
            for name, size in sizes.items()
            if name in store.maps
        }
        self.maps = store.maps | self._arrays
        self.counters = store.counters
        if not sizes.keys().isdisjoint(store.counters):
            specs = {
                name: table.spec._replace(entries=sizes.get(name, len(table)))
                for name, table in store.counters.items()
            }
            self.counters = lay_out(specs, store.row_start)

    def copy(self) -> Steps[None]:
        for name, larger in self._arrays.items():
            old = self._store.array(name)
            # Ports go by a masked interface index, which under a wider mask may be any of these.
            for start in range(0, len(larger) if name == "ports" else 1, len(old)):
                yield from larger.copy(old, start)

    def commit(self) -> Steps[None]:
        """Its first step switches over. The others bring the counts along."""
        store = self._store
        for name, larger in self._arrays.items():
            store.array(name).become(larger)
        if self.counters is not store.counters:
            for name, table in store.counters.items():
                table.become(self.counters[name])
        for table in store.counters.values():
            yield from table.absorb()
