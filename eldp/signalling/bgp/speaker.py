"""BGP's tables, without sockets or clocks: UPDATEs in, routes and UPDATEs out.

Receiving only marks keys. `decide` and `advertise` work them off a batch at a time, so that the
owner can keep its other promises while a full table comes in.
"""

import logging
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

from eldp.config.bgp import BgpConfig
from eldp.errors import CapacityError
from eldp.model.prefix import Prefix
from eldp.model.route import Route
from eldp.signalling.backlog import Backlog, free
from eldp.signalling.bgp import decision, elc
from eldp.signalling.bgp.decision import Selection
from eldp.signalling.bgp.export import Exporter, needs_label
from eldp.signalling.bgp.forwarding import Forwarding
from eldp.signalling.bgp.messages import Family, Fault
from eldp.signalling.bgp.neighbor import (
    AdjRibIn,
    Candidate,
    Gateway,
    Neighbor,
    Offer,
    Peering,
    Reachability,
    Remedy,
)
from eldp.signalling.bgp.next_hops import NextHops, leads_back
from eldp.signalling.bgp.nlri import Key, describe
from eldp.signalling.bgp.screening import has_looped, refusal
from eldp.signalling.bgp.update import Announcement, Update, encode_end_of_rib
from eldp.steps import Steps

log = logging.getLogger(__name__)

STALE_TIME = 360
"""Seconds that a neighbour which has restarted has for advertising its routes again."""

_FAMILIES = {
    4: (Family.IPV4_LABELED, Family.IPV4_UNICAST),
    6: (Family.IPV6_LABELED, Family.IPV6_UNICAST),
}
"""Those that a prefix can be in. Traffic follows the first that forwards."""


