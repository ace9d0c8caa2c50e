"""`plan`: where the pairs go on a segment list, and what that does for each router."""

import click

from eldp.cli.common import json_option, print_json, print_table, printable
from eldp.cli.topology import (
    Pictures,
    criteria_options,
    node_named,
    picture_options,
    topology_argument,
)
from eldp.model.labels import FIRST_UNRESERVED, MAX_LABEL
from eldp.model.topology import Topology
from eldp.placement.advice import advice
from eldp.placement.drawing import draw_plan
from eldp.placement.plan import Hop
from eldp.placement.planner import Criteria, Planner


@click.command()
@topology_argument
@click.argument("segments", metavar="SEGMENT...", nargs=-1, required=True)
@click.option("--from", "head", metavar="NODE", required=True, help="The head end.")
@click.option("--msd", type=click.IntRange(0, 255), help="In place of the head end's own.")
@click.option(
    "--service-label",
    "service",
    type=click.IntRange(FIRST_UNRESERVED, MAX_LABEL),
    metavar="LABEL",
    multiple=True,
    help="A label below the segments.",
)
@click.option("--sliced", is_flag=True, help="Every router must read a slice ID in the EL.")
@criteria_options
@picture_options
@json_option
def plan(
    topology: Topology,
    segments: tuple[str, ...],
    head: str,
    msd: int | None,
    service: tuple[int, ...],
    sliced: bool,
    criteria: Criteria,
    pictures: Pictures,
    as_json: bool,
) -> None:
    """Place entropy labels on a segment list (RFC 8662). Needs no root and no daemon.

    A SEGMENT is node:NAME, adj:FROM:TO[:LINK], adjset:FROM:TO, bundle:FROM:TO[:LINK],
    member:FROM:TO[:LINK]:MEMBER or binding:NAME.
    """
    planner = Planner(topology, criteria)
    head = node_named(topology, head, "--from")
    placed = planner.plan(head, segments, service_labels=len(service), sliced=sliced, msd=msd)
    pictures.write(lambda: draw_plan(placed))
    if pictures.on_stdout:
        return
    best = planner.unlimited(placed)
    bindings = {leg.segment.text: leg.bound for leg in placed.legs if leg.bound}
    if as_json:
        print_json(
            {
                "stack": placed.stack,
                "covered": placed.covered,
                "uncovered": placed.uncovered,
                "msd": placed.msd,
                "msd_needed": best.depth,
                "out_of_reach": best.uncovered,
                "bindings": {text: bound.stack for text, bound in bindings.items()},
                "hops": [hop._asdict() for hop in placed.hops()],
            }
        )
        return
    for text, part in {"": placed, **bindings}.items():
        action = f"swaps {text} for" if text else "pushes"
        click.echo(printable(f"{part.head} {action} {part.depth} of at most {part.msd} labels:"))
        click.echo("  " + printable("  ".join(part.stack)))
    if hops := list(placed.hops()):
        click.echo()
        print_table(map(_row, hops))
    click.echo()
    for line in advice(placed, best):
        click.echo(printable(line))


def _row(hop: Hop) -> dict[str, object]:
    return {
        "router": hop.router,
        "segment": hop.segment,
        "el_depth": hop.depth,
        "erld": hop.erld,
        "status": ("covered" if hop.reads else "UNCOVERED") if hop.needs else "no choice",
    }
