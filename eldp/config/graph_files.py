"""Reads GML and GraphML, as the Topology Zoo and SNDlib publish them, into node-link form."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx

from eldp.config.text import unseen
from eldp.errors import ConfigError

_GRAPH = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)
_FLAGS = ("elc", "lag", "msd_includes_service", "overload")


def from_gml(text: str, file: Path) -> dict[str, Any]:
    """Published files have parallel links, and repeat labels, without saying so."""
    text = _GRAPH.sub(lambda start: f"{start[0]} multigraph 1 ", text, count=1)
    return _node_link(lambda: networkx.parse_gml(text, label=None), file, "GML")


def from_graphml(text: str, file: Path) -> dict[str, Any]:
    return _node_link(
        lambda: networkx.parse_graphml(text.lstrip(), force_multigraph=True), file, "GraphML"
    )


def _node_link(parse: Callable[[], Any], file: Path, kind: str) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = parse()
    except Exception as error:  # networkx lets through whatever a bad file happens to cause
        problem = str(error)[:200]
        raise ConfigError(f"{file}: not valid {kind}: {unseen(problem) or problem}") from None
    node_defaults, edge_defaults = (graph.graph.get(f"{n}_default") for n in ("node", "edge"))
    return {
        "directed": graph.is_directed(),
        "nodes": [
            {"name": data.get("label")} | _typed(node_defaults, data) | {"id": node}
            for node, data in graph.nodes(data=True)
        ],
        "edges": [
            _typed(edge_defaults, data) | {"source": source, "target": target, "name": None}
            for source, target, data in graph.edges(data=True)
        ],
    }


def _typed(defaults: object, own: dict[str, Any]) -> dict[str, Any]:
    """GML has no booleans, and GraphML often has 3.0 for 3."""
    values = {str(key): value for key, value in (_table(defaults) | own).items()}
    for key, value in values.items():
        if isinstance(value, float) and value.is_integer():
            values[key] = int(value)
        if key.lower() in _FLAGS and value in (0, 1):
            values[key] = bool(value)
    return values


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
