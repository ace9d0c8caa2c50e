"""Resolves a route's next hops to interfaces, and over other LSPs to whole stacks."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from eldp.model.host import Host
from eldp.model.labels import EL, Stack, depth, without_pairs
from eldp.model.prefix import Address, Prefix
from eldp.model.route import MAX_PATHS, MAX_WEIGHT, Action, Over, Path, Source, with_backups
from eldp.rib.table import Entry, Table
from eldp.steps import Steps

MAX_RECURSION = 4


Key = Prefix | str
"""A FEC or a tunnel."""


class Resolver:
    """Remembers what each entry rests on, so that a change re-resolves only what it affects."""

    def __init__(self, host: Host, fecs: Table[Prefix], tunnels: Table[str]) -> None:
        self.msd = 16
        self._host, self._fecs, self._tunnels = host, fecs, tunnels
        self._by_gateway: dict[Address, set[Entry]] = defaultdict(set)
        self._devices: dict[Address, str] = {}
        self._consulted: dict[Entry, set[Key]] = {}
        """What was looked up for each pathlist, found or not."""
        self._by_key: dict[Key, set[Entry]] = defaultdict(set)

    def add(self, entry: Entry) -> None:
        for via in _gateways(entry):
            self._by_gateway[via].add(entry)
        self.resolve(entry)

    def remove(self, entry: Entry) -> None:
        self._note(entry, set())
        for via in _gateways(entry):
            self._by_gateway[via].remove(entry)
            if not self._by_gateway[via]:
                del self._by_gateway[via]
                self._devices.pop(via, None)

    def resting_on(self, keys: Mapping[Any, object]) -> Iterator[Entry]:
        for key in self._by_key.keys() & keys.keys():
            yield from self._by_key[key]

    def follow_links(self) -> Steps[set[Entry]]:
        """Returns the entries that other links or addresses may affect."""
        stale = set(self._consulted)
        for via, old in list(self._devices.items()):
            # While its subnet is gone a path keeps its interface, and is merely down.
            if (link := self._host.link_towards(via)) and link.name != old:
                self._devices[via] = link.name
                stale.update(self._by_gateway.get(via, ()))
            yield None
        return stale

    def resolve(self, entry: Entry) -> bool:
        """Returns whether its paths differ."""
        before, consulted = entry.resolved, set[Key]()
        entry.resolved, entry.unresolved = self._paths(entry, (), consulted)
        self._note(entry, consulted)
        return entry.resolved != before

    def route_to(
        self, address: Address, above: tuple[Entry, ...], consulted: set[Key]
    ) -> tuple[Prefix, Entry] | None:
        """The longest match, passing over the LSPs that end at some other router."""
        for prefix in Prefix.of(address).supernets():
            consulted.add(prefix)
            entry = self._fecs.best.get(prefix)
            if entry is None or (entry.pathlist or entry) in above or _rests_on(entry, address):
                continue
            offers = (self._fecs.offers.get(source, ()) for source in (Source.STATIC, Source.API))
            configured = prefix.length and any(prefix in keys for keys in offers)
            if entry.route.action is not Action.FORWARD or prefix.is_host or configured:
                return prefix, entry
        return None

    def _note(self, entry: Entry, consulted: set[Key]) -> None:
        for key in self._consulted.pop(entry, ()):
            self._by_key[key].remove(entry)
            if not self._by_key[key]:
                del self._by_key[key]
        for key in consulted:
            self._consulted[entry] = consulted
            self._by_key[key].add(entry)

    def _paths(
        self, entry: Entry, above: tuple[Entry, ...], consulted: set[Key]
    ) -> tuple[tuple[Path, ...], str]:
        """`above` are the entries that are being resolved over this one."""
        paths: dict[object, Path] = {}
        problem = ""
        for given in entry.route.paths:
            if not isinstance(given, Over):
                found = [self._on(given)]
            elif lsp := self._lsp(given.lsp, (*above, entry.pathlist or entry), consulted):
                found = [_nested(carrier, given) for carrier in lsp]
            else:
                found, problem = [], f"no LSP to {given.lsp}"
            for path in found:
                if depth(path.labels) > self.msd:
                    problem = f"{depth(path.labels)} labels are deeper than the MSD of {self.msd}"
                if fitted := _fitted(path, self.msd):
                    paths.setdefault((fitted.next_hop, fitted.labels), fitted)
        return tuple(paths.values())[:MAX_PATHS], problem

    def _on(self, path: Path) -> Path:
        if path.backup:
            path = replace(path, backup=self._on(path.backup))
        if path.dev is not None or path.via is None:
            return path
        if path.via not in self._devices:
            link = self._host.link_towards(path.via)
            self._devices[path.via] = link.name if link else ""
        return replace(path, dev=self._devices[path.via])

    def _lsp(
        self, lsp: Address | str, above: tuple[Entry, ...], consulted: set[Key]
    ) -> tuple[Path, ...]:
        if len(above) > MAX_RECURSION:
            return ()
        if isinstance(lsp, str):
            consulted.add(lsp)
            tunnel = self._tunnels.best.get(lsp)
            if tunnel is None or (tunnel.pathlist or tunnel) in above:
                return ()
            return self._paths(tunnel, above, consulted)[0]
        if (found := self.route_to(lsp, above, consulted)) is None:
            return ()
        entry = found[1]
        if entry.route.action is Action.FORWARD:
            return self._paths(entry, above, consulted)[0]
        if entry.route.action is Action.CONNECTED:
            return (Path(lsp, entry.paths[0].dev),)
        link = self._host.link_towards(lsp)  # a subnet that is not one of eldp's ports
        return (Path(lsp, link.name),) if link and not self._host.owns(lsp) else ()


def _gateways(entry: Entry) -> set[Address]:
    """The next hops whose interface follows from the connected subnets."""
    paths = with_backups([path for path in entry.route.paths if isinstance(path, Path)])
    return {path.via for path in paths if path.dev is None and path.via}


def _nested(carrier: Path, over: Over) -> Path:
    outer = carrier.labels if over.entropy else without_pairs(carrier.labels)
    weight = min(carrier.weight * over.weight, MAX_WEIGHT)
    backup = carrier.backup and _nested(carrier.backup, over)
    return replace(carrier, labels=_joined(outer, over.labels), weight=weight, backup=backup)


def _rests_on(entry: Entry, lsp: Address) -> bool:
    return any(isinstance(path, Over) and path.lsp == lsp for path in entry.route.paths)


def _joined(outer: Stack, inner: Stack) -> Stack:
    """One pair serves both an LSP and the implicit null inside it."""
    return outer + (inner[1:] if outer[-1:] == inner[:1] == (EL,) else inner)


def _fitted(path: Path, msd: int) -> Path | None:
    """Gives up pairs from the top: the deepest one stays in the packet longest."""
    stack, backup = path.labels, path.backup and _fitted(path.backup, msd)
    while depth(stack) > msd:
        if EL not in stack:
            return None
        first = stack.index(EL)
        stack = stack[:first] + stack[first + 1 :]
    same = stack is path.labels and backup is path.backup
    return path if same else replace(path, labels=stack, backup=backup)
