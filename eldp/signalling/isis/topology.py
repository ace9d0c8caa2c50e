"""The network as placement and BGP-LS want it: routers by name, and the links between them."""

from collections.abc import Container, Iterable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from eldp.config.node import NodeConfig
from eldp.model import topology as model
from eldp.model.labels import FIRST_UNRESERVED
from eldp.model.prefix import Address, Prefix
from eldp.signalling.isis import advertising
from eldp.signalling.isis.reachability import (
    MAX_LINK_METRIC,
    AdjacencyFlag,
    Attribute,
    Neighbor,
    Reach,
    SidFlag,
)
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.system import System, View
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.wire import NodeId, format_id
from eldp.steps import Steps

Sightings = dict[int, System]
"""One router, by level."""


class _Described(NamedTuple):
    basis: object
    router: model.Router
    links: list[model.Link]


class TopologyBuilder:
    """Describes again only the routers whose LSPs or neighbours' names have changed."""

    def __init__(self) -> None:
        self._known: dict[NodeId, _Described] = {}
        self._conflicts: dict[Prefix, Prefix] = {}

    def build(
        self, snapshot: Snapshot, table: RoutingTable, node: NodeConfig
    ) -> Steps[model.Topology]:
        """Of both levels, as far as they can be reached. The links are IPv4's, if it has any."""
        version = min((v for (_, v), tree in table.trees.items() if tree), default=4)
        sightings: dict[NodeId, Sightings] = {}
        for (level, _), tree in sorted(table.trees.items()):
            for system, _, _ in tree.values():
                if not system.pseudonode:
                    sightings.setdefault(system.node, {})[level] = system
                yield None
        names = yield from _names(sightings, node.name)
        names[snapshot.config.system_id + b"\0"] = node.name
        routers = {node.name: (yield from _this_router(snapshot, table, node))}
        exits = [e for e in snapshot.exits if e.node in names and e.metric < MAX_LINK_METRIC]
        # A neighbour on a LAN may be an exit in each level.
        links = list(dict.fromkeys(_own_link(node.name, names[e.node], e) for e in exits))
        known = self._known if table.conflicts == self._conflicts else {}
        described = {}
        for each, systems in sightings.items():
            around = [
                names.get(other) or _on_lan(other, table.systems[level], names)
                for level, system in systems.items()
                for other in _view(system, version).listed
            ]
            basis, old = (names[each], systems, around, version), known.get(each)
            if not old or old.basis != basis:
                router = yield from _router(names[each], systems, table, version)
                onward = yield from _links(router, systems, table, names, version)
                old = _Described(basis, router, onward)
            described[each], routers[old.router.name] = old, old.router
            links += old.links
            yield None
        self._known, self._conflicts = described, table.conflicts
        return model.Topology(routers, tuple(links), local=node.name)


def _names(sightings: dict[NodeId, Sightings], own: str) -> Steps[dict[NodeId, str]]:
    claims = {}
    for node, systems in sightings.items():
        claims[node] = next(iter(systems.values())).name, format_id(node[:6])
        yield None
    return model.unique_names(claims, own)


def _view(system: System, version: int = 4) -> View:
    """Of the other IP version, if it lacks this one."""
    return system.views.get(version) or next(iter(system.views.values()))


def _on_lan(
    node: NodeId, systems: dict[NodeId, System], names: dict[NodeId, str]
) -> list[tuple[NodeId, str, Address | None]]:
    """The routers that a pseudonode lists and that list it, with their addresses there."""
    members = _view(systems[node]).listed if node in systems and systems[node].pseudonode else ()
    found: list[tuple[NodeId, str, Address | None]] = []
    for each in sorted(members) if len(members) <= model.MAX_LAN else ():
        views = systems[each].views.values() if each in names and each in systems else ()
        entries = (entry for view in views for entry in view.neighbors)
        if entry := next((entry for entry in entries if entry.node == node), None):
            found.append((each, names[each], entry.local_address))
    return found


def _origin(levels: Iterable[int]) -> str:
    return "isis level " + "-".join(map(str, sorted(levels)))


