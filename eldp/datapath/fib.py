"""Makes the label table and the tries agree with the RIB.

It is told which keys are dirty, and reads what they should be when their turn comes. So a key that
fails just stays dirty. Until it succeeds it has no route, unless the old one is still true: a stale
label would send its packets to someone else.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

from eldp.datapath.actions import Actions, Binding
from eldp.datapath.groups import Groups
from eldp.datapath.pathlists import Pathlists
from eldp.datapath.store import Store
from eldp.datapath.trie import Nodes, Trie
from eldp.errors import EldpError
from eldp.model import labels as mpls
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Path, Source, with_backups
from eldp.rib.rib import Change, Rib
from eldp.rib.table import Entry
from eldp.steps import Steps, in_order, pieces

WithRoom = Callable[[Callable[[], Any]], Steps[Any]]
"""Makes a call, and again each time that it has had to grow maps for it."""

_LABELS, _ENTRIES = "\1labels", "\1entries"
"""Beside the names of VRFs, for what else can be dirty."""
_FAILURES = (EldpError, OSError)


class Fib:
    def __init__(
        self, store: Store, groups: Groups, pathlists: Pathlists, nodes: Nodes, with_room: WithRoom
    ) -> None:
        self.nodes = nodes
        self.actions = Actions(store, groups, pathlists, lambda vrf: self.trie(vrf).root)
        self.error: Exception | None = None
        """Why the last of the waiting keys failed."""
        self.waiting: Counter[Source] = Counter()
        """How many keys of each source have failed, and wait for `retry`."""
        self._waiting: dict[tuple[str | None, Any], Source] = {}
        self._store, self._groups, self._pathlists = store, groups, pathlists
        self._with_room = with_room
        self._tries: dict[str | None, Trie] = {}
        self._labels: dict[int, Binding] = {}
        for label in (mpls.IPV4_EXPLICIT_NULL, mpls.IPV6_EXPLICIT_NULL):
            store.array("labels").set_word(label, self.actions.word("POP"))

    def close(self) -> None:
        del self._with_room, self.actions.root_of

    def trie(self, vrf: str | None) -> Trie:
        if vrf not in self._tries:
            self._tries[vrf] = Trie(self.nodes)
        return self._tries[vrf]

    def fill(self, rib: Rib) -> Steps[None]:
        """Loads all of the RIB into empty maps."""
        fecs = {name: table.best for name, table in rib.prefix_tables().items()}
        yield from self.apply(rib, Change(fecs, rib.labels.best, (), (), rib.as_of))

    def apply(self, rib: Rib, change: Change) -> Steps[None]:
        """Builds what is new, then points the keys to it, then removes what is left unused."""
        if not self._waiting and change.as_of:
            self._store.array("as_of").set_word(0, change.as_of)
        dirty: dict[str | None, Iterable[Any]] = {_ENTRIES: change.rerouted, _LABELS: change.labels}
        yield from self._write(rib, dirty | dict(change.fecs))

    def retry(self, rib: Rib) -> Steps[None]:
        """Gives up at the first piece in which nothing succeeds. Those keys go to the back."""
        for piece in pieces(list(self._waiting)):
            dirty: dict[str | None, list[Any]] = {_ENTRIES: [], _LABELS: []}
            for table, key in piece:
                dirty.setdefault(table, []).append(key)
            before = len(self._waiting)
            yield from self._write(rib, dirty)
            if len(self._waiting) >= before:
                return

    def keep_vrfs(self, names: Iterable[str]) -> None:
        """Frees the tries of the other VRFs, once they are empty. They must have no ports."""
        for name in self._tries.keys() - {None, *names}:
            if not self._tries[name].actions:
                self._tries.pop(name).close()

    def _write(self, rib: Rib, dirty: Mapping[str | None, Iterable[Any]]) -> Steps[None]:
        gone: list[tuple[str | None, Prefix]] = []
        for name, keys in dirty.items():
            if name == _ENTRIES:
                for entry in keys:
                    yield from self._reroute(entry)
            elif name == _LABELS:
                for label in list(keys):
                    yield from self._set_label(label, rib.labels.best.get(label))
            else:
                best = (rib.fecs if name is None else rib.vrfs[name]).best
                # In order, so that a node's head is made on the same page as its neighbours'.
                for piece in pieces((yield from in_order(list(keys)))):
                    gone += yield from self._set_prefixes(name, piece, best)
        for name, prefix in gone:  # after the inserts, which may replace them
            self._delete(name, prefix)
            yield None
        while self.actions.idle:
            self.actions.unbind_if_unused(self.actions.idle.popitem()[0])
            yield None
        yield from self._pathlists.tend()
        yield from self._groups.tend()
        if not self._waiting:
            self.error = None

    def _reroute(self, entry: Entry) -> Steps[None]:
        self._settled(_ENTRIES, entry)
        for binding in self.actions.bindings_of(entry):
            try:
                yield from self._with_room(partial(self.actions.reroute, binding))
            except _FAILURES as error:
                self._failed(_ENTRIES, entry, entry, error)
                if not _is_within(binding, entry.resolved, ()):
                    self.actions.disable(binding)
        yield None

    def _set_label(self, label: int, entry: Entry | None) -> Steps[None]:
        self._settled(_LABELS, label)
        old, new = self._labels.get(label), None
        if entry:
            try:
                tables = "labels", "learnt_labels"
                yield from self._with_room(partial(self._store.require, label + 1, *tables))
                new = self.actions.bindings.get(entry) or (yield from self._bind(entry, old))
            except _FAILURES as error:
                self._failed(_LABELS, label, entry, error)
                new = old if old and _is_still_true(old, entry) else None
        if old:
            assert old.labels is not None
            old.labels.remove(label)
            del self._labels[label]
            self._count(old, -1)
        if new:
            assert new.labels is not None
            new.labels.add(label)
            self._labels[label] = new
            self._count(new, 1)
        if old or new:
            self._store.array("labels").set_word(label, new.target.word if new else 0)
            self._store.array("learnt_labels").set_word(label, new.serial if new else 0)
        yield None

    def _set_prefixes(
        self, vrf: str | None, prefixes: list[Prefix], best: Mapping[Prefix, Entry]
    ) -> Steps[list[tuple[str | None, Prefix]]]:
        """Returns those that are to be deleted."""
        bindings, by_slot = self.actions.bindings, self.actions.by_slot
        known = self._tries[vrf].actions if vrf in self._tries else {}
        slots: dict[Prefix, int] = {}
        gone: list[Prefix] = []
        for prefix in prefixes if self._waiting else ():
            self._settled(vrf, prefix)

        def give_up(prefix: Prefix, entry: Entry, error: Exception) -> None:
            self._failed(vrf, prefix, entry, error)
            if prefix in known and not _is_still_true(by_slot[known[prefix]], entry):
                gone.append(prefix)

        for prefix in prefixes:
            if (entry := best.get(prefix)) is None:
                gone.append(prefix)
            elif binding := bindings.get(entry):
                slots[prefix] = binding.slot
            else:
                try:
                    old = by_slot.get(known.get(prefix, 0))
                    slots[prefix] = (yield from self._bind(entry, old)).slot
                except _FAILURES as error:
                    give_up(prefix, entry, error)
        while slots:
            try:
                yield from self._with_room(partial(self._insert, vrf, slots))
                break
            except _FAILURES as error:
                prefix = next(iter(slots))
                give_up(prefix, by_slot[slots.pop(prefix)].entry, error)
                yield None
        yield None
        return [(vrf, prefix) for prefix in gone if prefix in known]

    def _bind(self, entry: Entry, predecessor: Binding | None) -> Steps[Binding]:
        yield None
        binding: Binding = yield from self._with_room(
            partial(self.actions.bind, entry, predecessor)
        )
        return binding

    def _insert(self, vrf: str | None, slots: dict[Prefix, int]) -> None:
        """If it raises, `slots` is left with those that are not in, the one that failed first."""
        trie = self.trie(vrf)
        before, after = Counter(map(trie.actions.get, slots)), Counter[int | None](slots.values())
        try:
            trie.insert(slots)
        except _FAILURES:
            after = Counter(map(trie.actions.get, slots))
            for prefix in [p for p, slot in slots.items() if trie.actions.get(p) == slot]:
                del slots[prefix]
            raise
        finally:
            for slot in filter(None, before.keys() | after.keys()):
                self._count(self.actions.by_slot[slot], after[slot] - before[slot])

    def _delete(self, vrf: str | None, prefix: Prefix) -> None:
        trie = self._tries[vrf]
        self._count(self.actions.by_slot[trie.actions[prefix]], -1)
        trie.delete(prefix)

    def _count(self, binding: Binding, users: int) -> None:
        binding.users += users
        if not binding.users:
            self.actions.idle[binding] = None

    def _failed(self, table: str | None, key: object, entry: Entry, error: Exception) -> None:
        self._settled(table, key)
        self._waiting[table, key], self.error = entry.source, copy(error)
        self.waiting[entry.source] += 1

    def _settled(self, table: str | None, key: object) -> None:
        if self._waiting and (source := self._waiting.pop((table, key), None)):
            self.waiting[source] -= 1


def _is_still_true(old: Binding, entry: Entry) -> bool:
    inner = old.over[1].inner if old.over else ()
    alike = old.entry.route.action is entry.route.action is Action.FORWARD
    return alike and _is_within(old, entry.paths, inner)


def _is_within(binding: Binding, paths: Sequence[Path], inner: tuple[int, ...]) -> bool:
    """Whether all that the binding does is also among `paths`."""
    valid = {(path.next_hop, path.labels) for path in with_backups(paths)}
    written = (path for group in binding.groups for path in with_backups(group.paths))
    return all(
        (path.next_hop, mpls.filled(path.labels, inner) if inner else path.labels) in valid
        for path in written
    )
