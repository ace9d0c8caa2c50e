"""`loss`: exact packet loss between two routers."""

import json
import time
from pathlib import Path
from typing import Any

import click

from eldp.cli.common import json_option, print_json, print_table
from eldp.config.reader import suggest
from eldp.config.text import read_text
from eldp.control import request
from eldp.errors import ConfigError, EldpError
from eldp.features.slices.loss import compare

_router = click.Path(exists=True, allow_dash=True, path_type=Path)


def _marks(place: Path) -> Any:
    return request(place, "show", table="marks") if place.is_dir() else json.loads(read_text(place))


def _check_names(
    place: Path, marks: Any, option: str, devs: tuple[str, ...], slice_id: int | None
) -> None:
    """A name that the router does not have would pass for a total loss."""
    known = {row["dev"] for row in marks}
    if marks and (dev := next((dev for dev in devs if dev not in known), None)):
        raise ConfigError(f"{option} {dev}: {place} counts on no such link; {suggest(dev, known)}")
    if slice_id is not None and place.is_dir():
        slices = request(place, "show", table="slices")
        if slice_id not in (row["slice"] for row in slices):
            raise ConfigError(f"--slice {slice_id}: {place} has no such slice")


@click.command()
@click.argument("upstream", type=_router)
@click.argument("downstream", type=_router)
@click.option("--from-dev", multiple=True, help="Count only what UPSTREAM sent on this interface.")
@click.option("--to-dev", multiple=True, help="Count only what DOWNSTREAM received on this one.")
@click.option("--slice", "slice_id", type=int, help="Count only this slice.")
@json_option
def loss(
    upstream: Path,
    downstream: Path,
    from_dev: tuple[str, ...],
    to_dev: tuple[str, ...],
    slice_id: int | None,
    as_json: bool,
) -> None:
    """Compare what one router sent with what another received, in each marking period.

    Each router is a state folder on this host, or a file with its `eldp show marks --json`.
    """
    try:
        sent, received = _marks(upstream), _marks(downstream)
        _check_names(upstream, sent, "--from-dev", from_dev, slice_id)
        _check_names(downstream, received, "--to-dev", to_dev, slice_id)
        rows = compare(sent, received, from_dev, to_dev, slice_id)
        counted = any(row["slice"] == slice_id for row in (*sent, *received))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ConfigError("a file is not the output of `eldp show marks --json`") from None
    if not rows:
        raise EldpError("the two have completed no period in common; is slicing.mark_bit set?")
    if slice_id is not None and not (counted or upstream.is_dir() or downstream.is_dir()):
        raise ConfigError(f"--slice {slice_id}: neither file has a packet of that slice")
    if as_json:
        print_json(rows)
    else:
        print_table(
            row | {"start": time.strftime("%T", time.localtime(row["start"]))} for row in rows
        )
