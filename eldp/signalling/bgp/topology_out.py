"""Writes the IS-IS topology as link-state NLRI."""

from collections import Counter
from collections.abc import Iterator

from eldp.model.prefix import Address
from eldp.model.topology import Link, Router, RouterPrefix, Topology
from eldp.signalling.bgp import linkstate, nlri
from eldp.signalling.bgp.linkstate import ISIS_FLAGS, Igp, Kind, Nlri, Tlvs, Type

Item = tuple[int, bytes | None]


def link_state_of(topology: Topology, asn: int) -> Iterator[tuple[bytes, bytes]]:
    """Each NLRI with its attribute 29."""
    routers = {name: router for name, router in topology.routers.items() if router.system_id}

    def pair(
        kind: Kind, router: Router, descriptors: list[Item], tlvs: Iterator[Item]
    ) -> tuple[bytes, bytes]:
        igp = Igp.ISIS_L1 if router.origin.endswith("level 1") else Igp.ISIS_L2
        named = Tlvs.of([(Type.LOCAL_NODE, _node(router, asn)), *descriptors])
        return Nlri(kind, igp, 0, named).encode(), Tlvs.of(tlvs).encode()

    for router in routers.values():
        yield pair(Kind.NODE, router, [], _node_attribute(router))
        for reach in router.prefixes:
            kind = Kind.IPV4_PREFIX if reach.prefix.version == 4 else Kind.IPV6_PREFIX
            reachability = Type.REACHABILITY, nlri.encode_nlri(reach.prefix)
            yield pair(kind, router, [reachability], _prefix_attribute(reach))
    parallel: Counter[object] = Counter()
    for link in topology.links:
        if link.source in routers and link.target in routers:
            descriptors = [
                (Type.REMOTE_NODE, _node(routers[link.target], asn)),
                _address(link.local_address, Type.IPV4_INTERFACE, Type.IPV6_INTERFACE),
                _address(link.remote_address, Type.IPV4_NEIGHBOR, Type.IPV6_NEIGHBOR),
            ]
            twins = link.source, link.target, link.local_address, link.remote_address
            if parallel[twins]:  # nothing else tells unnumbered links apart
                descriptors.append((Type.LINK_IDS, parallel[twins].to_bytes(4) + bytes(4)))
            parallel[twins] += 1
            yield pair(Kind.LINK, routers[link.source], descriptors, _link_attribute(link))


def _node(router: Router, asn: int) -> bytes:
    system_id = bytes.fromhex((router.system_id or "").replace(".", ""))
    return Tlvs.of([(Type.ASN, asn.to_bytes(4)), (Type.IGP_ROUTER_ID, system_id)]).encode()


def _address(address: Address | None, ipv4: Type, ipv6: Type) -> Item:
    if address is None or (address.version == 6 and address.is_link_local):  # section 3.2.2
        return ipv4, None
    return ipv4 if address.version == 4 else ipv6, address.packed


def _msd(*depths: tuple[int, int | None]) -> bytes | None:
    return b"".join(bytes((kind, depth)) for kind, depth in depths if depth is not None) or None


def _node_attribute(router: Router) -> Iterator[Item]:
    yield Type.NODE_MSD, _msd((linkstate.BASE_MSD, router.msd), (linkstate.ERLD_MSD, router.erld))
    yield Type.NODE_FLAGS, bytes((linkstate.OVERLOAD * router.overload,))
    yield _address(router.router_id, Type.IPV4_ROUTER_ID, Type.IPV6_ROUTER_ID)
    if router.name != router.system_id:
        yield Type.NODE_NAME, router.name.encode()[:255]
    if router.srgb:
        blocks = (
            len(block).to_bytes(3) + nlri.tlv(Type.SID_LABEL, block.start.to_bytes(3))
            for block in router.srgb
        )
        versions = {reach.prefix.version for reach in router.prefixes if reach.index is not None}
        flags = 0x80 * (versions != {6}) | 0x40 * (6 in versions)
        yield Type.SR_CAPABILITIES, bytes((flags, 0)) + b"".join(blocks)


def _prefix_attribute(reach: RouterPrefix) -> Iterator[Item]:
    bits = ISIS_FLAGS
    node = reach.node and reach.prefix.is_host
    yield Type.PREFIX_METRIC, reach.metric.to_bytes(4)
    yield Type.PREFIX_FLAGS, bytes((bits.elc * reach.elc | bits.node * node,))
    if reach.index is not None:
        flags = bits.sid_node * node | bits.no_php * reach.no_php
        flags |= bits.explicit_null * reach.explicit_null
        yield Type.PREFIX_SID, bytes((flags, 0, 0, 0)) + reach.index.to_bytes(4)


def _link_attribute(link: Link) -> Iterator[Item]:
    yield Type.IGP_METRIC, link.metric.to_bytes(3)
    yield Type.LINK_MSD, _msd((linkstate.BASE_MSD, link.msd))
    yield Type.LINK_NAME, link.name.encode()[:255] or None
    yield _adjacency_sid(link.sid)
    yield _adjacency_sid(link.set_sid, ISIS_FLAGS.adjacency_set)
    for position, member in enumerate(link.members, 1):
        number = int(member.name) if member.name.isdecimal() else position
        sid = Tlvs.of([_adjacency_sid(member.sid)]).encode()
        yield Type.BUNDLE_MEMBER, (number & 0xFFFFFFFF).to_bytes(4) + sid


def _adjacency_sid(label: int | None, flags: int = 0) -> Item:
    start = bytes((ISIS_FLAGS.adjacency_label | flags, 0, 0, 0))
    return Type.ADJACENCY_SID, None if label is None else start + label.to_bytes(3)
