"""RSVP-TE's events for head end, transit and tail (RFC 3209), with no socket and no clock."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

from eldp.config.rsvp import RsvpConfig
from eldp.model.prefix import Prefix
from eldp.signalling.rsvp.checks import check_flow, check_objects, check_path, forwarded
from eldp.signalling.rsvp.codec import UnknownCType
from eldp.signalling.rsvp.lsp import Lsp, first_path, lifetime
from eldp.signalling.rsvp.messages import (
    FIXED_FILTER,
    SHARED_EXPLICIT,
    Message,
    Path,
    PathErr,
    PathTear,
    Problem,
    Resv,
    ResvErr,
    ResvTear,
)
from eldp.signalling.rsvp.objects import RsvpError
from eldp.signalling.rsvp.output import Local, Output
from eldp.signalling.rsvp.routing import Neighbour, Refusal, Router
from eldp.signalling.rsvp.signaller import Forwarding, Signaller
from eldp.signalling.rsvp.table import LspTable
from eldp.steps import Steps, pieces

MAX_SENDERS = 8
"""LSPs of one session; they share a Resv."""

Clock = Callable[[], float]


class Engine:
    """Run the steps of its methods, which may interleave, and send what is in `outbox`."""

    def __init__(
        self, config: RsvpConfig, router: Router, forwarding: Forwarding, errors: Counter[str]
    ) -> None:
        self.table = LspTable()
        self._local, self._errors = Local(config, router), errors
        self._output = Output(self._local, self.table, errors)
        self._signaller = Signaller(self._local, self.table, self._output, forwarding)
        self.sessions, self.outbox = self.table.sessions, self._output.queue

    def lsps(self) -> list[Lsp]:
        return list(self.table)

    def configure(self, config: RsvpConfig, router: Router, elc: bool, clock: Clock) -> Steps[None]:
        """Also follows a change of the host's links."""
        self._local.config, self._local.router, self._local.elc = config, router, elc
        yield from self._configure_tunnels(config)
        for lsp in self.lsps():
            if lsp.upstream and lsp.upstream.dev not in config.interfaces:
                self._signaller.remove(lsp)
            elif lsp in self.table:
                for refresh in (lsp.path_refresh, lsp.resv_refresh):
                    refresh.hasten(config.refresh_time, clock())
                self._signaller.advance(lsp, clock())
            yield None

    def reroute(self, changed: Collection[Prefix], clock: Clock) -> Steps[None]:
        """Follows a change of these kernel routes."""
        lengths: set[int] = set()
        for prefixes in pieces(changed, 1024):
            lengths.update(prefix.length for prefix in prefixes if prefix.version == 4)
            yield None
        for lsp in self.lsps() if lengths else ():
            covering = map(lsp.target.shortened, lengths) if lsp.target else ()
            if any(prefix in changed for prefix in covering) and lsp in self.table:
                self._signaller.advance(lsp, clock())
            yield None

    def tear_down(self) -> Steps[None]:
        for lsp in self.lsps():
            self._output.tear_resv(lsp)
            self._signaller.remove(lsp)
            yield None

    def tick(self, now: float) -> Steps[None]:
        for lsp in self.table.due(now):
            if lsp:
                self._on_timer(lsp, now)
            yield None
        yield from self.table.sweep()

    def reject(self, error: RsvpError, dev: str) -> None:
        """For a message that cannot be read. Most get no answer (RFC 2205 appendix B)."""
        if isinstance(error, UnknownCType):
            self._output.reject(error, dev)
        else:
            self._errors["malformed"] += 1

    def receive(self, message: Message, source: Neighbour, now: float) -> Steps[None]:
        """`source` is the interface and the IP source. Only an LSP's own neighbours are heeded."""
        if not isinstance(message, PathErr):
            source = Neighbour(source.dev, message.hop.address)
        match message:
            case Path():
                self._on_path(message, source, now)
            case Resv():
                yield from self._on_resv(message, source, now)
            case PathTear():
                for lsp in self._matching(message, source):
                    self._output.tear_path(lsp, forwarded(message.others))
                    self._signaller.remove(lsp)
            case ResvTear():
                for lsp in self._matching(message, source):
                    self._output.tear_resv(lsp, forwarded(message.others))
                    self._signaller.lose_resv(lsp, f"{source.address} tore the Resv down", now)
            case PathErr():
                for lsp in self._matching(message, source):
                    self._on_path_error(lsp, message, now)
            case ResvErr():
                for lsp in self._matching(message, source):
                    self._on_resv_error(lsp, message)

    def _configure_tunnels(self, config: RsvpConfig) -> Steps[None]:
        heads, wanted = self._signaller.heads, {}
        for tunnel in config.tunnels:
            wanted[tunnel.name] = tunnel, first_path(tunnel, config)
            yield None
        for name in list(heads):
            path = wanted[name][1] if name in wanted else None
            for lsp in list(heads.get(name, ())):
                serves = path and path.session == lsp.path.session
                if not (path and serves and (lsp.resv or path.sender == lsp.path.sender)):
                    self._signaller.remove(lsp)
            yield None
        for name, (tunnel, path) in wanted.items():
            lsp = self.table.find(path.session, path.sender) or self.table.add(Lsp(path))
            lsp.path, lsp.tunnel = path, tunnel
            heads[name] = [old for old in heads.get(name, ()) if old is not lsp] + [lsp]
            yield None

    def _on_timer(self, lsp: Lsp, now: float) -> None:
        if now >= lsp.path_expires:
            self._errors["path_timeout"] += 1
            self._signaller.remove(lsp)
            return
        if now >= lsp.resv_expires:
            self._errors["resv_timeout"] += 1
            self._signaller.lose_resv(lsp, "the Resv timed out", now)
        if now >= lsp.path_refresh.due:
            self._output.send_path(lsp, now)
        if now >= lsp.resv_refresh.due:
            self._output.send_resv(lsp, now)
        self.table.arm(lsp)

    def _on_path(self, path: Path, source: Neighbour, now: float) -> None:
        lsp = self.table.find(path.session, path.sender)
        if not (lsp and lsp.path == path and lsp.upstream == source):
            try:
                check_path(path, source, self._local.router)
                lsp = lsp or self._admit(path)
            except Refusal as refusal:
                self._output.send(source, self._output.path_error(path, refusal))
                return
            self._signaller.set_path(lsp, path, source, now)
        elif not lsp.offer:  # a retry: try again, and repeat the error if it stands
            lsp.error = None
            self._signaller.advance(lsp, now)
        lsp.path_expires = now + lifetime(path.refresh_ms)
        self.table.arm(lsp)

    def _admit(self, path: Path) -> Lsp:
        full = len(self.table) >= self._local.config.max_lsps
        if full or len(self.table.of(path.session)) >= MAX_SENDERS:
            raise Refusal(Problem.OUT_OF_MEMORY)
        return self.table.add(Lsp(path))

    def _on_resv(self, resv: Resv, source: Neighbour, now: float) -> Steps[None]:
        try:
            check_objects(resv.others)
            if resv.style not in (FIXED_FILTER, SHARED_EXPLICIT):
                raise Refusal(Problem.UNKNOWN_RESERVATION_STYLE)
        except Refusal as refusal:
            self._output.refuse_resv(resv, source, refusal)
            return
        for single in resv.split():
            try:
                self._on_flow(single, source, now)
            except Refusal as refusal:
                self._output.refuse_resv(single, source, refusal)
            yield None

    def _on_flow(self, resv: Resv, source: Neighbour, now: float) -> None:
        (flow,) = resv.flows
        lsp = self.table.find(resv.session, flow.sender)
        if not (lsp and lsp.leads_to(source, resv.hop)):
            known = self.table.of(resv.session)
            raise Refusal(Problem.NO_SENDER_INFORMATION if known else Problem.NO_PATH_INFORMATION)
        if resv != lsp.resv:
            check_flow(flow, lsp.path)
            if self._local.router.is_recorded_in(flow.record):
                self._errors["routing_loop"] += 1  # and no answer (RFC 3209 section 4.4.4)
                return
            self._signaller.set_resv(lsp, resv, now)
        if lsp.resv:
            lsp.resv_expires = now + lifetime(resv.refresh_ms)
            self.table.arm(lsp)

    def _on_path_error(self, lsp: Lsp, message: PathErr, now: float) -> None:
        self._output.report(lsp, replace(message, others=forwarded(message.others)))
        if lsp.tunnel and message.error.tells(Problem.RRO_TOO_LARGE, Problem.RRO_NOTIFICATION):
            lsp.recording = False
            self._signaller.advance(lsp, now)

    def _on_resv_error(self, lsp: Lsp, message: ResvErr) -> None:
        lsp.error = message.error
        if lsp.downstream and lsp.sent:
            senders, others = (lsp.path.sender,), forwarded(message.others)
            onward = replace(message, hop=lsp.sent.hop, senders=senders, others=others)
            self._output.send(lsp.downstream, onward)
        elif lsp.tail and message.error.tells(Problem.RRO_TOO_LARGE):
            notice = self._output.path_error(lsp.path, Refusal(Problem.RRO_NOTIFICATION))
            self._output.report(lsp, notice)

    def _matching(
        self, message: PathTear | PathErr | ResvTear | ResvErr, source: Neighbour
    ) -> Iterator[Lsp]:
        """The LSPs that it is about. Whatever is wrong with it, it gets no answer."""
        try:
            check_objects(message.others)
        except Refusal as refusal:
            self._errors[str(refusal)] += 1
            return
        senders = (message.sender,) if isinstance(message, PathTear | PathErr) else message.senders
        for sender in senders:
            if (lsp := self.table.find(message.session, sender)) and _heeds(lsp, message, source):
                yield lsp
            else:
                self._errors["no_such_lsp"] += 1


def _heeds(lsp: Lsp, message: PathTear | PathErr | ResvTear | ResvErr, source: Neighbour) -> bool:
    match message:
        case PathErr():  # it names no hop, and may come from any of the neighbour's addresses
            return bool(lsp.downstream and lsp.downstream.dev == source.dev)
        case ResvTear():
            return lsp.leads_to(source, message.hop) and lsp.style == message.style
    return lsp.upstream == source
