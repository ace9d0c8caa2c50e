"""The decision process: when SPF runs, and how its routes and its topology reach the router."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable

from eldp.kernel import ip_routes
from eldp.model.notice import Notice
from eldp.model.prefix import Prefix
from eldp.model.route import Route, Source
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.isis.faults import Faults, shared_system_ids
from eldp.signalling.isis.local import Local
from eldp.signalling.isis.routing import compute
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.tilfa.protection import Protection
from eldp.signalling.isis.topology import TopologyBuilder
from eldp.steps import Steps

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
        self.protection = Protection(node, announcer)
        self._faults = Faults()
        self._node, self._speaker, self._local = node, speaker, local
        self._on_installed = on_installed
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
        self._review = node.scheduler.job(
            "IS-IS faults", Priority.ANSWER, self._find_faults, share=0.1
        )

    @property
    def settled(self) -> bool:
        """Whether the maps have the routes that follow from all that SPF has been told of."""
        return bool(self._given) and not self._spf.busy and not self._installing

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

    def notices(self) -> list[Notice]:
        now, databases = time.monotonic(), self._speaker.databases.values()
        return [*shared_system_ids(databases, now), *self._faults.lasting(now)]

    def close(self) -> None:
        self._spf.close()
        self._topology.close()
        self.protection.close()
        self._review.close()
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
        self.protection.on_spf_started()
        table = yield from compute(given, self._computed)
        self._speaker.events["spf"] += 1
        self._computed = table
        yield from self.protection.announce(given, table)
        self._installing.append((given, table))
        self._waits.add(wait := asyncio.create_task(self._await_maps()))
        wait.add_done_callback(self._waits.discard)

    async def _await_maps(self) -> None:
        """Forwarding comes first, and no SID is advertised before its label has a route."""
        await self._node.installed()
        _, self.table = self._undescribed = self._installing.popleft()
        self._on_installed()
        self._topology.wake()
        self.protection.on_installed(*self._undescribed)

    def _describe(self) -> Steps[None]:
        node = self._node
        assert self._undescribed
        topology = yield from self._builder.build(*self._undescribed, node.config.node)
        if topology != node.topologies.get("isis"):
            node.set_topology("isis", topology)
        node.converged(Source.ISIS)
        self._review.wake()

    def _find_faults(self) -> Steps[None]:
        assert self._undescribed
        return self._faults.review(*self._undescribed, time.monotonic())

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
                if prefix in routes and not ip_routes.is_ours(prefix, routes[prefix])
            ),
            self._node.rib.fecs.offers.get(Source.HELD, ()),
            self._node.config.node.router_id,
        )
