"""Takes an LSP from its Path and its Resv to its next hop, its label and what is said of it."""

import logging
import random
from math import inf
from typing import Protocol

from eldp.errors import CapacityError
from eldp.model.labels import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from eldp.model.packet import ETH_IPV6
from eldp.model.route import Route, RsvpLsp
from eldp.signalling.rsvp.lsp import Lsp
from eldp.signalling.rsvp.messages import Hop, Path, Problem, Resv
from eldp.signalling.rsvp.output import FIRST_RETRY, Local, Output
from eldp.signalling.rsvp.routing import Neighbour, Refusal
from eldp.signalling.rsvp.table import LspTable

log = logging.getLogger(__name__)


class Forwarding(Protocol):
    def switch(self, lsp: RsvpLsp, route: Route | None) -> int | None:
        """Returns the incoming label. With a route, it may raise CapacityError."""

    def offer(self, tunnel: str, route: Route | None) -> None: ...


class Signaller:
    def __init__(
        self, local: Local, table: LspTable, output: Output, forwarding: Forwarding
    ) -> None:
        self.heads: dict[str, list[Lsp]] = {}
        """Each tunnel's LSP, last; before it, one that serves until that is up."""
        self._local, self._table, self._output, self._forwarding = local, table, output, forwarding
        self._up: set[str] = set()
        # A neighbour answers a changed Path at once, and after a restart this makes each one so.
        self._salt = random.getrandbits(32)

    def set_path(self, lsp: Lsp, path: Path, upstream: Neighbour, now: float) -> None:
        lsp.path, lsp.upstream, lsp.resv_refresh.due = path, upstream, now
        self._table.changes += 1
        self.advance(lsp, now)

    def set_resv(self, lsp: Lsp, resv: Resv, now: float) -> None:
        self._table.changes += 1
        lsp.resv, lsp.error, lsp.retry, lsp.resv_refresh.due = resv, None, 0, now
        self._follow(lsp, now)

    def lose_resv(self, lsp: Lsp, why: str, now: float) -> None:
        self._drop_resv(lsp, why)
        lsp.path_refresh.due = min(lsp.path_refresh.due, now + FIRST_RETRY)
        self._follow(lsp, now)

    def advance(self, lsp: Lsp, now: float) -> None:
        """Brings an LSP into line with its Path, the host and the configuration."""
        router = self._local.router
        lsp.tail = router.owns(lsp.path.session.endpoint)
        lsp.target = None if lsp.tail else router.target(lsp.path)
        downstream, onward = None, None
        try:
            if not lsp.tail:
                downstream, onward = self._onward(lsp)
        except Refusal as refusal:
            if lsp.error != refusal.at(router.id):
                self._output.report(lsp, self._output.path_error(lsp.path, refusal))
        if downstream != lsp.downstream:
            self._output.tear_path(lsp)
            self._drop_resv(lsp, "no Resv from the new next hop")
            lsp.downstream, lsp.error = downstream, None if downstream else lsp.error
        if onward != lsp.sent:
            lsp.sent = onward
            self._output.send_path(lsp, now)
        self._follow(lsp, now)

    def remove(self, lsp: Lsp) -> None:
        if lsp in self._table:
            self._forget(lsp)
            self._install(lsp)

    def _onward(self, lsp: Lsp) -> tuple[Neighbour, Path]:
        """Each neighbour gets a logical interface handle of its own, by which it is known."""
        router = self._local.router
        downstream, route = router.next_hop(lsp.path)
        if downstream == lsp.upstream:  # with no recorded route, the two would refresh each other
            raise Refusal(Problem.ROUTING_LOOP)
        hop = Hop(router.address_towards(downstream), self._salt ^ int(downstream.address))
        return downstream, lsp.path_for(hop, route, router.mtu_towards(downstream))

    def _drop_resv(self, lsp: Lsp, why: str) -> None:
        if lsp.resv:
            self._output.tear_resv(lsp)  # while its style and its FLOWSPEC are known
            self._table.changes += 1
            lsp.loss = why
        lsp.resv, lsp.resv_expires, lsp.retry = None, inf, 0

    def _follow(self, lsp: Lsp, now: float) -> None:
        """Makes forwarding, and then what is said upstream, agree with the reservation."""
        output = self._output
        try:
            label = self._install(lsp)
        except CapacityError as error:
            log.error("RSVP-TE: %s", error)
            lsp.resv, lsp.resv_expires = None, inf
            label = self._install(lsp)
            refusal = Refusal(Problem.LABEL_ALLOCATION_FAILURE)
            output.report(lsp, output.path_error(lsp.path, refusal))
        up = bool(lsp.resv) or label is not None
        lsp.up_since = (now if lsp.up_since is None else lsp.up_since) if up else None
        if label is None or lsp.upstream is None:
            output.tear_resv(lsp)
        else:
            offer = lsp.flow_for(output.hop_upstream(lsp, lsp.upstream), label, self._local.elc)
            if offer != lsp.offer or now >= lsp.resv_refresh.due:
                lsp.offer = offer
                output.send_resv(lsp, now)
        self._table.arm(lsp)

    def _install(self, lsp: Lsp) -> int | None:
        """Returns the label for upstream."""
        if lsp.tunnel:
            self._install_tunnel(lsp.tunnel.name, lsp)
            return None
        label = self._forwarding.switch(lsp.name, lsp.route())
        if not lsp.tail:
            return label
        if not self._local.config.explicit_null:
            return IMPLICIT_NULL
        return IPV6_EXPLICIT_NULL if lsp.path.l3pid == ETH_IPV6 else IPV4_EXPLICIT_NULL

    def _install_tunnel(self, name: str, changed: Lsp) -> None:
        """Make before break (RFC 3209 section 2.5)."""
        lsps = self.heads.get(name, [])
        carrier = next((lsp for lsp in reversed(lsps) if lsp.resv), None)
        self._forwarding.offer(name, carrier.route() if carrier else None)
        if carrier and name not in self._up:
            self._up.add(name)
            log.info("RSVP-TE tunnel %s is up", name)
        elif not carrier and name in self._up:
            self._up.remove(name)
            why = (changed.error or changed.loss) if changed in self._table else "it is torn down"
            log.info("RSVP-TE tunnel %s is down: %s", name, why)
        for old in lsps[:-1]:
            if old is not carrier:
                self._forget(old)

    def _forget(self, lsp: Lsp) -> None:
        self._output.tear_path(lsp)
        lsp.resv, lsp.resv_expires, lsp.offer = None, inf, None
        self._table.remove(lsp)
        if lsp.tunnel:
            self.heads[lsp.tunnel.name].remove(lsp)
            if not self.heads[lsp.tunnel.name]:
                del self.heads[lsp.tunnel.name]
