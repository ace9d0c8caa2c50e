"""The `eldp` command. Each subcommand is imported only when it is used, to start quickly."""

import importlib
import io
import os
import sys

import click

from eldp import __version__
from eldp.cli.common import printable, state_dir_option
from eldp.errors import EldpError

_MODULES = {
    "run": "daemon",
    "check": "daemon",
    "reload": "daemon",
    "detach": "daemon",
    "route": "route",
    "clear": "clear",
    "show": "show",
    "explain": "explain",
    "demo": "demo",
    "top": "top",
    "doctor": "doctor",
    "completion": "completion",
    "plan": "plan",
    "lab": "lab",
    "capture": "capture",
    "monitor": "monitor",
    "loss": "loss",
    "decode": "decode",
    "ping": "oam",
    "trace": "oam",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"eldp.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="eldp")
@state_dir_option
def cli() -> None:
    """An MPLS entropy-label router for Linux."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # names and drawings, in any locale
        sys.stdout.reconfigure(errors="replace")
    try:
        cli(prog_name="eldp")
    except EldpError as error:
        _fail(str(error), error.exit_status)
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str) else ""
        _fail(f"{place}{error.strerror or error}", 1)


def _fail(message: str, status: int) -> None:
    click.echo("eldp: " + "\n".join(map(printable, message.splitlines())), err=True)
    sys.exit(status)
