"""Makes a topology of link-state NLRI."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.advertised import BASE_MSD, ERLD_MSD
from eldp.model.cursor import Cursor
from eldp.model.labels import FIRST_UNRESERVED, MAX_LABEL
from eldp.model.prefix import Prefix
from eldp.model.topology import MAX_LAN, Link, Member, Router, RouterPrefix, Topology
from eldp.signalling.backlog import free, sort
from eldp.signalling.bgp import linkstate
from eldp.signalling.bgp.linkstate import Flags, Kind, LinkStateError, Nlri, Tlvs, Type
from eldp.steps import Steps, pieces

_UNUSABLE_METRIC = 0xFFFFFF  # RFC 5305 section 3


class _Edge(NamedTuple):
    """A link whose ends are not named yet, and may be pseudonodes."""

    source: bytes
    target: bytes
    link: Link
    lan_sids: dict[bytes, int]


class TopologyBuilder:
    """A router is known by its IGP ID, so what several levels or areas say of it is merged."""

    def __init__(self) -> None:
        self._routers: dict[bytes, Router] = {}
        self._prefixes: dict[bytes, dict[Prefix, RouterPrefix]] = defaultdict(dict)
        self._edges: list[_Edge] = []
        self._attached: dict[bytes, list[_Edge]] = defaultdict(list)
        """By pseudonode."""
        self._listed: set[tuple[bytes, bytes]] = set()

    def add(self, key: bytes, attribute: bytes, origin: str) -> None:
        """Skips an NLRI that it does not understand, or that is malformed."""
        with contextlib.suppress(LinkStateError):
            nlri, tlvs = Nlri.decode(key), Tlvs.decode(attribute)
            node = nlri.node()
            if nlri.kind == Kind.NODE and not linkstate.is_pseudonode(node):
                router = _router(node, tlvs, origin)
                self._routers[node] = max(router, self._routers.get(node, router), key=_detail)
            elif nlri.kind == Kind.LINK and not nlri.topology:
                self._edges.append(edge := _edge(nlri, tlvs))
                self._listed.add((edge.source, edge.target))
                if linkstate.is_pseudonode(edge.target):
                    self._attached[edge.target].append(edge)
            elif nlri.kind in (Kind.IPV4_PREFIX, Kind.IPV6_PREFIX):
                reach, known = _reach(nlri, tlvs), self._prefixes[node]
                known[reach.prefix] = max(reach, known.get(reach.prefix, reach), key=_nearness)

    def build(self) -> Steps[Topology]:
        """Uses the builder up."""
        claims: Counter[str] = Counter()
        for node, router in self._routers.items():
            claims.update((router.name, linkstate.format_node(node)))
            yield None
        names, routers, links = dict[bytes, str](), dict[str, Router](), dict[str, Link]()
        for node in (yield from sort(self._routers)):
            router, known, prefixes = (
                self._routers.pop(node),
                self._prefixes[node],
                list[RouterPrefix](),
            )
            name = router.name if claims[router.name] == 1 else linkstate.format_node(node)
            for piece in pieces((yield from sort(known))):
                prefixes += map(known.pop, piece)
                yield None
            names[node], routers[name] = name, replace(router, name=name, prefixes=tuple(prefixes))
            yield None
        while self._edges:
            for source, target, link in self._point_to_point(self._edges.pop()):
                if source in names and target in names:
                    named = replace(link, source=names[source], target=names[target])
                    links[repr(named)] = named
            yield None
        ordered = list[Link]()
        for keys in pieces((yield from sort(links))):
            ordered += map(links.pop, keys)
            yield None
        yield from free(self._attached, self._prefixes)
        return Topology(routers, tuple(ordered))

    def _point_to_point(self, edge: _Edge) -> Iterator[tuple[bytes, bytes, Link]]:
        """Turns an edge to a LAN into links to its routers."""
        source, target, link, lan_sids = edge
        if link.metric >= _UNUSABLE_METRIC:
            return
        yield source, target, link
        lan = self._attached.get(target, [])
        for far in lan if len(lan) <= MAX_LAN else ():
            if far.source != source and (target, far.source) in self._listed:
                sid, address = lan_sids.get(far.source), far.link.local_address
                yield source, far.source, replace(link, sid=sid, remote_address=address)


def differ(old: Topology, new: Topology) -> Steps[bool]:
    if (len(old.routers), len(old.links)) != (len(new.routers), len(new.links)):
        return True
    for pair in zip(_parts(old), _parts(new), strict=True):
        if pair[0] != pair[1]:
            return True
        yield None
    return False


def _parts(topology: Topology) -> Iterator[object]:
    for router in topology.routers.values():
        yield replace(router, prefixes=()), len(router.prefixes)
        yield from pieces(router.prefixes)
    yield from pieces(topology.links)


def _detail(router: Router) -> tuple[bool, ...]:
    return bool(router.srgb), router.erld is not None, router.router_id is not None


def _nearness(reach: RouterPrefix) -> tuple[bool, int]:
    return reach.index is not None, -reach.metric


def _router(node: bytes, tlvs: Tlvs, origin: str) -> Router:
    depths = tlvs.msd(Type.NODE_MSD)
    is_ospf = len(node) == 4
    return Router(
        name=tlvs.text(Type.NODE_NAME) or linkstate.format_node(node),
        system_id=None if is_ospf else linkstate.format_node(node),
        router_id=tlvs.address(Type.IPV4_ROUTER_ID, Type.IPV6_ROUTER_ID)
        or (IPv4Address(node) if is_ospf else None),
        erld=depths.get(ERLD_MSD),
        msd=depths.get(BASE_MSD),
        srgb=tlvs.srgb(),
        overload=bool(tlvs.number(Type.NODE_FLAGS) & linkstate.OVERLOAD),
        origin=origin,
    )


def _reach(nlri: Nlri, tlvs: Tlvs) -> RouterPrefix:
    bits, index, sid_flags = nlri.flags, None, 0
    for cursor in tlvs.each(Type.PREFIX_SID):
        flags, algorithm, _, _ = cursor.take(4)
        if algorithm == 0 and len(cursor) == 4:
            index, sid_flags = cursor.integer(4), flags
    if stated := tlvs.get(Type.PREFIX_FLAGS):
        node = bool(stated[0] & bits.node) and not stated[0] & bits.foreign
    elif index is not None and bits.sid_node:
        node = bool(sid_flags & bits.sid_node) and not sid_flags & bits.sid_foreign
    else:
        node = True
    return RouterPrefix(
        nlri.prefix,
        tlvs.number(Type.PREFIX_METRIC),
        index,
        elc=nlri.elc(tlvs),
        no_php=bool(sid_flags & bits.no_php),
        explicit_null=bool(sid_flags & bits.explicit_null),
        node=node,
    )


def _edge(nlri: Nlri, tlvs: Tlvs) -> _Edge:
    source, descriptors, bits = nlri.node(), nlri.descriptors, nlri.flags
    members = []
    for cursor in tlvs.each(Type.BUNDLE_MEMBER):
        name = str(cursor.integer(4))
        members.append(Member(name, _adjacency_sid(Tlvs.decode(cursor.rest()), bits)))
    lan_sids: dict[bytes, int] = {}
    for cursor in tlvs.each(Type.LAN_ADJACENCY_SID):
        flags, neighbor = cursor.take(4)[0], cursor.take(len(source))
        if label := _label(cursor, flags, bits):
            lan_sids.setdefault(neighbor, label)
    link = Link(
        "",
        "",
        metric=_metric(tlvs),
        name=tlvs.text(Type.LINK_NAME),
        sid=_adjacency_sid(tlvs, bits),
        set_sid=_adjacency_sid(tlvs, bits, of_set=True),
        msd=tlvs.msd(Type.LINK_MSD).get(BASE_MSD),
        local_address=descriptors.address(Type.IPV4_INTERFACE, Type.IPV6_INTERFACE),
        remote_address=descriptors.address(Type.IPV4_NEIGHBOR, Type.IPV6_NEIGHBOR),
        lag=bool(members),
        members=tuple(members),
    )
    return _Edge(source, nlri.node(Type.REMOTE_NODE), link, lan_sids)


def _metric(tlvs: Tlvs) -> int:
    """One of a single byte has six bits (RFC 9552 section 5.3.2.4)."""
    metric = tlvs.number(Type.IGP_METRIC, 1)
    return metric & 0x3F if len(tlvs.get(Type.IGP_METRIC)) == 1 else metric


def _adjacency_sid(tlvs: Tlvs, bits: Flags, *, of_set: bool = False) -> int | None:
    """The label; that for IPv4, if there are two."""
    found = []
    for cursor in tlvs.each(Type.ADJACENCY_SID):
        flags = cursor.take(4)[0]
        if bool(flags & bits.adjacency_set) == of_set and (label := _label(cursor, flags, bits)):
            found.append((flags & bits.adjacency_ipv6, label))
    return min(found)[1] if found else None


def _label(cursor: Cursor, flags: int, bits: Flags) -> int | None:
    if flags & bits.adjacency_label != bits.adjacency_label or len(cursor) != 3:
        return None
    label = cursor.integer(3) & MAX_LABEL
    return label if label >= FIRST_UNRESERVED else None
