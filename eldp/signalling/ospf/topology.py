"""From the database to the network as placement and BGP-LS want it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.config.node import NodeConfig
from eldp.model.labels import FIRST_UNRESERVED
from eldp.model.prefix import Prefix
from eldp.model.topology import MAX_LAN, Link, Router, RouterPrefix, Topology, unique_names
from eldp.signalling.ospf.areas import Adjacency, Area, Database, areas_of, is_index
from eldp.signalling.ospf.lsas import (
    AdjacencyFlag,
    ExtendedLink,
    ExtendedPrefix,
    LinkType,
    LsaType,
    OpaqueLsa,
    PrefixFlag,
    RouterLink,
    RouteType,
    SidFlag,
)
from eldp.signalling.ospf.sids import Destination, Offer, Sids
from eldp.steps import Steps, gather


class Local(NamedTuple):
    """What this router knows that OSPF does not say."""

    router_id: IPv4Address
    node: NodeConfig
    is_declared: Callable[[Prefix], bool]
    """Whether the operator has declared its egress capable."""
    declared_erld: int | None
    dev_of: Callable[[IPv4Address], str | None]
    """The interface with this address, or this index."""


@dataclass
class Network:
    topology: Topology = field(default_factory=Topology)
    destinations: dict[Prefix, Destination] = field(default_factory=dict)
    """The prefixes that have a SID."""
    conflicts: dict[Prefix, Prefix] = field(default_factory=dict)
    """Each prefix that lost its SID, with the one that won it."""
    exits: list[tuple[Link, list[int]]] = field(default_factory=list)
    """This router's links, each with the labels of all of its adjacency SIDs."""


class _Advertiser:
    """One router's LSAs. Of two that say the same thing, the narrower and lower one counts."""

    def __init__(self, router_id: IPv4Address, areas: list[Area], database: Database) -> None:
        self.id = router_id
        self.areas = {area.id: area for area in areas if router_id in area.reached}
        self.opaque = [
            (lsa.area, lsa.body)
            for kind in (LsaType.OPAQUE_AREA, LsaType.OPAQUE_AS)
            for lsa in sorted(database.get((kind, router_id), ()), key=lambda lsa: lsa.id)
            if isinstance(lsa.body, OpaqueLsa) and (lsa.area is None or lsa.area in self.areas)
        ]
        self.hostname = next((lsa.hostname for _, lsa in self.opaque if lsa.hostname), None)

    def router(self, name: str, prefixes: tuple[RouterPrefix, ...]) -> Router:
        said, areas = [lsa for _, lsa in self.opaque], tuple(self.areas)
        return Router(
            name,
            router_id=self.id,
            erld=next((lsa.erld for lsa in said if lsa.erld is not None), None),
            msd=next((lsa.msd for lsa in said if lsa.msd is not None), None),
            srgb=next((lsa.srgb for lsa in said if lsa.srgb), ()),
            prefixes=prefixes,
            origin=f"ospf area {', '.join(map(str, areas))}" if areas else "ospf",
            areas=areas,
        )

    def prefixes(self) -> Iterator[tuple[RouterPrefix, bool]]:
        """Each, and whether it is attached to the router in one of our areas."""
        extended: dict[Prefix, dict[IPv4Address | None, ExtendedPrefix]] = {}
        for scope, lsa in self.opaque:
            for tlv in lsa.prefixes:
                extended.setdefault(tlv.prefix, {}).setdefault(scope, tlv)
        attached = set()
        for area in self.areas.values():
            for prefix, metric in area.prefixes(self.id):
                if prefix not in attached:
                    attached.add(prefix)
                    yield _reach(prefix, metric, area.id, extended.pop(prefix, {})), True
        for prefix, scopes in extended.items():
            scope, tlv = next(iter(scopes.items()))
            if scope is None or tlv.route_type != RouteType.INTRA_AREA:
                yield _reach(prefix, 0, scope, scopes), False

    def extended_links(self, area: Area) -> dict[tuple[int, IPv4Address], list[ExtendedLink]]:
        found: dict[tuple[int, IPv4Address], list[ExtendedLink]] = {}
        for scope, lsa in self.opaque:
            for tlv in lsa.links if scope == area.id else ():
                found.setdefault((tlv.type, tlv.id), []).append(tlv)
        return found


def _reach(
    prefix: Prefix,
    metric: int,
    area: IPv4Address | None,
    scopes: dict[IPv4Address | None, ExtendedPrefix],
) -> RouterPrefix:
    """The SID may come in an LSA of one scope, and the E flag in one of another."""
    if not scopes:
        return RouterPrefix(prefix, metric, node=False, area=area)
    first = next((tlv for tlv in scopes.values() if tlv.sid), next(iter(scopes.values())))
    flags = first.sid.flags if first.sid else SidFlag(0)
    return RouterPrefix(
        prefix,
        metric,
        index=first.sid.sid_index if first.sid else None,
        elc=any(PrefixFlag.ELC in tlv.flags for tlv in scopes.values()),
        no_php=SidFlag.NO_PHP in flags,
        explicit_null=SidFlag.NO_PHP in flags and SidFlag.EXPLICIT_NULL in flags,
        node=PrefixFlag.NODE in first.flags and first.route_type <= RouteType.INTRA_AREA,
        area=area,
    )


