"""Words and queues all that this router says: refreshes, teardowns and errors."""

import logging
from collections import Counter, deque
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from eldp.config.rsvp import RsvpConfig
from eldp.signalling.rsvp import codec, intserv
from eldp.signalling.rsvp.lsp import Lsp
from eldp.signalling.rsvp.messages import (
    SHARED_EXPLICIT,
    Error,
    Hop,
    Message,
    Path,
    PathErr,
    PathTear,
    Problem,
    Rejection,
    Resv,
    ResvErr,
    ResvTear,
)
from eldp.signalling.rsvp.objects import IP_HEADER_SIZE, Object
from eldp.signalling.rsvp.routing import Neighbour, Refusal, Router
from eldp.signalling.rsvp.table import LspTable

log = logging.getLogger(__name__)

FIRST_RETRY = 0.5
_NOTIFY_INTERVAL = 15
"""The least seconds between two complaints of a recorded route's size (RFC 3209 section 4.4.3)."""


@dataclass
class Local:
    """This router, as it was last configured."""

    config: RsvpConfig
    router: Router
    elc: bool = False


class Outgoing(NamedTuple):
    to: Neighbour
    message: Message | Rejection


class Output:
    def __init__(self, local: Local, table: LspTable, errors: Counter[str]) -> None:
        self.queue: deque[Outgoing] = deque()
        self._local, self._table, self._errors = local, table, errors

    def send(self, to: Neighbour, message: Message | Rejection) -> None:
        self.queue.append(Outgoing(to, message))

    def send_path(self, lsp: Lsp, now: float) -> None:
        lsp.path_refresh.due = inf
        if not (lsp.downstream and lsp.sent):
            return
        period = self._local.config.refresh_time
        path = replace(lsp.sent, refresh_ms=lsp.path_refresh.restart(period, now))
        if path.record is not None and not self._fits(path, lsp.downstream):
            path = replace(path, record=None)
            if self._may_notify(lsp, now):
                self.report(lsp, self.path_error(lsp.path, Refusal(Problem.RRO_TOO_LARGE)))
        self.send(lsp.downstream, path)
        if not lsp.resv:
            lsp.retry = min(2 * lsp.retry or FIRST_RETRY, lsp.path_refresh.period)
            lsp.path_refresh.due = now + lsp.retry

    def send_resv(self, lsp: Lsp, now: float) -> None:
        lsp.resv_refresh.due = inf
        if not (lsp.upstream and lsp.offer):
            return
        sharing = self._sharing(lsp)
        resv = Resv(
            lsp.path.session,
            self.hop_upstream(lsp, lsp.upstream),
            lsp.resv_refresh.restart(self._local.config.refresh_time, now),
            lsp.style,
            max((each.flowspec for each in sharing), key=intserv.rate),
            tuple(each.offer for each in sharing if each.offer),
            tuple(dict.fromkeys(o for each in sharing for o in each.resv_objects)),
        )
        if lsp.offer.record is not None and not self._fits(resv, lsp.upstream):
            resv = replace(resv, flows=tuple(replace(flow, record=None) for flow in resv.flows))
            if lsp.resv and lsp.downstream and self._may_notify(lsp, now):
                self.refuse_resv(lsp.resv, lsp.downstream, Refusal(Problem.RRO_TOO_LARGE))
        self.send(lsp.upstream, resv)

    def tear_path(self, lsp: Lsp, others: tuple[Object, ...] = ()) -> None:
        if lsp.downstream and (sent := lsp.sent):
            tear = PathTear(sent.session, sent.sender, sent.hop, sent.tspec, others, sent.adspec)
            self.send(lsp.downstream, tear)
        lsp.sent, lsp.path_refresh.due = None, inf

    def tear_resv(self, lsp: Lsp, others: tuple[Object, ...] = ()) -> None:
        if lsp.offer and lsp.upstream:
            path, hop = lsp.path, self.hop_upstream(lsp, lsp.upstream)
            tear = ResvTear(path.session, hop, lsp.style, (path.sender,), lsp.flowspec, others)
            self.send(lsp.upstream, tear)
        lsp.offer, lsp.resv_refresh.due = None, inf

    def report(self, lsp: Lsp, message: PathErr) -> None:
        """Towards the head end, which logs it."""
        if lsp.upstream:
            self.send(lsp.upstream, message)
        elif message.error != lsp.error:
            log.warning("RSVP-TE tunnel %s: %s", lsp.path.name, message.error)
        lsp.error = message.error

    def path_error(self, path: Path, refusal: Refusal) -> PathErr:
        lsp, error = (path.session, path.sender), self._counted(refusal)
        return PathErr(*lsp, error, path.tspec, adspec=path.adspec, route=refusal.route)

    def refuse_resv(self, resv: Resv, source: Neighbour, refusal: Refusal) -> None:
        hop, error = Hop(self._local.router.address_towards(source)), self._counted(refusal)
        senders = tuple(flow.sender for flow in resv.flows)
        self.send(source, ResvErr(resv.session, hop, error, resv.style, resv.flowspec, senders))

    def reject(self, unread: codec.UnknownCType, dev: str) -> None:
        source = Neighbour(dev, unread.hop)
        hop = Hop(self._local.router.address_towards(source))
        error = self._counted(Refusal(Problem.UNKNOWN_OBJECT_CTYPE, unread.culprit.code))
        self.send(source, Rejection(unread.answer, hop, error, unread.quoted))

    def hop_upstream(self, lsp: Lsp, upstream: Neighbour) -> Hop:
        return Hop(self._local.router.address_towards(upstream), lsp.path.hop.handle)

    def _counted(self, refusal: Refusal) -> Error:
        self._errors[str(refusal)] += 1
        return refusal.at(self._local.router.id)

    def _sharing(self, lsp: Lsp) -> list[Lsp]:
        """The LSPs that are in one Resv with this."""
        if lsp.style != SHARED_EXPLICIT:
            return [lsp]
        way = lsp.upstream, lsp.path.hop, lsp.style
        siblings = self._table.of(lsp.path.session)
        return [s for s in siblings if s.offer and (s.upstream, s.path.hop, s.style) == way]

    def _fits(self, message: Message, to: Neighbour) -> bool:
        return IP_HEADER_SIZE + codec.size(message) <= self._local.router.mtu_towards(to)

    def _may_notify(self, lsp: Lsp, now: float) -> bool:
        if now < lsp.notified + _NOTIFY_INTERVAL:
            return False
        lsp.notified = now
        return True
