"""Draws `eldp top`. Every cell is a Text, so that no name is read as markup."""

import sys
from collections.abc import Iterable, Sequence

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from eldp.cli.common import cell
from eldp.cli.rates import Row

_BAR = 10
_MAX_GROUPS = 5
_UNEVEN = 0.25
_PIPE_WIDTH = 400


def print_once(rates: Row) -> None:
    console = Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH)
    console.print(screen(rates, console.width))


def message(text: str) -> Text:
    return Text(cell(text), style="yellow")


def screen(rates: Row, width: int, height: int | None = None) -> RenderableType:
    """Where rows do not fit `height`, the busiest are shown."""
    share = None if height is None else max(1, height // 5)
    groups = rates["groups"][: min(_MAX_GROUPS, share or _MAX_GROUPS)]
    slices = _busiest(rates["slices"], share)
    egress = _busiest(rates["egress"], share)
    others = sum(len(rows) + 2 for rows in (groups, slices, egress) if rows)
    paths = _busiest(rates["paths"], None if height is None else max(1, height - others - 4))
    parts: list[RenderableType] = [
        *_summary(rates, len(paths)),
        "",
        _paths(paths, bars=width >= 80),
    ]
    parts += ["", _egress(egress)] if egress else []
    parts += ["", _groups(groups)] if groups else []
    parts += ["", _slices(slices)] if slices else []
    return Group(*parts)


def _busiest(rows: list[Row], limit: int | None) -> list[Row]:
    """In their own order, so that rows of like load do not swap places."""
    ranked = sorted(range(len(rows)), key=lambda n: -rows[n]["bits_per_second"])
    return [rows[n] for n in sorted(ranked[:limit])]


def _summary(rates: Row, shown: int) -> list[Text]:
    paths = rates["paths"]
    packets, bits = (
        sum(row[f"{unit}_per_second"] for row in paths + rates["egress"])
        for unit in ("packets", "bits")
    )
    count = f"{shown} of {len(paths)}" if shown < len(paths) else shown
    down = sum(not row["up"] for row in paths)
    title = Text.assemble(
        (cell(rates["name"]), "bold"),
        f"  {_scaled(packets)} packets/s  {_scaled(bits)} bit/s  paths: {count}",
        (f", {down} down" if down else "", "red"),
    )
    drops = sorted(rates["drops_per_second"].items(), key=lambda item: -item[1])
    reasons = ", ".join(f"{reason} {_scaled(rate)}" for reason, rate in drops)
    lines = [title, Text(f"drops/s: {reasons or 'none'}", style="red" if drops else "dim")]
    for line in lines:
        line.no_wrap, line.overflow = True, "ellipsis"
    return lines


def _paths(rows: list[Row], *, bars: bool) -> Table:
    def line(row: Row) -> list[object]:
        packets, filled = row["packets_per_second"], round(_BAR * row["share"])
        share = Text(f"{row['share']:.1%}")
        if bars:
            share.append(" " + "█" * filled + "·" * (_BAR - filled), "cyan")
        return [
            row["dev"],
            row["via"],
            "/".join(map(str, row["labels"])),
            row["weight"],
            _scaled(packets),
            _scaled(row["bits_per_second"]),
            f"{row['without_el_per_second'] / packets:.0%}" if packets else None,
            share if row["up"] else Text(cell(f"down: {row['reason']}"), style="red"),
        ]

    numbers = ["WT", "PKT/S", "BIT/S", "NO EL", "SHARE"]
    return _table(["DEV", "VIA", "LABELS"], numbers, map(line, rows))


def _egress(rows: list[Row]) -> Table:
    lines = (
        [row["dev"], row["via"], *(_scaled(row[f"{n}_per_second"]) for n in ("packets", "bits"))]
        for row in rows
    )
    return _table(["POPPED, TO DEV", "VIA"], ["PKT/S", "BIT/S"], lines)


def _groups(rows: list[Row]) -> Table:
    lines = (
        [
            row["group"],
            [hop.rpartition("%")[2] for hop in row["next_hops"]],
            [f"{share:.0%}" for share in row["shares"]],
            Text(f"{row['imbalance']:+.0%}", style="red" if row["imbalance"] > _UNEVEN else ""),
        ]
        for row in rows
    )
    return _table(["GROUP", "DEVS", "SHARES"], ["IMBALANCE"], lines)


def _slices(rows: list[Row]) -> Table:
    lines = (
        [
            *(row[key] for key in ("slice", "name", "dev")),
            *(_scaled(row[f"{unit}_per_second"]) for unit in ("packets", "bits", "drops")),
        ]
        for row in rows
    )
    return _table(["SLICE", "NAME", "DEV"], ["PKT/S", "BIT/S", "DROPS/S"], lines)


def _table(names: Sequence[str], numbers: Sequence[str], lines: Iterable[list[object]]) -> Table:
    """In a narrow terminal the names are cut short, and the numbers never."""
    table = Table(box=None, pad_edge=False, padding=(0, 1), collapse_padding=True)
    for name in names:
        table.add_column(name)
    for name in numbers:
        table.add_column(name, justify="right", no_wrap=True, min_width=len(name) + 1)
    for line in lines:
        table.add_row(*(v if isinstance(v, Text) else Text(cell(v), no_wrap=True) for v in line))
    return table


def _scaled(value: float) -> str:
    prefixes = iter("kMGTP")
    prefix = ""
    while value >= 999.5:
        value, prefix = value / 1000, next(prefixes)
    return f"{value:.3g}{prefix}"
