"""`route`: routes from a program."""

import json
import re
from pathlib import Path

import click

from eldp.cli.common import ask, state_dir_option, warn
from eldp.control import MAX_BODY

_key = click.argument("key", metavar="PREFIX|LABEL")
_vrf = click.option("--vrf", metavar="NAME", help="The VRF that the prefix is in.")


@click.group()
@state_dir_option
def route() -> None:
    """Add and delete routes. They outlive a reload and a restart of the daemon."""


def _stack(_: click.Context, __: click.Parameter, value: str | None) -> list[int | str] | None:
    words = re.findall(r"[^\s,/]+", value or "")
    return [int(word) if word.isdecimal() else word for word in words] or None


def _apply(source: str, lines: str) -> int:
    answer = ask("route", source=source, body=lines)
    warn(answer["warnings"])
    return int(answer["changes"])


def _change(op: str, key: str, **values: object) -> None:
    line = {"op": op} | ({"label": int(key)} if key.isdecimal() else {"prefix": key})
    _apply(f"route {op}", json.dumps(line | {k: v for k, v in values.items() if v}))


@route.command()
@_key
@click.option("--via", metavar="ADDRESS", help="The next hop.")
@click.option("--dev", help="Its interface, if no connected subnet says.")
@click.option("--labels", metavar="STACK", callback=_stack, help="To send with, such as 300,EL.")
@click.option("--pop", is_flag=True, help="For a label that ends here, in place of --via.")
@_vrf
@state_dir_option
def add(key: str, **values: object) -> None:
    """Add a route for a prefix or an incoming label, or replace the one that was added."""
    if not (values["via"] or values["pop"]):
        raise click.UsageError("Missing option '--via'.")
    _change("add", key, **values)


@route.command("del")
@_key
@_vrf
@state_dir_option
def delete(key: str, vrf: str | None) -> None:
    """Delete a route that was added."""
    _change("del", key, vrf=vrf)


@route.command()
@click.argument("file", type=click.Path(path_type=Path))
@state_dir_option
def apply(file: Path) -> None:
    """Apply all the changes in FILE, a line of JSON for each, or none. FILE may be -."""
    from eldp.config.text import read_text

    click.echo(f"changes applied: {_apply(str(file), read_text(file, MAX_BODY))}")