class Speaker:
    def __init__(self, config: BgpConfig, forwarding: Forwarding) -> None:
        self.config = config
        self.neighbors: list[Neighbor] = []
        self.selected: dict[Family, dict[Key, Selection]] = {family: {} for family in Family}
        self.undecided: Backlog[Key] = Backlog(config.networks)
        self.refused: set[Prefix] = set()
        """The prefixes for which no local label was left."""
        self.looped: set[Prefix] = set()
        """Those with a route whose next hop is reached by way of the prefix itself."""
        self.deferred: frozenset[Family] = frozenset()
        """The families in which nothing is selected yet (RFC 4724 section 4.1)."""
        self.link_state_changed = False
        self.next_hops = NextHops(lambda address: forwarding.reach(address, self._unlabelled))
        self.litter: list[dict[Any, Any]] = []
        """The tables of ended sessions, for `sweep` to free."""
        self._forwarding = forwarding
        self._put_off: set[Key] = set()
        self._own_link_state: dict[bytes, bytes] = {}
        self._unlabelled: set[Prefix] = set()
        """The prefixes whose traffic follows an unlabelled route."""

    def reconsider(self, config: BgpConfig, *, elc_changed: bool = False) -> None:
        """Looks again at the routes that new settings concern."""
        old, self.config = self.config, config
        self.undecided.add_all(old.networks ^ config.networks)
        if elc_changed or replace(old, networks=config.networks) != config:
            for family, table in self.selected.items():
                self.undecided.add_all(table)
                for peering in self._peerings(family):
                    peering.pending[family].add_all(table)

    def defer(self, families: frozenset[Family]) -> None:
        """A prefix has one route for both of its families, so each waits for the other."""
        families = families.union(*(pair for pair in _FAMILIES.values() if families & set(pair)))
        if families != self.deferred:
            self.undecided.add_all(self._put_off)
            self.deferred, self._put_off = families, set()

    def originate_link_state(self, table: Iterable[tuple[bytes, bytes]]) -> Steps[None]:
        own, gone = self._own_link_state, set(self._own_link_state)
        for key, attribute in table:
            gone.discard(key)
            if own.get(key) != attribute:
                own[key] = attribute
                self.undecided.add(key)
            yield None
        for key in gone:
            del own[key]
            self.undecided.add(key)
            yield None

    def follow_routes(self, prefixes: Collection[Prefix]) -> None:
        """Marks what a change of these prefixes, in the RIB or the kernel, may concern."""
        self.undecided.add_all(self.config.networks.intersection(prefixes))
        if next_hops := self.next_hops.doubt_within(prefixes):
            self.undecided.add_all(next_hops | self.looped)

    def follow_next_hops(self, batch: int) -> None:
        """Marks the routes of those doubted next hops whose reachability has changed."""
        for gateway in self.next_hops.review(batch):
            for neighbor in self.neighbors:
                for table in neighbor.tables():
                    self.undecided.add_all(table.by_gateway.get(gateway, ()))

    def sweep(self) -> Steps[None]:
        while self.litter:
            yield from free(self.litter.pop())

    def opened(self, neighbor: Neighbor, peering: Peering, now: float) -> None:
        neighbor.peering, neighbor.identifier = peering, int(peering.theirs.identifier)
        neighbor.awaited &= peering.families
        restart = peering.theirs.restart
        preserved = restart.preserved & peering.families if restart else frozenset()
        self._drop_stale(neighbor, neighbor.stale.keys() - preserved)
        neighbor.stale_until = now + STALE_TIME
        for family in peering.families:
            peering.pending[family].add_all(self.selected[family])

    def closed(self, neighbor: Neighbor, now: float, *, graceful: bool) -> None:
        """`graceful` means that the connection went without a NOTIFICATION."""
        peering, neighbor.peering = neighbor.peering, None
        self._drop_stale(neighbor, neighbor.stale)
        restart = peering and graceful and self.config.restart_time and peering.theirs.restart
        neighbor.stale = {family: old for family, old in neighbor.current.items() if old.routes}
        neighbor.current = {family: AdjRibIn() for family in neighbor.families}
        self.litter += peering.sent.values() if peering else ()
        self._drop_stale(neighbor, neighbor.stale.keys() - (restart.families if restart else ()))
        neighbor.stale_until = now + (restart.seconds if restart else 0)

    def expire(self, now: float) -> None:
        for neighbor in self.neighbors:
            if now >= neighbor.stale_until:
                self._drop_stale(neighbor, neighbor.stale)

    def refresh(self, peering: Peering, family: Family) -> None:
        """Sends the family's routes again (RFC 2918)."""
        peering.pending[family].add_all(peering.sent[family])
        peering.repeat.add(family)

    def receive(self, neighbor: Neighbor, update: Update) -> None:
        """Raises a BgpError if the neighbour passes its prefix limit."""
        families = neighbor.peering.families if neighbor.peering else frozenset()
        neighbor.updates += 1
        if update.discarded:
            neighbor.complain(Remedy.ATTRIBUTE_DISCARDED, update.explain(update.discarded[0]))
        if update.fatal:
            neighbor.complain(Remedy.TREATED_AS_WITHDRAWN, update.explain(update.fatal))
        if update.end_of_rib:
            neighbor.awaited.discard(update.end_of_rib)
            self._drop_stale(neighbor, [update.end_of_rib])
        for family, keys in update.withdrawn:
            self._forget(neighbor, family, keys)
        for announcement in update.announced:
            if (family := announcement.family) not in families:
                neighbor.complain(Remedy.TREATED_AS_WITHDRAWN, f"{family} was not negotiated")
                continue
            self._learn(neighbor, announcement)
            if neighbor.received > (limit := neighbor.config.max_prefixes):
                data = family.packed + limit.to_bytes(4)
                raise Fault.PREFIX_LIMIT_REACHED.error(f"more than {limit:,} routes", data)

    def decide(self, batch: int) -> None:
        """Selects routes for up to `batch` undecided keys, and has the router forward by them."""
        prefixes = []
        for key in self.undecided.take(batch):
            if self.deferred and _family_of(key) in self.deferred:
                self._put_off.add(key)
            elif isinstance(key, bytes):
                own = self._own_link_state.get(key)
                learnt = self._select(Family.LINK_STATE, key) if own is None else None
                chosen = learnt if own is None else Selection(link_state=own)
                self.link_state_changed |= self._adopt(Family.LINK_STATE, key, chosen)
            else:
                prefixes.append(key)
        if prefixes:
            self._install(prefixes)

    def advertise(self, neighbor: Neighbor, batch: int, complete: Iterable[Family] = ()) -> bytes:
        """The UPDATEs for up to `batch` pending keys of each family.

        A family that is `complete` gets its End-of-RIB once nothing is pending.
        """
        if (peering := neighbor.peering) is None:
            return b""
        messages: list[bytes] = []
        for family, pending in peering.pending.items():
            if pending:
                exporter = Exporter(self.config, neighbor, peering, family, self._forwarding.elc)
                messages += exporter.updates(pending.take(batch), self.selected[family])
        for family in peering.owed.intersection(complete):
            if not (peering.pending[family] or self.undecided or family in self.deferred):
                peering.owed.remove(family)
                messages.append(encode_end_of_rib(family))
        return b"".join(messages)

    def _learn(self, neighbor: Neighbor, announcement: Announcement) -> None:
        family, next_hop, attributes, routes = announcement
        if has_looped(attributes, self.config):
            self._forget(neighbor, family, routes)
            return
        if family is Family.LINK_STATE:  # no traffic follows its next hop
            gateway = Gateway(next_hop, Reachability.IP)
        else:
            gateway = self.next_hops.get(next_hop)
        granted, why_not, attributes = elc.judge(announcement, legacy=neighbor.config.legacy_elc)
        offer = Offer(neighbor, gateway, attributes, granted, why_not)
        usable, msd = dict(routes), self._forwarding.msd
        for key, labels in routes.items():
            if problem := refusal(key, labels, msd):
                neighbor.complain(Remedy.TREATED_AS_WITHDRAWN, f"{describe(key)}: {problem}")
                self._forget(neighbor, family, [key])
                del usable[key]
        if family in neighbor.stale:
            self._forget(neighbor, family, usable)
        neighbor.current[family].add(offer, usable)
        self.undecided.marked.update(usable)

    def _forget(self, neighbor: Neighbor, family: Family, keys: Iterable[Key]) -> None:
        for table in filter(None, (neighbor.current.get(family), neighbor.stale.get(family))):
            self.undecided.marked.update(filter(table.remove, keys))

    def _drop_stale(self, neighbor: Neighbor, families: Iterable[Family]) -> None:
        for family in neighbor.stale.keys() & families:
            table = neighbor.stale.pop(family)
            self.undecided.consume(table.routes)
            self.litter.append(table.by_gateway)

    def _select(self, family: Family, key: Key) -> Selection | None:
        found = [route for neighbor in self.neighbors if (route := neighbor.route(family, key))]
        if found and isinstance(key, Prefix) and key in self.next_hops:
            usable = [route for route in found if not self.would_loop(key, route)]
            if usable != found:
                self.looped.add(key)
            found = usable
        if not found:
            return None
        return decision.select(found, 1 if family is Family.LINK_STATE else self.config.multipath)

    def would_loop(self, prefix: Prefix, route: Candidate) -> bool:
        return leads_back(prefix, Prefix.of(route.offer.gateway.address), self._next_hops_of)

    def _next_hops_of(self, prefix: Prefix) -> list[Prefix]:
        """Of the selection that its traffic follows, if that is BGP's."""
        selections = (self.selected[family].get(prefix) for family in _FAMILIES[prefix.version])
        used = next((one for one in selections if one and one.forwards), None)
        if used is None or self._forwarding.is_outranked(prefix):
            return []
        return [Prefix.of(path.offer.gateway.address) for path in used.paths]

    def _install(self, prefixes: list[Prefix]) -> None:
        fecs: dict[Prefix, Route | None] = {}
        labels: dict[int, Route | None] = {}
        unlabelled, swapped = [], dict[Offer, bool]()
        self.refused.difference_update(prefixes)
        self.looped -= (known_loops := self.looped.intersection(prefixes))
        self._unlabelled.difference_update(prefixes)
        for prefix in prefixes:
            labelled, plain = _FAMILIES[prefix.version]
            new: Selection | None
            bare: Selection | None
            if prefix in self.config.networks and self._forwarding.has_route(prefix):
                new = bare = Selection()
            else:
                new, bare = self._select(labelled, prefix), self._select(plain, prefix)
            if new and new.forwards:
                fecs[prefix] = decision.ingress_route(new)
                if (offer := new.paths[0].offer) not in swapped:
                    swapped[offer] = any(needs_label(offer, labelled, n) for n in self.neighbors)
                if swapped[offer] and (label := self._allocate(prefix)):
                    new = Selection(new.paths, True, label)
                    labels[label] = decision.transit_route(new, prefix)
            else:
                fecs[prefix] = decision.ingress_route(bare) if bare and bare.forwards else None
                if bare:
                    self._unlabelled.add(prefix)
            old = self.selected[labelled].get(prefix)
            if old and old.label and not (new and new.label):
                labels[old.label] = None
                unlabelled.append(prefix)
            self._adopt(labelled, prefix, new)
            self._adopt(plain, prefix, bare)
        for prefix in self.looped.intersection(prefixes) - known_loops:
            log.warning("a BGP route for %s is left out: its next hop rests on it", prefix)
        self._forwarding.install(fecs, labels)
        for prefix in unlabelled:
            self._forwarding.release(prefix)

    def _allocate(self, prefix: Prefix) -> int | None:
        try:
            return self._forwarding.allocate(prefix)
        except CapacityError as error:
            if not self.refused:
                log.error("BGP routes are left out until there is room: %s", error)
            self.refused.add(prefix)
            return None

    def _adopt(self, family: Family, key: Key, selection: Selection | None) -> bool:
        table = self.selected[family]
        if table.get(key) == selection:
            return False
        if selection is None:
            del table[key]
        else:
            table[key] = selection
        for neighbor in self.neighbors:
            if not (peering := neighbor.peering) or family not in peering.families:
                continue
            # No route goes back to where it came from.
            news = selection and not (
                selection.paths and selection.paths[0].offer.neighbor is neighbor
            )
            if news or key in peering.sent[family]:
                peering.pending[family].marked.add(key)
            else:  # so that a neighbour which does not read costs no more than the table
                peering.pending[family].marked.discard(key)
        return True

    def _peerings(self, family: Family) -> Iterator[Peering]:
        return (n.peering for n in self.neighbors if n.peering and family in n.peering.families)


def _family_of(key: Key) -> Family:
    return Family.LINK_STATE if isinstance(key, bytes) else _FAMILIES[key.version][0]
