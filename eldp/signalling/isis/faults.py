"""Names what is wrong elsewhere in the network, as far as the databases show it."""

from collections.abc import Iterable, Iterator
from itertools import chain

from eldp.model.notice import Level, Notice
from eldp.model.route import Action
from eldp.signalling.isis.contents import is_narrow
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.families import IPV6_UNICAST, STANDARD, topology_of
from eldp.signalling.isis.spf import Tree
from eldp.signalling.isis.system import System
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.wire import NodeId, format_id
from eldp.steps import Steps

SETTLING = 3
"""Seconds for which a fault must last: much looks wrong for a moment as a network converges."""
MOST = 10
"""Of each kind."""

Found = Iterator[Notice | None]
"""None is just a pause."""


class Faults:
    def __init__(self) -> None:
        self._since: dict[Notice, float] = {}

    def review(self, given: Snapshot, table: RoutingTable, now: float) -> Steps[None]:
        reached: dict[NodeId, System] = {}
        for tree in table.trees.values():
            reached |= {node: each.system for node, each in tree.items() if not node[6]}
            yield None
        found: list[Notice] = []
        for kind in (
            _in_lsps(given, table, reached),
            _shared_identities(given, reached.values()),
            _in_prefixes(given, table),
            _sid_conflicts(table),
            _next_hops_without_labels(table),
            *(_hops_without_sr(table, tree, v) for (_, v), tree in table.trees.items()),
        ):
            found += yield from _first_few(kind)
        self._since = {notice: self._since.get(notice, now) for notice in found}

    def lasting(self, now: float) -> list[Notice]:
        return [notice for notice, since in self._since.items() if now >= since + SETTLING]


def shared_system_ids(databases: Iterable[Database], now: float) -> Iterator[Notice]:
    for database in databases:
        for system_id, names in sorted(database.rivalries.current(now).items())[:MOST]:
            who = " and ".join(sorted(names)) if len(names) > 1 else "two routers"
            whose = "this router's" if system_id == database.config.system_id else "the"
            text = f"{who} both have {whose} system ID {format_id(system_id)}"
            yield Notice(Level.ERROR, "IS-IS", text, "give each router a NET of its own")


def _warning(text: str, remedy: str | None = None) -> Notice:
    return Notice(Level.WARNING, "IS-IS", text, remedy)


def _first_few(notices: Found) -> Steps[list[Notice]]:
    found: dict[Notice, None] = {}
    for notice in notices:
        if notice and notice not in found and len(found) == MOST:
            return [*found, Notice(Level.NOTE, "IS-IS", "there are more faults than are listed")]
        if notice:
            found[notice] = None
        yield None
    return list(found)


def _in_lsps(given: Snapshot, table: RoutingTable, reached: dict[NodeId, System]) -> Found:
    """Of the routers that are reached or next to one that is, as others' LSPs may be stale."""
    near = {first.node for first in given.exits} | reached.keys()
    for level, systems in table.systems.items():
        lans = [systems[e.lan] for e in given.exits if e.lan in systems]
        trees = (table.trees[level, version] for version in given.config.versions)
        for system in chain(lans, (each.system for tree in trees for each in tree.values())):
            near.update(each.node for part in system.parts for each in part.neighbors)
            near.update(each.node for part in system.parts for each in part.narrow_neighbors)
            yield None
        for node, system in systems.items():
            if node in near and not node.startswith(given.config.system_id):
                yield from _in_lsp(given, table, level, system)
            yield None


def _in_lsp(given: Snapshot, table: RoutingTable, level: int, system: System) -> Found:
    name, parts, config = system.name, system.parts, given.config
    if codes := sorted({code for part in parts for code in part.malformed}):
        yield _warning(f"the LSP of {name} has a malformed TLV {codes[0]}")
    if is_narrow(parts):
        text = f"{name} has narrow metrics only, so there is no route to or through it"
        yield _warning(text, "give it wide metrics")
    if system.invalid_srgb:
        yield _warning(f"the SRGB of {name} is invalid, so it is sent no SID")
    if 6 in config.versions:
        theirs = {each.topology for each in system.prefixes if each.prefix.version == 6}
        if theirs & {STANDARD, IPV6_UNICAST} and topology_of(config, 6) not in theirs:
            where = "the standard topology" if config.multi_topology else "a topology of its own"
            text = f"{name} has IPv6 in {where}, so its IPv6 prefixes get no route"
            yield _warning(text, "set multi-topology alike on all routers (isis.multi_topology)")
    trees = {version: table.trees[level, version] for version in config.versions}
    if any(system.node in tree for tree in trees.values()):
        for version, view in system.views.items():
            if view.prefixes and system.node not in trees[version]:
                text = f"every path to {name} has a router or a link without IPv{version}"
                yield _warning(f"{text}, so its IPv{version} prefixes get no route")


