"""The soft state of one LSP, and what it means for forwarding."""

from dataclasses import dataclass, replace
from math import inf

from eldp.config.rsvp import RsvpConfig, Tunnel, stable_id
from eldp.model import route as rib
from eldp.model.labels import outgoing
from eldp.model.prefix import Prefix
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
from eldp.signalling.rsvp.objects import ELC_ATTRIBUTES, Subobject
from eldp.signalling.rsvp.routing import Neighbour, Route, forwarded

_MISSED_REFRESHES = 3
_CONTROLLED_LOAD = b"\5"


def lifetime(refresh_ms: int) -> float:
    """In seconds (RFC 2205 section 3.7)."""
    return (_MISSED_REFRESHES + 0.5) * 1.5 * refresh_ms / 1000


def first_path(tunnel: Tunnel, config: RsvpConfig) -> Path:
    """What a head end makes its Paths from. Another explicit route makes another LSP."""
    own = config.router_id
    route = tuple(Subobject.hop(step.address, loose=step.loose) for step in tunnel.path)
    return Path(
        Session(tunnel.to, tunnel.id, own),
        Sender(own, stable_id(" ".join(f"{step.address}/{step.loose}" for step in tunnel.path))),
        Hop(own),
        refresh_ms=0,
        route=route or None,
        record=(),
        others=(session_attribute(tunnel.name),),
    )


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
    resv: Resv | None = None
    """As it arrived, with this LSP's flow alone."""
    offer: Flow | None = None
    """What is sent upstream."""
    error: Error | None = None
    up_since: float | None = None
    path_expires: float = inf
    resv_expires: float = inf
    path_due: float = inf
    resv_due: float = inf
    armed: float = inf
    """When the engine next looks at those four times."""
    retry: float = 0
    """The pause between Paths while none has been answered."""

    @property
    def due(self) -> float:
        return min(self.path_expires, self.resv_expires, self.path_due, self.resv_due)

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
        return SHARED_EXPLICIT if self.path.flags & SHARED_STYLE_DESIRED else FIXED_FILTER

    @property
    def flowspec(self) -> bytes:
        """The tail asks for what the sender described (RFC 2210 section 3.2.1)."""
        tspec = self.path.tspec
        return self.resv.flowspec if self.resv else tspec[:4] + _CONTROLLED_LOAD + tspec[5:]

    def path_for(self, hop: Hop, route: Route | None, refresh_ms: int) -> Path:
        """What goes downstream."""
        path = self.path
        record, others = _recorded(hop, path.record), forwarded(path.others)
        return replace(
            path, hop=hop, refresh_ms=refresh_ms, route=route, record=record, others=others
        )

    def flow_for(self, hop: Hop, label: int, elc: bool) -> Flow:
        """What goes upstream. The tail sets ELC, and other routers leave the attributes alone."""
        if flow := self.flow:
            record, others = flow.record, forwarded(flow.others)
        else:
            record = None if self.path.record is None else ()
            others = (ELC_ATTRIBUTES,) if elc else ()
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
