"""`demo`: entropy labels at work, in a lab that it builds and removes."""

from collections.abc import Mapping
from dataclasses import asdict

import click

from eldp.cli.common import exit_on_termination, json_option, print_json
from eldp.errors import EldpError
from eldp.lab.demo import DIAGRAM, Round, demo_network
from eldp.model.labels import ELI, StackEntry

_BAR = 32


@click.command()
@click.option("--flows", type=click.IntRange(500, 40000), default=4000, show_default=True)
@json_option
def demo(flows: int, as_json: bool) -> None:
    """Build a lab, send traffic without and with entropy labels, show the result, clean up."""
    exit_on_termination()
    rounds = []
    with demo_network() as network:
        if not as_json:
            click.echo(DIAGRAM)
        for entropy in (False, True):
            rounds.append(network.measure(flows, entropy))
            if not as_json:
                _print_round(rounds[-1])
        modes = " and ".join(sorted(network.modes()))
    if as_json:
        print_json({"mode": modes, "rounds": [asdict(result) for result in rounds]})
    if lost := sum(result.lost for result in rounds):
        raise EldpError(f"{lost} packets were lost")
    if not rounds[-1].balanced:
        raise EldpError("the entropy labels did not balance the flows")
    if not as_json:
        click.echo(f"\nNothing was lost, and the ELs balance both stages ({modes} XDP).")


def _print_round(result: Round) -> None:
    title = "With entropy labels" if result.entropy else "Without entropy labels"
    click.secho(f"\n{title}", bold=True, nl=False)
    click.echo(
        f": {result.tcp_bytes >> 20} MB of TCP, and {result.sent - result.lost} of "
        f"{result.sent} UDP flows, arrived"
    )
    for hop, stack in result.stacks.items():
        click.echo(f"  {hop:11} {_format(stack)}[IP]")
    _print_bars(result.loads, result.sent)
    shares = ", ".join(f"{way} {count / result.sent:.0%}" for way, count in result.routes.items())
    click.echo(f"  {'end to end':11} {shares}")


def _format(stack: tuple[StackEntry, ...]) -> str:
    above = [0, *(entry.label for entry in stack)]
    return "".join(
        "[ELI]" if entry.label == ELI else f"[{'EL ' * (outer == ELI)}{entry.label}]"
        for outer, entry in zip(above, stack, strict=False)
    )


def _print_bars(loads: Mapping[str, int], total: int) -> None:
    for name, count in loads.items():
        bar = click.style(("█" * round(_BAR * count / total)).ljust(_BAR, "·"), fg="cyan")
        click.echo(f"  {name:11} {bar} {count / total:6.1%}")
