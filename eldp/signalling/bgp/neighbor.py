"""What is kept for each neighbour: the routes that it sent, and those that it was sent."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import NamedTuple

from eldp.config.bgp import NeighborConfig
from eldp.model.bfd import BfdPeer
from eldp.model.prefix import Address
from eldp.signalling.backlog import Backlog
from eldp.signalling.bgp.attributes import Attributes
from eldp.signalling.bgp.messages import Family, Open
from eldp.signalling.bgp.nlri import Dialect, Key, Labels

log = logging.getLogger(__name__)


class Remedy(StrEnum):
    """What is done about a neighbour's fault (RFC 7606 section 2)."""

    ATTRIBUTE_DISCARDED = "attribute_discarded"
    TREATED_AS_WITHDRAWN = "treated_as_withdrawn"
    SESSION_RESET = "session_reset"


class Reachability(IntEnum):
    """How this router gets to a next hop."""

    NONE = 0
    IP = 1
    """By an unlabelled route only: good enough to reflect a route, but not to use it."""
    LSP = 2
    """Over an LSP, or directly."""


@dataclass(eq=False)
class Gateway:
    """A next hop, shared by all the routes that have it."""

    address: Address
    reach: Reachability


@dataclass(frozen=True, slots=True, eq=False)
class Offer:
    """What the routes of one UPDATE have in common."""

    neighbor: Neighbor
    gateway: Gateway
    attributes: Attributes
    elc: bool
    why_not: str


class Candidate(NamedTuple):
    offer: Offer
    labels: Labels


class AdjRibIn:
    """The routes of one family that one session has brought."""

    def __init__(self) -> None:
        self.routes: dict[Key, Candidate] = {}
        self.by_gateway: dict[Gateway, set[Key]] = {}

    def add(self, offer: Offer, routes: Mapping[Key, Labels]) -> None:
        for key in routes.keys() & self.routes.keys():
            self.remove(key)
        if routes:
            self.routes.update({key: Candidate(offer, labels) for key, labels in routes.items()})
            self.by_gateway.setdefault(offer.gateway, set()).update(routes)

    def remove(self, key: Key) -> bool:
        if (old := self.routes.pop(key, None)) is None:
            return False
        (keys := self.by_gateway[old.offer.gateway]).remove(key)
        if not keys:
            del self.by_gateway[old.offer.gateway]
        return True


class Advert(NamedTuple):
    """One route as a neighbour is told it."""

    next_hop: Address
    attributes: Attributes
    labels: Labels


@dataclass(eq=False)
class Peering:
    """What lasts as long as one established session."""

    theirs: Open
    dialect: Dialect
    families: frozenset[Family]
    own_addresses: tuple[Address, ...]
    """What this router can give as its next hop, best first."""
    sent: dict[Family, dict[Key, Advert]] = field(init=False)
    pending: dict[Family, Backlog[Key]] = field(init=False)
    """The keys for which `sent` may be out of date."""
    repeat: set[Family] = field(default_factory=set)
    """The families whose pending keys are sent even if they have not changed."""
    owed: set[Family] = field(init=False)
    """The families whose End-of-RIB is still to be sent."""

    def __post_init__(self) -> None:
        self.sent = {family: {} for family in self.families}
        self.pending = {family: Backlog() for family in self.families}
        self.owed = set(self.families)


class Neighbor:
    def __init__(self, config: NeighborConfig, own_asn: int) -> None:
        self.config = config
        self.name = str(config.address)
        self.external = config.asn != own_asn
        self.families = frozenset(map(Family, config.families))
        self.identifier = 0
        self.peering: Peering | None = None
        self.current = {family: AdjRibIn() for family in self.families}
        self.stale: dict[Family, AdjRibIn] = {}
        """The routes that are kept from before it restarted (RFC 4724 section 4.2)."""
        self.stale_until = 0.0
        self.awaited = set(self.families)
        """The families whose first End-of-RIB has not come."""
        self.updates = 0
        self.malformed = Counter(dict.fromkeys(Remedy, 0))
        self.bfd_peer: BfdPeer | None = None
        """What BFD would have to watch for its last session."""

    def complain(self, remedy: Remedy, problem: str) -> None:
        """Counts every case, and logs the 1st, 2nd, 4th, 8th and so on."""
        self.malformed[remedy] += 1
        if (count := self.malformed[remedy]).bit_count() == 1:
            what = remedy.replace("_", " ")
            log.warning("BGP neighbour %s: %s (%d so far): %s", self.name, what, count, problem)

    def answers_to(self, address: Address) -> bool:
        """By its address, or by its identifier once that is known."""
        identified = address.version == 4 and 0 < self.identifier == int(address)
        return identified or address == self.config.address

    def tables(self) -> tuple[AdjRibIn, ...]:
        return *self.current.values(), *self.stale.values()

    def route(self, family: Family, key: Key) -> Candidate | None:
        if (table := self.current.get(family)) is None:
            return None
        found = table.routes.get(key)
        return self.stale[family].routes.get(key) if not found and family in self.stale else found

    @property
    def received(self) -> int:
        return sum(len(table.routes) for table in self.tables())

    @property
    def advertised(self) -> int:
        return sum(map(len, self.peering.sent.values())) if self.peering else 0

    @property
    def changes_next_hop(self) -> bool:
        """Whether this router is the next hop of the routes that it passes on to the neighbour."""
        return self.external or self.config.next_hop_self
