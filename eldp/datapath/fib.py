"""Takes a change of the RIB to the label table and the tries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, groupby, islice
from operator import attrgetter

from eldp.datapath.groups import Group, Groups, Precedent
from eldp.datapath.store import Slots, Store
from eldp.datapath.trie import Nodes, Trie
from eldp.errors import EldpError
from eldp.model import labels as mpls
from eldp.model.forwarding import Use
from eldp.model.route import MAX_ALLOWED_ELS, Action, Path, Route
from eldp.rib.rib import Change
from eldp.rib.table import Entry

MAX_ACTIONS = (1 << 21) - 1
MAX_PALETTES = 4095
_NEED_PATHS = ("FORWARD", "STEERED")

Recall = Callable[[tuple[Path, ...], Use], Precedent | None]
"""Finds what the data plane that this one replaces did with such paths."""


@dataclass(slots=True)
class _Target:
    """A `struct action`, and what it holds on to."""

    fields: dict[str, int]
    groups: Sequence[Group] = ()
    branches: range = range(0)
    """Their slots in `actions`."""


@dataclass(slots=True)
class _Binding:
    """Where an entry of the RIB is in the maps."""

    target: _Target | None = None
    slot: int = 0
    """In `actions`, for the prefixes that have it."""
    labels: set[int] | None = None
    palette: int = 0


class Fib:
    def __init__(self, store: Store, groups: Groups, nodes: Nodes) -> None:
        self.slots = Slots(store, "distinct prefix routes", MAX_ACTIONS, "actions", "steerings")
        self.nodes = nodes
        self.recall: Recall = lambda paths, use: None
        self._palettes = Slots(store, "routes held to known ELs", MAX_PALETTES, "palettes")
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
            binding = self._bonds[name]
            self._point(binding, self._target("FORWARD", paths, Use.MEMBER, _groups_of(binding)))
        self._store.reserve(len(bonds) + 1, "bonds")
        for number, binding in enumerate(self._bonds.values(), 1):
            assert binding.target
            self._store.array("bonds").publish(number, **binding.target.fields)
        return {name: number for number, name in enumerate(self._bonds, 1)}

    def _bind(self, entry: Entry, predecessor: Entry | None) -> None:
        route, paths = entry.route, entry.paths
        if entry not in self._bindings:
            new = _Binding(labels=set()) if entry.switched else _Binding(slot=self.slots.take())
            self._bindings[entry] = new
        binding = self._bindings[entry]
        earlier = _groups_of(binding) or _groups_of(self._bindings.get(predecessor or entry))
        kind, use = route.action.name, Use.TRANSIT if entry.switched else Use.INGRESS
        if route.action in (Action.PLAIN, Action.CONNECTED):
            use = Use.PLAIN
        if (
            route.action is Action.FORWARD
            and binding.slot
            and (route.allowed_els or route.slice is not None)
        ):
            kind = "STEERED"
            self._steer(binding, route)
        if route.action is Action.REPLICATE:
            target = self._tree(paths, use, earlier)
        else:
            target = self._target(kind, paths, use, earlier)
        if route.action is Action.VRF:
            target.fields["first"] = self.trie(route.vrf).root
        self._point(binding, target)

    def _steer(self, binding: _Binding, route: Route) -> None:
        if route.allowed_els and not binding.palette:
            binding.palette = self._palettes.take()
            els = list(islice(cycle(route.allowed_els), MAX_ALLOWED_ELS))
            self._store.array("palettes").write(binding.palette, els=els)
        slice_field = 0 if route.slice is None else route.slice + 1
        self._store.array("steerings").publish(
            binding.slot, slice=slice_field, palette=binding.palette
        )

    def _target(
        self, kind: str, paths: tuple[Path, ...], use: Use, earlier: Sequence[Group]
    ) -> _Target:
        """`earlier` are the groups that its keys used until now."""
        enums = self._store.enums
        if not paths:
            return _Target({"kind": enums[f"KIND_{'DROP' if kind in _NEED_PATHS else kind}"]})
        hops = {path.next_hop for path in paths}
        was = next((g for g in earlier if any(path.next_hop in hops for path in g.paths)), None)
        precedent = self._groups.precedent(was) if was else self.recall(paths, use)
        group = self._groups.acquire(paths, use, precedent)
        fields = {"first": group.first, "buckets": group.table.index, "count": len(paths)}
        return _Target(fields | {"kind": enums[f"KIND_{kind}"]}, (group,))

    def _tree(self, paths: tuple[Path, ...], use: Use, earlier: Sequence[Group]) -> _Target:
        """A run of actions, one for each branch. A branch with no labels delivers."""
        branches = [tuple(members) for _, members in groupby(paths, attrgetter("branch"))]
        if not branches:
            return self._target("DROP", (), use, ())
        first, groups = self.slots.take(len(branches)), list[Group]()
        fields = {
            "first": first,
            "count": len(branches),
            "kind": self._store.enums["KIND_REPLICATE"],
        }
        tree = _Target(fields, groups, range(first, first + len(branches)))
        try:
            for slot, members in zip(tree.branches, branches, strict=True):
                kind = (
                    "FORWARD" if members[0].labels else "PLAIN" if members[0].via else "CONNECTED"
                )
                target = self._target(
                    kind, tuple(replace(p, branch=0) for p in members), use, earlier
                )
                groups += target.groups
                self._store.array("actions").publish(slot, **target.fields)
        except EldpError:
            self._release(tree)
            raise
        return tree

    def _point(self, binding: _Binding, target: _Target) -> None:
        """Makes a binding's keys use `target`, by one write for each label and one for prefixes."""
        old, binding.target = binding.target, target
        if not old or target.fields != old.fields:
            if binding.slot:
                self._store.array("actions").publish(binding.slot, **target.fields)
            for label in binding.labels or ():
                self._store.array("labels").publish(label, **target.fields)
        if old:
            self._release(old)

    def _release(self, target: _Target) -> None:
        for group in target.groups:
            self._groups.release(group)
        if target.branches:
            self._retire_actions(target.branches)

    def _unbind(self, binding: _Binding) -> None:
        if binding.slot:
            self._retire_actions(range(binding.slot, binding.slot + 1))
        if binding.palette:
            self._palettes.retire(binding.palette)
        if binding.target:
            self._release(binding.target)

    def _retire_actions(self, slots: range) -> None:
        def release() -> None:
            for slot in slots:
                self._store.array("actions").write(slot)
                self._store.array("steerings").write(slot)
            self.slots.free(slots.start, len(slots))

        self._store.retire(release)

    def _set_labels(self, labels: Mapping[int, Entry | None]) -> None:
        self._store.reserve(max((n for n, e in labels.items() if e), default=0) + 1, "labels")
        table = self._store.array("labels")
        for label, entry in labels.items():
            if old := self._labels.pop(label, None):
                (self._bindings[old].labels or set()).discard(label)
            if entry is not None:
                binding = self._bindings[entry]
                assert binding.labels is not None and binding.target
                binding.labels.add(label)
                self._labels[label] = entry
                table.publish(label, **binding.target.fields)
            elif old:
                table.publish(label)


def _groups_of(binding: _Binding | None) -> Sequence[Group]:
    return binding.target.groups if binding and binding.target else ()
