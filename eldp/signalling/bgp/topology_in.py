"""Makes a topology of link-state NLRI."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.cursor import Cursor
from eldp.model.labels import FIRST_UNRESERVED, MAX_LABEL
from eldp.model.topology import Link, Member, Router, RouterPrefix, Topology
from eldp.signalling.bgp import linkstate
from eldp.signalling.bgp.linkstate import Flags, Kind, LinkStateError, Nlri, Tlvs, Type

MAX_LAN = 64
"""A LAN with more routers than this gives no links."""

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
        self._prefixes: dict[bytes, list[RouterPrefix]] = defaultdict(list)
        self._edges: list[_Edge] = []

    def add(self, key: bytes, attribute: bytes, origin: str) -> None:
        """Skips an NLRI that it does not understand, or that is malformed."""
        with contextlib.suppress(LinkStateError):
            nlri, tlvs = Nlri.decode(key), Tlvs.decode(attribute)
            node = nlri.node()
            if nlri.kind == Kind.NODE and not linkstate.is_pseudonode(node):
                router = _router(node, tlvs, origin)
                self._routers[node] = max(router, self._routers.get(node, router), key=_detail)
            elif nlri.kind == Kind.LINK and not nlri.descriptors.number(Type.MULTI_TOPOLOGY):
                self._edges.append(_edge(nlri, tlvs))
            elif nlri.kind in (Kind.IPV4_PREFIX, Kind.IPV6_PREFIX):
                self._prefixes[node].append(_reach(nlri, tlvs))

    def build(self) -> Topology:
        claims = Counter(router.name for router in self._routers.values())
        claims.update(map(linkstate.format_node, self._routers))
        names = {
            node: router.name if claims[router.name] == 1 else linkstate.format_node(node)
            for node, router in sorted(self._routers.items())
        }
        routers = (
            replace(self._routers[node], name=name, prefixes=_nearest(self._prefixes[node]))
            for node, name in names.items()
        )
        links = {
            replace(link, source=names[source], target=names[target])
            for source, target, link in self._point_to_point()
            if source in names and target in names
        }
        return Topology.of(routers, sorted(links, key=repr))

    def _point_to_point(self) -> Iterator[tuple[bytes, bytes, Link]]:
        """Turns each LAN into links between its routers."""
        attached: dict[bytes, list[_Edge]] = defaultdict(list)
        for edge in self._edges:
            if linkstate.is_pseudonode(edge.target):
                attached[edge.target].append(edge)
        listed = {(edge.source, edge.target) for edge in self._edges}
        for source, target, link, lan_sids in self._edges:
            if link.metric >= _UNUSABLE_METRIC:
                continue
            yield source, target, link
            lan = attached.get(target, [])
            for far in lan if len(lan) <= MAX_LAN else ():
                if far.source != source and (target, far.source) in listed:
                    sid, address = lan_sids.get(far.source), far.link.local_address
                    yield source, far.source, replace(link, sid=sid, remote_address=address)


def _detail(router: Router) -> tuple[bool, ...]:
    return bool(router.srgb), router.erld is not None, router.router_id is not None


def _nearest(prefixes: Iterable[RouterPrefix]) -> tuple[RouterPrefix, ...]:
    ranked = sorted(prefixes, key=lambda r: (r.prefix, r.index is not None, -r.metric))
    return tuple({reach.prefix: reach for reach in ranked}.values())


def _router(node: bytes, tlvs: Tlvs, origin: str) -> Router:
    depths = tlvs.msd(Type.NODE_MSD)
    is_ospf = len(node) == 4
    return Router(
        name=tlvs.text(Type.NODE_NAME) or linkstate.format_node(node),
        system_id=None if is_ospf else linkstate.format_node(node),
        router_id=tlvs.address(Type.IPV4_ROUTER_ID, Type.IPV6_ROUTER_ID)
        or (IPv4Address(node) if is_ospf else None),
        erld=depths.get(linkstate.ERLD_MSD),
        msd=depths.get(linkstate.BASE_MSD),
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
        metric=tlvs.number(Type.IGP_METRIC, 1),
        name=tlvs.text(Type.LINK_NAME),
        sid=_adjacency_sid(tlvs, bits),
        set_sid=_adjacency_sid(tlvs, bits, of_set=True),
        msd=tlvs.msd(Type.LINK_MSD).get(linkstate.BASE_MSD),
        local_address=descriptors.address(Type.IPV4_INTERFACE, Type.IPV6_INTERFACE),
        remote_address=descriptors.address(Type.IPV4_NEIGHBOR, Type.IPV6_NEIGHBOR),
        lag=bool(members),
        members=tuple(members),
    )
    return _Edge(source, nlri.node(Type.REMOTE_NODE), link, lan_sids)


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
