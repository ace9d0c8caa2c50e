"""Keeps a BFD session on each path of one LSP, and finds the paths again when they change."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Iterator

from eldp.config.oam import WatchedLsp
from eldp.errors import EldpError
from eldp.liveness.endpoint import Endpoints
from eldp.model.route import Path
from eldp.oam.bfd.ingress import Found, IngressEndpoint
from eldp.oam.bfd.steering import Steering
from eldp.oam.lsp import Launch, Lsp, underlying
from eldp.oam.pinger import Pinger
from eldp.oam.sockets import settings_of
from eldp.oam.trace import Trace
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.router.service import Row
from eldp.steps import Steps

log = logging.getLogger(__name__)

_SETTLING = 1
"""Seconds from a change to the trace that follows it, and so the least between two traces."""


class Monitor:
    def __init__(
        self,
        node: Node,
        endpoints: Endpoints,
        pinger: Pinger,
        tracing: asyncio.Semaphore,
        watched: WatchedLsp,
    ) -> None:
        self.steering = Steering(node, watched.prefix)
        self._node, self._endpoints, self._pinger = node, endpoints, pinger
        self._tracing, self._watched = tracing, watched
        self._lsp: Lsp | None = None
        self._route: object = ()
        self._usable: list[bool] = []
        self._problem = ""
        self._sessions: list[IngressEndpoint] = []
        self._closed = False
        self._stale = asyncio.Event()
        self._pending: asyncio.Future[None] | None = None
        self._task = asyncio.create_task(self._keep_tracing())

    def configure(self, watched: WatchedLsp) -> None:
        self._watched = watched
        for session in self._sessions:
            session.set_timers(watched.timers)
        self._changed()

    def close(self, *, withdraw: bool) -> None:
        self._closed = True
        self._task.cancel()
        if self._pending:
            self._pending.cancel()
        self._keep([])
        if withdraw:
            self.steering.withdraw()
        self.steering.close()

    def follow_routes(self) -> None:
        if self._route != self._current_route():
            self._changed()

    def follow_next_hops(self) -> Steps[None]:
        for session in list(self._sessions):
            session.launch = session.lsp.renewed(session.launch)
            yield None
        locate, paths = self._node.locate, self._lsp.paths if self._lsp else []
        if (usable := [locate(path.next_hop).usable for path in paths]) != self._usable:
            self._usable = usable
            self._changed()

    def aside(self) -> list[Launch]:
        """The keys of the next hops that are taken out, so that a trace still goes by them."""
        route = self.steering.route
        out = [s for s in self._sessions if route and s.launch.path not in route.paths]
        return [session.launch.rekeyed(key) for session in out for key in session.found.keys]

    def rows(self) -> Iterator[Row]:
        yield from (session.row() for session in list(self._sessions))
        if not self._sessions:
            reason = self._problem or "looking for paths"
            prefix = str(self._watched.prefix)
            yield {"role": "ingress", "prefix": prefix, "state": "down", "reason": reason}

    def _changed(self) -> None:
        """Sessions that go down together are dealt with together."""
        self._stale.set()
        if not (self._pending or self._closed):
            self._pending = self._node.scheduler.run(Priority.REPAIR, self._refresh_in_turn())

    def _refresh_in_turn(self) -> Steps[None]:
        self._pending = None
        self._refresh()
        yield None

    def _current_route(self) -> object:
        entry = underlying(self._node, self._watched.prefix)
        return entry and (entry, entry.paths)

    def _refresh(self) -> None:
        """Brings the LSP, the sessions that it still has, and the steering up to date."""
        if self._pending:
            self._pending.cancel()
        self._pending, self._route = None, self._current_route()
        self._lsp = lsp = self._find_lsp()
        self._keep(
            [
                s
                for s in self._sessions
                if lsp and s.launch.path in lsp.paths and s.lsp.source == lsp.source
            ]
        )
        for session in self._sessions:
            session.lsp = lsp or session.lsp
        if lsp and self._watched.steer:
            self.steering.follow(lsp, [session.health for session in self._sessions])
        else:
            self.steering.withdraw()

    def _find_lsp(self) -> Lsp | None:
        self._problem = "" if self._route else "no route for exactly this prefix"
        try:
            return Lsp(self._node, self._watched.prefix) if self._route else None
        except EldpError as error:
            self._problem = str(error)
            return None

    def _keep(self, sessions: list[IngressEndpoint]) -> None:
        for session in set(self._sessions) - set(sessions):
            session.close()
        self._sessions = sessions

    async def _keep_tracing(self) -> None:
        """Soon again while something is amiss, but ever less often."""
        pause = _SETTLING
        while True:
            self._stale.clear()
            try:
                async with self._tracing:
                    sound = await self._discover()
            except Exception:
                log.exception("internal error in a trace of %s", self._watched.prefix)
                sound = False
            pause = self._watched.rediscover if sound else min(2 * pause, self._watched.rediscover)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stale.wait(), pause - _SETTLING)
                pause = _SETTLING
            await asyncio.sleep(_SETTLING)

    async def _discover(self) -> bool:
        await self._node.can_probe()
        self._refresh()
        await self.steering.settled()
        if self._lsp is None:
            return False
        route, trace = self._route, Trace(self._node, self._pinger, self._lsp, self.aside())
        found = [
            Found(trace.launches[last.keys[0]], hops, tuple(last.keys), last.ok, last.way.pinned)
            for path in await trace.run()
            for last, hops in [(path[-1], tuple(branch.address for branch in path))]
            if last.keys
        ]
        if route != self._current_route() or self._lsp is None:
            return False
        self._reconcile(self._lsp, found)
        self._refresh()
        return bool(found) and all(path.ok and None not in path.hops for path in found)

    def _reconcile(self, lsp: Lsp, found: list[Found]) -> None:
        """A session that is down stays for as long as its path does, to see that path return."""
        on: dict[int | None, list[IngressEndpoint]] = defaultdict(list)
        for session, number in _locate(self._sessions, found):
            on[number].append(session)
        traced = {path.launch.path for path in found}
        kept = [s for s in on[None] if s.failed and s.launch.path not in traced]
        for number, path in enumerate(found):
            on[number].sort(key=lambda session: session.found.hops != path.hops)
            for session in on[number][:1] if path.ok else on[number]:
                session.found_again(path)
                kept.append(session)
        self._keep(kept)
        for path in (path for number, path in enumerate(found) if not on[number]):
            if self._endpoints.counts["ingress"] >= settings_of(self._node).max_sessions:
                self._endpoints.drops["limit"] += 1
                self._problem = "past the limit of bfd.max_sessions"
                continue
            self._sessions.append(
                IngressEndpoint(
                    self._endpoints, self._pinger, self._watched.timers, lsp, path, self._changed
                )
            )


def _locate(
    sessions: list[IngressEndpoint], found: list[Found]
) -> Iterator[tuple[IngressEndpoint, int | None]]:
    """Which path each session is on: by its key or, if the trace did not try that, by its hops."""
    by_key: dict[Path, dict[int, int]] = defaultdict(dict)
    by_hops: dict[object, int] = {}
    for number, path in reversed(list(enumerate(found))):
        by_key[path.launch.path] |= dict.fromkeys(path.keys, number)
        by_hops[path.launch.path, path.hops] = number
    for session in sessions:
        first, hops = session.launch.path, session.found.hops
        starts = ((first, hops[:length]) for length in range(len(hops) + 1))
        nearest = min((by_hops[start] for start in starts if start in by_hops), default=None)
        yield session, by_key[first].get(session.launch.key, nearest)
