"""Reads the nodes and links of a containerlab file into node-link form."""

from collections.abc import Iterator
from itertools import combinations, islice
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError

from eldp.config import reader
from eldp.config.node_link import MAX_LINKS, MAX_NODES, rows
from eldp.config.reader import HIDDEN, Table, suggest
from eldp.config.text import unseen
from eldp.errors import ConfigError

_BRIDGES = ("bridge", "ovs-bridge")
_OUTSIDE = ("host", "mgmt-net", "macvlan")
"""What an endpoint may name in place of a node."""


def from_containerlab(text: str, file: Path) -> dict[str, Any]:
    """Each node is a router, whatever its image. A bridge joins each two that are on it."""
    topology = Table(_load(text, file), file).table("topology")
    section = topology.table("nodes")
    if len(section.values) > MAX_NODES:
        raise topology.error("nodes", f"past the limit of {MAX_NODES:,} nodes", HIDDEN)
    nodes = {name: _settings(topology, section.table(name)) for name in section.values}
    on_bridge: dict[str, list[str]] = {n: [] for n, one in nodes.items() if one["bridge"]}
    edges = []
    for link in rows(topology, "links", MAX_LINKS):
        ends = list(_ends(link, nodes))
        if bridges := [end for end in ends if end in on_bridge]:
            members = on_bridge[bridges[0]]
            members += [end for end in ends if end not in on_bridge]
            if (other := on_bridge[bridges[-1]]) is not members:  # two bridges make one LAN
                members += other
                on_bridge = {n: members if m is other else m for n, m in on_bridge.items()}
        elif len(ends) == 2:
            edges.append(_labels(link) | {"source": ends[0], "target": ends[1]})
    for members in {id(members): members for members in on_bridge.values()}.values():
        pairs = islice(combinations(dict.fromkeys(members), 2), MAX_LINKS + 1 - len(edges))
        edges += [{"source": a, "target": b} for a, b in pairs] if len(edges) <= MAX_LINKS else []
    routers = [one | {"id": n, "name": n} for n, one in nodes.items() if n not in on_bridge]
    return {"nodes": routers, "edges": edges}


def _load(text: str, file: Path) -> dict[str, Any]:
    """Every scalar stays text, so that a node may be called `no` or `010`."""
    try:
        values = YAML(typ="base", pure=True).load(text)
    except MarkedYAMLError as error:
        number = error.problem_mark.line + 1 if error.problem_mark else 1
        line = "".join(text.split("\n")[number - 1 : number])
        hint = "; if it is a template, fill that in first" if "{{" in text else ""
        problem = unseen(line) or f"not valid YAML: {error.problem}{hint}"
        raise ConfigError(f"{file}:{number}: {problem}") from None
    except Exception as error:  # the library lets through whatever a bad file happens to cause
        raise ConfigError(f"{file}: not valid YAML: {str(error)[:200]}") from None
    if not isinstance(values, dict) or not isinstance(topology := values.get("topology"), dict):
        raise ConfigError(f'{file}: not a containerlab file; it needs "topology"')
    wanted = {key: value for key, value in topology.items() if value}
    if isinstance(nodes := wanted.get("nodes"), dict):
        wanted["nodes"] = {str(name): node or {} for name, node in nodes.items()}
    return {"topology": wanted}


def _settings(topology: Table, node: Table) -> dict[str, Any]:
    defaults = topology.table("defaults")
    kind = node.get("kind", reader.name, defaults.get("kind", reader.name, ""))
    return _labels(defaults) | _labels(node) | {"bridge": kind in _BRIDGES}


def _labels(table: Table) -> dict[str, Any]:
    """They hold eldp's own keys, such as `erld` and `metric`."""
    given = table.values.get("labels")
    texts = given.items() if isinstance(given, dict) else ()
    return {str(key): _typed(value) for key, value in texts if isinstance(value, str)}


def _typed(word: str) -> object:
    if word.isdecimal() and len(word) < 20:
        return int(word)
    return {"true": True, "false": False}.get(word.lower(), word)


def _ends(link: Table, nodes: dict[str, Any]) -> Iterator[str]:
    """Those within the lab. A link with the key `endpoint` has just one, and so joins nothing."""
    endpoints = link.values.get("endpoints", [])
    if not isinstance(endpoints, list) or len(endpoints) not in (0, 2):
        raise link.error("endpoints", 'must be two, such as ["r1:eth1", "r2:eth1"]', HIDDEN)
    for endpoint in endpoints:
        name = endpoint.get("node") if isinstance(endpoint, dict) else endpoint
        if not isinstance(name, str):
            raise link.error("endpoints", 'each must name a node, as "r1:eth1" does', HIDDEN)
        if (name := name.partition(":")[0].strip()) in nodes:
            yield name
        elif name not in _OUTSIDE:
            raise link.error("endpoints", f"no such node; {suggest(name, nodes)}", name)
