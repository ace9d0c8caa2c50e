"""Prints the manual page eldp(1), made from the commands: `python -m eldp.cli.manpage`."""

import inspect
from collections.abc import Iterator

import click

from eldp import __version__
from eldp.cli.main import cli

_END = """\
.SH EXIT STATUS
0 for success, 1 for a failure, and 2 for bad usage or configuration.
.SH FILES
.TP
.I /etc/eldp/eldp.toml
The configuration.
.TP
.I /run/eldp
The daemon's state, and its control socket.
.SH SEE ALSO
The manual, which starts at
.IR /usr/share/doc/eldp/README.md .
"""


def page() -> str:
    root = click.Context(cli, info_name="eldp")
    lines = [
        f'.TH ELDP 1 "" "eldp {__version__}"',
        ".SH NAME",
        r"eldp \- an MPLS entropy-label router",
        ".SH SYNOPSIS",
        _usage(root),
        ".SH OPTIONS",
        *_options(root),
        ".SH COMMANDS",
        *_commands(root),
    ]
    return "\n".join([*lines, _END])


def _commands(context: click.Context) -> Iterator[str]:
    if not isinstance(group := context.command, click.Group):
        return
    for name in group.list_commands(context):
        if command := group.get_command(context, name):
            own = click.Context(command, context, name)
            if not isinstance(command, click.Group):
                yield f'.SS "{_usage(own)}"'
                yield _escaped(inspect.cleandoc(command.help or "")).replace("\n\n", "\n.PP\n")
                yield from _options(own, "--state-dir")
            yield from _commands(own)


def _usage(context: click.Context) -> str:
    words = context.command.collect_usage_pieces(context)
    return _escaped(" ".join([context.command_path, *words]))


def _options(context: click.Context, *but: str) -> Iterator[str]:
    for option in context.command.params:
        if (record := option.get_help_record(context)) and option.opts[0] not in but:
            yield from (".TP", rf"\fB{_escaped(record[0])}\fR", _escaped(record[1]))


def _escaped(text: str) -> str:
    """A line that starts with a dot or a quote would be a request to roff."""
    lines = text.replace("\\", r"\e").replace("-", r"\-").split("\n")
    return "\n".join(rf"\&{line}" if line.startswith((".", "'")) else line for line in lines)


if __name__ == "__main__":
    print(page(), end="")
