"""Writes an IGP's topology as link-state NLRI."""

from collections import Counter
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.advertised import encode_msds
from eldp.model.prefix import Address
from eldp.model.topology import Link, Router, RouterPrefix, Topology
from eldp.signalling.bgp import linkstate, nlri
from eldp.signalling.bgp.linkstate import Flags, Igp, Kind, Nlri, Tlvs, Type

Item = tuple[int, bytes | None]


class _Node(NamedTuple):
    """A router as one IGP has it. In OSPF it is a node in each of its areas."""

    router: Router
    area: IPv4Address | None
    asn: int

    @property
    def igp(self) -> Igp:
        if not self.router.system_id:
            return Igp.OSPF_V2
        return Igp.ISIS_L1 if self.router.origin.endswith("level 1") else Igp.ISIS_L2

    def encode(self) -> bytes:
        system_id, router_id = self.router.system_id, self.router.router_id
        igp_id = bytes.fromhex(system_id.replace(".", "")) if system_id else None
        descriptors = [
            (Type.ASN, self.asn.to_bytes(4)),
            (Type.OSPF_AREA, self.area.packed if self.area else None),
            (Type.IGP_ROUTER_ID, igp_id or (router_id.packed if router_id else None)),
        ]
        return Tlvs.of(descriptors).encode()

    def pair(self, kind: Kind, more: list[Item], tlvs: Iterator[Item]) -> tuple[bytes, bytes]:
        descriptors = Tlvs.of([(Type.LOCAL_NODE, self.encode()), *more])
        return Nlri(kind, self.igp, 0, descriptors).encode(), Tlvs.of(tlvs).encode()


def link_state_of(topology: Topology, asn: int) -> Iterator[tuple[bytes, bytes]]:
    """Each NLRI with its attribute 29."""
    routers = {name: r for name, r in topology.routers.items() if r.system_id or r.areas}
    for router in routers.values():
        for area in router.areas or (None,):
            yield _Node(router, area, asn).pair(Kind.NODE, [], _node_attribute(router))
        for reach in router.prefixes:
            node = _Node(router, reach.area, asn)
            kind = Kind.IPV4_PREFIX if reach.prefix.version == 4 else Kind.IPV6_PREFIX
            reachability = Type.REACHABILITY, nlri.encode_nlri(reach.prefix)
            attribute = _prefix_attribute(reach, linkstate.flags_of(node.igp))
            yield node.pair(kind, [reachability], attribute)
    parallel: Counter[object] = Counter()
    for link in topology.links:
        if link.source in routers and link.target in routers:
            near, far = (_Node(routers[end], link.area, asn) for end in (link.source, link.target))
            descriptors = [
                (Type.REMOTE_NODE, far.encode()),
                _address(link.local_address, Type.IPV4_INTERFACE, Type.IPV6_INTERFACE),
                _address(link.remote_address, Type.IPV4_NEIGHBOR, Type.IPV6_NEIGHBOR),
            ]
            twins = link.source, link.target, link.local_address, link.remote_address
            if parallel[twins]:  # nothing else tells unnumbered links apart
                descriptors.append((Type.LINK_IDS, parallel[twins].to_bytes(4) + bytes(4)))
            parallel[twins] += 1
            yield near.pair(Kind.LINK, descriptors, _link_attribute(link, near.igp))


def _address(address: Address | None, ipv4: Type, ipv6: Type) -> Item:
    if address is None or (address.version == 6 and address.is_link_local):  # section 3.2.2
        return ipv4, None
    return ipv4 if address.version == 4 else ipv6, address.packed


def _node_attribute(router: Router) -> Iterator[Item]:
    yield Type.NODE_MSD, encode_msds(router.msd, router.erld) or None
    yield Type.NODE_FLAGS, bytes((linkstate.OVERLOAD * router.overload,))
    yield _address(router.router_id, Type.IPV4_ROUTER_ID, Type.IPV6_ROUTER_ID)
    if router.name != (router.system_id or str(router.router_id)):
        yield Type.NODE_NAME, router.name.encode()[:255]
    if router.srgb:
        blocks = (
            len(block).to_bytes(3) + nlri.tlv(Type.SID_LABEL, block.start.to_bytes(3))
            for block in router.srgb
        )
        versions = {reach.prefix.version for reach in router.prefixes if reach.index is not None}
        flags = 0x80 * (versions != {6}) | 0x40 * (6 in versions) if router.system_id else 0
        yield Type.SR_CAPABILITIES, bytes((flags, 0)) + b"".join(blocks)


def _prefix_attribute(reach: RouterPrefix, bits: Flags) -> Iterator[Item]:
    node = reach.node and reach.prefix.is_host
    yield Type.PREFIX_METRIC, reach.metric.to_bytes(4)
    yield Type.PREFIX_FLAGS, bytes((bits.elc * reach.elc | bits.node * node,))
    if reach.index is not None:
        flags = bits.sid_node * node | bits.no_php * reach.no_php
        flags |= bits.explicit_null * reach.explicit_null
        yield Type.PREFIX_SID, bytes((flags, 0, 0, 0)) + reach.index.to_bytes(4)


def _link_attribute(link: Link, igp: Igp) -> Iterator[Item]:
    bits = linkstate.flags_of(igp)
    yield Type.IGP_METRIC, link.metric.to_bytes(2 if igp is Igp.OSPF_V2 else 3)
    yield Type.LINK_MSD, encode_msds(link.msd) or None
    yield Type.LINK_NAME, link.name.encode()[:255] or None
    yield _adjacency_sid(link.sid, bits.adjacency_label)
    yield _adjacency_sid(link.set_sid, bits.adjacency_label | bits.adjacency_set)
    for position, member in enumerate(link.members, 1):
        number = int(member.name) if member.name.isdecimal() else position
        sid = Tlvs.of([_adjacency_sid(member.sid, bits.adjacency_label)]).encode()
        yield Type.BUNDLE_MEMBER, (number & 0xFFFFFFFF).to_bytes(4) + sid


def _adjacency_sid(label: int | None, flags: int) -> Item:
    start = bytes((flags, 0, 0, 0))
    return Type.ADJACENCY_SID, None if label is None else start + label.to_bytes(3)
