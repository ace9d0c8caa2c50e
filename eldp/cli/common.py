"""What the commands share: options, the daemon's socket, and plain tables."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import click

from eldp.control import request

F = TypeVar("F", bound=Callable[..., Any])
DEFAULT_STATE_DIR = "/run/eldp"

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def state_dir_option(command: F) -> F:
    """Lets `--state-dir` stand before or after the command's name."""

    def remember(context: click.Context, _: click.Parameter, value: str | None) -> None:
        if value:
            context.meta["state_dir"] = value

    return click.option(
        "--state-dir",
        metavar="DIR",
        expose_value=False,
        callback=remember,
        help=f"The daemon's folder. Default: $ELDP_STATE_DIR, or {DEFAULT_STATE_DIR}.",
    )(command)


def state_dir() -> str:
    given = click.get_current_context().meta.get("state_dir")
    return str(given or os.environ.get("ELDP_STATE_DIR") or DEFAULT_STATE_DIR)


def ask(command: str, /, **arguments: object) -> Any:
    return request(state_dir(), command, **arguments)


def exit_on_termination() -> None:
    """Has SIGTERM and SIGHUP unwind the stack as Ctrl-C does, so that a lab is removed."""
    import signal

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2 if sys.stdout.isatty() else None))


def time_of_day(when: float) -> str:
    return f"{time.strftime('%T', time.localtime(when))}.{int(when % 1 * 1000):03}"


def printable(text: str) -> str:
    """`text` with whatever could steer a terminal spelt out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def warn(warnings: list[str]) -> None:
    for warning in warnings:
        click.echo(f"eldp: warning: {printable(warning)}", err=True)


def cell(value: object) -> str:
    if value is None or value in ("", []):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return " ".join(map(cell, value))
    if isinstance(value, dict):
        return " ".join(f"{cell(key)}={cell(item)}" for key, item in value.items())
    return printable(f"{value:.3g}" if isinstance(value, float) else str(value))


def _is_table(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def print_table(rows: Iterable[Mapping[str, object]], columns: Sequence[str] = ()) -> None:
    """Prints rows under their keys, or under `columns`. Numbers align to the right."""
    rows = list(rows)
    if not columns:  # a table within a row is left to --json
        nested = {key for row in rows for key, value in row.items() if _is_table(value)}
        columns = list(dict.fromkeys(key for row in rows for key in row if key not in nested))
    if not rows:
        click.echo("(none)")
        return
    lines = [[name.upper().replace("_", " ") for name in columns]]
    lines += [[cell(row.get(name)) for name in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = [
        str.rjust if any(type(row.get(name)) in (int, float) for row in rows) else str.ljust
        for name in columns
    ]
    click.echo(
        "\n".join(
            "  ".join(
                align(text, width) for text, width, align in zip(line, widths, aligns, strict=True)
            ).rstrip()
            for line in lines
        )
    )
