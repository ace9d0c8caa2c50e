"""`show`: the router's state as tables or JSON."""

import sys
from collections.abc import Iterator
from typing import Any

import click

from eldp.cli.common import (
    ask,
    cell,
    json_option,
    print_json,
    print_table,
    state_dir,
    state_dir_option,
    warn,
)
from eldp.model.notice import Notice

Row = dict[str, Any]

_PLAIN_TABLES = {
    "bonds": "The load on each member of each bond.",
    "egress": "The load on each next hop that gets packets whose last label was popped here.",
    "groups": "How evenly each group of paths is loaded.",
    "tables": "How full the data plane's tables are.",
    "slices": "Packets, bytes and drops by slice and interface.",
    "neighbors": "The neighbours of every protocol.",
    "topology": "The routers that eldp knows of, and what each advertises.",
    "bindings": "LDP's label mappings, used or not, and their ELC.",
    "policies": "Segment lists and binding SIDs: their stacks, and the routers that they cover.",
    "lsps": "The IS-IS link-state database.",
    "kernel": "What is exported to, imported from and left to the kernel's MPLS tables.",
    "tunnels": "RSVP-TE LSPs.",
    "bfd": "BFD sessions.",
    "bgp": "The routes that BGP neighbours advertise, and which of them grant ELC.",
    "pseudowires": "Attachment circuits, and the LSPs that carry them.",
    "marks": "Packets counted in each completed marking period.",
}
_TAKES = {
    "slices": "slice",
    "bindings": "ldp",
    "lsps": "isis",
    "tunnels": "rsvp",
    "bgp": "bgp",
    "pseudowires": "pseudowire",
    "marks": "slicing.mark_bit",
}
"""The key without which a table stays empty."""


@click.group()
@state_dir_option
def show() -> None:
    """Show the router's state."""


@show.command()
@json_option
@state_dir_option
def status(as_json: bool) -> None:
    """Whether the router is ready, and its interfaces. Exits 0 only if it is."""
    answer = ask("show", table="status")
    if as_json:
        print_json(answer)
    elif answer["ready"]:
        click.echo(
            f"{cell(answer['name'])} is ready: eldp {answer['version']}, ERLD {answer['erld']}, "
            f"MSD {answer['msd']}, FECs {answer['fecs']}, labels {answer['labels']}"
        )
        if answer["reload_error"]:
            click.echo(f"The last reload was refused: {cell(answer['reload_error'])}")
        for fault in answer.get("faults", ()):
            click.echo(
                f"Failing for {fault['for']} s, and being tried again: "
                f"{fault['what']}: {cell(fault['error'])}"
            )
        print_table(answer["interfaces"])
        for row in answer.get("notices", ()):
            level, *words = (row[key] for key in Notice._fields)
            click.echo(f"{level.title()}: {cell(str(Notice(level, *words)))}")
    else:
        click.echo(answer.get("phase", "starting"))
    sys.exit(0 if answer["ready"] else 1)


@show.command()
@click.argument("prefix", required=False)
@json_option
@state_dir_option
def fecs(prefix: str | None, as_json: bool) -> None:
    """Ingress routes: all, those within PREFIX, or else the one that holds it."""
    _print_routes(ask("show", table="fecs", prefix=prefix), "prefix", as_json)


@show.command()
@click.argument("label", type=int, required=False)
@json_option
@state_dir_option
def labels(label: int | None, as_json: bool) -> None:
    """The label table, or the entry of LABEL."""
    _print_routes(ask("show", table="labels", label=label), "label", as_json)


@show.command()
@json_option
@state_dir_option
def config(as_json: bool) -> None:
    """The configuration in force, with defaults filled in and secrets hidden."""
    import tomli_w

    values = ask("show", table="config")
    print_json(values) if as_json else click.echo(tomli_w.dumps(values), nl=False)


def _print_routes(routes: list[Row], key: str, as_json: bool) -> None:
    if as_json:
        print_json(routes)
        return
    rows = [row for route in routes for row in _route_lines(route)]
    optional = ("reason", "branch", "vrf", "slice", "origin", "overrides", "protection", "note")
    extra = [name for name in optional if any(name in row for row in rows)]
    print_table(rows, [key, "source", "action", "via", "dev", "labels", "weight", "up", *extra])


def _route_lines(route: Row) -> Iterator[Row]:
    """A line for each path; only the first names the route. A backup follows its path."""
    paths: list[Row] = []
    for path in route["paths"] or [{}]:
        paths += [path, path["backup"] | {"weight": "backup"}] if "backup" in path else [path]
    for position, path in enumerate(paths):
        yield (dict.fromkeys(route, " ") if position else route) | path


@show.command()
@json_option
@state_dir_option
def paths(as_json: bool) -> None:
    """The load on each path."""
    rows = ask("show", table="paths")
    if as_json:
        print_json(rows)
        return
    total = sum(row["packets"] for row in rows) or 1
    shares = [row | {"share": f"{row['packets'] / total:6.1%}"} for row in rows]
    columns = ["via", "dev", "labels", "weight", "up", "packets", "bytes", "share"]
    print_table(shares, columns + ["reason"] * any("reason" in row for row in rows))


@show.command()
@json_option
@state_dir_option
def drops(as_json: bool) -> None:
    """Drops by reason."""
    counts = ask("show", table="drops")
    if as_json:
        print_json(counts)
    else:
        print_table({"reason": reason, "packets": count} for reason, count in counts.items())


@show.command()
@click.argument("name", required=False)
@json_option
@state_dir_option
def maps(name: str | None, as_json: bool) -> None:
    """The BPF maps, or the entries of one. Works with the daemon down."""
    from eldp.datapath.dump import dump_maps
    from eldp.state import State

    state = State(state_dir(), read_only=True)
    rows = dump_maps(state.name, name, state.load("namespace"))
    (print_json if as_json else print_table)(rows)


def _add_plain_table(table: str, text: str) -> None:
    @show.command(table, help=text)
    @json_option
    @state_dir_option
    def command(as_json: bool) -> None:
        (print_json if as_json else print_table)(rows := ask("show", table=table))
        if not rows and (key := _TAKES.get(table)) and not _is_set(key):
            warn([f"this table needs {key}, which the configuration does not have"])


def _is_set(key: str) -> bool:
    section, _, name = key.partition(".")
    values = ask("show", table="config").get(section)
    return values is not None and (not name or name in values)


for _table, _text in _PLAIN_TABLES.items():
    _add_plain_table(_table, _text)
