"""Turns two readings of a daemon's counters into rates."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

Row = dict[str, Any]

_COUNTERS = ("packets", "by_el", "without_el", "drops")


class Snapshot(NamedTuple):
    at: float
    status: Row
    paths: list[Row]
    egress: list[Row]
    slices: list[Row]
    drops: dict[str, int]
    groups: list[Row]

    @classmethod
    def take(cls, show: Callable[[str], Any]) -> "Snapshot":
        status, paths = show("status"), show("paths")
        return cls(time.monotonic(), status, paths, *map(show, cls._fields[3:]))


def rates_between(old: Snapshot, new: Snapshot) -> Row:
    """What `eldp top --json` prints."""
    seconds = new.at - old.at

    def rate(now: int, before: int) -> float:
        return round(max(0, now - before) / seconds, 1)

    def with_rates(rows: list[Row], earlier: list[Row], *keys: str) -> list[Row]:
        """A row that is new has no rates yet: its counters may be inherited."""
        known = {repr([row[key] for key in keys]): row for row in earlier}
        result = []
        for row in rows:
            was = known.get(repr([row[key] for key in keys]), row)
            rates = {f"{n}_per_second": rate(row[n], was[n]) for n in _COUNTERS if n in row}
            result.append(
                row | rates | {"bits_per_second": rate(8 * row["bytes"], 8 * was["bytes"])}
            )
        return result

    paths = with_rates(new.paths, old.paths, "dev", "via", "labels")
    egress = with_rates([row for row in new.egress if row["packets"]], old.egress, "dev", "via")
    drops = {reason: rate(n, old.drops.get(reason, n)) for reason, n in new.drops.items()}
    return {
        "name": new.status["name"],
        "seconds": round(seconds, 3),
        "paths": _with_shares(paths),
        "egress": _with_shares(egress),
        "groups": [row for row in new.groups if row["imbalance"] is not None],
        "slices": with_rates(new.slices, old.slices, "slice", "dev"),
        "drops_per_second": {reason: value for reason, value in drops.items() if value},
    }


def _with_shares(rows: list[Row]) -> list[Row]:
    total = sum(row["bits_per_second"] for row in rows) or 1
    return [row | {"share": round(row["bits_per_second"] / total, 4)} for row in rows]
