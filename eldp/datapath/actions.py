"""Puts the RIB's entries into the maps as actions, for as long as keys point to them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, groupby, islice
from operator import attrgetter

from eldp.datapath.groups import Group, Groups, Precedent, members_of
from eldp.datapath.pathlists import Member, Pathlist, Pathlists
from eldp.datapath.store import Slots, Store
from eldp.model.forwarding import Use
from eldp.model.route import LEARNT, MAX_ALLOWED_ELS, Action, Path, Source
from eldp.rib.table import Entry

MAX_ACTIONS = (1 << 21) - 1
MAX_EL_LISTS = 4095
_NEED_PATHS = ("FORWARD", "STEERED")

Recall = Callable[[tuple[Path, ...], Use], Precedent | None]
"""Finds what the data plane that this one replaces did with such paths."""


@dataclass(slots=True)
class Target:
    """A `struct action`, and what it holds on to."""

    word: int = 0
    groups: Sequence[Group] = ()
    branches: range = range(0)
    """Their slots in `actions`."""


_NOTHING = Target()


@dataclass(eq=False, slots=True)
class Binding:
    """Where an entry of the RIB is in the maps."""

    entry: Entry
    target: Target
    slot: int = 0
    """In `actions`, for the prefixes or the routes that point to it."""
    labels: set[int] | None = None
    """The labels that have a copy of it."""
    users: int = 0
    allowed_els: int = 0
    pathlist: Pathlist | None = None
    """If the entry is one."""
    inherited: bytes = b""
    """The buckets that a pathlist began with."""
    over: "tuple[Binding, Member] | None" = None
    """If the entry is on one."""

    @property
    def groups(self) -> Sequence[Group]:
        return (self.over[0] if self.over else self).target.groups

    @property
    def serial(self) -> int:
        """What the next daemon finds beside the action, if it has to hold on to the route."""
        return self.entry.serial if self.entry.source in LEARNT else 0


class Actions:
    """Each method that raises leaves things so that it can be called again."""

    def __init__(
        self, store: Store, groups: Groups, pathlists: Pathlists, root_of: Callable[[str], int]
    ) -> None:
        tables = "actions", "steerings", "learnt_actions"
        self.slots = Slots(store, "distinct prefix routes", MAX_ACTIONS, *tables)
        self.bindings: dict[Entry, Binding] = {}
        self._shared: dict[Entry, list[Binding]] = {}
        """A pathlist is in the maps once, unless its routes came with different buckets."""
        self.by_slot: dict[int, Binding] = {}
        self.idle: dict[Binding, None] = {}
        """Those that may have lost their last user."""
        self.recall: Recall | None = None
        self._el_lists = Slots(store, "routes held to known ELs", MAX_EL_LISTS, "palettes")
        self._store, self._groups, self._pathlists = store, groups, pathlists
        self.root_of = root_of
        self._table = store.array("actions")
        self._shifts = [8 * self._table.layout.offset(n) for n in ("count", "buckets", "first")]
        self._bonds: dict[str, tuple[int, Target]] = {}
        self._bond_slots = Slots(store, "bonds", 0xFFFF, "bonds")

    def word(self, kind: str, count: int = 0, buckets: int = 0, first: int = 0) -> int:
        a, b, c = self._shifts
        return self._store.enums[f"KIND_{kind}"] | count << a | buckets << b | first << c

    def bindings_of(self, entry: Entry) -> list[Binding]:
        return [self.bindings[entry]] if entry in self.bindings else [*self._shared.get(entry, ())]

    def bind(self, entry: Entry, predecessor: Binding | None) -> Binding:
        """`predecessor` is what one of its keys has had until now: flows keep their paths."""
        earlier = predecessor.groups if predecessor else ()
        if entry.pathlist is None:
            binding = self._open(entry, in_actions=not entry.switched)
            self.reroute(binding, earlier)
        else:
            shared = self._pathlist_for(entry, earlier)
            binding = self._open(entry, in_actions=not entry.switched)
            assert shared.pathlist
            member = self._pathlists.join(shared.pathlist, entry.inner)
            binding.over = shared, member
            shared.users += 1
            self._point(binding, Target(self.word("OVER", shared.slot, first=member.first)))
        if binding.slot and (serial := binding.serial):
            self._store.array("learnt_actions").set_word(binding.slot, serial)
        self.bindings[entry] = binding
        return binding

    def reroute(
        self, binding: Binding, earlier: Sequence[Group] = (), inherited: Precedent | None = None
    ) -> None:
        """Follows the entry's paths, by one write."""
        entry, earlier = binding.entry, binding.groups or earlier
        route, paths = entry.route, entry.resolved
        kind, use = route.action.name, Use.TRANSIT if entry.switched else Use.INGRESS
        if route.action in (Action.PLAIN, Action.CONNECTED):
            use = Use.PLAIN
        steered = route.allowed_els or route.slice is not None
        if steered and route.action is Action.FORWARD and not entry.switched:
            kind = "STEERED"
            self._steer(binding)
        if pathlist := binding.pathlist:
            precedent = inherited or self._precedent(paths, use, earlier)

            def publish(blocks: list[int]) -> int:
                self._point(binding, self._target(kind, paths, use, precedent, tuple(blocks)))
                return binding.groups[0].first if paths else 0

            self._pathlists.reroute(pathlist, paths, publish)
        elif route.action is Action.REPLICATE:
            self._point(binding, self._tree(paths, use, earlier))
        elif route.action is Action.VRF:
            in_kernel, root = entry.source is Source.KERNEL, self.root_of(route.vrf or "")
            self._point(binding, Target(self.word(kind, count=in_kernel, first=root)))
        else:
            precedent = self._precedent(paths, use, earlier)
            self._point(binding, self._target(kind, paths, use, precedent))

    def disable(self, binding: Binding) -> None:
        """Drops its packets. That needs no room, and frees what it had."""
        self._point(binding, Target(self.word("DROP")))
        if binding.pathlist:
            self._pathlists.reroute(binding.pathlist, (), lambda blocks: 0)

    def unbind_if_unused(self, binding: Binding) -> None:
        if binding.users:
            return
        if self.bindings.get(binding.entry) is binding:
            del self.bindings[binding.entry]
        elif binding in (others := self._shared.get(binding.entry, [])):
            others.remove(binding)
            if not others:
                del self._shared[binding.entry]
        if binding.slot:
            del self.by_slot[binding.slot]
            self._retire_actions(range(binding.slot, binding.slot + 1))
        if binding.allowed_els:
            self._el_lists.retire(binding.allowed_els)
        self._release(binding.target)
        if binding.pathlist:
            self._pathlists.close(binding.pathlist)
        if binding.over:
            shared, member = binding.over
            assert shared.pathlist
            self._pathlists.leave(shared.pathlist, member)
            shared.users -= 1
            self.idle[shared] = None

    def set_bonds(self, bonds: Mapping[str, tuple[str, ...]]) -> dict[str, int]:
        """Keeps a group of members for each bond. Returns their slots in `bonds`."""
        for name in self._bonds.keys() - bonds.keys():
            slot, old = self._bonds.pop(name)
            self._bond_slots.retire(slot)
            self._release(old)
        for name, members in bonds.items():
            if name not in self._bonds:
                self._bonds[name] = self._bond_slots.take(), _NOTHING
            (slot, old), paths = self._bonds[name], tuple(Path(None, dev) for dev in members)
            precedent = self._precedent(paths, Use.MEMBER, old.groups)
            target = self._target("FORWARD", paths, Use.MEMBER, precedent)
            self._store.array("bonds").set_word(slot, target.word)
            self._bonds[name] = slot, target
            self._release(old)
        return {name: slot for name, (slot, _) in self._bonds.items()}

    def _open(self, entry: Entry, *, in_actions: bool) -> Binding:
        if in_actions:
            binding = Binding(entry, _NOTHING, self.slots.take())
            self.by_slot[binding.slot] = binding
        else:
            binding = Binding(entry, _NOTHING, labels=set())
        self.idle[binding] = None
        return binding

    def _pathlist_for(self, entry: Entry, earlier: Sequence[Group]) -> Binding:
        """One in which the route's flows stay where they are, if its next hops do."""
        assert entry.pathlist
        paths, use = entry.pathlist.resolved, Use.TRANSIT if entry.switched else Use.INGRESS
        known, was = self._shared.get(entry.pathlist, []), None
        if len(paths) > 1 and (earlier or self.recall):
            if same := next((one for one in known if one.groups == earlier), None):
                return same
            was = self._precedent(entry.paths, use, earlier)
        if known and not (was and members_of(was.paths) == members_of(paths)):
            return known[0]
        for one in known:
            now = (self._groups.read(group.table) for group in one.groups)
            if was and was.buckets in (one.inherited, *now):
                return one
        binding = self._open(entry.pathlist, in_actions=True)
        binding.pathlist, binding.inherited = Pathlist(use), was.buckets if was else b""
        self.reroute(binding, (), was)
        self._shared.setdefault(entry.pathlist, []).append(binding)
        return binding

    def _steer(self, binding: Binding) -> None:
        route = binding.entry.route
        if route.allowed_els and not binding.allowed_els:
            binding.allowed_els = self._el_lists.take()
            els = list(islice(cycle(route.allowed_els), MAX_ALLOWED_ELS))
            self._store.array("palettes").write(binding.allowed_els, els=els)
        slice_field = 0 if route.slice is None else route.slice + 1
        self._store.array("steerings").publish(
            binding.slot, slice=slice_field, palette=binding.allowed_els
        )

    def _precedent(
        self, paths: tuple[Path, ...], use: Use, earlier: Sequence[Group]
    ) -> Precedent | None:
        if len(paths) < 2:
            return None
        hops = {path.next_hop for path in paths}
        if was := next((g for g in earlier if any(p.next_hop in hops for p in g.paths)), None):
            return self._groups.precedent(was)
        return self.recall(paths, use) if self.recall else None

    def _target(
        self,
        kind: str,
        paths: tuple[Path, ...],
        use: Use,
        precedent: Precedent | None,
        by_route: tuple[int, ...] = (),
    ) -> Target:
        if not paths:
            return Target(self.word("DROP" if kind in _NEED_PATHS else kind))
        group = self._groups.acquire(paths, use, precedent, by_route)
        return Target(self.word(kind, len(paths), group.table.index, group.first), (group,))

    def _tree(self, paths: tuple[Path, ...], use: Use, earlier: Sequence[Group]) -> Target:
        """A run of actions, one for each branch. A branch with no labels delivers."""
        branches = [tuple(members) for _, members in groupby(paths, attrgetter("branch"))]
        if not branches:
            return Target(self.word("DROP"))
        first, groups = self.slots.take(len(branches)), list[Group]()
        word = self.word("REPLICATE", len(branches), first=first)
        tree = Target(word, groups, range(first, first + len(branches)))
        try:
            for slot, members in zip(tree.branches, branches, strict=True):
                kind = (
                    "FORWARD" if members[0].labels else "PLAIN" if members[0].via else "CONNECTED"
                )
                own = tuple(replace(path, branch=0) for path in members)
                target = self._target(kind, own, use, self._precedent(own, use, earlier))
                groups += target.groups
                self._table.set_word(slot, target.word)
        except Exception:
            self._release(tree)
            raise
        return tree

    def _point(self, binding: Binding, target: Target) -> None:
        old, binding.target = binding.target, target
        if binding.slot:
            self._table.set_word(binding.slot, target.word)
        for label in binding.labels or ():
            self._store.array("labels").set_word(label, target.word)
        self._release(old)

    def _release(self, target: Target) -> None:
        for group in target.groups:
            self._groups.release(group)
        if target.branches:
            self._retire_actions(target.branches)

    def _retire_actions(self, slots: range) -> None:
        def release() -> None:
            for name in ("actions", "steerings", "learnt_actions"):
                for slot in slots:
                    self._store.array(name).set_word(slot, 0)
            self.slots.free(slots.start, len(slots))

        self._store.retire(release)
