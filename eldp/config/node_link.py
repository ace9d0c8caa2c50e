"""Translates a graph in node-link form, as NetworkX writes it, to the keys of a topology file."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eldp.config import reader
from eldp.config.node import NodeConfig
from eldp.config.reader import Table, boolean
from eldp.errors import ConfigError
from eldp.placement.graph import MAX_METRIC

MAX_NODES = 5_000
MAX_LINKS = 50_000
"""Each member of a LAG counts as one."""

_NODE_KEYS = ("erld", "msd", "msd_includes_service", "srgb", "index", "router_id", "overload")
_LINK_KEYS = ("metric", "msd", "lag", "members")


@dataclass(frozen=True)
class Defaults:
    """What a published graph usually leaves out."""

    erld: int | None = NodeConfig().erld
    metric_from: str | None = None
    """The attribute of each edge that holds its metric, such as `weight` or `dist`."""


def translate(graph: dict[str, Any], file: Path, defaults: Defaults) -> dict[str, Any]:
    """Attributes that mean nothing to eldp, such as positions and demands, are left out."""
    root = Table(graph, file)
    nodes = rows(root, "nodes", MAX_NODES)
    names = _names(nodes)
    edges = rows(root, "edges" if "edges" in root else "links", MAX_LINKS)
    links = [_link(edge, names, defaults) for edge in edges]
    links = [link for link in links if link["ends"][0] != link["ends"][1]]
    return {
        "nodes": {
            name: _node(node, defaults) for name, node in zip(names.values(), nodes, strict=True)
        },
        "links": _paired(links) if root.get("directed", boolean, False) else links,
    }


def rows(table: Table, key: str, limit: int) -> list[Table]:
    """Counts them first: millions of empty ones fit in a file, but not in memory as Tables."""
    if isinstance(listed := table.values.get(key), list) and len(listed) > limit:
        raise table.error(key, f"past the limit of {limit:,} {key}", len(listed))
    return table.tables(key)


def from_json(text: str, file: Path) -> dict[str, Any]:
    try:
        values = json.loads(text, parse_float=_number)
    except ValueError as error:
        raise ConfigError(f"{file}: not valid JSON: {error}") from None
    except RecursionError:
        raise ConfigError(f"{file}: values nest past the limit of a few hundred levels") from None
    if not isinstance(values, dict) or not values.keys() & {"edges", "links"}:
        raise ConfigError(f'{file}: not node-link JSON; it needs "nodes", and "edges" or "links"')
    return values


def _number(digits: str) -> int | float:
    """Tools that keep numbers as floats write 3 as 3.0."""
    value = float(digits)
    return int(value) if value.is_integer() else value


def _names(nodes: list[Table]) -> dict[str, str]:
    """By id. A node goes by its name; by its id if it has none, and by both if it shares it."""
    given: dict[str, str] = {}
    for node in nodes:
        if (key := node.require("id", _identifier)) in given:
            raise node.error("id", "two nodes have this id; change one")
        unnamed = (name := node.values.get("name")) is None or not str(name).strip()
        given[key] = key if unnamed else node.require("name", _identifier)
    uses = Counter(given.values())
    names = {key: name if uses[name] == 1 else f"{name}#{key}" for key, name in given.items()}
    return names if len(set(names.values())) == len(names) else {key: key for key in names}


def _identifier(value: Any) -> str:
    parts = value if isinstance(value, list) else [value]  # NetworkX names a grid's nodes by tuples
    if not all(type(part) in (str, int, float) for part in parts):
        raise ValueError("must be text or a number")
    return reader.name(",".join(map(str, parts)))


def _known(table: Table, keys: tuple[str, ...]) -> dict[str, Any]:
    folded = {key.strip().lower(): value for key, value in table.values.items()}
    return {key: folded[key] for key in keys if key in folded}


def _node(node: Table, defaults: Defaults) -> dict[str, Any]:
    values = {"erld": defaults.erld} | _known(node, _NODE_KEYS)
    if not node.get("elc", boolean, True):
        values["erld"] = None
    return {key: value for key, value in values.items() if value is not None}


def _link(edge: Table, names: dict[str, str], defaults: Defaults) -> dict[str, Any]:
    link = {key: value for key, value in _known(edge, _LINK_KEYS).items() if value is not None}
    link["ends"] = []
    for key in ("source", "target"):
        if (end := edge.require(key, _identifier)) not in names:
            raise edge.error(key, "no node has this id; add the node, or remove the edge")
        link["ends"].append(names[end])
    if isinstance(edge.values.get("name"), str):
        link["name"] = edge.values["name"]
    if defaults.metric_from:
        link["metric"] = max(
            1, round(edge.require(defaults.metric_from, reader.number(0, MAX_METRIC)))
        )
    return link


def _paired(arcs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Two opposite arcs are one link, with a metric for each direction."""
    links: list[dict[str, Any]] = []
    unpaired: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for arc in arcs:
        source, target = arc["ends"]
        if waiting := unpaired.get((target, source)):
            link = waiting.pop(0)
            link["metric"] = [link.get("metric", 1), arc.get("metric", 1)]
        else:
            unpaired.setdefault((source, target), []).append(arc)
            links.append(arc)
    return links
