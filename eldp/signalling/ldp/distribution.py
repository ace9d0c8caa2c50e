"""Carries decisions out: into the RIB first, and only then into what peers are told."""

import logging
from collections import Counter
from ipaddress import IPv4Address

from eldp.config.ldp import LdpConfig
from eldp.errors import CapacityError
from eldp.model.labels import IMPLICIT_NULL, IPV4_EXPLICIT_NULL
from eldp.model.prefix import NEVER_FORWARDED, Address, Prefix
from eldp.model.route import Route, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.decision import NO_LSP, Decision, Surroundings, decide
from eldp.signalling.ldp.peer import Binding
from eldp.steps import finish

log = logging.getLogger(__name__)


class Distribution:
    def __init__(
        self, node: Node, config: LdpConfig, bindings: Bindings, errors: Counter[str]
    ) -> None:
        self.addresses: frozenset[Address] = frozenset()
        """This router's, for its Address messages."""
        self.refused: set[Prefix] = set()
        """The FECs for which there was no room."""
        self._node, self._bindings, self._errors = node, bindings, errors
        self._labels: dict[Prefix, int] = {}
        self._own: set[Prefix] = set()
        self._around = self._survey(config)
        self._reconsider()

    def follow(self, config: LdpConfig) -> None:
        """Looks again at the configuration, the host's addresses and the tunnels."""
        before, self._around = self._around, self._survey(config)
        if self._around != before:
            self._reconsider()

    def settle(self, limit: int) -> None:
        """Decides at most `limit` of the FECs that wait."""
        dirty = self._bindings.dirty
        batch = sorted(dirty.pop() for _ in range(min(limit, len(dirty))))
        decisions = {fec: decide(fec, self._bindings, self._around) for fec in batch}
        try:
            self._install(decisions)
        except CapacityError as error:
            log.error("LDP: %s", error)
            self._install_what_fits(decisions)
        for fec in batch:
            if fec in self._labels and not self._keeps_label(fec):
                del self._labels[fec]
                self._node.labels.release(_owner(fec))

    def withdraw(self) -> None:
        finish(self._node.announce_all(Source.LDP, Update()))
        for fec in self._labels:
            self._node.labels.release(_owner(fec))

    def _install_what_fits(self, decisions: dict[Prefix, Decision]) -> None:
        for fec, decision in decisions.items():
            try:
                self._install({fec: decision})
            except CapacityError:
                self._errors["table_full"] += 1
                self._install({fec: NO_LSP})
                self.refused.add(fec)

    def _install(self, decisions: dict[Prefix, Decision]) -> None:
        node, labels = self._node, self._labels
        for fec, decision in decisions.items():
            if decision.transit and fec not in labels:
                labels[fec] = node.labels.allocate(_owner(fec))
        offered = node.rib.fecs.offers.get(Source.LDP, {})
        fecs = {fec: d.ingress for fec, d in decisions.items() if d.ingress or fec in offered}
        switched = {labels[fec]: d.transit for fec, d in decisions.items() if fec in labels}
        if fecs or switched:
            node.announce(Source.LDP, Update(fecs, switched))
        null = IPV4_EXPLICIT_NULL if self._around.config.explicit_null else IMPLICIT_NULL
        for fec, decision in decisions.items():
            label = labels[fec] if decision.transit else null if decision.egress else None
            binding = None if label is None else Binding(label, decision.elc, decision.passed_on)
            self._bindings.bind(fec, binding)
            self.refused.discard(fec)

    def _keeps_label(self, fec: Prefix) -> bool:
        """A FEC keeps its label while it has a route, and then until every peer has let go."""
        bindings = self._bindings
        routed = fec in self._node.host.routes or fec in bindings.local
        return routed or bindings.is_held_upstream(fec)

    def _reconsider(self) -> None:
        bindings = self._bindings
        bindings.dirty.update(self._own, self._node.host.routes, bindings.local)
        bindings.dirty.update(self._node.rib.fecs.offers.get(Source.ISIS, ()))
        for peer in bindings.peers.values():
            bindings.dirty.update(peer.received)

    def _survey(self, config: LdpConfig) -> Surroundings:
        node = self._node
        found = [
            (link, own)
            for link in node.host.links.values()
            if link.name not in node.host.private
            for own in link.addresses
            if isinstance(own.ip, IPv4Address)
        ]
        self.addresses = frozenset(
            own.ip
            for link, own in found
            if own.ip.is_link_local or not any(own.ip in special for special in NEVER_FORWARDED)
        )
        self._own = {
            Prefix.of(own.ip, own.network.prefixlen)
            for link, own in found
            if link.name == "lo" or own.network.prefixlen == 32
        } | {Prefix.of(config.router_id)}
        tunnels = node.rib.tunnels.best
        return Surroundings(
            config=config,
            host=node.host,
            elc=node.config.node.elc,
            core=set(node.config.node.core),
            edge=set(node.config.node.edge) - node.host.private,
            own=self._own,
            tunnels_up=tuple(each for each in config.neighbors.values() if each.tunnel in tunnels),
            sr_route=self._sr_route,
        )

    def _sr_route(self, fec: Prefix) -> Route | None:
        entry = self._node.rib.fecs.offers.get(Source.ISIS, {}).get(fec)
        return entry.route if entry else None


def _owner(fec: Prefix) -> str:
    return f"ldp {fec}"
