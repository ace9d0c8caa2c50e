"""Carries decisions out: into the RIB first, and only then into what peers are told."""

import logging
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from ipaddress import IPv4Address
from typing import Any

from eldp.config.ldp import LdpConfig
from eldp.errors import CapacityError
from eldp.model.labels import EL, IMPLICIT_NULL, IPV4_EXPLICIT_NULL, Stack
from eldp.model.prefix import NEVER_FORWARDED, Address, Prefix
from eldp.model.route import NextHop, Path, Route, Source
from eldp.rib.rib import Update
from eldp.rib.table import Table
from eldp.router.api import Node
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.decision import NO_LSP, Decision, Surroundings, decide
from eldp.signalling.ldp.peer import Binding
from eldp.steps import Steps, pieces

log = logging.getLogger(__name__)


class Distribution:
    def __init__(
        self, node: Node, bindings: Bindings, errors: Counter[str], on_new_label: Callable[[], None]
    ) -> None:
        self.addresses: frozenset[Address] = frozenset()
        """This router's, for its Address messages."""
        self.refused: set[Prefix] = set()
        """The FECs for which no local label was left."""
        self.holding: set[Prefix] = set()
        """Those that rest on a mapping from before the restart."""
        self._node, self._bindings, self._errors = node, bindings, errors
        self._labels: dict[Prefix, int] = {}
        self._on_new_label = on_new_label
        self._around: Surroundings | None = None

    def follow(self, config: LdpConfig) -> Steps[None]:
        """Looks again at the configuration, the host's addresses and the tunnels."""
        around = yield from self._survey(config)
        before, self._around = self._around, around
        if before and replace(before, own=around.own) == around:
            self._bindings.dirty.add_all(before.own ^ around.own)
        else:
            self._reconsider(before.own if before else (), around.own)

    def settle(self, limit: int) -> None:
        """Decides at most `limit` of the FECs that wait. `follow` comes first."""
        node, labels, around = self._node, self._labels, self._around
        assert around
        batch = sorted(self._bindings.dirty.take(limit))
        decisions = {fec: self._decide(fec, around) for fec in batch}
        offered = node.rib.fecs.offers.get(Source.LDP, {})
        fecs = {fec: d.ingress for fec, d in decisions.items() if d.ingress or fec in offered}
        switched = {labels[fec]: d.transit for fec, d in decisions.items() if fec in labels}
        if fecs or switched:
            node.announce(Source.LDP, Update(fecs, switched))
        null = IPV4_EXPLICIT_NULL if around.config.explicit_null else IMPLICIT_NULL
        for fec, decision in decisions.items():
            label = labels[fec] if decision.transit else null if decision.egress else None
            binding = None if label is None else Binding(label, decision.elc, decision.passed_on)
            if decision.transit and binding != self._bindings.local.get(fec):
                self._on_new_label()
            self._bindings.bind(fec, binding)
            if fec in labels and not self._keeps_label(fec):
                del labels[fec]
                node.labels.release(_owner(fec))

    def withdraw(self) -> Steps[None]:
        yield from self._node.announce_all(Source.LDP, Update())
        while self._labels:
            self._node.labels.release(_owner(self._labels.popitem()[0]))
            yield None

    def _decide(self, fec: Prefix, around: Surroundings) -> Decision:
        self.holding.discard(fec)
        decision = decide(fec, self._bindings, around)
        if decision.transit and fec not in self._labels:
            try:
                self._labels[fec] = self._node.labels.allocate(_owner(fec))
            except CapacityError as error:
                if not self.refused:
                    log.error("LDP: %s", error)
                self._errors["table_full"] += 1
                self.refused.add(fec)
                return NO_LSP
        self.refused.discard(fec)
        return decision

    def _keeps_label(self, fec: Prefix) -> bool:
        """A FEC keeps its label while it has a route, and then until every peer has let go."""
        bindings = self._bindings
        routed = fec in self._node.host.routes or fec in bindings.local
        return routed or bindings.is_held_upstream(fec)

    def _reconsider(self, *own: Collection[Prefix]) -> None:
        node, bindings = self._node, self._bindings
        by_isis = node.rib.fecs.offers.get(Source.ISIS, ())
        for table in (*own, node.host.routes, bindings.local, by_isis):
            bindings.dirty.add_all(table)
        for peer in bindings.peers.values():
            bindings.reconsider(peer)

    def _survey(self, config: LdpConfig) -> Steps[Surroundings]:
        node, addresses, own = self._node, set[Address](), {Prefix.of(config.router_id)}
        links = [link for link in node.host.links.values() if link.up and node.host.is_global(link)]
        for piece in pieces((link, each) for link in links for each in link.addresses):
            for link, each in piece:
                if not isinstance(address := each.ip, IPv4Address):
                    continue
                if address.is_link_local or not any(address in p for p in NEVER_FORWARDED):
                    addresses.add(address)
                if link.name == "lo" or each.network.prefixlen == 32:
                    own.add(Prefix.of(address, each.network.prefixlen))
            yield None
        self.addresses = frozenset(addresses)
        tunnels = node.rib.tunnels.best
        return Surroundings(
            config=config,
            host=node.host,
            elc=node.config.node.elc,
            core=set(node.config.node.core),
            edge=set(node.config.node.edge) - node.host.private,
            own=own,
            tunnels_up=tuple(each for each in config.neighbors.values() if each.tunnel in tunnels),
            sr_route=self._sr_route,
            held=self._held,
        )

    def _sr_route(self, fec: Prefix) -> Route | None:
        entry = self._node.rib.fecs.offers.get(Source.ISIS, {}).get(fec)
        return entry.route if entry else None

    def _held(self, fec: Prefix, hop: NextHop) -> Binding | None:
        """The FEC's own label says what LDP had, whichever source the ingress was using."""
        node = self._node
        label = node.is_converging(Source.LDP) and node.labels.label_of(_owner(fec))
        if not label or (swapped := _held_stack(node.rib.labels, label, hop)) is None:
            return None
        self.holding.add(fec)
        outgoing = next((each for each in swapped if each != EL), IMPLICIT_NULL)
        return Binding(outgoing, elc=EL in (_held_stack(node.rib.fecs, fec, hop) or ()))


def _held_stack(table: Table[Any], key: Prefix | int, hop: NextHop) -> Stack | None:
    entry = table.offers.get(Source.HELD, {}).get(key)
    paths = entry.route.paths if entry else ()
    return next((p.labels for p in paths if isinstance(p, Path) and p.next_hop == hop), None)


def _owner(fec: Prefix) -> str:
    return f"ldp {fec}"
