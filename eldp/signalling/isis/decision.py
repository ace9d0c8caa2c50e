"""The decision process: when SPF runs, and how its routes and its topology reach the router."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice

from eldp.kernel import ip_routes
from eldp.model.prefix import Prefix
from eldp.model.route import Route, Source
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.isis.local import Local
from eldp.signalling.isis.routing import RoutingTable, Snapshot, compute
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.topology import TopologyBuilder
from eldp.steps import Steps

log = logging.getLogger(__name__)

_QUIET, _LONGEST_WAIT = 0.03, 1.0
"""SPF starts once nothing has changed for the first of these times, or else after the second."""


class _LdpRoutes(dict[Prefix, Route | None]):
    """Those that a computation has asked for, and so the only ones that it depends on."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def __missing__(self, prefix: Prefix) -> Route | None:
        entry = self._node.rib.fecs.offers.get(Source.LDP, {}).get(prefix)
        return self.setdefault(prefix, entry.route if entry else None)


class Decision:
    def __init__(
        self,
        node: Node,
        speaker: Speaker,
        local: Local,
        announcer: Announcer,
        on_installed: Callable[[], None],
    ) -> None:
        self.table = RoutingTable()
        """The last whose routes have reached the maps. It has no trees before the first SPF."""
        self._node, self._speaker, self._local = node, speaker, local
        self._announcer, self._on_installed = announcer, on_installed
        self._computed = RoutingTable()
        self._given: Snapshot | None = None
        """What the last computation read, until that changes."""
        self._ldp = _LdpRoutes(node)
        self._installing: deque[tuple[Snapshot, RoutingTable]] = deque()
        self._waits: set[asyncio.Task[None]] = set()
        self._undescribed: tuple[Snapshot, RoutingTable] | None = None
        self._builder = TopologyBuilder()
        self._delay: asyncio.TimerHandle | None = None
        self._deadline = 0.0
        self._spf = node.scheduler.job("IS-IS routes", Priority.FORWARDING, self._compute)
        self._topology = node.scheduler.job("IS-IS topology", Priority.PROTOCOL, self._describe)

    def schedule(self) -> None:
        """Something that SPF reads has changed."""
        now, self._given = time.monotonic(), None
        if self._delay:
            self._delay.cancel()
        else:
            self._deadline = now + _LONGEST_WAIT
        delay = min(_QUIET, self._deadline - now)
        self._delay = asyncio.get_running_loop().call_later(delay, self._on_delay_over)

    def follow_local(self) -> None:
        given, local = self._given, self._local
        if not given or given.exits is not local.exits or given.own is not local.prefixes:
            self.schedule()

    def follow_ldp(self, prefixes: Iterable[Prefix]) -> None:
        if not self._ldp.keys().isdisjoint(prefixes):
            self.schedule()

    def close(self) -> None:
        self._spf.close()
        self._topology.close()
        for pending in filter(None, (self._delay, *self._waits)):
            pending.cancel()

    def _on_delay_over(self) -> None:
        self._delay = None
        self._spf.wake()

    def _compute(self) -> Steps[None]:
        if self._speaker.restarting or self._local.job.busy:  # a survey ends in `follow_local`
            return
        if self._given and not self._spf.fault:  # the run before has read that change already
            return
        given = self._given = self._snapshot()
        table = yield from compute(given, self._computed)
        self._speaker.events["spf"] += 1
        _log_news(table, self._computed)
        self._computed = table
        yield from self._announcer.state(labels=table.labels, fecs=table.fecs)
        self._installing.append((given, table))
        self._waits.add(wait := asyncio.create_task(self._await_maps()))
        wait.add_done_callback(self._waits.discard)

    async def _await_maps(self) -> None:
        """Forwarding comes first, and no SID is advertised before its label has a route."""
        await self._node.installed()
        _, self.table = self._undescribed = self._installing.popleft()
        self._on_installed()
        self._topology.wake()

    def _describe(self) -> Steps[None]:
        node = self._node
        assert self._undescribed
        topology = yield from self._builder.build(*self._undescribed, node.config.node)
        if topology != node.topologies.get("isis"):
            node.set_topology("isis", topology)
        node.converged(Source.ISIS)

    def _snapshot(self) -> Snapshot:
        config, routes = self._speaker.config, self._node.host.routes
        self._ldp = _LdpRoutes(self._node)
        return Snapshot(
            config,
            self._node.config.node.name,
            {level: list(db.records.values()) for level, db in self._speaker.databases.items()},
            self._local.exits,
            self._local.prefixes,
            self._ldp.__getitem__,
            frozenset(
                prefix
                for prefix in config.redistribute
                if prefix in routes and not ip_routes.is_ours(routes[prefix])
            ),
        )


def _log_news(table: RoutingTable, before: RoutingTable) -> None:
    for prefix in islice((p for p in table.conflicts if p not in before.conflicts), 10):
        log.warning("%s and %s have one SID; the latter keeps it", prefix, table.conflicts[prefix])
    if table.refused and not before.refused:
        log.error("IS-IS has more prefixes than isis.max_prefixes; the farthest get no route")
