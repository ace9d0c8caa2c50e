"""Builds the trie that bpf/trie.h reads, so that no lookup ever sees a wrong route.

A prefix lives in the one node that is indexed by its last byte, where it fills from 1 to 256 slots.
Nothing is pushed down, so a change costs the same whatever lies below it. A node that moves to
another parent is copied: a packet that is on its way through the old one finishes there.
"""

import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, zip_longest

from eldp import ordering
from eldp.datapath.maps import Array
from eldp.datapath.store import Slots, Store
from eldp.errors import CapacityError
from eldp.model.prefix import V6, Prefix
from eldp.steps import Steps, in_order, pieces

MAX_NODES = (1 << 19) - 1
"""The verifier allows offsets of up to 512 MB into a map."""
MAX_PREFIXES = 2_100_000
_RUN = re.compile(rb"(....)\1*", re.DOTALL)
_REFERENCE = 1
_RANK = 0xFE
"""In a leaf: twice the number of the prefix's bits that fall within its node."""


class Nodes:
    """The nodes of all tries."""

    def __init__(self, store: Store) -> None:
        self.slots = Slots(store, "trie nodes", MAX_NODES, "nodes", "heads")
        self.nodes = store.array("nodes")
        self.heads = store.array("heads")
        self._fallback = self.heads.layout.offset("fallback") // 4
        self._head_width = self.heads.stride // 4
        self._runs = range(self.heads.layout.offset("runs") // 8, self.heads.stride // 8)
        self.checksums: dict[int, int] = {}
        """Of each node and its head, as eldp last wrote them."""

    def checksum(self, index: int) -> int:
        return zlib.crc32(self.nodes.raw(index), zlib.crc32(self.heads.raw(index)))

    def audit(self) -> Steps[bool]:
        """Whether no one else has written to a node."""
        for piece in pieces(list(self.checksums)):
            if any(self.checksums[index] != self.checksum(index) for index in piece):
                return False
            yield None
        return True

    def fallback_at(self, index: int) -> int:
        """Where in `heads.halves` the leaf is that this node's reference displaced."""
        return index * self._head_width + self._fallback

    def summarise(self, index: int) -> None:
        """Repeats a sparse node's slots in its head. Each word is true by itself, old or new."""
        content, runs = bytes(self.nodes.raw(index)), []
        for match in islice(_RUN.finditer(content), 2 * len(self._runs) + 2):
            if slot := int.from_bytes(match[1], "little"):
                runs.append(slot | match.start() // 4 << 32 | len(match[0]) // 4 << 40)
        if len(runs) > len(self._runs):
            runs = []
        for offset, run in zip_longest(self._runs, runs, fillvalue=0):
            self.heads.words[index * self._head_width // 2 + offset] = run


class Trie:
    """The IPv4 and IPv6 prefixes of one routing table, each with an index into `actions`.

    A node is named by the bytes that lead to it, written as a prefix of whole bytes.
    """

    def __init__(self, pool: Nodes) -> None:
        self._pool = pool
        self.root = pool.slots.take(2)
        self.actions: dict[int, int] = {}
        self._index = {0: self.root, V6: self.root + 1}
        self._name = {index: name for name, index in self._index.items()}
        self._written: set[int] = set()
        """The nodes whose heads are yet to follow their slots."""
        for index in self._name:
            pool.nodes.write(index)
            pool.checksums[index] = pool.checksum(index)

    def close(self) -> None:
        """Gives back the roots of an empty trie."""
        self._pool.slots.retire(self.root, 2)

    def insert(self, actions: Mapping[Prefix, int]) -> None:
        """Adds or changes prefixes, whose actions have been written."""
        ordering.fence()
        try:
            self._insert(actions)
        finally:
            self._summarise()

    def delete(self, prefix: Prefix) -> None:
        self._delete(prefix)
        self._summarise()

    def _summarise(self) -> None:
        for index in self._written:
            if self._name.get(index, 0) > V6:
                self._pool.summarise(index)
            self._pool.checksums[index] = self._pool.checksum(index)
        self._written.clear()

    def _insert(self, actions: Mapping[Prefix, int]) -> None:
        """Loading a full table spends its time here: keep it flat."""
        pool, known, indexes, written = self._pool, self.actions, self._index, self._written
        crowded = len(known) + len(actions) > MAX_PREFIXES
        slots, heads = pool.nodes.halves, pool.heads.halves
        for prefix, action in actions.items():
            if crowded and len(known) >= MAX_PREFIXES and prefix not in known:
                raise CapacityError(
                    f"a routing table is full: its limit is {MAX_PREFIXES:,} prefixes"
                )
            shift, name_length, rank, width = _SHAPES[prefix >= V6][prefix & 0xFF]
            leading = prefix >> shift
            name = leading >> 8 << shift + 8 | name_length
            index = indexes.get(name)
            if index is None:
                index = self._grow_to(Prefix(name))
            known[prefix] = action
            written.add(index)
            leaf = action << 8 | rank
            first = index << 8 | leading & 0xFF
            for at in range(first, first + width):
                slot = slots[at]
                if not slot & _REFERENCE:
                    if slot & _RANK <= rank:
                        slots[at] = leaf
                elif heads[below := pool.fallback_at(slot >> 8)] & _RANK <= rank:
                    heads[below] = leaf
                    written.add(slot >> 8)

    def _delete(self, prefix: Prefix) -> None:
        if self.actions.pop(prefix, None) is None:
            return
        shift, name_length, rank, width = _SHAPES[prefix >= V6][prefix.length]
        name = prefix.shortened(name_length)
        cover = 0
        for length in range(name_length + bool(name_length), prefix.length):
            if action := self.actions.get(prefix.shortened(length)):
                cover = action << 8 | (length - name_length) << 1
        slots, heads = self._pool.nodes.halves, self._pool.heads.halves
        first = self._index[name] << 8 | prefix >> shift & 0xFF
        for at in range(first, first + width):
            view = slots
            if slots[at] & _REFERENCE:
                self._written.add(slots[at] >> 8)
                view, at = heads, self._pool.fallback_at(slots[at] >> 8)
            if view[at] & _RANK == rank:
                view[at] = cover
        self._written.add(first >> 8)
        self._prune(name)

    def _grow_to(self, name: Prefix) -> int:
        """IPv4 skips no bytes, so it needs every node above `name` too."""
        above = name.shortened(name.length - 8)
        if name >= V6 or above in self._index:
            return self._add_node(name)
        self._grow_to(above)
        try:
            return self._add_node(name)
        except CapacityError:
            self._prune(above)
            raise

    def _add_node(self, name: Prefix) -> int:
        _, at = self._parent(name)
        slot = self._pool.nodes.halves[at]
        if not slot & _REFERENCE:
            index = self._new_node(name, fallback=slot)
            self._publish(at, name)
            return index
        # The reference skips the place where `name` belongs, or where it branches off.
        child = Prefix(self._name[slot >> 8])
        fork = _fork(name, child)
        index = self._new_node(fork, fallback=self._fallback(child))
        try:
            self._move(child, index << 8 | _byte(child, fork.length), fallback=0)
        except CapacityError:
            self._drop(fork)
            raise
        self._publish(at, fork)
        self._pool.slots.retire(slot >> 8)
        return index if fork == name else self._add_node(name)

    def _prune(self, name: Prefix) -> None:
        """Removes a node that holds no prefix, unless the trie branches there or cannot skip it."""
        if not name.length:
            return
        index = self._index[name]
        used = set(self._pool.nodes.raw(index).cast("I")) - {0}
        if len(used) > (name >= V6) or any(
            not slot & _REFERENCE or self._fallback(self._name[slot >> 8]) for slot in used
        ):
            return
        parent, at = self._parent(name)
        if used:
            old = used.pop() >> 8
            try:
                self._move(Prefix(self._name[old]), at, self._fallback(name))
            except CapacityError:
                return  # still right, only one step longer
            self._pool.slots.retire(old)
        else:
            self._pool.nodes.halves[at] = self._fallback(name)
            self._written.add(at >> 8)
        self._drop(name)
        self._prune(parent)

    def _parent(self, name: Prefix) -> tuple[Prefix, int]:
        """The nearest node above `name`, and the position of its slot that leads there."""
        above = (name.shortened(length) for length in range(name.length - 8, -1, -8))
        parent = next(candidate for candidate in above if candidate in self._index)
        return parent, self._index[parent] << 8 | _byte(name, parent.length)

    def _fallback(self, name: int) -> int:
        return self._pool.heads.halves[self._pool.fallback_at(self._index[name])]

    def _new_node(self, name: Prefix, fallback: int) -> int:
        index = self._pool.slots.take()
        key = divmod((name & V6 - 1) >> 8 << 128 - name.bits, 1 << 64)
        self._pool.heads.write(index, key=key, fallback=fallback)
        self._pool.nodes.raw(index)[:] = _EMPTY
        self._index[name], self._name[index] = index, name
        self._written.add(index)
        return index

    def _move(self, name: Prefix, at: int, fallback: int) -> None:
        """Publishes a copy of a node at another slot. The caller retires the original."""
        old = self._index[name]
        index = self._new_node(name, fallback)
        del self._name[old]
        self._pool.nodes.raw(index)[:] = self._pool.nodes.raw(old)
        self._publish(at, name)

    def _publish(self, at: int, name: Prefix) -> None:
        self._written |= {at >> 8, self._index[name]}
        ordering.fence()
        self._pool.nodes.halves[at] = self._index[name] << 8 | name.length // 8 << 1 | _REFERENCE

    def _drop(self, name: Prefix) -> None:
        index = self._index.pop(name)
        del self._name[index]
        self._pool.slots.retire(index)


def count_nodes(prefixes: Iterable[Prefix]) -> Steps[int]:
    """How many nodes a trie of these prefixes has."""
    names, last = {0, V6}, Prefix(V6)
    for piece in pieces((yield from in_order(prefixes))):
        for prefix in piece:
            name = prefix.shortened(_SHAPES[prefix >= V6][prefix & 0xFF][1])
            if name >= V6:
                names |= {name, _fork(name, last)}
                last = name
            while name not in names:
                names.add(name)
                name = name.shortened(name.length - 8)
        yield None
    return len(names)


def read_leaves(nodes: Array, heads: Array, root: int) -> Iterator[dict[Prefix, int]]:
    """A live trie's prefixes and their actions, a node at a time, but for those hidden whole."""
    pending = [(root, 0, 0), (root + 1, 0, V6)]
    while pending:
        index, length, family = pending.pop()
        high, low = heads.read(index)["key"] if length else (0, 0)
        bits, leaves = 128 if family else 32, {}
        for match in _RUN.finditer(bytes(nodes.raw(index))):
            if (leaf := int.from_bytes(match[1], "little")) & _REFERENCE:
                if 4 * (leaf & _RANK) <= length:
                    raise ValueError("the trie has a loop")
                pending.append((leaf >> 8, 4 * (leaf & _RANK), family))
                leaf = heads.read(leaf >> 8)["fallback"]
            within = (leaf & _RANK) >> 1
            first = match.start() // 4 & -(256 >> within)
            for byte in range(first, match.end() // 4, 256 >> within) if leaf else ():
                address = (high << 64 | low) >> 128 - bits | byte << bits - length - 8
                leaves[Prefix(family | address << 8 | length + within)] = leaf >> 8
        yield leaves


def _fork(one: Prefix, other: Prefix) -> Prefix:
    """The longest name that leads to both."""
    shared = one.bits - ((one ^ other) >> 8).bit_length()
    return one.shortened(min(shared // 8 * 8, one.length, other.length))


def _byte(prefix: Prefix, bit: int) -> int:
    return prefix >> prefix.bits - bit & 0xFF


def _shape(bits: int, length: int) -> tuple[int, int, int, int]:
    """The shift that leaves a prefix's last byte lowest, its node's length, rank and slot count."""
    name_length = max(length - 1, 0) // 8 * 8
    within = length - name_length
    return bits - name_length, name_length, within << 1, 256 >> within


_SHAPES = [[_shape(bits, length) for length in range(bits + 1)] for bits in (32, 128)]
_EMPTY = bytes(1024)
