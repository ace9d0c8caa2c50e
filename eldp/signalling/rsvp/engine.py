"""RSVP-TE's procedures for head end, transit and tail (RFC 3209), with no socket and no clock."""

import heapq
import logging
import random
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import count
from math import inf
from typing import NamedTuple, Protocol

from eldp.config.rsvp import RsvpConfig
from eldp.errors import CapacityError
from eldp.model.labels import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, is_assignable
from eldp.model.prefix import Prefix
from eldp.model.route import Route, RsvpLsp
from eldp.signalling.rsvp.lsp import Lsp, first_path, lifetime
from eldp.signalling.rsvp.messages import (
    SHARED_EXPLICIT,
    Hop,
    Message,
    Path,
    PathErr,
    PathTear,
    Problem,
    Resv,
    ResvErr,
    ResvTear,
    Sender,
    Session,
)
from eldp.signalling.rsvp.routing import Neighbour, Refusal, Router, check_objects
from eldp.steps import Steps, pieces

log = logging.getLogger(__name__)

MAX_SENDERS = 8
"""LSPs of one session; they share a Resv."""
_FIRST_RETRY = 0.5
_SPARE_TIMERS = 1024

Clock = Callable[[], float]


class Forwarding(Protocol):
    def switch(self, lsp: RsvpLsp, route: Route | None) -> int | None:
        """Returns the incoming label. With a route, it may raise CapacityError."""

    def offer(self, tunnel: str, route: Route | None) -> None: ...


class Outgoing(NamedTuple):
    to: Neighbour
    message: Message


