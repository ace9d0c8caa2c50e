"""BGP's tables, without sockets or clocks: UPDATEs in, routes and UPDATEs out.

Receiving only marks keys. `decide` and `advertise` work them off a batch at a time, so that the
owner can keep its other promises while a full table comes in.
"""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Protocol, TypeVar
from weakref import WeakValueDictionary

from eldp.config.bgp import BgpConfig
from eldp.errors import CapacityError
from eldp.model.labels import IMPLICIT_NULL, is_assignable
from eldp.model.prefix import NEVER_FORWARDED, Address, Prefix
from eldp.model.route import Route
from eldp.signalling.bgp import decision, elc
from eldp.signalling.bgp.attributes import Attributes
from eldp.signalling.bgp.decision import Selection
from eldp.signalling.bgp.export import Exporter, needs_label
from eldp.signalling.bgp.messages import Family, Fault
from eldp.signalling.bgp.neighbor import Candidate, Gateway, Neighbor, Offer, Peering, Reach
from eldp.signalling.bgp.nlri import Key, Labels
from eldp.signalling.bgp.update import (
    Announcement,
    Update,
    encode_end_of_rib,
    encode_withdrawals,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

STALE_TIME = 360
"""Seconds that a neighbour which has restarted has for advertising its routes again."""

_FAMILIES = {
    4: (Family.IPV4_LABELED, Family.IPV4_UNICAST),
    6: (Family.IPV6_LABELED, Family.IPV6_UNICAST),
}
"""Those that a prefix can be in. Traffic follows the first that forwards."""
_SPECIAL = [range(p, p - p.length + (256 << p.bits - p.length)) for p in NEVER_FORWARDED]


class Forwarding(Protocol):
    """What the speaker needs of the router."""

    @property
    def elc(self) -> bool: ...
    @property
    def msd(self) -> int: ...
    def reach(self, next_hop: Address, unlabelled: Container[Prefix]) -> Reach: ...
    def has_route(self, prefix: Prefix) -> bool: ...
    def allocate(self, prefix: Prefix) -> int: ...
    def release(self, prefix: Prefix) -> None: ...
    def install(self, fecs: dict[Prefix, Route | None], labels: dict[int, Route | None]) -> None:
        """All or none. This and `allocate` may raise CapacityError."""


class Speaker:
    def __init__(self, config: BgpConfig, forwarding: Forwarding) -> None:
        self.config = config
        self.neighbors: list[Neighbor] = []
        self.selected: dict[Family, dict[Key, Selection]] = {family: {} for family in Family}
        self.undecided: set[Key] = set(config.networks)
        self.refused: set[Prefix] = set()
        """The prefixes that did not fit into the router's tables."""
        self.link_state_changed = False
        self._forwarding = forwarding
        self._gateways: WeakValueDictionary[Address, Gateway] = WeakValueDictionary()
        self._own_link_state: Mapping[bytes, bytes] = {}
        self._unlabelled: set[Prefix] = set()
        """The prefixes whose traffic follows an unlabelled route."""

    def reconsider(self, config: BgpConfig) -> None:
        """Looks at every route again, under new settings."""
        self.config = config
        self.undecided |= config.networks
        for family, table in self.selected.items():
            self.undecided.update(table)
            for peering in self._peerings(family):
                peering.pending[family].update(table)

    def originate_link_state(self, table: Mapping[bytes, bytes]) -> None:
        self.undecided.update(key for key, _ in table.items() ^ self._own_link_state.items())
        self._own_link_state = table

    def follow_next_hops(self) -> None:
        changed = set()
        for gateway in list(self._gateways.values()):
            if (reach := self._reach(gateway.address)) is not gateway.reach:
                gateway.reach = reach
                changed.add(gateway)
        for neighbor in self.neighbors if changed else ():
            for table in neighbor.routes.values():
                self.undecided.update(k for k, c in table.items() if c.offer.gateway in changed)

    def opened(self, neighbor: Neighbor, peering: Peering, now: float) -> None:
        neighbor.peering, neighbor.identifier = peering, int(peering.theirs.identifier)
        neighbor.awaited &= peering.families
        restart = peering.theirs.restart
        preserved = restart.preserved & peering.families if restart else frozenset()
        self._drop_stale(neighbor, neighbor.stale.keys() - preserved)
        neighbor.stale_until = now + STALE_TIME
        for family in peering.families:
            peering.pending[family].update(self.selected[family])

    def closed(self, neighbor: Neighbor, now: float, *, graceful: bool) -> None:
        """`graceful` means that the connection went without a NOTIFICATION."""
        peering, neighbor.peering = neighbor.peering, None
        self._drop_stale(neighbor, neighbor.stale)
        restart = peering and graceful and self.config.restart_time and peering.theirs.restart
        neighbor.stale = {family: set(table) for family, table in neighbor.routes.items() if table}
        self._drop_stale(neighbor, neighbor.stale.keys() - (restart.families if restart else ()))
        neighbor.stale_until = now + (restart.seconds if restart else 0)

    def expire(self, now: float) -> None:
        for neighbor in self.neighbors:
            if now >= neighbor.stale_until:
                self._drop_stale(neighbor, neighbor.stale)

    def refresh(self, peering: Peering, family: Family) -> None:
        """Sends the family's routes again (RFC 2918)."""
        peering.pending[family].update(peering.sent[family])
        peering.repeat.add(family)

    def receive(self, neighbor: Neighbor, update: Update) -> None:
        """Raises a BgpError if the neighbour passes its prefix limit."""
        families = neighbor.peering.families if neighbor.peering else frozenset()
        neighbor.updates += 1
        if update.discarded:
            _complain(neighbor, "attribute_discarded", update.discarded[0])
        if update.fatal:
            _complain(neighbor, "treated_as_withdrawn", update.fatal)
        if update.end_of_rib:
            neighbor.awaited.discard(update.end_of_rib)
            self._drop_stale(neighbor, [update.end_of_rib])
        for family, keys in update.withdrawn:
            self._forget(neighbor, family, keys)
        for announcement in update.announced:
            if announcement.family in families:
                self._learn(neighbor, announcement)
                if neighbor.received > (limit := neighbor.config.max_prefixes):
                    data = announcement.family.packed + limit.to_bytes(4)
                    raise Fault.PREFIX_LIMIT_REACHED.error(f"more than {limit:,} routes", data)

    def decide(self, batch: int) -> None:
        """Selects routes for up to `batch` undecided keys, and has the router forward by them."""
        prefixes = []
        for key in _take(self.undecided, batch):
            if isinstance(key, bytes):
                own = self._own_link_state.get(key)
                learnt = self._select(Family.LINK_STATE, key) if own is None else None
                chosen = learnt if own is None else Selection(link_state=own)
                self.link_state_changed |= self._adopt(Family.LINK_STATE, key, chosen)
            else:
                prefixes.append(key)
        self.refused.difference_update(prefixes)
        try:
            self._install({prefix: self._choose(prefix) for prefix in prefixes})
        except CapacityError as error:
            if not self.refused:
                log.error("BGP routes are left out until there is room: %s", error)
            self.refused.update(prefixes)
            self._install({prefix: self._choose(prefix, learnt=False) for prefix in prefixes})

    def advertise(self, neighbor: Neighbor, batch: int, complete: Iterable[Family] = ()) -> bytes:
        """The UPDATEs for up to `batch` pending keys of each family.

        A family that is `complete` gets its End-of-RIB once nothing is pending.
        """
        if (peering := neighbor.peering) is None:
            return b""
        messages = [
            message
            for family, pending in peering.pending.items()
            if pending
            for message in self._updates(neighbor, peering, family, _take(pending, batch))
        ]
        for family in peering.owed.intersection(complete):
            if not peering.pending[family] and not self.undecided:
                peering.owed.remove(family)
                messages.append(encode_end_of_rib(family))
        return b"".join(messages)

    def _learn(self, neighbor: Neighbor, announcement: Announcement) -> None:
        family, next_hop, attributes, routes = announcement
        if self._has_looped(attributes) or (family.afi == 1 and next_hop.version == 6):
            self._forget(neighbor, family, routes)
            return
        if family is Family.LINK_STATE:  # no traffic follows its next hop
            gateway = Gateway(next_hop, Reach.IP)
        elif known := self._gateways.get(next_hop):
            gateway = known
        else:
            gateway = self._gateways[next_hop] = Gateway(next_hop, self._reach(next_hop))
        granted, why_not, attributes = elc.judge(announcement, legacy=neighbor.config.legacy_elc)
        offer = Offer(neighbor, gateway, attributes, granted, why_not)
        table, msd = neighbor.routes[family], self._forwarding.msd
        for key, labels in routes.items():
            if problem := _refusal(key, labels, msd):
                _complain(neighbor, "treated_as_withdrawn", f"{key!s}: {problem}")
                self._forget(neighbor, family, [key])
            else:
                table[key] = Candidate(offer, labels)
                self.undecided.add(key)
        if stale := neighbor.stale.get(family):
            stale.difference_update(routes)

    def _reach(self, next_hop: Address) -> Reach:
        return self._forwarding.reach(next_hop, self._unlabelled)

    def _has_looped(self, attributes: Attributes) -> bool:
        return (
            any(self.config.asn in asns for _, asns in attributes.as_path)
            or attributes.originator_id == int(self.config.identifier)
            or int(self.config.cluster_id) in attributes.cluster_list
        )

    def _forget(self, neighbor: Neighbor, family: Family, keys: Iterable[Key]) -> None:
        table = neighbor.routes[family]
        self.undecided.update(key for key in keys if table.pop(key, None))

    def _drop_stale(self, neighbor: Neighbor, families: Iterable[Family]) -> None:
        for family in list(families):
            self._forget(neighbor, family, neighbor.stale.pop(family, ()))

    def _select(self, family: Family, key: Key) -> Selection | None:
        found = [route for n in self.neighbors if (route := n.routes[family].get(key))]
        multipath = 1 if family is Family.LINK_STATE else self.config.multipath
        return decision.select(found, multipath) if found else None

    def _choose(self, prefix: Prefix, *, learnt: bool = True) -> list[Selection | None]:
        """The selection in each of the prefix's families."""
        labelled, plain = _FAMILIES[prefix.version]
        if prefix in self.config.networks and self._forwarding.has_route(prefix):
            return [Selection(), Selection()]
        if not learnt:
            return [None, None]
        chosen = self._select(labelled, prefix)
        if chosen and chosen.forwards:
            offer = chosen.paths[0].offer
            if any(needs_label(offer, labelled, neighbor) for neighbor in self.neighbors):
                chosen = chosen._replace(label=self._forwarding.allocate(prefix))
        return [chosen, self._select(plain, prefix)]

    def _install(self, choices: Mapping[Prefix, list[Selection | None]]) -> None:
        fecs: dict[Prefix, Route | None] = {}
        labels: dict[int, Route | None] = {}
        for prefix, (new, plain) in choices.items():
            used = next((s for s in (new, plain) if s and s.forwards), None)
            fecs[prefix] = decision.ingress_route(used) if used else None
            old = self.selected[_FAMILIES[prefix.version][0]].get(prefix)
            if old and old.label:
                labels[old.label] = None
            if new and new.label:
                labels[new.label] = decision.transit_route(new, prefix)
        if fecs:
            self._forwarding.install(fecs, labels)
        for prefix, chosen in choices.items():
            for family, selection in zip(_FAMILIES[prefix.version], chosen, strict=True):
                self._adopt(family, prefix, selection)
            new, plain = chosen
            if not (new and new.label):
                self._forwarding.release(prefix)
            if plain and not (new and new.forwards):
                self._unlabelled.add(prefix)
            else:
                self._unlabelled.discard(prefix)

    def _adopt(self, family: Family, key: Key, selection: Selection | None) -> bool:
        table = self.selected[family]
        if table.get(key) == selection:
            return False
        if selection is None:
            del table[key]
        else:
            table[key] = selection
        for peering in self._peerings(family):
            if selection or key in peering.sent[family]:
                peering.pending[family].add(key)
            else:  # so that a neighbour which does not read costs no more than the table
                peering.pending[family].discard(key)
        return True

    def _peerings(self, family: Family) -> Iterator[Peering]:
        return (n.peering for n in self.neighbors if n.peering and family in n.peering.families)

    def _updates(
        self, neighbor: Neighbor, peering: Peering, family: Family, keys: list[Key]
    ) -> Iterator[bytes]:
        exporter = Exporter(self.config, neighbor, peering, family, self._forwarding.elc)
        sent, table, repeat = peering.sent[family], self.selected[family], family in peering.repeat
        groups: dict[tuple[Address, Attributes], dict[Key, Labels]] = defaultdict(dict)
        withdrawn = []
        for key in keys:
            advert = exporter.advert(key, table[key]) if key in table else None
            if advert and (repeat or advert != sent.get(key)):
                sent[key] = advert
                groups[advert.next_hop, advert.attributes][key] = advert.labels
            elif not advert and key in sent:
                del sent[key]
                withdrawn.append(key)
        if not peering.pending[family]:
            peering.repeat.discard(family)
        yield from encode_withdrawals(family, withdrawn)
        for (next_hop, attributes), routes in groups.items():
            yield from Announcement(family, next_hop, attributes, routes).encode(peering.dialect)


def _take(keys: set[T], count: int) -> list[T]:
    return [keys.pop() for _ in range(min(count, len(keys)))]


def _refusal(key: Key, labels: Labels, msd: int) -> str:
    if isinstance(key, Prefix) and any(int(key) in special for special in _SPECIAL):
        return "it is never forwarded"
    if len(labels) > msd:
        return f"{len(labels)} labels are deeper than the MSD of {msd}"
    if IMPLICIT_NULL in labels and len(labels) > 1:
        return "implicit null among other labels"
    return "" if all(map(is_assignable, labels)) else "a reserved label"


def _complain(neighbor: Neighbor, action: str, problem: str) -> None:
    """Counts every case, and logs the 1st, 2nd, 4th, 8th and so on."""
    neighbor.malformed[action] += 1
    if (count := neighbor.malformed[action]).bit_count() == 1:
        what = action.replace("_", " ")
        log.warning("BGP neighbour %s: %s (%d so far): %s", neighbor.name, what, count, problem)
