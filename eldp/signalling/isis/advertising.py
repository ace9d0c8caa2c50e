"""What this router says of itself, of its prefixes, and of those that it passes on."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from ipaddress import IPv4Address

from eldp.config.isis import IsisConfig, OwnPrefix
from eldp.config.node import NodeConfig
from eldp.model.host import Link
from eldp.model.prefix import NEVER_FORWARDED, Prefix
from eldp.signalling.isis import reachability
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.destinations import Destination
from eldp.signalling.isis.reachability import (
    AdjacencyFlag,
    AdjacencySid,
    Attribute,
    Capability,
    Neighbor,
    PrefixSid,
    Reach,
    SidFlag,
)
from eldp.signalling.isis.spf import Exit
from eldp.steps import Steps

_LABEL = AdjacencyFlag.VALUE | AdjacencyFlag.LOCAL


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
            own[prefix] = _own(prefix, wanted[prefix], capable)
        yield None
    return own


def _own(prefix: Prefix, how: OwnPrefix, capable: bool) -> Reach:
    node, sid = prefix.is_host and not how.anycast, None
    if how.sid_index is not None:
        flags = SidFlag.NODE * node | SidFlag.NO_PHP * (not how.php)
        sid = PrefixSid(how.sid_index, SidFlag(flags | SidFlag.EXPLICIT_NULL * how.explicit_null))
    attributes = Attribute(Attribute.NODE * node | Attribute.ELC * capable)
    return Reach(prefix, how.metric, sid, attributes if prefix.is_host else None)


def redistributed(prefix: Prefix, how: OwnPrefix, metric: int, elc: bool) -> Reach:
    """The label has to arrive, to be swapped for LDP's: no PHP (RFC 8667 section 2.1.2)."""
    flags = SidFlag.READVERTISED | SidFlag.NO_PHP
    sid = None if how.sid_index is None else PrefixSid(how.sid_index, flags)
    return Reach(prefix, metric, sid, Attribute(Attribute.EXTERNAL | Attribute.ELC * elc))


def leaked(destination: Destination, *, down: bool) -> Reach:
    """A prefix for the other level, with its SID and its E flag (RFC 9088 section 3)."""
    nearest, index = destination.nearest, destination.sid_index
    offer = next((o for o in nearest if o.reach.sid and o.reach.sid.sid_index == index), nearest[0])
    reach, sid = offer.reach, offer.reach.sid
    attributes = (reach.attributes or Attribute(0)) | Attribute.READVERTISED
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
) -> Contents:
    router_id = node.router_id if isinstance(node.router_id, IPv4Address) else None
    capability = Capability(
        router_id or IPv4Address(0),
        (config.srgb,) if config.srgb else (),
        config.versions if config.srgb else frozenset(),
        node.msd,
        erld_of(config),
    )
    return Contents(
        areas=list(config.areas),
        versions=set(config.versions),
        hostname=node.name,
        router_id=router_id,
        addresses=[router_id] if router_id else [],
        capabilities=[capability],
        neighbors=[_neighbor(first) for first in exits if level in first.levels],
        prefixes=list(prefixes),
        mappings=[reachability.Mapping(m.prefix, m.count, m.sid_index) for m in config.mappings],
    )


def _neighbor(first: Exit) -> Neighbor:
    ends = first.address, first.gateways.get(4)
    local, remote = (each if isinstance(each, IPv4Address) else None for each in ends)
    sids = tuple(
        AdjacencySid(label, _LABEL | AdjacencyFlag.IPV6 if version == 6 else _LABEL)
        for version, label in first.sids.items()
    )
    return Neighbor(first.node, first.metric, first.link_ids, local, remote, sids=sids)
