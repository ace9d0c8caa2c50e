"""Packet loss between two routers, from their counts of each marking period (RFC 8321)."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from eldp.errors import ConfigError

Row = dict[str, Any]

STEPPED = "a clock was stepped"
MOVING = "its packets still came long after its end, so clocks differ"


def totals(
    rows: Sequence[Row], way: str, devs: Collection[str], slice_id: int | None
) -> Counter[int]:
    """The packets "sent" or "received" in each period of `eldp show marks`; no devs means all."""
    counts: Counter[int] = Counter()
    for row in rows:
        counts[row["period"]] += row[way] if _is_wanted(row, devs, slice_id) else 0
    return counts


def _is_wanted(row: Row, devs: Collection[str], slice_id: int | None) -> bool:
    return (not devs or row["dev"] in devs) and slice_id in (None, row["slice"])


def _doubts(rows: Sequence[Row], devs: Collection[str], slice_id: int | None) -> dict[int, str]:
    """A step of the clock concerns all that a router has counted, and a count of 0 has no row."""
    return {
        row["period"]: row["doubt"]
        for row in rows
        if row.get("doubt") == STEPPED or (row.get("doubt") and _is_wanted(row, devs, slice_id))
    }


def compare(
    upstream: Sequence[Row],
    downstream: Sequence[Row],
    from_devs: Collection[str] = (),
    to_devs: Collection[str] = (),
    slice_id: int | None = None,
) -> list[Row]:
    """A row for each period that both routers have completed. One in doubt gives no loss."""
    lengths = {row["seconds"] for row in (*upstream, *downstream)}
    if len(lengths) > 1:
        raise ConfigError("the two routers differ in slicing.mark_period; make it the same")
    sent = totals(upstream, "sent", from_devs, slice_id)
    received = totals(downstream, "received", to_devs, slice_id)
    doubts = _doubts(downstream, to_devs, slice_id) | _doubts(upstream, from_devs, slice_id)
    return [
        {
            "period": period,
            "start": period * min(lengths),
            "sent": sent[period],
            "received": received[period],
            "lost": None if period in doubts else sent[period] - received[period],
            "doubt": doubts.get(period),
        }
        for period in sorted(sent.keys() & received.keys())
    ]
