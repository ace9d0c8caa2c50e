"""`clear`: counters, and a neighbour's sessions."""

import click

from eldp.cli.common import ask, printable, state_dir_option


@click.group()
@state_dir_option
def clear() -> None:
    """Zero the counters, or reset a neighbour's sessions."""


@clear.command()
@state_dir_option
def counters() -> None:
    """Zero the counts that `show` prints. Prometheus's counters go on rising."""
    ask("clear_counters")


@clear.command()
@click.argument("address")
@state_dir_option
def neighbor(address: str) -> None:
    """End every session with the router that has ADDRESS, and let each start again."""
    for session in ask("clear_neighbor", address=address):
        click.echo(f"reset {printable(session)}")
