"""What `plan` and `lab` share: the topology argument, the placement criteria, and pictures."""

import functools
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from eldp.errors import ConfigError, EldpError
from eldp.model.topology import Topology
from eldp.placement.graph import Graph
from eldp.placement.planner import ERLD_RULES, PREFERENCES, STRATEGIES, Criteria
from eldp.placement.segments import Unknown, find_router

Command = Callable[..., None]

_DOT_SECONDS = 120


def topology_argument(command: Command) -> Command:
    """Passes the command `topology`, read from the file."""

    @click.argument("file", metavar="TOPOLOGY", type=click.Path(path_type=Path))
    @click.option(
        "--default-erld",
        type=click.IntRange(0, 255),
        help="For nodes that give none, unless the file is TOML. Default: 16.",
    )
    @click.option("--incapable", metavar="NODE", multiple=True, help="A node that takes no ELs.")
    @click.option(
        "--metric-from", metavar="KEY", help="The links' attribute to route by; not for TOML."
    )
    @functools.wraps(command)
    def reading(
        file: Path,
        default_erld: int | None,
        incapable: tuple[str, ...],
        metric_from: str | None,
        **others: Any,
    ) -> None:
        from eldp.config.node_link import Defaults
        from eldp.config.topology import read_topology

        erld = Defaults.erld if default_erld is None else default_erld
        topology = read_topology(file, Defaults(erld, metric_from))
        names = {node_named(topology, word, "--incapable") for word in incapable}
        command(topology=topology.without_elc(names), **others)

    return reading


def criteria_options(command: Command) -> Command:
    """Passes the command `criteria`."""

    def choice(flag: str, words: tuple[str, ...], text: str) -> Callable[[Command], Command]:
        kind = click.Choice(words, case_sensitive=False)
        return click.option(flag, type=kind, default=words[0], show_default=True, help=text)

    @choice("--strategy", STRATEGIES, "Exact, or the algorithm of RFC 8662 section 8.")
    @choice("--prefer", PREFERENCES, "The end of the path that wins a tie.")
    @choice("--erld", ERLD_RULES, "Each router's ERLD, a segment's least, or its tail end's.")
    @click.option("--every-router", is_flag=True, help="Take all routers for choice points.")
    @functools.wraps(command)
    def choosing(strategy: str, prefer: str, erld: str, every_router: bool, **others: Any) -> None:
        command(criteria=Criteria(strategy, prefer, erld, every_router), **others)

    return choosing


def picture_options(command: Command) -> Command:
    """Passes the command `pictures`, to be given the drawing."""

    @click.option("--dot", metavar="FILE", help="Draw it for Graphviz; - is standard output.")
    @click.option("--svg", metavar="FILE", help="Draw it as SVG, which needs Graphviz.")
    @functools.wraps(command)
    def drawing(dot: str | None, svg: str | None, **others: Any) -> None:
        if svg and not shutil.which("dot"):
            raise EldpError("--svg needs the dot command; install graphviz, or use --dot")
        command(pictures=Pictures(dot, svg), **others)

    return drawing


class Pictures:
    def __init__(self, dot: str | None, svg: str | None) -> None:
        self._dot, self._svg = dot, svg
        self.on_stdout = "-" in (dot, svg)

    def write(self, draw: Callable[[], str]) -> None:
        for file, convert in ((self._dot, str.encode), (self._svg, _rendered)):
            if file:
                picture = convert(draw())
                with click.open_file(file, "wb") as stream:
                    stream.write(picture)


def node_named(topology: Topology, word: str, flag: str) -> str:
    try:
        return find_router(Graph(topology), word.strip())
    except Unknown as error:
        raise ConfigError(f"{flag}: {error.with_hint()}") from None


def _rendered(dot: str) -> bytes:
    try:
        done = subprocess.run(
            ["dot", "-Tsvg"], input=dot.encode(), capture_output=True, timeout=_DOT_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise EldpError(f"dot took over {_DOT_SECONDS} s; use --dot, and try sfdp") from None
    if done.returncode:
        raise EldpError(f"dot failed: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout
