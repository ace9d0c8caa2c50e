"""Reads a topology file in any of its formats, and gives out the SIDs that it leaves out."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from eldp.config import node_link, reader
from eldp.config.node_link import MAX_LINKS, MAX_NODES, Defaults
from eldp.config.reader import Kind, Table, boolean, integer, suggest
from eldp.config.text import parse_toml, read_text
from eldp.model.labels import MAX_LABEL
from eldp.model.prefix import Prefix
from eldp.model.route import MAX_PATHS
from eldp.model.topology import (
    DEFAULT_SRGB,
    Binding,
    Link,
    Member,
    Router,
    RouterPrefix,
    Srgb,
    Topology,
)
from eldp.placement.graph import MAX_METRIC

T = TypeVar("T")

MAX_BINDINGS = 10_000
FIRST_LOCAL_SID = 15_000

_OCTET = integer(0, 255)
_INDEX = integer(0, MAX_LABEL)
_WIRE_KEYS = ("name", "addresses", "devs", "sids")
_SIGNS = {
    ".json": r"\A\s*\{",
    ".graphml": r"\A\s*<",
    ".gml": r"(?m)^[ \t]*graph\s*\[",
    ".yml": r"(?m)^topology[ \t]*:",
}


def read_topology(file: Path, defaults: Defaults | None = None, *, sids: bool = True) -> Topology:
    """A link's two directions follow each other in `links`.

    Without `sids`, nodes and links have only those that the file gives: a made-up one means
    nothing unless every router installs it from this file.
    """
    text = read_text(file)
    if (graph := _graph_in(text, file)) is None:
        return parse_topology(parse_toml(text, file), file, sids=sids)
    return parse_topology(node_link.translate(graph, file, defaults or Defaults()), file, sids=sids)


def _graph_in(text: str, file: Path) -> dict[str, Any] | None:
    """In node-link form; None for TOML. A pipe has no suffix, so the text must show its format."""
    by_text = (suffix for suffix, sign in _SIGNS.items() if re.search(sign, text))
    suffix = file.suffix.lower().replace(".yaml", ".yml")
    match suffix if suffix in (".toml", *_SIGNS) else next(by_text, None):
        case ".json":
            return node_link.from_json(text, file)
        case ".graphml":
            from eldp.config.graph_files import from_graphml

            return from_graphml(text, file)
        case ".gml":
            from eldp.config.graph_files import from_gml

            return from_gml(text, file)
        case ".yml":
            from eldp.config.containerlab import from_containerlab

            return from_containerlab(text, file)
    return None


def parse_topology(values: dict[str, Any], file: Path, *, sids: bool = True) -> Topology:
    root = Table(values, file).only("nodes", "links", "bindings")
    return _Reader(root).topology(sids)


class _Reader:
    def __init__(self, root: Table) -> None:
        self._root = root
        self._routers: dict[str, Router] = {}
        self._wires = 0
        self._owners: dict[tuple[object, ...], str] = {}
        """Who has each index, label, address and name that must not be given twice."""
        self._free: dict[str, Iterator[int]] = defaultdict(lambda: count(FIRST_LOCAL_SID))

    def topology(self, sids: bool) -> Topology:
        nodes = self._named("nodes", MAX_NODES)
        if not nodes:
            raise self._root.error("nodes", "no nodes; list them under [nodes]")
        self._routers = {name: self._router(name, table) for name, table in nodes.items()}
        listed = node_link.rows(self._root, "links", MAX_LINKS)
        links = [link for table in listed for link in self._link(table)]
        tables = self._named("bindings", MAX_BINDINGS)
        bindings = [self._binding(name, table) for name, table in tables.items()]
        # All that the file gives is claimed by now, so the rest can be given out around it.
        bindings = [
            b if b.index is not None else replace(b, sid=b.sid or self._next_sid(b.anchor))
            for b in bindings
        ]
        indices = (index for index in count(1) if ("index", index) not in self._owners)
        routers = [_indexed(r, indices if sids else iter(())) for r in self._routers.values()]
        return Topology.of(routers, self._with_sids(links) if sids else links, bindings)

    def _named(self, key: str, limit: int) -> dict[str, Table]:
        section, named = self._root.table(key), {}
        if len(section.values) > limit:
            raise self._root.error(key, f"past the limit of {limit:,} {key}", len(section.values))
        for given in section.values:
            try:
                name = reader.name(given)
            except ValueError:
                raise section.error(given, "a name has 1 to 255 printable characters") from None
            if name in named:
                raise section.error(given, "listed twice; remove one")
            named[name] = section.table(given)
        return named

    def _claim(self, table: Table, key: str, *what: object) -> None:
        if what[-1] is not None:
            if what in self._owners:
                raise table.error(key, f"{self._owners[what]} has this too; choose another")
            self._owners[what] = table.where

    def _claim_sid(self, table: Table, key: str, owner: str, sid: int | None) -> None:
        if sid is not None and self._in_srgb(owner, sid):
            raise table.error(key, f"inside the SRGB of {owner}; choose a label outside it", sid)
        self._claim(table, key, "label", owner, sid)

    def _in_srgb(self, owner: str, label: int) -> bool:
        return any(label in block for block in self._routers[owner].srgb)

    def _next_sid(self, owner: str) -> int:
        for label in self._free[owner]:
            if label > MAX_LABEL:
                break
            if ("label", owner, label) not in self._owners and not self._in_srgb(owner, label):
                return label
        raise self._root.table("nodes").error(owner, "its SRGB leaves no labels for its links")

    def _node(self, value: Any) -> str:
        if (name := reader.name(value)) not in self._routers:
            raise ValueError(f"no such node under [nodes]; {suggest(name, self._routers)}")
        return name

    def _router(self, name: str, table: Table) -> Router:
        table.only("erld", "msd", "msd_includes_service", "srgb", "index", "router_id", "overload")
        router = Router(
            name,
            router_id=table.get("router_id", reader.address, None),
            erld=table.get("erld", _OCTET, None),
            msd=table.get("msd", _OCTET, None),
            msd_includes_service=table.get("msd_includes_service", boolean, True),
            srgb=table.get("srgb", _srgb, DEFAULT_SRGB),
            overload=table.get("overload", boolean, False),
            index=table.get("index", _INDEX, None),
            origin="file",
        )
        self._claim(table, "index", "index", router.index)
        self._claim(table, "router_id", "router_id", router.router_id)
        return router

    def _link(self, table: Table) -> Iterator[Link]:
        table.only("ends", "metric", "msd", "lag", "members", "set_sids", *_WIRE_KEYS)
        ends = table.each("ends", self._node)
        if len(ends) != 2 or ends[0] == ends[1]:
            raise table.error("ends", 'must be two different nodes, such as ["P1", "P2"]')
        name = table.get("name", reader.name, None)
        self._claim(table, "name", "link", frozenset(ends), name)
        metrics = _both(table, "metric", integer(1, MAX_METRIC), shared=True)
        msds = _both(table, "msd", _OCTET, shared=True)
        set_sids = _both(table, "set_sids", reader.label)
        addresses = _both(table, "addresses", reader.address)
        wire = self._wire(table, ends, "")
        members = self._members(table, ends)
        self._wires += len(members) or 1
        if self._wires > MAX_LINKS:
            raise table.error("ends", f"past the limit of {MAX_LINKS:,} links")
        for side, (source, target) in enumerate((ends, ends[::-1])):
            if set_sids[side] and ("set", source, target, set_sids[side]) not in self._owners:
                self._claim(table, "set_sids", "set", source, target, set_sids[side])
                self._claim_sid(table, "set_sids", source, set_sids[side])
            yield Link(
                source,
                target,
                metric=metrics[side] or 1,
                name=name or "",
                sid=wire[side].sid,
                set_sid=set_sids[side],
                msd=msds[side],
                local_address=addresses[side],
                remote_address=wire[side].remote_address,
                dev=wire[side].dev,
                lag=bool(members),
                members=tuple(member[side] for member in members),
            )

    def _members(self, table: Table, ends: tuple[str, ...]) -> list[list[Member]]:
        if not table.get("lag", boolean, "members" in table):
            if "members" in table:
                raise table.error("members", "only a LAG has members; remove this, or lag")
            return []
        if isinstance(table.values.get("members"), list):
            rows = [row.only(*_WIRE_KEYS) for row in node_link.rows(table, "members", MAX_PATHS)]
        else:
            rows = [Table({}, table.file)] * table.get("members", integer(1, MAX_PATHS), 2)
        if not rows:
            raise table.error("members", f"must list from 1 to {MAX_PATHS} members")
        names = [row.get("name", reader.name, str(number)) for number, row in enumerate(rows, 1)]
        if len(set(names)) < len(names):
            raise table.error("members", "two members have one name; change one")
        return [self._wire(row, ends, name) for row, name in zip(rows, names, strict=True)]

    def _wire(self, table: Table, ends: tuple[str, ...], name: str) -> list[Member]:
        """As each end sees it."""
        addresses = _both(table, "addresses", reader.address)
        devs, sids = _both(table, "devs", reader.interface), _both(table, "sids", reader.label)
        if None in devs and any(a and a.version == 6 and a.is_link_local for a in addresses):
            raise table.error("addresses", "a link-local address names no interface; add devs")
        for end, sid in zip(ends, sids, strict=True):
            self._claim_sid(table, "sids", end, sid)
        return [Member(name, sids[side], addresses[1 - side], devs[side]) for side in (0, 1)]

    def _with_sids(self, links: list[Link]) -> list[Link]:
        """Unless the file makes up a set between two nodes, all their links are one."""
        given = {(link.source, link.target) for link in links if link.set_sid}
        sets: dict[tuple[str, str], int] = {}
        numbered = []
        for link in links:
            ends = link.source, link.target
            sid = link.sid or self._next_sid(link.source)
            if ends not in given and ends not in sets:
                sets[ends] = self._next_sid(link.source)
            members = (replace(m, sid=m.sid or self._next_sid(link.source)) for m in link.members)
            set_sid = link.set_sid or sets.get(ends)
            numbered.append(replace(link, sid=sid, set_sid=set_sid, members=tuple(members)))
        return numbered

    def _binding(self, name: str, table: Table) -> Binding:
        table.only("anchor", "sid", "index", "segments", "tail", "elc", "tunnel")
        binding = Binding(
            name,
            anchor=table.require("anchor", self._node),
            sid=table.get("sid", reader.label, None),
            index=table.get("index", _INDEX, None),
            segments=table.each("segments", reader.name),
            tail=table.get("tail", self._node, None),
            elc=table.get("elc", boolean, None),
            tunnel=table.get("tunnel", reader.name, None),
        )
        if "sid" in table and "index" in table:
            raise table.error("index", "cannot stand beside sid; keep one of them")
        if not binding.segments and binding.tail in (None, binding.anchor):
            raise table.error("segments", "missing; add segments, or the tail of some other LSP")
        for key in ("tail", "elc", "tunnel"):
            if binding.segments and key in table:
                raise table.error(key, "cannot stand beside segments, which decide it; remove it")
        self._claim(table, "index", "index", binding.index)
        self._claim_sid(table, "sid", binding.anchor, binding.sid)
        return binding


def _both(table: Table, key: str, kind: Kind[T], *, shared: bool = False) -> tuple[T | None, ...]:
    """A value for each end. If it may be `shared`, one stands for both."""
    values = table.each(key, kind) if key in table else (None, None)
    if len(values) != 2 and not (shared and len(values) == 1):
        raise table.error(key, "must be two values, in the order of ends")
    return values[0], values[-1]


def _indexed(router: Router, free: Iterator[int]) -> Router:
    index = next(free, None) if router.index is None else router.index
    if router.router_id is None:
        return replace(router, index=index)
    own = RouterPrefix(Prefix.of(router.router_id), index=index, elc=router.erld is not None)
    return replace(router, index=index, prefixes=(own,))


def _srgb(value: Any) -> Srgb:
    nested = isinstance(value, list) and value and isinstance(value[0], list)
    blocks: list[range] = []
    for bounds in value if nested else [value]:
        if not isinstance(bounds, list) or len(bounds) != 2 or len(blocks) == 16:
            raise ValueError("must be [FIRST, LAST], such as [16000, 23999], or up to 16 of them")
        first, last = map(reader.label, bounds)
        if first > last or any(first < other.stop and other.start <= last for other in blocks):
            raise ValueError("each range must run upwards, and overlap no other")
        blocks.append(range(first, last + 1))
    return tuple(blocks)