def _this_router(snapshot: Snapshot, table: RoutingTable, node: NodeConfig) -> Steps[model.Router]:
    config, reaches = snapshot.config, chain(snapshot.own.values(), table.redistributed.values())
    return model.Router(
        name=node.name,
        system_id=format_id(config.system_id),
        router_id=node.router_id,
        erld=advertising.erld_of(config),
        msd=node.msd,
        srgb=(config.srgb,) if config.srgb else (),
        overload=config.overload,
        prefixes=(yield from _prefixes(reaches, table.conflicts)),
        origin=_origin(config.levels),
    )


def _router(
    name: str, systems: Sightings, table: RoutingTable, version: int
) -> Steps[model.Router]:
    system = next(iter(systems.values()))
    views = [view for each in reversed(systems.values()) for view in each.views.values()]
    reaches = {reach.prefix: reach for view in views for reach in view.prefixes}
    return model.Router(
        name=name,
        system_id=format_id(system.node[:6]),
        router_id=system.router_id,
        erld=system.erld,
        msd=system.msd,
        srgb=system.srgb,
        overload=any(_view(each, version).overload for each in systems.values()),
        transit=version in system.views,
        prefixes=(yield from _prefixes(reaches.values(), table.conflicts)),
        origin=_origin(systems),
    )


def _prefixes(
    reaches: Iterable[Reach], conflicts: Container[Prefix]
) -> Steps[tuple[model.RouterPrefix, ...]]:
    found = []
    for reach in reaches:
        yield None
        sid = None if reach.prefix in conflicts else reach.sid
        flags = sid.flags if sid else SidFlag(0)
        found.append(
            model.RouterPrefix(
                reach.prefix,
                reach.metric,
                index=sid.sid_index if sid else None,
                elc=reach.has(Attribute.ELC),
                no_php=SidFlag.NO_PHP in flags,
                explicit_null=SidFlag.NO_PHP in flags and SidFlag.EXPLICIT_NULL in flags,
                node=reach.is_node and not reach.is_readvertised,
            )
        )
    return tuple(found)


def _own_link(source: str, target: str, first: Exit) -> model.Link:
    return model.Link(
        source=source,
        target=target,
        metric=first.metric,
        name=first.dev,
        sid=first.sids.get(4, first.sids.get(6)),
        local_address=first.address,
        remote_address=first.gateways.get(4, first.gateways.get(6)),
        dev=first.dev,
    )


def _links(
    router: model.Router,
    systems: Sightings,
    table: RoutingTable,
    names: dict[NodeId, str],
    version: int,
) -> Steps[list[model.Link]]:
    links = []
    for level, system in systems.items():
        for neighbor in _whole(_view(system, version).neighbors):
            yield None
            if neighbor.metric >= MAX_LINK_METRIC:
                continue
            if neighbor.node in names:
                links.append(_link(router, names[neighbor.node], neighbor, b""))
                continue
            links += (
                replace(_link(router, name, neighbor, member[:6]), remote_address=address)
                for member, name, address in _on_lan(neighbor.node, table.systems[level], names)
                if member != system.node
            )
    return list(dict.fromkeys(links)) if len(systems) > 1 else links


def _whole(neighbors: list[Neighbor]) -> Iterable[Neighbor]:
    """Joins the entries that a LAN with many SIDs takes."""
    found: dict[object, Neighbor] = {}
    for position, each in enumerate(neighbors):
        key = (each.node, each.local_address) if each.node[6] else position
        found[key] = replace(each, sids=found[key].sids + each.sids) if key in found else each
    return found.values()


def _link(router: model.Router, target: str, neighbor: Neighbor, member: bytes) -> model.Link:
    labels: dict[bool, int] = {}
    for sid in sorted(neighbor.sids, key=lambda each: each.flags):  # IPv4 and unprotected first
        if sid.lan_neighbor == member:
            label = sid.value if AdjacencyFlag.VALUE in sid.flags else router.label(sid.value)
            if label and label >= FIRST_UNRESERVED:
                labels.setdefault(AdjacencyFlag.SET in sid.flags, label)
    return model.Link(
        source=router.name,
        target=target,
        metric=neighbor.metric,
        sid=labels.get(False),
        set_sid=labels.get(True),
        msd=neighbor.msd,
        local_address=neighbor.local_address,
        remote_address=neighbor.remote_address,
    )
