"""The network as placement and BGP-LS want it: routers by name, and the links between them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from eldp.config.node import NodeConfig
from eldp.model import topology as model
from eldp.model.labels import FIRST_UNRESERVED
from eldp.signalling.isis import advertising
from eldp.signalling.isis.reachability import (
    MAX_LINK_METRIC,
    AdjacencyFlag,
    Attribute,
    Neighbor,
    Reach,
    SidFlag,
)
from eldp.signalling.isis.routing import Outcome, Snapshot
from eldp.signalling.isis.spf import Exit, System, Tree
from eldp.signalling.isis.wire import NodeId, format_id

MAX_LAN = 64
"""A distant LAN becomes a full mesh of links, if it has no more routers than this."""


def topology_of(snapshot: Snapshot, outcome: Outcome, node: NodeConfig) -> model.Topology:
    """Of both levels, as far as they can be reached."""
    root = snapshot.config.system_id + b"\0"
    sightings: dict[NodeId, dict[int, System]] = {}
    for level, tree in sorted(outcome.trees.items()):
        for system, _, _ in tree.values():
            if not system.pseudonode:
                sightings.setdefault(system.node, {})[level] = system
    claimed = {each: next(iter(systems.values())).name for each, systems in sightings.items()}
    uses = Counter([*claimed.values(), node.name, *(format_id(each[:6]) for each in claimed)])
    names = {
        each: name if uses[name] == 1 else format_id(each[:6]) for each, name in claimed.items()
    }
    names[root] = node.name
    routers = {root: _this_router(snapshot, outcome, node)}
    routers |= {each: _router(names[each], systems, outcome) for each, systems in sightings.items()}
    exits = [e for e in snapshot.exits if e.node in names and e.metric < MAX_LINK_METRIC]
    links = [_own_link(node.name, names[e.node], e) for e in exits]
    for each, systems in sightings.items():
        seen = (
            link
            for level, system in systems.items()
            for link in _links(system, routers[each], outcome.trees[level], names)
        )
        links += dict.fromkeys(seen) if len(systems) > 1 else seen
    return model.Topology.of(routers.values(), links, local=node.name)


def _origin(levels: Iterable[int]) -> str:
    return "isis level " + "-".join(map(str, sorted(levels)))


def _this_router(snapshot: Snapshot, outcome: Outcome, node: NodeConfig) -> model.Router:
    config = snapshot.config
    return model.Router(
        name=node.name,
        system_id=format_id(config.system_id),
        router_id=node.router_id,
        erld=advertising.erld_of(config),
        msd=node.msd,
        srgb=(config.srgb,) if config.srgb else (),
        overload=config.overload,
        prefixes=_prefixes([*snapshot.own.values(), *outcome.redistributed.values()], outcome),
        origin=_origin(config.levels),
    )


def _router(name: str, systems: dict[int, System], outcome: Outcome) -> model.Router:
    system = next(iter(systems.values()))
    reaches = {r.prefix: r for each in reversed(systems.values()) for r in each.prefixes}
    return model.Router(
        name=name,
        system_id=format_id(system.node[:6]),
        router_id=system.router_id,
        erld=system.erld,
        msd=system.msd,
        srgb=system.srgb,
        overload=any(each.overload for each in systems.values()),
        prefixes=_prefixes(reaches.values(), outcome),
        origin=_origin(systems),
    )


def _prefixes(reaches: Iterable[Reach], outcome: Outcome) -> tuple[model.RouterPrefix, ...]:
    found = []
    for reach in reaches:
        sid = None if reach.prefix in outcome.conflicts else reach.sid
        flags, attributes = sid.flags if sid else SidFlag(0), reach.attributes
        if attributes is None:
            node = SidFlag.NODE in flags and SidFlag.READVERTISED not in flags
        else:  # these outrank the SID's flags (RFC 8667 section 2.1.1.2)
            node = Attribute.NODE in attributes and Attribute.READVERTISED not in attributes
        found.append(
            model.RouterPrefix(
                reach.prefix,
                reach.metric,
                index=sid.sid_index if sid else None,
                elc=reach.has(Attribute.ELC),
                no_php=SidFlag.NO_PHP in flags,
                explicit_null=SidFlag.NO_PHP in flags and SidFlag.EXPLICIT_NULL in flags,
                node=node and reach.prefix.is_host,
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
    system: System, router: model.Router, tree: Tree, names: dict[NodeId, str]
) -> Iterator[model.Link]:
    for neighbor in system.neighbors:
        if neighbor.metric >= MAX_LINK_METRIC:
            continue
        if neighbor.node in names:
            yield _link(router, names[neighbor.node], neighbor, b"")
        elif neighbor.node in tree and len(members := tree[neighbor.node].system.listed) <= MAX_LAN:
            for member in sorted(members & names.keys() - {system.node}):
                link = _link(router, names[member], neighbor, member[:6])
                yield replace(link, remote_address=None)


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