class Engine:
    """Run the steps of its methods, which may interleave, and send what is in `outbox`."""

    def __init__(
        self, config: RsvpConfig, router: Router, forwarding: Forwarding, errors: Counter[str]
    ) -> None:
        self.sessions: dict[Session, dict[Sender, Lsp]] = {}
        self.outbox: deque[Outgoing] = deque()
        self._config, self._router, self._elc = config, router, False
        self._forwarding, self._errors = forwarding, errors
        self._heads: dict[str, list[Lsp]] = {}
        """Each tunnel's LSP, last; before it, one that serves until that is up."""
        self._lsps: dict[Lsp, None] = {}
        self._timers: list[tuple[float, int, Lsp]] = []
        """A heap. An entry counts if its time is the LSP's `armed`."""
        self._serial = count()
        # A neighbour answers a changed Path at once, and after a restart this makes each one so.
        self._handle = random.getrandbits(32)

    def lsps(self) -> list[Lsp]:
        return list(self._lsps)

    def configure(self, config: RsvpConfig, router: Router, elc: bool, clock: Clock) -> Steps[None]:
        """Also follows a change of the host's links."""
        self._config, self._router, self._elc = config, router, elc
        wanted = {}
        for tunnel in config.tunnels:
            wanted[tunnel.name] = tunnel, first_path(tunnel, config)
            yield None
        for name in list(self._heads):
            path = wanted[name][1] if name in wanted else None
            for lsp in list(self._heads.get(name, ())):
                serves = path and path.session == lsp.path.session
                if not (path and serves and (lsp.resv or path.sender == lsp.path.sender)):
                    self._remove(lsp)
            yield None
        for name, (tunnel, path) in wanted.items():
            lsp = self._find(path.session, path.sender) or self._add(Lsp(path))
            lsp.path, lsp.tunnel = path, tunnel
            self._heads[name] = [old for old in self._heads.get(name, ()) if old is not lsp] + [lsp]
            yield None
        for lsp in self.lsps():
            if lsp.upstream and lsp.upstream.dev not in config.interfaces:
                self._remove(lsp)
            elif lsp in self._lsps:
                self._advance(lsp, clock())
            yield None

    def reroute(self, changed: Collection[Prefix], clock: Clock) -> Steps[None]:
        """Follows a change of these kernel routes."""
        lengths: set[int] = set()
        for prefixes in pieces(changed, 1024):
            lengths.update(prefix.length for prefix in prefixes if prefix.version == 4)
            yield None
        for lsp in self.lsps() if lengths else ():
            covering = map(lsp.target.shortened, lengths) if lsp.target else ()
            if any(prefix in changed for prefix in covering) and lsp in self._lsps:
                self._advance(lsp, clock())
            yield None

    def tear_down(self) -> Steps[None]:
        for lsp in self.lsps():
            self._withdraw_offer(lsp)
            self._remove(lsp)
            yield None

    def tick(self, now: float) -> Steps[None]:
        while self._timers and self._timers[0][0] <= now:
            armed, _, lsp = heapq.heappop(self._timers)
            if armed == lsp.armed and lsp in self._lsps:
                lsp.armed = inf
                self._wake(lsp, now)
            yield None
        if len(self._timers) > 4 * len(self._lsps) + _SPARE_TIMERS:  # mostly of LSPs that are gone
            old, self._timers = self._timers, []
            while old:
                if (timer := old.pop())[0] == timer[2].armed and timer[2] in self._lsps:
                    heapq.heappush(self._timers, timer)
                yield None

    def receive(self, message: Message, source: Neighbour, now: float) -> Steps[None]:
        """`source` is the interface and the IP source. Only an LSP's own neighbours are heeded."""
        if not isinstance(message, PathErr):
            source = Neighbour(source.dev, message.hop.address)
        match message:
            case Path():
                self._take_path(message, source, now)
            case Resv():
                for flow in message.flows:
                    self._take_resv(replace(message, flows=(flow,)), source, now)
                    yield None
            case PathTear():
                for lsp in self._matching(message, source, upstream=True):
                    self._remove(lsp)
            case ResvTear():
                for lsp in self._matching(message, source, upstream=False):
                    self._set_resv(lsp, None, now)
            case PathErr():
                for lsp in self._matching(message, source, upstream=False):
                    self._report(lsp, message)
            case ResvErr():
                for lsp in self._matching(message, source, upstream=True):
                    lsp.error = message.error
                    if lsp.downstream and lsp.sent:
                        own = replace(message, hop=lsp.sent.hop, senders=(lsp.path.sender,))
                        self.outbox.append(Outgoing(lsp.downstream, own))

    def _wake(self, lsp: Lsp, now: float) -> None:
        if now >= lsp.path_expires:
            self._errors["path_timeout"] += 1
            self._remove(lsp)
            return
        if now >= lsp.resv_expires:
            self._errors["resv_timeout"] += 1
            self._set_resv(lsp, None, now)
        if now >= lsp.path_due:
            self._send_path(lsp, now)
        if now >= lsp.resv_due:
            self._send_resv(lsp, now)
        self._arm(lsp)

    def _arm(self, lsp: Lsp) -> None:
        """Follows each change that may bring one of its times forward."""
        if (due := lsp.due) < lsp.armed:
            lsp.armed = due
            heapq.heappush(self._timers, (due, next(self._serial), lsp))

    def _take_path(self, path: Path, source: Neighbour, now: float) -> None:
        lsp = self._find(path.session, path.sender)
        if not (lsp and lsp.path == path and lsp.upstream == source):
            try:
                if not self._router.is_adjacent(source):
                    raise Refusal(Problem.NON_RSVP_ROUTER)
                self._router.check(path)
                if not (lsp or self._has_room_in(path.session)):
                    raise Refusal(Problem.OUT_OF_MEMORY)
            except Refusal as refusal:
                self.outbox.append(Outgoing(source, self._path_error(path, refusal)))
                return
            lsp = lsp or self._add(Lsp(path))
            lsp.path, lsp.upstream, lsp.resv_due = path, source, now
            self._advance(lsp, now)
        elif not lsp.offer:  # a retry: try again, and repeat the error if it stands
            lsp.error = None
            self._advance(lsp, now)
        lsp.path_expires = now + lifetime(path.refresh_ms)
        self._arm(lsp)

    def _take_resv(self, resv: Resv, source: Neighbour, now: float) -> None:
        (flow,) = resv.flows
        lsp = self._find(resv.session, flow.sender)
        try:
            if not lsp or lsp.downstream != source:
                raise Refusal(Problem.NO_PATH_INFORMATION)
            check_objects(flow.others)
            if flow.label is None or not is_assignable(flow.label):
                raise Refusal(Problem.UNACCEPTABLE_LABEL)
        except Refusal as refusal:
            self._errors[str(refusal)] += 1
            hop = Hop(self._router.address_towards(source))
            error = refusal.problem.at(self._router.id, refusal.culprit)
            answer = ResvErr(resv.session, hop, error, resv.style, resv.flowspec, (flow.sender,))
            self.outbox.append(Outgoing(source, answer))
            return
        if resv != lsp.resv:
            lsp.error = None
            self._set_resv(lsp, resv, now)
        if lsp.resv:
            lsp.resv_expires = now + lifetime(resv.refresh_ms)
            self._arm(lsp)

    def _advance(self, lsp: Lsp, now: float) -> None:
        """Brings an LSP into line with its Path, the host and the configuration."""
        lsp.tail = self._router.owns(lsp.path.session.endpoint)
        lsp.target = None if lsp.tail else self._router.target(lsp.path)
        downstream, onward = None, None
        try:
            if not lsp.tail:
                downstream, route = self._router.next_hop(lsp.path)
                hop = Hop(self._router.address_towards(downstream), self._handle)
                onward = lsp.path_for(hop, route, self._refresh_ms())
        except Refusal as refusal:
            if lsp.error != refusal.problem.at(self._router.id, refusal.culprit):
                self._report(lsp, self._path_error(lsp.path, refusal))
        if downstream != lsp.downstream:
            self._tear_downstream(lsp)
            lsp.downstream, lsp.resv, lsp.resv_expires, lsp.retry = downstream, None, inf, 0
        if onward != lsp.sent:
            lsp.sent = onward
            self._send_path(lsp, now)
        self._follow(lsp, now)
        self._arm(lsp)

    def _set_resv(self, lsp: Lsp, resv: Resv | None, now: float) -> None:
        lsp.resv, lsp.resv_expires, lsp.retry = resv, inf, 0
        if lsp.sent:
            lsp.path_due = min(lsp.path_due, now + (inf if resv else _FIRST_RETRY))
        self._follow(lsp, now)
        self._arm(lsp)

    def _follow(self, lsp: Lsp, now: float) -> None:
        """Makes forwarding, and then what is said upstream, agree with the reservation."""
        try:
            label = self._install(lsp)
        except CapacityError as error:
            log.error("RSVP-TE: %s", error)
            lsp.resv, lsp.resv_expires = None, inf
            label = self._install(lsp)
            self._report(lsp, self._path_error(lsp.path, Refusal(Problem.LABEL_ALLOCATION_FAILURE)))
        up = bool(lsp.resv) or label is not None
        lsp.up_since = (now if lsp.up_since is None else lsp.up_since) if up else None
        if label is None or lsp.upstream is None:
            self._withdraw_offer(lsp)
            return
        offer = lsp.flow_for(self._hop_upstream(lsp, lsp.upstream), label, self._elc)
        if offer != lsp.offer or now >= lsp.resv_due:
            lsp.offer = offer
            self._send_resv(lsp, now)

    def _install(self, lsp: Lsp) -> int | None:
        """Returns the label for upstream."""
        if lsp.tunnel:
            self._install_tunnel(lsp.tunnel.name)
            return None
        label = self._forwarding.switch(lsp.name, lsp.route())
        null = IPV4_EXPLICIT_NULL if self._config.explicit_null else IMPLICIT_NULL
        return null if lsp.tail else label

    def _install_tunnel(self, name: str) -> None:
        """Make before break (RFC 3209 section 2.5)."""
        lsps = self._heads.get(name, [])
        carrier = next((lsp for lsp in reversed(lsps) if lsp.resv), None)
        self._forwarding.offer(name, carrier.route() if carrier else None)
        for old in lsps[:-1]:
            if old is not carrier:
                self._forget(old)

    def _send_path(self, lsp: Lsp, now: float) -> None:
        lsp.path_due = inf
        if lsp.downstream and lsp.sent:
            self.outbox.append(Outgoing(lsp.downstream, lsp.sent))
            lsp.retry = min(2 * lsp.retry or _FIRST_RETRY, self._config.refresh_time)
            lsp.path_due = now + (self._pause() if lsp.resv else lsp.retry)

    def _send_resv(self, lsp: Lsp, now: float) -> None:
        lsp.resv_due = inf
        if not (lsp.upstream and lsp.offer):
            return
        path, style = lsp.path, lsp.style
        sharing = self.sessions[path.session].values() if style == SHARED_EXPLICIT else [lsp]
        flows = tuple(
            each.offer for each in sharing if each.offer and each.upstream == lsp.upstream
        )
        hop = self._hop_upstream(lsp, lsp.upstream)
        resv = Resv(path.session, hop, self._refresh_ms(), style, lsp.flowspec, flows)
        self.outbox.append(Outgoing(lsp.upstream, resv))
        lsp.resv_due = now + self._pause()

    def _withdraw_offer(self, lsp: Lsp) -> None:
        if lsp.offer and lsp.upstream:
            hop = self._hop_upstream(lsp, lsp.upstream)
            tear = ResvTear(lsp.path.session, hop, lsp.style, (lsp.path.sender,))
            self.outbox.append(Outgoing(lsp.upstream, tear))
        lsp.offer, lsp.resv_due = None, inf

    def _tear_downstream(self, lsp: Lsp) -> None:
        if lsp.downstream and (sent := lsp.sent):
            tear = PathTear(sent.session, sent.sender, sent.hop, sent.tspec)
            self.outbox.append(Outgoing(lsp.downstream, tear))
        lsp.sent, lsp.path_due = None, inf

    def _report(self, lsp: Lsp, message: PathErr) -> None:
        if lsp.upstream:
            self.outbox.append(Outgoing(lsp.upstream, message))
        elif message.error != lsp.error:
            log.warning("RSVP-TE tunnel %s: %s", lsp.path.name, message.error)
        lsp.error = message.error

    def _path_error(self, path: Path, refusal: Refusal) -> PathErr:
        self._errors[str(refusal)] += 1
        error = refusal.problem.at(self._router.id, refusal.culprit)
        return PathErr(path.session, path.sender, error, path.tspec)

    def _matching(
        self, message: PathTear | PathErr | ResvTear | ResvErr, source: Neighbour, *, upstream: bool
    ) -> Iterator[Lsp]:
        senders = (message.sender,) if isinstance(message, PathTear | PathErr) else message.senders
        for sender in senders:
            lsp = self._find(message.session, sender)
            expected = lsp and (lsp.upstream if upstream else lsp.downstream)
            # A PathErr names no hop, and may come from any of the neighbour's addresses.
            anonymous = isinstance(message, PathErr) and expected and expected.dev == source.dev
            if lsp and (expected == source or anonymous):
                yield lsp
            else:
                self._errors["no_such_lsp"] += 1

    def _find(self, session: Session, sender: Sender) -> Lsp | None:
        return self.sessions.get(session, {}).get(sender)

    def _has_room_in(self, session: Session) -> bool:
        senders = len(self.sessions.get(session, ()))
        return len(self._lsps) < self._config.max_lsps and senders < MAX_SENDERS

    def _add(self, lsp: Lsp) -> Lsp:
        self.sessions.setdefault(lsp.path.session, {})[lsp.path.sender] = lsp
        self._lsps[lsp] = None
        return lsp

    def _remove(self, lsp: Lsp) -> None:
        if lsp in self._lsps:
            self._forget(lsp)
            self._install(lsp)

    def _forget(self, lsp: Lsp) -> None:
        self._tear_downstream(lsp)
        lsp.resv, lsp.resv_expires, lsp.offer = None, inf, None
        del self.sessions[lsp.path.session][lsp.path.sender]
        if not self.sessions[lsp.path.session]:
            del self.sessions[lsp.path.session]
        del self._lsps[lsp]
        if lsp.tunnel:
            self._heads[lsp.tunnel.name].remove(lsp)
            if not self._heads[lsp.tunnel.name]:
                del self._heads[lsp.tunnel.name]

    def _hop_upstream(self, lsp: Lsp, upstream: Neighbour) -> Hop:
        return Hop(self._router.address_towards(upstream), lsp.path.hop.handle)

    def _refresh_ms(self) -> int:
        return round(1000 * self._config.refresh_time)

    def _pause(self) -> float:
        return self._config.refresh_time * random.uniform(0.5, 1.5)
