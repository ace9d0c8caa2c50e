"""What a new data plane takes over from the one that it replaces: seed, buckets, MACs, counters.

The old maps are read by the field and enum names in their own manifest. A restart, a change of
compiled constants and a migration from an older layout are therefore one and the same step.
"""

import operator
from collections.abc import Iterator
from ipaddress import ip_address

from eldp.datapath.counters import Counters
from eldp.datapath.groups import Precedent
from eldp.datapath.manifest import Manifest
from eldp.datapath.paths import Load, words_stack
from eldp.datapath.slices import LaneKey, LaneLoad
from eldp.model.forwarding import PathKey, Use
from eldp.model.route import NextHop, Path


class PreviousDataplane:
    def __init__(self, manifest: Manifest) -> None:
        manifest.require_readable()
        self.manifest = manifest
        self.seed: int = manifest.facts["seed"]
        self.macs: dict[NextHop, bytes] = {}
        """Of the next hops that were usable."""
        self.down: set[NextHop] = set()
        """The next hops that had no carrier, or that BFD had declared dead."""
        self.watches = manifest.array("watches") if "watches" in manifest.facts["maps"] else None
        self.hops: dict[int, NextHop] = {}
        self.paths: dict[int, tuple[Path, Use]] = {}
        self._loads = manifest.counters("loads")
        self._verdicts = manifest.counters("verdicts")
        self._lanes, self._lane_loads = manifest.array("lanes"), manifest.counters("lane_loads")
        self._taken: dict[Counters, list[int]] = {}
        self._precedents: dict[object, Precedent] = {}
        self._read_hops()
        self._read_paths()
        self._read_groups()

    def _read_hops(self) -> None:
        table, names = map(self.manifest.array, ("adjacencies", "next_hops"))
        fixed = self.manifest.enums["adjacency_flag"]["ADJACENCY_FIXED_MAC"]
        for index in table.used():
            row = table.read(index) | names.read(index)
            via = ip_address(row["via"][: row["via_length"]]) if row["via_length"] else None
            mac = row["destination"].to_bytes(8, "little")[:6]
            dev = row["dev"].rstrip(b"\0").decode()
            self.hops[index] = hop = NextHop(dev, via, mac if row["flags"] & fixed else None)
            if row["destination"] >> 48:
                self.macs[hop] = mac
            if row["flags"] & self.manifest.enums["adjacency_flag"]["ADJACENCY_NO_CARRIER"]:
                self.down.add(hop)

    def _read_paths(self) -> None:
        table, flags = self.manifest.array("paths"), self.manifest.enums["path_flag"]
        for index in table.used():
            row = table.read(index)
            hop, labels = self.hops[row["adjacency"]], words_stack(row["stack"][: row["depth"]])
            pop_pair = bool(row["flags"] & flags["PATH_POP_PAIR"])
            use = next((u for u in Use if row["flags"] & flags.get(u.value, 0)), Use.INGRESS)
            self.paths[index] = (
                Path(hop.via, hop.dev, labels, row["weight"], pop_pair, hop.mac),
                use,
            )

    def _read_groups(self) -> None:
        buckets, contents = self.manifest.array("buckets"), {}
        replicate = self.manifest.enums["kind"]["KIND_REPLICATE"]
        for table in map(self.manifest.array, ("labels", "actions")):
            for word in set(table.words):
                row = table.layout.unpack(word.to_bytes(8, "little"))
                slots = range(row["first"], row["first"] + row["count"])
                if (
                    row["kind"] == replicate
                    or not slots
                    or any(slot not in self.paths for slot in slots)
                ):
                    continue
                if row["buckets"] not in contents:
                    contents[row["buckets"]] = bytes(buckets.raw(row["buckets"]))
                paths = tuple(self.paths[slot][0] for slot in slots)
                precedent = Precedent(paths, contents[row["buckets"]])
                self._precedents[paths, self.paths[slots[0]][1]] = precedent
                for path in paths:
                    self._precedents.setdefault((path.next_hop, path.labels), precedent)

    def precedent(self, paths: tuple[Path, ...], use: Use) -> Precedent | None:
        """The same group; or, if the configuration changed meanwhile, one with a path in common."""
        keys = [(paths, use), *((path.next_hop, path.labels) for path in paths)]
        return next((self._precedents[key] for key in keys if key in self._precedents), None)

    def take_loads(self) -> Iterator[tuple[PathKey | None, Load]]:
        """What the paths have counted since the last call. None stands for paths that are gone."""
        for slot, counts in self._take(self._loads):
            yield PathKey.of(*self.paths[slot]) if slot in self.paths else None, Load(*counts)

    def take_verdicts(self) -> Iterator[tuple[str, int]]:
        """Likewise for drops and punts, by their names in C."""
        names = {number: name for name, number in self.manifest.enums["verdict"].items()}
        return ((names[number], count) for number, (count,) in self._take(self._verdicts))

    def take_lanes(self) -> Iterator[tuple[LaneKey, LaneLoad]]:
        for index, counts in self._take(self._lane_loads):
            lane = self._lanes.read(index)
            slice_id = lane["slice"] - 1 if lane["slice"] else None
            key = lane["dev"].rstrip(b"\0").decode(), slice_id
            yield key, LaneLoad.of(self._lane_loads.named(counts))

    def _take(self, counters: Counters) -> Iterator[tuple[int, list[int]]]:
        now, width = counters.totals(), counters.width
        before = self._taken.get(counters) or [0] * len(now)
        self._taken[counters] = now
        fresh = list(map(operator.sub, now, before))
        for index in range(len(counters)):
            if any(counts := fresh[index * width : (index + 1) * width]):
                yield index, counts
