"""`lab`: any topology in network namespaces, with a real eldp on each node."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator

import click

from eldp.cli.common import exit_on_termination, json_option, print_json, print_table
from eldp.cli.topology import (
    Pictures,
    criteria_options,
    node_named,
    picture_options,
    topology_argument,
)
from eldp.errors import EldpError
from eldp.lab import Lab, kept
from eldp.lab.comparison import Comparison
from eldp.lab.network import MAX_FLOWS, Network
from eldp.model.topology import Topology
from eldp.placement import loads
from eldp.placement.drawing import draw_loads
from eldp.placement.planner import Criteria, Planner

name_option = click.option(
    "--name", default="lab", show_default=True, help="Tells several labs apart."
)


@click.group()
def lab() -> None:
    """Build a topology in network namespaces, with a real eldp on each node. Needs root."""


@lab.command()
@topology_argument
@name_option
@criteria_options
@json_option
def up(topology: Topology, name: str, criteria: Criteria, as_json: bool) -> None:
    """Build the lab, and leave it running."""
    exit_on_termination()
    with _progress() as progress, Lab(kept.lab_name(name)) as built:
        network = Network(built, topology, criteria, progress)
        network.start()
        kept.keep(built)
    rows = [
        {
            "node": node,
            "loopback": str(network.loopbacks[node]),
            "namespace": router.netns,
            "config": str(router.config_file),
        }
        for node, router in network.routers.items()
    ]
    (print_json if as_json else print_table)(rows)


@lab.command("exec", context_settings={"allow_interspersed_args": False})
@name_option
@click.argument("node")
@click.argument("command", nargs=-1)
def execute(name: str, node: str, command: tuple[str, ...]) -> None:
    """Run COMMAND, or a shell, in NODE. There, `eldp` speaks to that node's daemon."""
    argv = list(command[command[:1] == ("--",) :])
    kept.execute(name, node, argv or [os.environ.get("SHELL", "sh")])


@lab.command()
@name_option
def down(name: str) -> None:
    """Stop the lab's daemons, and remove its namespaces and files."""
    click.echo("removed" if kept.remove(name) else f'no lab "{name}" is up')


@lab.command()
@topology_argument
@click.argument("segments", metavar="[SEGMENT]...", nargs=-1)
@click.option("--from", "head", metavar="NODE", help="Send only from here, along the SEGMENTs.")
@click.option("--flows", type=click.IntRange(1, MAX_FLOWS), default=1000, show_default=True)
@criteria_options
@picture_options
@json_option
def run(
    topology: Topology,
    segments: tuple[str, ...],
    head: str | None,
    flows: int,
    criteria: Criteria,
    pictures: Pictures,
    as_json: bool,
) -> None:
    """Build the lab, send one-packet flows between each two nodes, show the loads, clean up."""
    if bool(segments) != bool(head):
        raise click.UsageError("--from and SEGMENTs go together")
    planner = Planner(topology, criteria)
    plan = planner.plan(node_named(topology, head, "--from"), segments) if head else None
    if plan and plan.end == plan.head:
        raise click.UsageError("the segments lead back to the head end; end them elsewhere")
    exit_on_termination()
    with _progress() as progress, Lab() as built:
        network = Network(built, topology, criteria, progress)
        if plan:
            network.steer(plan.head, plan.end, segments)
        network.start()
        traffic = network.send(flows, [(plan.head, plan.end)] if plan else None)
    ideal = loads.of_plan(plan) if plan else loads.of_all_pairs(planner.graph)
    result = Comparison(traffic, ideal, flows)
    if pictures.on_stdout:
        pass
    elif as_json:
        counts = {"sent": traffic.sent, "received": traffic.received}
        print_json(counts | {"deviation": round(result.deviation, 2), "links": result.rows()})
    else:
        _print_loads(result)
        click.echo(f"{traffic.received:,} of {traffic.sent:,} packets arrived.")
    pictures.write(lambda: draw_loads(topology, result.loads, result.ideal))
    if traffic.received < traffic.sent:
        raise EldpError(f"{traffic.sent - traffic.received:,} packets were lost")


def _print_loads(result: Comparison) -> None:
    rows = [
        row | {key: f"{row[key]:5.1f}" for key in ("load", "ideal")}
        for row in result.rows()
        if row["packets"] or row["ideal"]
    ]
    optional = [key for key in ("name", "members") if any(row[key] for row in rows)]
    print_table(rows, ["from", "to", *optional, "packets", "load", "ideal"])
    click.echo("\nLoads are in per cent of what the busiest link would carry under ideal ECMP.")
    click.echo(f"No link is more than {result.deviation:.1f} points from its ideal.")


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """On standard error: a bar for each stage on a terminal, and otherwise a line as it ends."""
    if not sys.stderr.isatty():

        def say(stage: str, done: int, total: int) -> None:
            if done == total or done % max(total // 4, 25) == 0:
                click.echo(f"{stage}: {done} of {total}", err=True)

        yield say
        return
    from rich.console import Console
    from rich.progress import Progress, TaskID

    with Progress(console=Console(stderr=True), transient=True) as bars:
        tasks: dict[str, TaskID] = {}

        def advance(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total)
            bars.update(tasks[stage], completed=done)

        yield advance
