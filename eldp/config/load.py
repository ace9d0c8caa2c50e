"""Reads a whole configuration file."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from eldp.config.node import (
    MetricsConfig,
    NodeConfig,
    parse_control_group,
    parse_metrics,
    parse_node,
)
from eldp.config.reader import Table, links_named
from eldp.config.routes import StaticRoutes
from eldp.config.text import read_toml

S = TypeVar("S")

SECTIONS = {
    "services": ("vrf", "pseudowire", "p2mp"),
    "slicing": ("slicing", "slice"),
    "frr": ("frr",),
    "kernel": ("kernel",),
    "isis": ("isis",),
    "ldp": ("ldp",),
    "rsvp": ("rsvp",),
    "bgp": ("bgp",),
    "sr": ("sr",),
    "oam": ("oam", "bfd"),
}
"""The module of this package that reads each optional part, and the top-level keys of that part.

Each has `parse(root: Table, config: Config)`, and is imported only if the file has one of its keys.
"""


@dataclass
class Config:
    file: Path
    root: Table
    node: NodeConfig
    metrics: MetricsConfig
    control_group: str | None
    routes: StaticRoutes
    warnings: list[str]
    sections: dict[str, object] = field(default_factory=dict)
    """What each module of `SECTIONS` made of its part."""
    defined: dict[str, set[object]] = field(default_factory=dict)
    """The names that a route's `vrf`, `slice` and `tunnel` may use."""

    def section(self, kind: type[S]) -> S | None:
        return next((part for part in self.sections.values() if isinstance(part, kind)), None)


def load_config(file: Path, own_names: Mapping[str, str] | None = None) -> Config:
    """Checks all that can be checked without the host, of which it needs only `Host.own_names`."""
    with links_named(own_names):
        return parse_config(read_toml(file), file)


def parse_config(values: dict[str, Any], file: Path) -> Config:
    root = Table(values, file)
    optional = (key for keys in SECTIONS.values() for key in keys)
    root.only("node", "metrics", "control", "fec", "label", *optional)
    node_table = root.table("node")
    node = parse_node(node_table)
    warnings: list[str] = []
    routes = StaticRoutes(node, warnings.append)
    routes.interfaces += [(node_table, "edge", name) for name in node.edge]
    routes.interfaces += [(node_table, "core", name) for name in node.core]
    for table in root.tables("fec"):
        routes.add_fec(table)
    for table in root.tables("label"):
        routes.add_label(table)
    metrics = parse_metrics(root.table("metrics"))
    group = parse_control_group(root.table("control"))
    config = Config(file, root, node, metrics, group, routes, warnings)
    for name, keys in SECTIONS.items():
        if any(key in root for key in keys) or _is_implied(name, config):
            module = importlib.import_module(f"eldp.config.{name}")
            config.sections[name] = module.parse(root, config)
    for table, key, value in routes.references:
        if value not in config.defined.get(key, ()):
            raise table.error(key, f"no such {key} is defined; define it, or remove this key")
    if not routes.interfaces:
        raise node_table.error("core", "no interfaces; list some as edge or core")
    return config


def _is_implied(section: str, config: Config) -> bool:
    """Whether another part of the file needs it."""
    if section == "ldp":
        return any("peer" in row for row in config.root.tables("pseudowire"))
    return section == "sr" and bool(config.routes.policies)
