"""Puts a list of selectors into the maps that bpf/policy.h reads.

A list is built aside and never changed. A port moves to the next one by one word.
"""

from collections.abc import Callable, Sequence
from functools import partial

from eldp.datapath.fib import WithRoom
from eldp.datapath.store import Slots, Store
from eldp.datapath.trie import Nodes, Trie
from eldp.model.forwarding import Port, Role
from eldp.model.policy import ANY_PORT, MAX_SELECTORS, Selector
from eldp.model.prefix import Prefix
from eldp.steps import Steps, in_order, pieces

_TABLES, _LIMIT = ("policies", "selectors", "masks"), 1 << 20


class Policies:
    def __init__(self, store: Store, nodes: Nodes) -> None:
        self._store, self._nodes = store, nodes
        self._pools = {name: Slots(store, name, _LIMIT, name) for name in _TABLES}
        self._selectors: Sequence[Selector] = ()
        self._by_port: dict[str | None, int] = {}
        self._current: list[Callable[[], None]] = []
        self._outdated: list[Callable[[], None]] = []
        """Each call gives back a small part of a list."""

    def index_for(self, port: Port) -> int:
        """In `policies`, or 0. Other roles' packets are not the global table's, or have met it."""
        if port.role not in (Role.EDGE, Role.CORE):
            return 0
        return self._by_port.get(port.name, self._by_port.get(None, 0))

    def build(self, selectors: Sequence[Selector], with_room: WithRoom) -> Steps[None]:
        if selectors == self._selectors:
            return
        self._outdated += self._current
        self._current, self._selectors = [], ()
        self._by_port = (yield from self._write(selectors, with_room)) if selectors else {}
        self._selectors = selectors

    def retire_outdated(self) -> None:
        """Once the ports have moved on."""
        for release in self._outdated:
            self._store.retire(release)
        self._outdated = []

    def _write(
        self, selectors: Sequence[Selector], with_room: WithRoom
    ) -> Steps[dict[str | None, int]]:
        matches = [selector.match for selector in selectors]
        sources = yield from self._trie([match.sources for match in matches], with_room)
        destinations = yield from self._trie([match.destinations for match in matches], with_room)
        first = yield from with_room(partial(self._take, "selectors", MAX_SELECTORS))
        for n, ((_, _, fields), skip) in enumerate(selectors):
            self._store.array("selectors").write(
                first + n,
                skipped=(1 << skip) - 1 << n + 1,
                dscps=fields.dscps,
                source_ports=fields.source_ports,
                destination_ports=fields.destination_ports,
                longer_than=fields.longer_than,
                protocol=fields.protocol,
                by_ports=not fields.source_ports == fields.destination_ports == ANY_PORT,
            )
        by_port: dict[str | None, int] = {}
        for dev in {None, *(match.fields.dev for match in matches)}:
            applying = [n for n, match in enumerate(matches) if match.fields.dev in (None, dev)]
            if any(not selectors[n].skip for n in applying):
                by_port[dev] = yield from with_room(partial(self._take, "policies"))
                self._store.array("policies").write(
                    by_port[dev],
                    selectors=sum(1 << n for n in applying),
                    first=first,
                    sources=sources,
                    destinations=destinations,
                )
        return by_port

    def _trie(self, sets: Sequence[frozenset[Prefix]], with_room: WithRoom) -> Steps[int]:
        """The root of one that gives for an address the sets that hold it, a bit each."""
        own: dict[Prefix, int] = {}
        for n, prefixes in enumerate(sets):
            for piece in pieces(prefixes, 1024):
                own |= {prefix: own.get(prefix, 0) | 1 << n for prefix in piece}
                yield None
        trie: Trie = yield from with_room(partial(Trie, self._nodes))
        self._current.append(trie.close)
        slots, holders = dict[int, int](), list[Prefix]()
        for piece in pieces((yield from in_order(own))):
            for prefix in piece:
                while holders and prefix not in holders[-1]:
                    holders.pop()
                own[prefix] |= own[holders[-1]] if holders else 0
                holders.append(prefix)
                if (mask := own[prefix]) not in slots:
                    slots[mask] = yield from with_room(partial(self._take, "masks"))
                    self._store.array("masks").set_word(slots[mask], mask)
            self._current.insert(0, partial(_delete, trie, piece))
            yield from with_room(partial(trie.insert, {p: slots[own[p]] for p in piece}))
            yield None
        return trie.root

    def _take(self, name: str, count: int = 1) -> int:
        first = self._pools[name].take(count)
        self._current.append(partial(self._pools[name].free, first, count))
        return first


def _delete(trie: Trie, prefixes: list[Prefix]) -> None:
    for prefix in prefixes:
        trie.delete(prefix)
