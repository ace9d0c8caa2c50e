"""Packet loss between two routers, from their counts of each marking period (RFC 8321)."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from eldp.errors import ConfigError

Row = dict[str, Any]


def totals(
    rows: Sequence[Row], way: str, devs: Collection[str], slice_id: int | None
) -> Counter[int]:
    """The packets "sent" or "received" in each period of `eldp show marks`; no devs means all."""
    counts: Counter[int] = Counter()
    for row in rows:
        wanted = (not devs or row["dev"] in devs) and slice_id in (None, row["slice"])
        counts[row["period"]] += row[way] if wanted else 0
    return counts


def compare(
    upstream: Sequence[Row],
    downstream: Sequence[Row],
    from_devs: Collection[str] = (),
    to_devs: Collection[str] = (),
    slice_id: int | None = None,
) -> list[Row]:
    """A row for each period that both routers have completed."""
    lengths = {row["seconds"] for row in (*upstream, *downstream)}
    if len(lengths) > 1:
        raise ConfigError("the two routers differ in slicing.mark_period; make it the same")
    sent = totals(upstream, "sent", from_devs, slice_id)
    received = totals(downstream, "received", to_devs, slice_id)
    return [
        {
            "period": period,
            "start": period * min(lengths),
            "sent": sent[period],
            "received": received[period],
            "lost": sent[period] - received[period],
        }
        for period in sorted(sent.keys() & received.keys())
    ]
