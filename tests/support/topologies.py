"""Topologies for the tests of placement."""

import json
from pathlib import Path

import tomli_w

from eldp.config.topology import parse_topology, read_topology

VECTORS = Path(__file__).parents[1] / "vectors"
EXAMPLES = Path(__file__).parents[2] / "examples" / "topologies"
PLACEMENTS = [json.loads(line) for line in (VECTORS / "placements.jsonl").read_text().splitlines()]


def figure(number):
    name = f"rfc8662-figure-{number}.toml"
    return read_topology((VECTORS if (VECTORS / name).exists() else EXAMPLES) / name)


def document(*links, bindings=None, **nodes):
    """Links are written "A-B", or ("A-B", keys). A node that is not given has an ERLD of 10."""
    rows = [(link, {}) if isinstance(link, str) else link for link in links]
    rows = [{"ends": ends.split("-"), **keys} for ends, keys in rows]
    listed = {name: {"erld": 10} for row in rows for name in row["ends"]}
    return {"links": rows, "nodes": listed | nodes, "bindings": bindings or {}}


def network(*links, **others):
    return parse_topology(document(*links, **others), Path("net.toml"))


def write_network(file, *links, **others):
    file.write_text(tomli_w.dumps(document(*links, **others)))
    return file
