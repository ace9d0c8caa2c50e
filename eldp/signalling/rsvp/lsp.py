"""The soft state of one LSP, and what it means for forwarding."""

import random
from dataclasses import dataclass, field, replace
from math import inf

from eldp.config.rsvp import RsvpConfig, Tunnel, stable_id
from eldp.model import route as rib
from eldp.model.labels import outgoing
from eldp.model.prefix import Prefix
from eldp.signalling.rsvp import intserv
from eldp.signalling.rsvp.checks import forwarded
from eldp.signalling.rsvp.messages import (
    FIXED_FILTER,
    RECORD_LABELS,
    SHARED_EXPLICIT,
    SHARED_STYLE_DESIRED,
    Error,
    Flow,
    Hop,
    Path,
    Resv,
    Sender,
    Session,
    session_attribute,
)
from eldp.signalling.rsvp.objects import ELC_ATTRIBUTES, Object, Subobject
from eldp.signalling.rsvp.routing import Neighbour, Route

_MISSED_REFRESHES = 3
_MAX_SLEW = 1.3


def lifetime(refresh_ms: int) -> float:
    """In seconds (RFC 2205 section 3.7)."""
    return (_MISSED_REFRESHES + 0.5) * 1.5 * refresh_ms / 1000


def first_path(tunnel: Tunnel, config: RsvpConfig) -> Path:
    """What a head end makes its Paths from. Another explicit route makes another LSP."""
    own = config.router_id
    route = tuple(Subobject.hop(step.address, loose=step.loose) for step in tunnel.path)
    if all(step.address != tunnel.to for step in tunnel.path):
        route += (Subobject.hop(tunnel.to, loose=True),)
    # Some routers tell a head end's LSPs apart by their ids alone.
    steps = " ".join(f"{step.address}/{step.loose}" for step in tunnel.path)
    return Path(
        Session(tunnel.to, tunnel.id, own),
        Sender(own, stable_id(f"{tunnel.to} {tunnel.id} {steps}")),
        Hop(own),
        refresh_ms=0,
        route=route,
        record=(),
        others=(session_attribute(tunnel.name),),
        adspec=intserv.FIRST_ADSPEC,
    )


@dataclass
class Refresh:
    """When a Path or a Resv is next sent (RFC 2205 section 3.7)."""

    due: float = inf
    period: float = inf
    """What the neighbour was last told. It may grow only so fast that one loss does no harm."""

    def restart(self, wanted: float, now: float) -> int:
        """For a message that is sent now. Returns the period that it states, in ms."""
        self.period = min(wanted, _MAX_SLEW * self.period)
        self.due = now + self.period * random.uniform(0.5, 1.5)
        return round(1000 * self.period)

    def hasten(self, wanted: float, now: float) -> None:
        if wanted < self.period and self.due < inf:
            self.due = now


@dataclass(eq=False)
class Lsp:
    path: Path
    """As it arrived, or as `first_path` made it."""
    upstream: Neighbour | None = None
    tunnel: Tunnel | None = None
    """At the head end."""
    tail: bool = False
    target: Prefix | None = None
    """The address whose route decides on `downstream`."""
    downstream: Neighbour | None = None
    sent: Path | None = None
    """What goes downstream, but for its refresh period."""
    recording: bool = True
    """False once a head end has heard that the recorded route does not fit."""
    resv: Resv | None = None
    """As it arrived, with this LSP's flow alone."""
    offer: Flow | None = None
    """What is sent upstream."""
    error: Error | None = None
    loss: str = "no Resv from downstream"
    """Why it has no Resv."""
    up_since: float | None = None
    path_expires: float = inf
    resv_expires: float = inf
    path_refresh: Refresh = field(default_factory=Refresh)
    resv_refresh: Refresh = field(default_factory=Refresh)
    armed: float = inf
    """When the engine next looks at those four times."""
    retry: float = 0
    """The pause between Paths while none has been answered."""
    notified: float = -inf
    """When this router last said that the recorded route does not fit."""

    @property
    def due(self) -> float:
        refreshes = self.path_refresh.due, self.resv_refresh.due
        return min(self.path_expires, self.resv_expires, *refreshes)

    @property
    def trouble(self) -> str:
        """The last error; failing that, why it is down, if it is."""
        return str(self.error or (self.loss if self.up_since is None else ""))

    @property
    def role(self) -> str:
        return "head" if self.tunnel else "tail" if self.tail else "transit"

    @property
    def flow(self) -> Flow | None:
        return self.resv.flows[0] if self.resv else None

    @property
    def name(self) -> rib.RsvpLsp:
        return rib.RsvpLsp(*self.path.session, *self.path.sender)

    @property
    def style(self) -> int:
        """It is the tail's to choose (RFC 3209 section 2.4)."""
        if self.resv:
            return self.resv.style
        return SHARED_EXPLICIT if self.path.flags & SHARED_STYLE_DESIRED else FIXED_FILTER

    @property
    def flowspec(self) -> bytes:
        path = self.path
        return self.resv.flowspec if self.resv else intserv.flowspec_for(path.tspec, path.adspec)

    @property
    def resv_objects(self) -> tuple[Object, ...]:
        """Those that go upstream, and belong to no one flow."""
        return forwarded(self.resv.others) if self.resv else ()

    def leads_to(self, source: Neighbour, hop: Hop) -> bool:
        """The next hop may answer from another address, but then echoes its handle."""
        if not (self.downstream and self.sent and self.downstream.dev == source.dev):
            return False
        return self.downstream == source or self.sent.hop.handle == hop.handle

    def path_for(self, hop: Hop, route: Route | None, mtu: int) -> Path:
        """What goes downstream."""
        path = self.path
        return replace(
            path,
            hop=hop,
            refresh_ms=0,
            route=route,
            record=_recorded(hop, path.record) if self.recording else None,
            others=forwarded(path.others),
            adspec=path.adspec and intserv.composed(path.adspec, mtu, path.tspec),
        )

    def flow_for(self, hop: Hop, label: int, elc: bool) -> Flow:
        """What goes upstream. The tail sets ELC, and other routers leave the attributes alone."""
        if flow := self.flow:
            record, others = flow.record, forwarded(flow.others)
        else:
            record, others = (), (ELC_ATTRIBUTES,) if elc else ()
        if self.path.record is None:
            record = None
        if record is not None and self.path.flags & RECORD_LABELS:
            record = (Subobject.label(label), *record)
        return Flow(self.path.sender, label, _recorded(hop, record), others)

    def route(self) -> rib.Route | None:
        """Only a head end pushes a pair, and only on the tail's word (RFC 6790 section 5.3)."""
        flow, hop, tail = self.flow, self.downstream, self.path.session.endpoint
        if flow is None or flow.label is None or hop is None:
            return None
        wanted = bool(self.tunnel and self.tunnel.entropy)
        note = "" if flow.elc else f"no ELC flag in the Resv from {tail}"
        if flow.elc and self.tunnel and not wanted:
            note = "the tunnel has entropy = false"
        path = rib.Path(hop.address, hop.dev, outgoing(flow.label, pair=wanted and flow.elc))
        return rib.Route((path,), origin=str(tail), note=note, elc=flow.elc, fec=self.name)


def _recorded(hop: Hop, record: Route | None) -> Route | None:
    return None if record is None else (Subobject.hop(hop.address), *record)