def _shared_identities(given: Snapshot, systems: Iterable[System]) -> Found:
    own = format_id(given.config.system_id)
    owners: dict[tuple[str, object], str] = {("host name", given.name): own}
    owners["router ID", given.router_id] = own
    for system in systems:
        system_id = format_id(system.node[:6])
        for what, value in (("host name", system.hostname), ("router ID", system.router_id)):
            if value and (other := owners.setdefault((what, value), system_id)) != system_id:
                both = " and ".join(sorted((other, system_id)))
                yield _warning(f"{both} both have the {what} {value}")
        yield None


def _in_prefixes(given: Snapshot, table: RoutingTable) -> Found:
    if table.refused:
        text = "there are more prefixes than isis.max_prefixes, and the farthest get no route"
        yield Notice(Level.ERROR, "IS-IS", text)
    for prefix, destination in table.destinations.items():
        if len(offers := destination.offers) > 1:
            sids = {o.reach.sid.sid_index: o.system.name for o in offers if o.reach.sid}
            nodes = [o for o in offers if o.reach.is_node and not o.reach.is_readvertised]
            if len(sids) > 1:
                (low, one), (high, other), *_ = sorted(sids.items())
                yield _warning(f"{prefix} has the SID {low} at {one}, and {high} at {other}")
            elif len(names := sorted({offer.system.name for offer in nodes})) > 1:
                text = f"{names[0]} and {names[1]} both have {prefix} as their own address"
                yield _warning(text, "if it is anycast, clear its N flag")
        yield None
    srgb = given.config.srgb or ()
    for prefix, forwarding in table.forwarding.items():
        if (index := forwarding.sid_index) >= len(srgb):
            text = f"the SID of {prefix}, {index}, is beyond this router's SRGB"
            yield _warning(text, "widen isis.srgb")
        yield None


def _sid_conflicts(table: RoutingTable) -> Found:
    for loser, winner in table.conflicts.items():
        yield _warning(f"{loser} and {winner} have one SID, and the latter keeps it")


def _next_hops_without_labels(table: RoutingTable) -> Found:
    for forwarding in table.forwarding.values():
        if forwarding.label and forwarding.label.action is Action.POP_TO_IP:
            text = (
                f"the next hop {forwarding.without_sr[0].name} has neither a SID's label nor LDP's"
                " for some prefixes: their IP goes on unlabelled, and deeper stacks are dropped"
            )
            yield _warning(text, "run segment routing or LDP there; `eldp show labels` has them")
        yield None


def _hops_without_sr(table: RoutingTable, tree: Tree, version: int) -> Found:
    """Whether such a router has LDP is known only to its neighbours."""
    behind: dict[NodeId, System] = {}
    for node, (system, distance, _) in tree.items():
        view = system.views[version]
        plain = not system.pseudonode and version not in system.mpls_versions
        if (gap := behind.get(node) or (system if plain else None)) and not view.overload:
            for each in view.neighbors:
                if each.node in tree and tree[each.node].distance == distance + each.metric:
                    behind.setdefault(each.node, gap)
        yield None
    for prefix, forwarding in table.forwarding.items() if behind else ():
        for offer in forwarding.destination.nearest if forwarding.fec else ():
            if prefix.version == version and (gap := behind.get(offer.system.node)):
                text = f"some SIDs' paths cross {gap.name}, which has no segment routing"
                remedy = "unless it has LDP, they carry only IP, and no VPN or further segment"
                yield Notice(Level.NOTE, "IS-IS", text, remedy)
        yield None
