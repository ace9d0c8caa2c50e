"""`doctor`: what on this host stands in eldp's way, and what to change."""

import sys
from pathlib import Path

import click

from eldp.cli.common import json_option, print_json, printable, state_dir, state_dir_option

_COLOURS = {"ok": "green", "note": "cyan", "warning": "yellow", "error": "red"}


@click.command()
@click.argument("interfaces", nargs=-1)
@click.option(
    "-c",
    "--config",
    "file",
    type=click.Path(path_type=Path),
    help="The configuration file. Default: the running daemon's, or /etc/eldp/eldp.toml.",
)
@json_option
@state_dir_option
def doctor(interfaces: tuple[str, ...], file: Path | None, as_json: bool) -> None:
    """Check the kernel, bcc, drivers, offloads and sysctls, changing nothing.

    Looks at the configured interfaces, and at any further INTERFACES. Exits 1 on an error.
    """
    from eldp.daemon.doctor import examine
    from eldp.model.notice import Level
    from eldp.state import State

    findings = list(dict.fromkeys(examine(State(state_dir()), file, interfaces)))
    if as_json:
        print_json([finding.row() for finding in findings])
    else:
        width = max(len(finding.subject) for finding in findings)
        for level, subject, text, remedy in findings:
            label = click.style(f"{level:8}", fg=_COLOURS[level])
            click.echo(f"{label} {printable(subject):{width}}  {printable(text)}")
            if remedy:
                click.secho(f"{'':{width + 9}}  > {printable(remedy)}", bold=True)
    sys.exit(any(finding.level is Level.ERROR for finding in findings))
