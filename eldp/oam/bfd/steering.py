"""Keeps a prefix's flows off its broken paths, by a copy of its route that takes precedence."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from typing import NamedTuple

from eldp.model.labels import EL
from eldp.model.prefix import Prefix
from eldp.model.route import MAX_ALLOWED_ELS, Path, Route, Source
from eldp.oam.lsp import Lsp
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.steps import Steps


class Health(NamedTuple):
    """What is known of one path through the network."""

    first_hop: Path
    keys: Sequence[int]
    failed: bool
    pinned: bool
    """Whether an EL decides it."""


class Detour(NamedTuple):
    paths: tuple[Path, ...]
    allowed_els: tuple[tuple[int, Path], ...]
    """Good ELs, each with the first hop by which it is good."""


def plan(paths: Sequence[Path], known: Sequence[Health]) -> Detour | None:
    """None if nothing is broken, or nothing can be done. With no good path, none is given up."""
    good = [path for path in known if not path.failed]
    bad = [path for path in known if path.failed]
    if not good or not bad:
        return None
    out = {path.first_hop for path in bad} - {path.first_hop for path in good}
    kept = tuple(path for path in paths if path not in out)
    avoidable = any(p.pinned and p.first_hop in kept and EL in p.first_hop.labels for p in bad)
    if not avoidable:
        return Detour(kept, ()) if out else None
    # A path has keys in proportion to its share. Taking them in turns spares the small ones.
    turns = zip_longest(*([(key, path.first_hop) for key in path.keys] for path in good))
    return Detour(kept, tuple(filter(None, chain.from_iterable(turns)))[:MAX_ALLOWED_ELS])


class Steering:
    def __init__(self, node: Node, prefix: Prefix) -> None:
        self.route: Route | None = None
        self._node, self._prefix = node, prefix
        self._applied: object = None
        self._checking: asyncio.Task[None] | None = None

    def follow(self, lsp: Lsp, known: Sequence[Health]) -> None:
        detour = plan(lsp.entry.paths, known)
        if detour is None:
            self.withdraw()
        elif self._applied != (lsp.entry.route, detour):
            self._applied = lsp.entry.route, detour
            broken = sum(path.failed for path in known)
            route = replace(
                lsp.entry.route,
                paths=detour.paths,
                allowed_els=tuple(dict.fromkeys(key for key, _ in detour.allowed_els)),
                note=f"avoids {broken} of {len(known)} paths, which BFD finds broken",
            )
            self._announce(route)
            self._checking = asyncio.create_task(self._check(lsp, route, detour))

    async def settled(self) -> None:
        """Waits until the program forwards by the route as it is steered now."""
        while self._checking and not self._checking.done():
            await asyncio.wait([self._checking])
        await self._node.installed()

    def withdraw(self) -> None:
        self._applied = None
        self._announce(None)

    def close(self) -> None:
        """Leaves the route as it is."""
        if self._checking:
            self._checking.cancel()

    async def _check(self, lsp: Lsp, route: Route, detour: Detour) -> None:
        """A next hop that leaves or returns moves ELs, which may not be good by their new one."""
        await self._node.installed()
        still = await self._node.scheduler.run(Priority.REPAIR, _still_good(lsp, detour))
        self._checking = None
        self._announce(replace(route, allowed_els=still))

    def _announce(self, route: Route | None) -> None:
        self.close()
        if route != self.route:
            self.route = route
            self._node.announce(Source.BFD, Update({self._prefix: route}))


def _still_good(lsp: Lsp, detour: Detour) -> Steps[tuple[int, ...]]:
    keys = []
    for key, first_hop in detour.allowed_els:
        if (launch := lsp.launch(key)) and launch.path == first_hop:
            keys.append(key)
        yield None
    return tuple(dict.fromkeys(keys))
