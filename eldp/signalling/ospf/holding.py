"""What goes on forwarding while FRR stops and comes back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from eldp.kernel.netlink import PROTOCOL
from eldp.model.host import Host
from eldp.model.prefix import Prefix
from eldp.model.route import Path, Route
from eldp.model.topology import Topology
from eldp.signalling.ospf.routing import RoutingTable

K = TypeVar("K")

SETTLING = 10.0
"""Seconds that SIDs may come after their routers: twice OSPF's least time between two LSAs."""
_HELD = "held until ospfd has converged"


class NextHops:
    """The kernel's, or for a while the last that it had: a stopping FRR takes its routes along."""

    def __init__(self, host: Host) -> None:
        self.review_at = math.inf
        """When the first of the kept ones runs out."""
        self._host = host
        self._last: dict[Prefix, tuple[Sequence[Path], float]] = {}
        self._found: dict[Prefix, tuple[Sequence[Path], float]] = {}
        self._now = self._hold_time = 0.0

    def begin(self, now: float, hold_time: float) -> None:
        """Forgets the prefixes that the last computation did not ask for."""
        self._last, self._found, self.review_at = self._found, {}, math.inf
        self._now, self._hold_time = now, hold_time

    def of(self, prefix: Prefix) -> Sequence[Path]:
        route = self._host.routes.get(prefix)
        if route and route.protocol != PROTOCOL:
            self._found[prefix] = route.paths, math.inf
            return route.paths
        paths, until = self._last.get(prefix, ((), 0.0))
        if (until := min(until, self._now + self._hold_time)) <= self._now:
            return ()
        self._found[prefix], self.review_at = (paths, until), min(self.review_at, until)
        return paths


class Recovery:
    """From ospfd's first answer after a silence, until it has learnt the network again.

    A new ospfd knows only itself. What it lacks meanwhile is not taken to be gone.
    """

    def __init__(self, topology: Topology, until: float) -> None:
        self.until = until
        self.holds = bool(topology.routers)
        """At eldp's own start there is nothing to hold, and the core holds what there was."""
        self._routers = {router.router_id for router in topology.routers.values()}

    def has_every_router(self, topology: Topology, now: float) -> bool:
        """Once it has, the recovery ends soon."""
        routers = {router.router_id for router in topology.routers.values()}
        if whole := bool(topology.links) and routers >= self._routers:
            self.until = min(self.until, now + SETTLING)
        return whole


def completed(new: RoutingTable, old: RoutingTable) -> RoutingTable:
    """With the routes that only the old table has."""
    fecs, labels = _missing(new.fecs, old.fecs), _missing(new.labels, old.labels)
    return RoutingTable(new.fecs | fecs, new.labels | labels, len(fecs) + len(labels))


def _missing(new: Mapping[K, Route], old: Mapping[K, Route]) -> dict[K, Route]:
    gone = ((key, route) for key, route in old.items() if key not in new)
    return {key: r if r.note == _HELD else replace(r, note=_HELD) for key, r in gone}
