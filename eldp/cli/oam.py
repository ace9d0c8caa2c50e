"""`ping` and `trace`: test one path of an LSP, or find and test them all."""

import contextlib
import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any

import click

from eldp.cli.common import ask, cell, json_option, print_json, state_dir_option

Row = dict[str, Any]

_source_option = click.option(
    "-I", "--source", metavar="ADDRESS", help="Where replies come to. Default: oam.source."
)


@click.command()
@click.argument("prefix")
@click.option(
    "-e",
    "--entropy-label",
    "--el",
    type=click.IntRange(16, 2**20 - 1),
    help="Test the path of this EL, such as one that `eldp trace` reported.",
)
@click.option("-c", "--count", type=click.IntRange(0), default=5, help="Default 5; 0 has no end.")
@click.option(
    "-i", "--interval", type=click.FloatRange(0, 3600), default=1.0, help="Seconds; default 1."
)
@click.option(
    "-W", "--timeout", type=click.FloatRange(0.001, 60), default=2.0, help="Seconds; default 2."
)
@click.option(
    "-s",
    "--size",
    type=click.IntRange(0, 65_000),
    default=0,
    help="Of the IP packet, rounded down to a multiple of 4.",
)
@click.option("-t", "--ttl", type=click.IntRange(1, 255), default=255, help="Of the labels.")
@click.option("-q", "--quiet", is_flag=True, help="Print only the summary.")
@_source_option
@json_option
@state_dir_option
def ping(
    prefix: str, count: int, interval: float, quiet: bool, as_json: bool, **options: object
) -> None:
    """LSP ping to PREFIX, or to the FEC that holds an address.

    Exits 0 if the egress answered at least once, and 1 if not.
    """
    rows: list[Row] = []
    started = time.monotonic()
    with contextlib.suppress(KeyboardInterrupt):
        for sequence in range(1, count + 1) if count else itertools.count(1):
            due = time.monotonic() + interval
            rows.append(row := ask("ping", prefix=prefix, sequence=sequence, **options))
            if sequence == 1 and not as_json:
                click.echo(f"PING {row['prefix']} ({row['fec']}) from {row['source']}")
            if not (quiet or as_json):
                click.echo(_reply_line(row))
            if sequence != count:
                time.sleep(max(0, due - time.monotonic()))
    received = sum(row["ok"] for row in rows)
    if as_json:
        paths = _paths_of(rows)
        print_json({"sent": len(rows), "received": received, "paths": paths, "replies": rows})
    elif rows:
        click.echo("\n".join(_statistics(rows, time.monotonic() - started)))
    sys.exit(0 if received else 1)


def _reply_line(row: Row) -> str:
    probe = f"seq={row['sequence']} el={cell(row['entropy_label'])}"
    probe += "".join(f" via={hop}" for hop in row["hops"][:1])
    if row["ok"]:
        return f"{row['bytes']} bytes from {row['router']}: {probe} time={row['ms']:.3f} ms"
    if row["router"]:
        return f"From {row['router']}: {probe} {row['result']} (code {row['code']})"
    return f"{probe} {row['result']}"


def _paths_of(rows: list[Row]) -> list[Row]:
    paths: dict[object, Row] = {}
    for row in sorted(rows, key=lambda row: row["ok"]):
        path = {key: row[key] for key in ("entropy_label", "hops", "ok", "router")}
        paths[row["entropy_label"], *row["hops"]] = path
    return list(paths.values())


def _statistics(rows: list[Row], seconds: float) -> Iterator[str]:
    import statistics

    times = [row["ms"] for row in rows if row["ok"]]
    errors = sum(bool(row["router"]) and not row["ok"] for row in rows)
    yield f"\n--- {rows[0]['prefix']} ping statistics ---"
    yield (
        f"{len(rows)} packets transmitted, {len(times)} received, "
        + (f"+{errors} errors, " if errors else "")
        + f"{100 * (1 - len(times) / len(rows)):.3g}% packet loss, time {1000 * seconds:.0f}ms"
    )
    if times:
        figures = min(times), statistics.fmean(times), max(times), statistics.pstdev(times)
        yield f"rtt min/avg/max/mdev = {'/'.join(f'{figure:.3f}' for figure in figures)} ms"


@click.command()
@click.argument("prefix")
@click.option("-m", "--max-ttl", type=click.IntRange(1, 255), default=30, help="Default 30.")
@click.option(
    "-W", "--timeout", type=click.FloatRange(0.001, 60), default=1.0, help="Seconds; default 1."
)
@_source_option
@json_option
@state_dir_option
def trace(prefix: str, as_json: bool, **options: object) -> None:
    """Find every equal-cost path to PREFIX, and an EL that takes each.

    Exits 0 if every path that was tested reaches the egress, and 1 if not.
    """
    result = ask("trace", prefix=prefix, **options)
    paths = result["paths"]
    if as_json:
        print_json(result)
    else:
        click.echo(f"{result['prefix']} ({result['fec']}) from {result['source']}")
        click.echo("\n".join((*_branches(result["tree"], ""), "", *_verdict(result))))
    sys.exit(0 if paths and all(path["ok"] for path in paths) else 1)


def _branches(hops: list[Row], indent: str) -> Iterator[str]:
    for hop in hops:
        last = hop is hops[-1]
        yield f"{indent}{'└─' if last else '├─'} {'  '.join(_hop_words(hop))}"
        yield from _branches(hop["next"], indent + ("   " if last else "│  "))


def _hop_words(hop: Row) -> Iterator[str]:
    path = hop["path"]
    yield (hop["address"] or "*") + (f" on {cell(hop['dev'])}" if hop["dev"] else "")
    if hop["labels"]:
        yield f"[{cell(hop['labels'])}]"
    if hop["router"]:
        yield f"router {hop['router']}  {hop['ms']:.1f} ms"
    elif hop["next"]:
        yield "does not answer"
    elif not path:
        yield "untested: no EL was found that goes here"
    if hop["warning"]:
        yield f"({hop['warning']})"
    if path:
        yield "no EL" if path["entropy_label"] is None else f"EL {path['entropy_label']}"
        yield "ok" if path["ok"] else f"BROKEN: {path['fault']['problem']}"


def _verdict(result: Row) -> Iterator[str]:
    paths = result["paths"]
    faults = [_fault_line(path["fault"]) for path in paths if not path["ok"]]
    yield from dict.fromkeys(faults)
    yield from (f"The next hop {via} is down, and was not traced." for via in result["down"])
    if any(path["entropy_label"] and not path["pinned"] for path in paths):
        yield "Some router does not balance on the EL: there, data may take another path."
    untested = f", {len(result['untested'])} untested" if result["untested"] else ""
    yield (
        f"{len(paths)} path{'s' * (len(paths) != 1)}: {len(paths) - len(faults)} ok, "
        f"{len(faults)} broken{untested}; {result['probes']} probes"
    )


def _fault_line(fault: Row) -> str:
    if "at" in fault:
        return f"Broken at router {fault['at']}: {fault['problem']}."
    if fault["to"] is None:
        return f"Broken after {fault['from']}: no reply from there on."
    return f"Broken on the link from {fault['from']} to {fault['to']}, or at its far end: no reply."
