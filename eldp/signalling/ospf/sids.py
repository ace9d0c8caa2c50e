"""Chooses, for each prefix, among those who advertise it: its SID, and whether it takes a pair."""

from dataclasses import replace
from typing import NamedTuple

from eldp.model.prefix import NEVER_FORWARDED, Prefix
from eldp.model.topology import RouterPrefix
from eldp.steps import Steps


class Offer(NamedTuple):
    router: str
    reach: RouterPrefix
    attached: bool
    """False if it is from another area or protocol."""


class Destination(NamedTuple):
    sid_index: int
    advertisers: dict[str, RouterPrefix]
    """Of that index, by name."""
    incapable: str | None
    """Whoever a labelled packet may end at, now or after a failure, that sets no E flag."""


class Sids:
    """Takes all offers, and has its results once they are settled."""

    def __init__(self) -> None:
        self.destinations: dict[Prefix, Destination] = {}
        self.conflicts: dict[Prefix, Prefix] = {}
        self.capable: frozenset[Prefix] = frozenset()
        self._offers: dict[Prefix, list[Offer]] = {}

    def add(self, offer: Offer) -> None:
        self._offers.setdefault(offer.reach.prefix, []).append(offer)

    def settle(self) -> Steps[None]:
        capable, claims = [], dict[int, list[Prefix]]()
        for prefix, offers in self._offers.items():
            preferred = [offer for offer in offers if offer.attached] or offers
            if all(offer.reach.elc for offer in preferred):
                capable.append(prefix)
            if destination := _destination(prefix, preferred, offers):
                self.destinations[prefix] = destination
                claims.setdefault(destination.sid_index, []).append(prefix)
            yield None
        self.capable = frozenset(capable)
        for rivals in claims.values():  # every router picks the same (RFC 8660 section 2.5.1)
            winner, *losers = sorted(rivals, key=lambda prefix: (prefix.length, prefix))
            for loser in losers:
                self.conflicts[loser] = winner
                del self.destinations[loser]
            yield None

    def without_lost_sid(self, reach: RouterPrefix) -> RouterPrefix:
        destination = self.destinations.get(reach.prefix)
        kept = reach.index is None or (destination and destination.sid_index == reach.index)
        return reach if kept else replace(reach, index=None)


def _destination(prefix: Prefix, preferred: list[Offer], offers: list[Offer]) -> Destination | None:
    indices = [offer.reach.index for offer in preferred if offer.reach.index is not None]
    if not indices or any(prefix in special for special in NEVER_FORWARDED):
        return None
    index = min(indices)
    ends = (offer for offer in preferred if offer.attached or offer.reach.index is not None)
    return Destination(
        index,
        {offer.router: offer.reach for offer in offers if offer.reach.index == index},
        next((offer.router for offer in ends if not offer.reach.elc), None),
    )
