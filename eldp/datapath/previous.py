"""What a new data plane takes over from the one that it replaces: seed, buckets, MACs, counters.

The old maps are read by the field and enum names in their own manifest. A restart, a change of
compiled constants and a migration from an older layout are therefore one and the same step.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from ipaddress import ip_address
from typing import Any

from eldp.datapath.counters import Counters
from eldp.datapath.groups import Precedent
from eldp.datapath.manifest import Manifest
from eldp.datapath.pathlists import inner_labels
from eldp.datapath.paths import Load, stack_of
from eldp.datapath.slices import SliceKey, SliceLoad
from eldp.datapath.store import SCRATCH
from eldp.model.forwarding import PathKey, Use
from eldp.model.route import NextHop, Path, with_backups
from eldp.steps import Steps, pieces

Row = Mapping[str, Any]
"""A `struct action`."""


class PreviousDataplane:
    """Most of it is empty until `read` has run."""

    def __init__(self, manifest: Manifest) -> None:
        manifest.require_readable()
        self.manifest = manifest
        self.seed: int = manifest.facts["seed"]
        self.macs: dict[NextHop, bytes] = {}
        """Of the next hops that were usable."""
        self.down: set[NextHop] = set()
        """The next hops that had no carrier, or that BFD had declared dead."""
        self.hops: dict[int, NextHop] = {}
        self.paths: dict[int, tuple[Path, Use]] = {}
        self.kinds = {n: name.removeprefix("KIND_") for name, n in manifest.enums["kind"].items()}
        # All are opened now: they go with their program, once that has been replaced.
        names = [name for name in manifest.facts["maps"] if name not in SCRATCH]
        self.tables: dict[str, Any] = {name: manifest.open(name) for name in names}
        self.watches = self.tables.get("watches")
        self._blocks: dict[int, int] = {}
        """For each path of a pathlist, where its routes' counters are."""
        self._backups: dict[int, int] = {}
        self._over: list[Row] = []
        self._taken: dict[tuple[str, int], list[int]] = {}
        self._precedents: dict[object, Precedent] = {}

    def read(self) -> Steps[None]:
        yield from self._read_hops()
        yield from self._read_paths()
        yield from self._read_groups()

    def precedent(self, paths: tuple[Path, ...], use: Use) -> Precedent | None:
        """The same group; or, if the configuration changed meanwhile, one with a path in common."""
        keys = [(paths, use), *((path.next_hop, path.labels) for path in paths)]
        return next((self._precedents[key] for key in keys if key in self._precedents), None)

    def paths_of(self, action: Row, *, over: bool) -> tuple[Path, ...]:
        """With whole stacks."""
        if not over:
            return tuple(self.paths[slot][0] for slot in self._slots(action))
        shared = self.paths_of(self.pathlist_of(action), over=False)
        stacks = (path.labels for path in with_backups(shared))
        inner = inner_labels(self.tables["inner_labels"], action["first"], stacks)
        return tuple(path.filled(inner) for path in shared)

    def pathlist_of(self, action: Row) -> Row:
        row: Row = self.tables["actions"].read(action["buckets"] << 8 | action["count"])
        return row

    def take_loads(self, credit: Callable[[PathKey | None, Load], None]) -> Steps[None]:
        """Hands on what the paths have counted since the last call. None is no path by itself."""
        for found in self._take("loads"):
            for slot, counts in found.items():
                alone = slot in self.paths and slot not in self._blocks
                credit(PathKey.of(*self.paths[slot]) if alone else None, Load(*counts))
            yield None

    def take_route_loads(self, credit: Callable[[PathKey, Load], None]) -> Steps[None]:
        fresh: dict[int, list[int]] = {}
        for found in self._take("route_loads") if self._over else ():
            fresh |= found
            yield None
        for action in self._over if fresh else ():
            rank = self.tables["inner_labels"].read(action["first"])["rank"]
            slots = list(self._slots(self.pathlist_of(action)))
            slots += [self._backups[slot] for slot in slots if slot in self._backups]
            for number, slot in enumerate(slots):
                if counts := fresh.pop(self._blocks[slot] + rank, None):
                    path = with_backups(self.paths_of(action, over=True))[number]
                    credit(PathKey.of(path, self.paths[slot][1]), Load(*counts))
            yield None

    def take_verdicts(self, credit: Callable[[str, int], None]) -> Steps[None]:
        """Likewise for drops and punts, by their names in C."""
        names = {number: name for name, number in self.manifest.enums["verdict"].items()}
        for found in self._take("verdicts"):
            for number in found.keys() & names.keys():
                credit(names[number], found[number][0])
            yield None

    def take_slice_loads(self, credit: Callable[[SliceKey, SliceLoad], None]) -> Steps[None]:
        for found in self._take("lane_loads"):
            for index, counts in found.items():
                lane = self.tables["lanes"].read(index)
                key = _name(lane["dev"]), lane["slice"] - 1 if lane["slice"] else None
                credit(key, SliceLoad.of(self.tables["lane_loads"].named(counts)))
            yield None

    def _read_hops(self) -> Steps[None]:
        table, names = self.tables["adjacencies"], self.tables["next_hops"]
        flags = self.manifest.enums["adjacency_flag"]
        for index in table.used():
            row = table.read(index) | names.read(index)
            via = ip_address(row["via"][: row["via_length"]]) if row["via_length"] else None
            mac = row["destination"].to_bytes(8, "little")[:6]
            fixed = mac if row["flags"] & flags["ADJACENCY_FIXED_MAC"] else None
            self.hops[index] = hop = NextHop(_name(row["dev"]), via, fixed)
            if row["destination"] >> 48:
                self.macs[hop] = mac
            if row["flags"] & flags["ADJACENCY_NO_CARRIER"]:
                self.down.add(hop)
            yield None

    def _read_paths(self) -> Steps[None]:
        table, flags = self.tables["paths"], self.manifest.enums["path_flag"]
        blank = bytes(table.stride)
        for piece in pieces(range(len(table)), 64):
            for index in (index for index in piece if bytes(table.raw(index)) != blank):
                row = table.read(index)
                hop, pop_pair = self.hops[row["adjacency"]], row["flags"] & flags["PATH_POP_PAIR"]
                use = next((u for u in Use if row["flags"] & flags.get(u.value, 0)), Use.INGRESS)
                path = Path(hop.via, hop.dev, stack_of(row), row["weight"], bool(pop_pair), hop.mac)
                self.paths[index] = path, use
                if row["flags"] & flags.get("PATH_SHARED", 0):
                    self._blocks[index] = row["by_route"]
                if row.get("backup"):
                    self._backups[index] = index + row["backup"]
            yield None
        for index, slot in self._backups.items():
            path, use = self.paths[index]
            self.paths[index] = replace(path, backup=self.paths.get(slot, (None,))[0]), use
            yield None

    def _read_groups(self) -> Steps[None]:
        contents: dict[int, bytes] = {}
        seen = {0}
        for table in (self.tables["labels"], self.tables["actions"]):
            for start in range(0, len(table), 4096):
                for word in set(table.words[start : start + 4096]) - seen:
                    seen.add(word)
                    row = table.layout.unpack(word.to_bytes(8, "little"))
                    if over := self.kinds[row["kind"]] == "OVER":
                        self._over.append(row)
                    group = self.pathlist_of(row) if over else row
                    if self.kinds[group["kind"]] != "REPLICATE" and (slots := self._slots(group)):
                        if (number := group["buckets"]) not in contents:
                            contents[number] = bytes(self.tables["buckets"].raw(number))
                        if len(slots) > 1 or not over:
                            precedent = Precedent(self.paths_of(row, over=over), contents[number])
                            self._note(precedent, self.paths[slots[0]][1])
                    yield None
                yield None

    def _note(self, precedent: Precedent, use: Use) -> None:
        self._precedents[precedent.paths, use] = precedent
        for path in precedent.paths:
            self._precedents.setdefault((path.next_hop, path.labels), precedent)

    def _slots(self, action: Row) -> range:
        """None if one of them has been freed."""
        slots = range(action["first"], action["first"] + action["count"])
        return slots if all(slot in self.paths for slot in slots) else range(0)

    def _take(self, name: str) -> Iterator[dict[int, list[int]]]:
        counters: Counters = self.tables[name]
        for found in counters.scan():
            fresh = {}
            for index, counts in found.items():
                before = self._taken.get((name, index)) or [0] * len(counts)
                self._taken[name, index] = counts
                if any(more := [max(n, 0) for n in map(operator.sub, counts, before)]):
                    fresh[index] = more
            yield fresh


def _name(field: bytes) -> str:
    return field.rstrip(b"\0").decode()
