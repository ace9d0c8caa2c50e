"""Runs the benchmark's sections, and prints their figures."""

import importlib
import json
import os
import platform
import re
from dataclasses import asdict
from pathlib import Path

import click

from bench.figure import Figure
from eldp.cli.common import exit_on_termination, print_table

SECTIONS = sorted(
    file.stem for file in Path(__file__).parent.glob("*.py") if "\ndef measure(" in file.read_text()
)


def _machine() -> dict[str, object]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cpu = model[1] if model else platform.machine()
    return {"cpu": cpu, "cores": os.cpu_count(), "kernel": platform.release()}


def _row(figure: Figure) -> dict[str, object]:
    def short(value: float) -> str:
        return f"{value:.3g}" if value < 1000 else f"{value:,.0f}"

    bounds = ((">=", figure.at_least), ("<=", figure.at_most))
    return {
        "figure": figure.name,
        "value": f"{short(figure.value)} {figure.unit}",
        "quartiles": figure.spread and " to ".join(map(short, figure.spread)),
        "target": [f"{sign} {bound:g}" for sign, bound in bounds if bound is not None],
        "met": figure.met,
    }


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("--json", "output", type=click.Path(path_type=Path), help="Also write JSON here.")
def main(sections: tuple[str, ...], output: Path | None) -> None:
    """Measure eldp. Needs root, and an idle machine with two cores or more."""
    exit_on_termination()
    results = {}
    for name in sections or SECTIONS:
        module = importlib.import_module(f"bench.{name}")
        click.secho(f"\n{name}: {(module.__doc__ or '').splitlines()[0]}", bold=True)
        figures = list(module.measure())
        print_table(map(_row, figures))
        results[name] = [asdict(figure) | {"met": figure.met} for figure in figures]
    if output:
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_text(json.dumps({"machine": _machine(), "figures": results}, indent=2) + "\n")


main()
