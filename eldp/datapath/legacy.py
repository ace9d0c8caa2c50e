"""What a new data plane takes over from the one that it replaces: seed, buckets, MACs, counters.

The old maps are read by the field and enum names in their own manifest. A restart, a change of
compiled constants and a migration from an older layout are therefore one and the same step.
"""

from collections import Counter, defaultdict
from ipaddress import ip_address

from eldp.datapath.groups import Precedent
from eldp.datapath.manifest import Manifest
from eldp.datapath.paths import Load, PathKey, Use, words_stack
from eldp.model.route import NextHop, Path


class Legacy:
    def __init__(self, manifest: Manifest) -> None:
        manifest.require_readable()
        self.manifest = manifest
        self.seed: int = manifest.facts["seed"]
        self.macs: dict[NextHop, bytes] = {}
        """Of the next hops that were usable."""
        self.hops: dict[int, NextHop] = {}
        self.paths: dict[int, tuple[Path, Use]] = {}
        self._loads = manifest.counters("loads")
        self._verdicts = manifest.counters("verdicts")
        self._taken_loads: dict[int, list[int]] = {}
        self._taken_verdicts: Counter[str] = Counter()
        self._precedents: dict[object, Precedent] = {}
        self._read_hops()
        self._read_paths()
        self._read_groups()

    def _read_hops(self) -> None:
        table = self.manifest.array("adjacencies")
        fixed = self.manifest.enums["adjacency_flag"]["ADJACENCY_FIXED_MAC"]
        for index in table.used():
            row = table.read(index)
            via = ip_address(row["via"][: row["via_length"]]) if row["via_length"] else None
            mac = row["destination"].to_bytes(8, "little")[:6]
            dev = row["dev"].rstrip(b"\0").decode()
            self.hops[index] = hop = NextHop(dev, via, mac if row["flags"] & fixed else None)
            if row["destination"] >> 48:
                self.macs[hop] = mac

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
        for table in map(self.manifest.array, ("labels", "actions")):
            for word in set(table.words):
                row = table.layout.unpack(word.to_bytes(8, "little"))
                slots = range(row["first"], row["first"] + row["count"])
                if not slots or any(slot not in self.paths for slot in slots):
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

    def take_loads(self) -> dict[PathKey | None, Load]:
        """What the paths have counted since the last call. None stands for paths that are gone."""
        totals, loads = self._loads.totals(), defaultdict(list)
        for slot in (0, *self.paths):
            now, taken = totals[4 * slot : 4 * slot + 4], self._taken_loads.get(slot, [0] * 4)
            if now != taken:
                self._taken_loads[slot] = now
                key = PathKey.of(*self.paths[slot]) if slot else None
                loads[key].append([a - b for a, b in zip(now, taken, strict=True)])
        return {key: Load.sum(parts) for key, parts in loads.items()}

    def take_verdicts(self) -> Counter[str]:
        """Likewise for drops and punts, by their names in C."""
        totals = self._verdicts.totals()
        now = Counter({name: totals[n] for name, n in self.manifest.enums["verdict"].items()})
        fresh, self._taken_verdicts = now - self._taken_verdicts, now
        return fresh
