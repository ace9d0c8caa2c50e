"""Keeps a BFD session on each path of one LSP, and finds the paths again when they change."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Iterator

from eldp.config.oam import WatchedLsp
from eldp.errors import EldpError
from eldp.liveness.endpoint import Endpoints
from eldp.oam.bfd.ingress import Found, IngressEndpoint
from eldp.oam.bfd.steering import Steering
from eldp.oam.lsp import Launch, Lsp, underlying
from eldp.oam.pinger import Pinger
from eldp.oam.sockets import settings_of
from eldp.oam.trace import Trace
from eldp.router.api import Node
from eldp.router.service import Row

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
        self._stale = asyncio.Event()
        self._pending: asyncio.Handle | None = None
        self._task = asyncio.create_task(self._keep_tracing())

    def configure(self, watched: WatchedLsp) -> None:
        self._watched = watched
        for session in self._sessions:
            session.set_timers(watched.timers)
        self._changed()

    def close(self, *, withdraw: bool) -> None:
        self._task.cancel()
        if self._pending:
            self._pending.cancel()
        self._keep([])
        if withdraw:
            self.steering.withdraw()

    def follow_routes(self) -> None:
        if self._route != self._current_route():
            self._changed()

    def follow_next_hops(self) -> None:
        for session in self._sessions:
            session.launch = session.lsp.renewed(session.launch)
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
        yield from (session.row() for session in self._sessions)
        if not self._sessions:
            reason = self._problem or "looking for paths"
            prefix = str(self._watched.prefix)
            yield {"role": "ingress", "prefix": prefix, "state": "down", "reason": reason}

    def _changed(self) -> None:
        """Sessions that go down together are dealt with together."""
        self._stale.set()
        self._pending = self._pending or asyncio.get_running_loop().call_soon(self._refresh)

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
        self._refresh()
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
        for session in self._sessions:
            on[_locate(session, found)].append(session)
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


def _locate(session: IngressEndpoint, found: list[Found]) -> int | None:
    """Which path a session is on: by its key or, if the trace did not try that, by its hops."""
    near = {n: path for n, path in enumerate(found) if path.launch.path == session.launch.path}
    by_key = (n for n, path in near.items() if session.launch.key in path.keys)
    by_hops = (n for n, path in near.items() if session.found.hops[: len(path.hops)] == path.hops)
    return next(by_key, next(by_hops, None))
