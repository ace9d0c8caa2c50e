"""Takes a change of the RIB to the label table and the tries."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from eldp.datapath.groups import Group, Groups, Precedent
from eldp.datapath.paths import Use
from eldp.datapath.store import Slots, Store
from eldp.datapath.trie import Nodes, Trie
from eldp.model import labels as mpls
from eldp.model.route import Action, Path
from eldp.rib.rib import Change
from eldp.rib.table import Entry

MAX_ACTIONS = (1 << 21) - 1

Recall = Callable[[tuple[Path, ...], Use], Precedent | None]
"""Finds what the data plane that this one replaces did with such paths."""


@dataclass(slots=True)
class _Binding:
    """Where an entry of the RIB is in the maps."""

    fields: dict[str, int] = field(default_factory=dict)
    """Its `struct action`."""
    group: Group | None = None
    slot: int = 0
    """In `actions`, for the prefixes that have it."""
    labels: set[int] | None = None


class Fib:
    def __init__(self, store: Store, groups: Groups) -> None:
        self.slots = Slots(store, "distinct prefix routes", MAX_ACTIONS, "actions")
        self.nodes = Nodes(store)
        self.recall: Recall = lambda paths, use: None
        self._store = store
        self._groups = groups
        self._tries: dict[str | None, Trie] = {}
        self._bindings: dict[Entry, _Binding] = {}
        self._labels: dict[int, Entry] = {}
        self._bonds: dict[str, _Binding] = {}
        for label in (mpls.IPV4_EXPLICIT_NULL, mpls.IPV6_EXPLICIT_NULL):
            store.array("labels").publish(label, kind=store.enums["KIND_POP"])

    def trie(self, vrf: str | None) -> Trie:
        if vrf not in self._tries:
            self._tries[vrf] = Trie(self.nodes)
        return self._tries[vrf]

    def group_of(self, entry: Entry) -> Group | None:
        return binding.group if (binding := self._bindings.get(entry)) else None

    def apply(self, change: Change) -> None:
        """Builds what is new, then points the keys to it, then removes what is left unused.

        After a CapacityError, the same change with its keys set back restores the maps.
        """
        for entry, predecessor in change.entries.items():
            if entry.selected:
                self._bind(entry, predecessor)
        self._set_labels(change.labels)
        for vrf, fecs in change.fecs.items():
            bindings = self._bindings
            self.trie(vrf).insert(
                {key: bindings[e].slot for key, e in fecs.items() if e is not None}
            )
        for vrf, fecs in change.fecs.items():  # after the inserts, which may replace them
            for prefix in [prefix for prefix, entry in fecs.items() if entry is None]:
                self.trie(vrf).delete(prefix)
        for entry in change.entries:
            if not entry.selected and entry in self._bindings:
                self._unbind(self._bindings.pop(entry))

    def keep_vrfs(self, names: set[str]) -> None:
        """Frees the tries of the other VRFs, which must be empty and have no ports."""
        for name in [name for name in self._tries if name is not None and name not in names]:
            self._tries.pop(name).close()

    def set_bonds(self, bonds: Mapping[str, tuple[str, ...]]) -> dict[str, int]:
        """Keeps a group of members for each bond. Returns their slots in `actions`."""
        for name in self._bonds.keys() - bonds.keys():
            self._unbind(self._bonds.pop(name))
        for name, members in bonds.items():
            if name not in self._bonds:
                self._bonds[name] = _Binding(slot=self.slots.take())
            paths = tuple(Path(None, member) for member in members)
            self._point(self._bonds[name], Action.FORWARD, paths, Use.MEMBER, None, None)
        return {name: binding.slot for name, binding in self._bonds.items()}

    def _bind(self, entry: Entry, predecessor: Entry | None) -> None:
        if entry not in self._bindings:
            new = _Binding(labels=set()) if entry.switched else _Binding(slot=self.slots.take())
            self._bindings[entry] = new
        route = entry.route
        use = Use.TRANSIT if entry.switched else Use.INGRESS
        if route.action in (Action.PLAIN, Action.CONNECTED):
            use = Use.PLAIN
        root = self.trie(route.vrf).root if route.action is Action.VRF else 0
        earlier = self.group_of(predecessor) if predecessor else None
        binding = self._bindings[entry]
        self._point(binding, route.action, entry.paths, use, route.slice, earlier, root)

    def _point(
        self,
        binding: _Binding,
        action: Action,
        paths: tuple[Path, ...],
        use: Use,
        slice_id: int | None,
        earlier: Group | None,
        root: int = 0,
    ) -> None:
        """Makes a binding's keys use `paths`, by one write for each label and one for prefixes."""
        old, group = binding.group, None
        if paths:
            earlier = old or earlier
            precedent = self._groups.precedent(earlier) if earlier else self.recall(paths, use)
            group = self._groups.acquire(paths, use, slice_id, precedent)
            fields = {"first": group.first, "buckets": group.table.index, "count": len(paths)}
        else:
            fields = {"first": root}
            action = Action.DROP if action in (Action.FORWARD, Action.REPLICATE) else action
        fields["kind"] = self._store.enums[f"KIND_{action.name}"]
        if fields != binding.fields:
            if binding.slot:
                self._store.array("actions").publish(binding.slot, **fields)
            for label in binding.labels or ():
                self._store.array("labels").publish(label, **fields)
        binding.fields, binding.group = fields, group
        if old:
            self._groups.release(old)

    def _unbind(self, binding: _Binding) -> None:
        if binding.slot:
            self._store.retire(lambda: self._store.array("actions").write(binding.slot))
            self.slots.retire(binding.slot)
        if binding.group:
            self._groups.release(binding.group)

    def _set_labels(self, labels: Mapping[int, Entry | None]) -> None:
        self._store.reserve(max((n for n, e in labels.items() if e), default=0) + 1, "labels")
        table = self._store.array("labels")
        for label, entry in labels.items():
            if old := self._labels.pop(label, None):
                (self._bindings[old].labels or set()).discard(label)
            if entry is not None:
                binding = self._bindings[entry]
                assert binding.labels is not None
                binding.labels.add(label)
                self._labels[label] = entry
                table.publish(label, **binding.fields)
            elif old:
                table.publish(label)
