"""Logs each interface and next hop that goes down or comes back, with the cause."""

import logging

from eldp.model.forwarding import Role
from eldp.model.route import NextHop
from eldp.router.core import Core
from eldp.router.next_hops import UNANSWERED
from eldp.steps import Steps, pieces

log = logging.getLogger(__name__)


class LinkLog:
    def __init__(self, node: Core) -> None:
        self._node = node
        self._down: set[NextHop] = set()
        """Without `via`, an interface."""

    def review(self) -> Steps[bool]:
        """Returns whether any has changed."""
        node, before = self._node, set(self._down)
        hops = [NextHop(name, None) for name, role in node.roles.items() if role is not Role.HOST]
        hops += [hop for hop in node.dataplane.adjacencies.rewrites if hop.via]
        self._down.intersection_update(hops)
        for piece in pieces(hops, 32):
            for hop in piece:
                self._follow(hop, node.forwarder.next_hops.why_down(hop))
            yield None
        return self._down != before

    def _follow(self, hop: NextHop, cause: str | None) -> None:
        if cause == UNANSWERED or (hop in self._down) == bool(cause):
            return
        name = f"next hop {hop.via} on {hop.dev or 'no link'}" if hop.via else f"link {hop.dev}"
        if cause:
            self._down.add(hop)
            log.warning("%s is down: %s", name, cause)
        else:
            self._down.remove(hop)
            log.info("%s is up again", name)
