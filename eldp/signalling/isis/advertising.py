"""What this router says of itself, of its prefixes, and of those that it passes on."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address

from eldp.config.isis import IsisConfig
from eldp.config.isis_prefixes import OwnPrefix
from eldp.config.node import NodeConfig
from eldp.model.host import Link
from eldp.model.prefix import NEVER_FORWARDED, Prefix
from eldp.signalling.isis import reachability
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.destinations import Destination
from eldp.signalling.isis.families import (
    IPV6_UNICAST,
    STANDARD,
    TopologyFlag,
    topologies_of,
    topology_of,
)
from eldp.signalling.isis.reachability import (
    AdjacencyFlag,
    AdjacencySid,
    Attribute,
    Neighbor,
    PrefixSid,
    Reach,
    SidFlag,
)
from eldp.signalling.isis.spf import Exit
from eldp.steps import Steps, pieces

_LABEL = AdjacencyFlag.VALUE | AdjacencyFlag.LOCAL
_SIDS_AN_ENTRY = 16
"""So many LAN adjacency SIDs fit into a TLV."""


def erld_of(config: IsisConfig) -> int | None:
    """The least of the interfaces'; None unless all can process ELs (RFC 9088 sections 3, 4)."""
    depths = [interface.erld for interface in config.interfaces if interface.erld is not None]
    return min(depths) if depths and len(depths) == len(config.interfaces) else None


def own_prefixes(config: IsisConfig, links: Mapping[str, Link]) -> Steps[dict[Prefix, Reach]]:
    """The subnets of the interfaces that are up, the router ID, and the configured prefixes."""
    metrics = dict.fromkeys(config.passive, 0) | {i.name: i.metric for i in config.interfaces}
    wanted: dict[Prefix, OwnPrefix] = {}
    for name, metric in sorted(metrics.items(), key=lambda each: -each[1]):
        for address in links[name].addresses if name in links and links[name].up else ():
            prefix = Prefix.of(address.ip, address.network.prefixlen)
            if not any(prefix in special for special in NEVER_FORWARDED):
                wanted[prefix] = OwnPrefix(metric=metric)
    wanted |= config.prefixes
    capable, own = erld_of(config) is not None, {}
    for prefix in sorted(wanted):
        if prefix.version in config.versions:
            own[prefix] = _own(prefix, wanted[prefix], capable, topology_of(config, prefix.version))
        yield None
    return own


def _own(prefix: Prefix, how: OwnPrefix, capable: bool, topology: int) -> Reach:
    node, sid = prefix.is_host and not how.anycast, None
    if how.sid_index is not None:
        flags = SidFlag.NODE * node | SidFlag.NO_PHP * (not how.php)
        sid = PrefixSid(how.sid_index, SidFlag(flags | SidFlag.EXPLICIT_NULL * how.explicit_null))
    attributes = Attribute(Attribute.NODE * node | Attribute.ELC * capable)
    return Reach(prefix, how.metric, sid, attributes if prefix.is_host else None, topology=topology)


def redistributed(prefix: Prefix, how: OwnPrefix, metric: int, elc: bool) -> Reach:
    """The label has to arrive, to be swapped for LDP's: no PHP (RFC 8667 section 2.1.1.3)."""
    flags = SidFlag.READVERTISED | SidFlag.NO_PHP
    sid = None if how.sid_index is None else PrefixSid(how.sid_index, flags)
    return Reach(prefix, metric, sid, Attribute(Attribute.EXTERNAL | Attribute.ELC * elc))


