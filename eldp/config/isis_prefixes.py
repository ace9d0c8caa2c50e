"""The prefixes and SIDs that `[isis]` advertises."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table, boolean, integer
from eldp.model.prefix import NEVER_FORWARDED, Prefix

MAX_SIDS = 20_000
SID_KEYS = ("sid_index", "php", "explicit_null")

_prefix_metric = integer(0, 0xFE000000)


@dataclass(frozen=True)
class OwnPrefix:
    sid_index: int | None = None
    metric: int = 0
    php: bool = True
    explicit_null: bool = False
    anycast: bool = False


@dataclass(frozen=True)
class SidRange:
    """Consecutive prefixes of one length, and the index of the first."""

    prefix: Prefix
    count: int
    sid_index: int


def consecutive(first: Prefix, count: int) -> Iterator[Prefix]:
    """Stops early at the end of the address space."""
    step = 1 << first.bits - first.length + 8
    end = first.shortened(0) + (1 << first.bits + 8)
    return map(Prefix, range(first, min(first + count * step, end), step))


class Sids:
    """Checks that every index fits the SRGB and stands for one prefix."""

    def __init__(self, srgb: range | None) -> None:
        self.srgb = srgb
        self._owners: dict[int, Prefix] = {}
        self._prefixes = 0

    def span(self, row: Table) -> list[Prefix]:
        """The prefixes that `prefix` and `range` name."""
        first, count = row.require("prefix", reader.prefix), row.get("range", integer(1, 0xFFFF), 1)
        if special := next((special for special in NEVER_FORWARDED if first in special), None):
            raise row.error("prefix", f"{special} is never forwarded; remove this prefix")
        self._prefixes += count
        if self._prefixes > MAX_SIDS:
            raise row.error("range", f"past the limit of {MAX_SIDS:,} prefixes")
        prefixes = list(consecutive(first, count))
        if len(prefixes) < count:
            raise row.error("range", "runs past the last address; shorten it")
        return prefixes

    def claim(self, row: Table, prefixes: list[Prefix]) -> int | None:
        """The index of the first prefix; the others follow on."""
        if "sid_index" not in row:
            return None
        if self.srgb is None:
            raise row.error("sid_index", "needs segment routing; remove segment_routing = false")
        first = row.require("sid_index", integer(0, 0xFFFFF))
        if first + len(prefixes) > len(self.srgb):
            raise row.error("sid_index", f"the SRGB ends at index {len(self.srgb) - 1}; widen srgb")
        for index, prefix in enumerate(prefixes, first):
            if (owner := self._owners.setdefault(index, prefix)) != prefix:
                raise row.error("sid_index", f"{owner} has index {index}; choose another")
        return first


def own_prefixes(table: Table, config: Config, sids: Sids) -> dict[Prefix, OwnPrefix]:
    found = {}
    if router_id := config.node.router_id:
        found[Prefix.of(router_id)] = _own_prefix(table, Prefix.of(router_id), sids)
    elif key := next((key for key in SID_KEYS if key in table), None):
        raise table.error(key, "belongs to the router ID; add node.router_id")
    for row in table.tables("prefix"):
        (prefix,) = sids.span(row.only("prefix", "metric", "anycast", *SID_KEYS))
        if prefix in found:
            raise row.error("prefix", "advertised already, here or as the router ID; remove it")
        found[prefix] = replace(
            _own_prefix(row, prefix, sids),
            metric=row.get("metric", _prefix_metric, 0),
            anycast=row.get("anycast", boolean, False),
        )
    return found


def _own_prefix(row: Table, prefix: Prefix, sids: Sids) -> OwnPrefix:
    explicit_null = row.get("explicit_null", boolean, False)
    php = row.get("php", boolean, not explicit_null)
    if php and explicit_null:
        raise row.error("php", "cannot stand beside explicit_null; keep one of them")
    return OwnPrefix(sids.claim(row, [prefix]), php=php, explicit_null=explicit_null)


def redistributed(table: Table, config: Config, sids: Sids) -> dict[Prefix, OwnPrefix]:
    found: dict[Prefix, OwnPrefix] = {}
    for row in table.tables("redistribute"):
        if "ldp" not in config.root:
            raise row.error("prefix", "only LDP's FECs are redistributed; add an [ldp] section")
        prefixes = sids.span(row.only("prefix", "range", "sid_index", "metric"))
        first, metric = sids.claim(row, prefixes), row.get("metric", _prefix_metric, 10)
        for offset, prefix in enumerate(prefixes):
            if prefix in found:
                raise row.error("prefix", f"{prefix} is redistributed already; list it once")
            found[prefix] = OwnPrefix(None if first is None else first + offset, metric, php=False)
    return found


def mapping(row: Table, sids: Sids) -> SidRange:
    prefixes = sids.span(row.only("prefix", "range", "sid_index"))
    first = sids.claim(row, prefixes)
    if first is None:
        raise row.error("sid_index", "missing; add it")
    return SidRange(prefixes[0], len(prefixes), first)
