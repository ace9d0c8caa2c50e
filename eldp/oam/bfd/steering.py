"""Keeps a prefix's flows off its broken paths, by a copy of its route that takes precedence."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from typing import NamedTuple

from eldp.errors import EldpError
from eldp.model.labels import EL
from eldp.model.prefix import Prefix
from eldp.model.route import MAX_ALLOWED_ELS, Path, Route, Source
from eldp.oam.lsp import Lsp
from eldp.rib.rib import Update
from eldp.router.api import Node

log = logging.getLogger(__name__)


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
            # A next hop that leaves or returns moves ELs, which may not be good by their new one.
            still = (
                key
                for key, first_hop in detour.allowed_els
                if (launch := lsp.launch(key)) and launch.path == first_hop
            )
            self._announce(replace(route, allowed_els=tuple(dict.fromkeys(still))))

    def withdraw(self) -> None:
        self._applied = None
        self._announce(None)

    def _announce(self, route: Route | None) -> None:
        if route != self.route:
            try:
                self._node.announce(Source.BFD, Update({self._prefix: route}))
            except EldpError as error:
                log.error("cannot steer %s around its broken paths: %s", self._prefix, error)
            else:
                self.route = route