def leaked(destination: Destination, *, down: bool) -> Reach:
    """A prefix for the other level, with its SID and its E flag (RFC 9088 section 3)."""
    nearest, index = destination.nearest, destination.sid_index
    offer = next((o for o in nearest if o.reach.sid and o.reach.sid.sid_index == index), nearest[0])
    reach, sid = offer.reach, offer.reach.sid
    attributes = (reach.attributes or Attribute(0)) | Attribute.READVERTISED
    if reach.is_node:  # perhaps only by its SID, whose flags the attributes outrank
        attributes |= Attribute.NODE
    if destination.incapable:
        attributes &= ~Attribute.ELC
    if sid:
        sid = sid._replace(flags=sid.flags & SidFlag.NODE | SidFlag.READVERTISED | SidFlag.NO_PHP)
    return replace(reach, metric=offer.metric, sid=sid, attributes=attributes, down=down)


def without_elc(reach: Reach) -> Reach:
    return replace(reach, attributes=reach.attributes and reach.attributes & ~Attribute.ELC)


def contents_of(
    level: int,
    config: IsisConfig,
    node: NodeConfig,
    exits: Iterable[Exit],
    prefixes: Iterable[Reach],
    attached: Collection[int] = (),
) -> Contents:
    """`attached` are the IP versions to say so for; but see `is_attached`."""
    router_id = node.router_id if isinstance(node.router_id, IPv4Address) else None
    capability = Capability(
        router_id or IPv4Address(0),
        (config.srgb,) if config.srgb else None,
        config.versions if config.srgb else frozenset(),
        node.msd,
        erld_of(config),
        router_id_v6=node.router_id if isinstance(node.router_id, IPv6Address) else None,
    )
    topologies = topologies_of(config)
    if IPV6_UNICAST in topologies and 6 in attached:
        topologies[IPV6_UNICAST] |= TopologyFlag.ATTACHED
    return Contents(
        areas=list(config.areas),
        versions=set(config.versions),
        topologies=topologies,
        hostname=node.name,
        router_id=router_id,
        addresses=[router_id] if router_id else [],
        capabilities=[capability],
        neighbors=list(_neighbors([first for first in exits if level in first.levels], config)),
        prefixes=list(prefixes),
        mappings=[
            reachability.Mapping(
                m.prefix, m.count, m.sid_index, topology=topology_of(config, m.prefix.version)
            )
            for m in config.mappings
        ],
    )


def is_attached(config: IsisConfig, attached: Iterable[int]) -> bool:
    """The bit in an LSP's header speaks only of the standard topology (RFC 5120 section 4)."""
    return any(topology_of(config, version) == STANDARD for version in attached)


def _neighbors(exits: list[Exit], config: IsisConfig) -> Iterator[Neighbor]:
    """In each topology, an entry for each link on which some neighbour takes part in it."""
    flags = _LABEL | AdjacencyFlag.BACKUP if config.fast_reroute else _LABEL
    for topology in topologies_of(config) or (STANDARD,):
        versions = {v for v in config.versions if topology_of(config, v) == topology}
        links: dict[str, list[Exit]] = {}
        for first in exits:
            if not config.multi_topology or not versions.isdisjoint(first.gateways):
                links.setdefault(first.dev, []).append(first)
        for members in links.values():
            entry = _entry(members[0], topology)
            sids = [sid for first in members for sid in _adjacency_sids(first, versions, flags)]
            for some in list(pieces(sids, _SIDS_AN_ENTRY)) or [[]]:
                yield replace(entry, sids=tuple(some))


def _entry(first: Exit, topology: int) -> Neighbor:
    ends = (first.address, first.gateways.get(4)) if topology == STANDARD else (None, None)
    local, remote = (each if isinstance(each, IPv4Address) else None for each in ends)
    if first.lan:
        return Neighbor(first.lan, first.metric, None, local, topology=topology)
    return Neighbor(first.node, first.metric, first.link_ids, local, remote, topology=topology)


def _adjacency_sids(
    first: Exit, versions: Collection[int], common: AdjacencyFlag
) -> Iterator[AdjacencySid]:
    for version, label in first.sids.items():
        if version in versions:
            flags = common | AdjacencyFlag.IPV6 if version == 6 else common
            yield AdjacencySid(label, flags, lan_neighbor=first.node[:6] if first.lan else b"")
