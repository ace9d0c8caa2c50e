"""Resolves a route's next hops to interfaces, and over other LSPs to whole stacks."""

from collections import defaultdict
from dataclasses import replace

from eldp.model.host import Host
from eldp.model.labels import EL, Stack, depth, without_pairs
from eldp.model.prefix import Address, Prefix
from eldp.model.route import MAX_PATHS, MAX_WEIGHT, Action, Over, Path
from eldp.rib.table import Entry, Table

MAX_RECURSION = 4


class Resolver:
    """Remembers what each entry rests on, so that a change re-resolves only what it affects."""

    def __init__(self, host: Host, fecs: Table[Prefix], tunnels: Table[str]) -> None:
        self.msd = 16
        self._host, self._fecs, self._tunnels = host, fecs, tunnels
        self._by_gateway: dict[Address, set[Entry]] = defaultdict(set)
        self._by_lsp: dict[Address | str, set[Entry]] = defaultdict(set)
        self._devices: dict[Address, str] = {}
        self._lsps: dict[Address | str, tuple[Path, ...]] = {}

    def add(self, entry: Entry) -> None:
        for path in entry.route.paths:
            if isinstance(path, Over):
                self._by_lsp[path.lsp].add(entry)
            elif path.dev is None and path.via:
                self._by_gateway[path.via].add(entry)
        self.resolve(entry)

    def remove(self, entry: Entry) -> None:
        for path in entry.route.paths:
            if isinstance(path, Over):
                self._by_lsp[path.lsp].discard(entry)
                if not self._by_lsp[path.lsp]:
                    del self._by_lsp[path.lsp]
                    self._lsps.pop(path.lsp, None)
            elif path.dev is None and path.via:
                self._by_gateway[path.via].discard(entry)
                if not self._by_gateway[path.via]:
                    del self._by_gateway[path.via]
                    self._devices.pop(path.via, None)

    def refresh(self, links_changed: bool) -> set[Entry]:
        """Resolves again what rests on something that changed. Returns the entries that differ."""
        stale: set[Entry] = set()
        if links_changed:
            for via, old in list(self._devices.items()):
                # While its subnet is gone a path keeps its interface, and is merely down.
                if (link := self._host.link_towards(via)) and link.name != old:
                    self._devices[via] = link.name
                    stale |= self._by_gateway[via]
        for lsp, entries in self._by_lsp.items():
            if (paths := self._find_lsp(lsp, ())) != self._lsps.get(lsp):
                self._lsps[lsp] = paths
                stale |= entries
        return {entry for entry in stale if self.resolve(entry)}

    def resolve(self, entry: Entry) -> bool:
        before = entry.paths
        entry.paths, entry.problem = self._paths(entry, ())
        return entry.paths != before

    def _paths(self, entry: Entry, above: tuple[Entry, ...]) -> tuple[tuple[Path, ...], str]:
        """`above` are the entries that are being resolved over this one."""
        paths: dict[object, Path] = {}
        problem = ""
        for given in entry.route.paths:
            found = (
                self._over(given, entry, above) if isinstance(given, Over) else [self._on(given)]
            )
            if isinstance(given, Over) and not found:
                problem = f"no LSP to {given.lsp}"
            for path in found:
                if depth(path.labels) > self.msd:
                    problem = f"{depth(path.labels)} labels are deeper than the MSD of {self.msd}"
                    path = replace(path, labels=_fitted(path.labels, self.msd))
                if depth(path.labels) <= self.msd:
                    paths.setdefault((path.next_hop, path.labels), path)
        return tuple(paths.values())[:MAX_PATHS], problem

    def _on(self, path: Path) -> Path:
        if path.dev is not None or path.via is None:
            return path
        if path.via not in self._devices:
            link = self._host.link_towards(path.via)
            self._devices[path.via] = link.name if link else ""
        return replace(path, dev=self._devices[path.via])

    def _over(self, over: Over, entry: Entry, above: tuple[Entry, ...]) -> list[Path]:
        if above or (carriers := self._lsps.get(over.lsp)) is None:
            carriers = self._find_lsp(over.lsp, (*above, entry))
        return [
            replace(
                carrier,
                labels=_joined(
                    carrier.labels if over.entropy else without_pairs(carrier.labels), over.labels
                ),
                weight=min(carrier.weight * over.weight, MAX_WEIGHT),
            )
            for carrier in carriers
        ]

    def _find_lsp(self, lsp: Address | str, above: tuple[Entry, ...]) -> tuple[Path, ...]:
        if len(above) > MAX_RECURSION:
            return ()
        if isinstance(lsp, str):
            tunnel = self._tunnels.best.get(lsp)
            return self._paths(tunnel, above)[0] if tunnel and tunnel not in above else ()
        for prefix in Prefix.of(lsp).supernets():
            entry = self._fecs.best.get(prefix)
            if entry is None or entry in above or _rests_on(entry, lsp):
                continue
            if entry.route.action is Action.CONNECTED:
                return (Path(lsp, entry.paths[0].dev),)
            if entry.route.action is Action.FORWARD:
                return self._paths(entry, above)[0]
            link = self._host.link_towards(lsp)  # a subnet that is not one of eldp's ports
            return (Path(lsp, link.name),) if link and not self._host.owns(lsp) else ()
        return ()


def _rests_on(entry: Entry, lsp: Address) -> bool:
    return any(isinstance(path, Over) and path.lsp == lsp for path in entry.route.paths)


def _joined(outer: Stack, inner: Stack) -> Stack:
    """One pair serves both an LSP and the implicit null inside it."""
    return outer + (inner[1:] if outer[-1:] == inner[:1] == (EL,) else inner)


def _fitted(stack: Stack, msd: int) -> Stack:
    """Gives up pairs from the top: the deepest one stays in the packet longest."""
    while depth(stack) > msd and EL in stack:
        first = stack.index(EL)
        stack = stack[:first] + stack[first + 1 :]
    return stack