def describe(database: Database, local: Local) -> Steps[Network]:
    return _Description(database, local).run()


class _Description:
    def __init__(self, database: Database, local: Local) -> None:
        self._database, self._local = database, local
        self._names: dict[IPv4Address, str] = {}
        self._network = Network()

    def run(self) -> Steps[Network]:
        local, network = self._local, self._network
        advertisers = yield from self._advertisers()
        claims = {each.id: (each.hostname or str(each.id), str(each.id)) for each in advertisers}
        claims.pop(local.router_id, None)
        self._names = unique_names(claims, local.node.name) | {local.router_id: local.node.name}
        sids, prefixes = Sids(), {}
        for each in advertisers:
            prefixes[each.id] = yield from gather(self._offers(each, sids))
        yield from sids.settle()
        routers, links = {}, list[Link]()
        for each in advertisers:
            kept = tuple((yield from gather(map(sids.without_lost_sid, prefixes[each.id]))))
            router = self._with_local_knowledge(each.router(self._names[each.id], kept))
            routers[router.name] = router
            links += yield from gather(self._links(each, router))
            yield None
        here = local.node.name if local.node.name in routers else None
        network.topology = Topology(routers, tuple(links), local=here, capable=sids.capable)
        network.destinations, network.conflicts = sids.destinations, sids.conflicts
        return network

    def _advertisers(self) -> Steps[list[_Advertiser]]:
        """Those that we reach, and those of other areas that have an LSA of AS scope."""
        database = self._database
        areas = yield from areas_of(database, self._local.router_id)
        found = {router for area in areas for router in area.reached}
        yield None
        found.update(
            router
            for kind, router in database
            if kind is LsaType.OPAQUE_AS and (LsaType.ROUTER, router) not in database
        )
        ordered = sorted(found, key=int)
        return (yield from gather(_Advertiser(router, areas, database) for router in ordered))

    def _offers(self, advertiser: _Advertiser, sids: Sids) -> Iterator[RouterPrefix]:
        local = self._local
        for reach, attached in advertiser.prefixes():
            if advertiser.id == local.router_id:
                reach = replace(reach, elc=local.node.elc and reach.prefix.is_host)
            elif not reach.elc and (reach.index is not None or reach.prefix.is_host):
                reach = replace(reach, elc=local.is_declared(reach.prefix))
            sids.add(Offer(self._names[advertiser.id], reach, attached))
            yield reach

    def _with_local_knowledge(self, router: Router) -> Router:
        local, node, sid = self._local, self._local.node, router.node_sid
        if router.router_id == local.router_id:
            return replace(router, erld=node.erld if node.elc else None, msd=router.msd or node.msd)
        if router.erld is None and sid and local.is_declared(sid.prefix):
            return replace(router, erld=local.declared_erld)
        return router

    def _links(self, advertiser: _Advertiser, router: Router) -> Iterator[Link]:
        own = advertiser.id == self._local.router_id
        for area in advertiser.areas.values():
            extended = advertiser.extended_links(area)
            for link in area.links[advertiser.id]:
                if link.type is LinkType.VIRTUAL or (area.width(link) > MAX_LAN and not own):
                    continue
                tlv = _extension(link, extended.get((link.type, link.id), []))
                for adjacency in area.adjacencies(advertiser.id, link):
                    yield self._link(router, area, adjacency, tlv)

    def _link(self, router: Router, area: Area, adjacency: Adjacency, tlv: ExtendedLink) -> Link:
        own, data = router.router_id == self._local.router_id, adjacency.link.data
        labels = list(_adjacency_labels(router, adjacency, tlv))
        dev = self._local.dev_of(data) if own else None
        link = Link(
            router.name,
            self._names[adjacency.neighbor],
            adjacency.link.metric,
            name=dev or "",
            sid=next((label for label, of_set in labels if not of_set), None),
            set_sid=next((label for label, of_set in labels if of_set), None),
            msd=tlv.msd,
            local_address=None if is_index(data) else data,
            remote_address=adjacency.address or tlv.remote_address,
            dev=dev,
            area=area.id,
        )
        if own:
            self._network.exits.append((link, [label for label, _ in labels]))
        return link


def _extension(link: RouterLink, parallel: list[ExtendedLink]) -> ExtendedLink:
    """FRR gives an unnumbered link its borrowed address here, and its index in the router LSA."""
    same = [tlv for tlv in parallel if tlv.data == link.data]
    if not same and is_index(link.data) and len(parallel) == 1:
        same = parallel
    return same[0] if same else ExtendedLink(*link[:3])


def _adjacency_labels(
    router: Router, adjacency: Adjacency, tlv: ExtendedLink
) -> Iterator[tuple[int, bool]]:
    """Each with whether it is a set's, the unprotected first (RFC 8665 sections 6 and 7.4)."""
    link = adjacency.link
    plain_is_its = link.type is not LinkType.TRANSIT or adjacency.address == link.id
    for sid in sorted(tlv.sids, key=lambda each: each.flags):
        if sid.lan_neighbor == adjacency.neighbor or (sid.lan_neighbor is None and plain_is_its):
            label = sid.value if AdjacencyFlag.VALUE in sid.flags else router.label(sid.value)
            if label and label >= FIRST_UNRESERVED:
                yield label, AdjacencyFlag.GROUP in sid.flags
