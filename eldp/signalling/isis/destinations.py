"""Chooses, for each prefix, among those who advertise it, and finds its SID."""

from bisect import bisect_right
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush, merge
from itertools import repeat
from typing import NamedTuple

from eldp.config.isis import IsisConfig
from eldp.config.isis_prefixes import consecutive
from eldp.model.prefix import NEVER_FORWARDED, V6, Prefix
from eldp.model.route import MAX_PATHS, Path
from eldp.signalling.isis.reachability import MAX_PATH_METRIC, Attribute, Mapping, Reach
from eldp.signalling.isis.spf import Exit, Reached, Tree
from eldp.signalling.isis.system import DEFAULT_PREFERENCE, System, View
from eldp.steps import Steps

LEVEL_1, LEVEL_2, LEAKED_DOWN, ATTACHED_DEFAULT = range(4)
"""The kinds of route, in order of preference whatever the metrics (RFC 7775 sections 3.3, 3.4)."""

_DEFAULTS = {4: Prefix(0), 6: Prefix(V6)}
_SPECIAL_EDGES = sorted(
    edge for p in NEVER_FORWARDED for edge in (p, p - p.length + (1 << p.bits - p.length + 8))
)
"""The prefixes within one sort straight after it, so they lie behind an odd number of these."""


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


class NextHops:
    """All prefixes with the same next hops share one tuple of paths."""

    def __init__(self, exits: Sequence[Exit]) -> None:
        self._exits = exits
        self._known: dict[tuple[int, int], tuple[list[Exit], tuple[Path, ...]]] = {}

    def towards(self, offers: list[Offer]) -> tuple[list[Exit], tuple[Path, ...]]:
        """The first hops, and a path for each."""
        mask, version = 0, offers[0].reach.prefix.version
        for offer in offers:
            mask |= offer.exits
        if (mask, version) not in self._known:
            exits = [first for n, first in enumerate(self._exits) if mask >> n & 1][:MAX_PATHS]
            paths = tuple(Path(first.gateways[version], first.dev) for first in exits)
            self._known[mask, version] = exits, paths
        return self._known[mask, version]


class Mapped(NamedTuple):
    """A mapping server's SID for one prefix."""

    sid_index: int
    server: str
    attached: bool


def choose(
    trees: dict[tuple[int, int], Tree], attached: Container[int], config: IsisConfig
) -> Steps[tuple[dict[Prefix, Destination], int]]:
    """Also returns how many offers were past `max_prefixes`, which spares the nearest systems.

    `attached` are the IP versions in which this router reaches another area by itself.
    """
    found: dict[Prefix, Destination] = {}
    refused = 0
    for level in sorted(config.levels):
        for version, (system, distance, exits) in _nearest_first(trees, level):
            default = _DEFAULTS[version] if level == 1 and version not in attached else None
            for kind, reach in _advertised(system.views[version], level, default):
                yield None
                if not _is_usable(reach):
                    continue
                offer = Offer(system, reach, min(distance + reach.metric, MAX_PATH_METRIC), exits)
                known = found.get(reach.prefix)
                if known is None and len(found) >= config.max_prefixes:
                    refused += 1
                elif known is None or kind < known.kind:
                    found[reach.prefix] = Destination(kind, [offer])
                elif kind == known.kind:
                    known.offers.append(offer)
            yield None
    return found, refused


def _nearest_first(trees: dict[tuple[int, int], Tree], level: int) -> Iterator[tuple[int, Reached]]:
    """With the IP version of its tree."""
    runs = (zip(repeat(v), tree.values()) for (at, v), tree in trees.items() if at == level)
    return merge(*runs, key=lambda each: each[1].distance)


def _advertised(view: View, level: int, default: Prefix | None) -> Iterator[tuple[int, Reach]]:
    for reach in view.prefixes:
        yield LEVEL_2 if level == 2 else LEAKED_DOWN if reach.down else LEVEL_1, reach
    if default is not None and view.attached and not view.overload:  # ISO 10589 section 7.2.9.1
        yield ATTACHED_DEFAULT, Reach(default, 0)


def _is_usable(reach: Reach) -> bool:
    special = bisect_right(_SPECIAL_EDGES, reach.prefix) % 2
    return not special and reach.metric <= MAX_PATH_METRIC


def mapped_sids(
    systems: Iterable[System], own_name: str, config: IsisConfig
) -> Steps[dict[Prefix, Mapped]]:
    """Where two mappings cover a prefix, the preferred server's wins, then the lower index."""
    own = (Mapping(each.prefix, each.count, each.sid_index) for each in config.mappings)
    servers: list[tuple[int, str, Iterable[Mapping]]] = [(DEFAULT_PREFERENCE, own_name, own)]
    servers += [(s.mapping_preference, s.name, s.mappings) for s in systems if s.mappings]
    ranked: list[tuple[int, int, Prefix, bool, int, Mapping, str]] = []
    for preference, server, mappings in servers:
        for mapping in mappings if preference else ():
            # A copy from the other level has lost its A flag, and so yields to the original.
            rank = -preference, mapping.sid_index, mapping.prefix, not mapping.attached, len(ranked)
            heappush(ranked, (*rank, mapping, server))
            yield None
    found: dict[Prefix, Mapped] = {}
    room, seen = config.max_prefixes, set()
    while ranked and room:
        *_, mapping, server = heappop(ranked)
        if (mapping, server) not in seen:  # in the other level
            seen.add((mapping, server))
            prefixes = consecutive(mapping.prefix, min(mapping.count, room))
            for index, prefix in enumerate(prefixes, mapping.sid_index):
                found.setdefault(prefix, Mapped(index, server, mapping.attached))
                room -= 1
                yield None
        yield None
    return found
