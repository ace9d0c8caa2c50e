"""Chooses, for each prefix, among those who advertise it, and finds its SID."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from eldp.config.isis import IsisConfig, consecutive
from eldp.model.prefix import NEVER_FORWARDED, V6, Prefix
from eldp.signalling.isis.reachability import MAX_PATH_METRIC, Attribute, Mapping, Reach
from eldp.signalling.isis.spf import System, Tree

LEVEL_1, LEVEL_2, LEAKED_DOWN, ATTACHED_DEFAULT = range(4)
"""The kinds of route, in order of preference whatever the metrics (RFC 7775 section 3.3)."""

_DEFAULTS = {4: Prefix(0), 6: Prefix(V6)}
_SPECIAL_SPANS = [(p, p - p.length + (1 << p.bits - p.length + 8)) for p in NEVER_FORWARDED]
"""The prefixes within one sort straight after it, so a comparison finds them."""


class Offer(NamedTuple):
    """One system's advertisement of a prefix."""

    system: System
    reach: Reach
    metric: int
    """Of the whole path."""
    exits: int


@dataclass(slots=True)
class Destination:
    """The offers of the most preferred kind."""

    kind: int
    offers: list[Offer]

    @property
    def level(self) -> int:
        return 2 if self.kind == LEVEL_2 else 1

    @property
    def nearest(self) -> list[Offer]:
        if len(self.offers) == 1:
            return self.offers
        least = min(offer.metric for offer in self.offers)
        return [offer for offer in self.offers if offer.metric == least]

    @property
    def sid_index(self) -> int | None:
        sids = (offer.reach.sid for offer in self.nearest)
        return min((sid.sid_index for sid in sids if sid), default=None)

    @property
    def incapable(self) -> System | None:
        """Whoever a labelled packet may end at, now or after a failure, that sets no E flag."""
        ends = [offer for offer in self.offers if offer.reach.sid] or self.offers
        return next((offer.system for offer in ends if not offer.reach.has(Attribute.ELC)), None)


class Mapped(NamedTuple):
    """A mapping server's SID for one prefix."""

    sid_index: int
    server: str
    attached: bool


def choose(trees: dict[int, Tree], config: IsisConfig) -> tuple[dict[Prefix, Destination], int]:
    """Also returns how many offers were past `max_prefixes`, which spares the nearest systems."""
    found: dict[Prefix, Destination] = {}
    refused = 0
    for kind, offer in _offers(trees, config):
        prefix = offer.reach.prefix
        known = found.get(prefix)
        if known is None and len(found) >= config.max_prefixes:
            refused += 1
        elif known is None or kind < known.kind:
            found[prefix] = Destination(kind, [offer])
        elif kind == known.kind:
            known.offers.append(offer)
    return found, refused


def _offers(trees: dict[int, Tree], config: IsisConfig) -> Iterator[tuple[int, Offer]]:
    for level, tree in sorted(trees.items()):
        for system, distance, exits in sorted(tree.values(), key=lambda each: each.distance):
            for reach in () if system.pseudonode else system.prefixes:
                usable = reach.prefix.version in config.versions and _is_routable(reach.prefix)
                if usable and reach.metric <= MAX_PATH_METRIC:
                    kind = LEVEL_2 if level == 2 else LEAKED_DOWN if reach.down else LEVEL_1
                    metric = min(distance + reach.metric, MAX_PATH_METRIC)
                    yield kind, Offer(system, reach, metric, exits)
            if config.levels == {1} and system.attached and not system.overload:
                for version in config.versions & system.versions:
                    default = Reach(_DEFAULTS[version], 0)
                    yield ATTACHED_DEFAULT, Offer(system, default, distance, exits)


def _is_routable(prefix: Prefix) -> bool:
    return not any(first <= prefix < end for first, end in _SPECIAL_SPANS)


def mapped_sids(
    systems: Iterable[System], own_name: str, config: IsisConfig
) -> dict[Prefix, Mapped]:
    """Where two mappings cover a prefix, the preferred server's wins, then the lower index."""
    own = [Mapping(each.prefix, each.count, each.sid_index) for each in config.mappings]
    ranked = [(-128, mapping, own_name) for mapping in own]
    ranked += [
        (-system.mapping_preference, mapping, system.name)
        for system in systems
        if system.mapping_preference
        for mapping in system.mappings
    ]
    ranked.sort(key=lambda each: (each[0], each[1].sid_index, each[1].prefix))
    every = (
        (prefix, Mapped(index, server, mapping.attached))
        for mapping, server in dict.fromkeys((mapping, server) for _, mapping, server in ranked)
        for index, prefix in enumerate(
            consecutive(mapping.prefix, mapping.count), mapping.sid_index
        )
    )
    return dict(reversed(list(islice(every, config.max_prefixes))))
