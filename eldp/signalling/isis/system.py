"""What each router or pseudonode says, put together from the fragments of its LSP."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from eldp.config.isis import IsisConfig
from eldp.model.prefix import Address
from eldp.model.topology import Srgb
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.database import Record
from eldp.signalling.isis.families import IPV6_UNICAST, STANDARD, TopologyFlag, topology_of
from eldp.signalling.isis.pdus import ATTACHED, OVERLOAD
from eldp.signalling.isis.reachability import Mapping, Neighbor, Reach
from eldp.signalling.isis.wire import NodeId, format_id
from eldp.steps import Steps, pieces

DEFAULT_PREFERENCE = 128
"""Of a mapping server that states none (RFC 8661 section 3.2.3)."""


class View(NamedTuple):
    """A system as it is in the topology of one IP version."""

    neighbors: list[Neighbor]
    listed: set[NodeId]
    """The nodes of `neighbors`."""
    overload: bool
    attached: bool
    prefixes: list[Reach]


class System:
    def __init__(self, node: NodeId, fragments: Sequence[Record], config: IsisConfig) -> None:
        parts = [record.contents for record in fragments]
        self.node = node
        self.said = _said(fragments, config)
        self.parts = parts
        self.pseudonode = node[6] != 0
        self.areas = parts[0].areas
        self.hostname = next((part.hostname for part in parts if part.hostname), None)
        self.mappings: list[Mapping] = [
            each
            for part in parts
            for each in part.mappings
            if each.topology == topology_of(config, each.prefix.version)
        ]
        named = next((part.router_id for part in parts if part.router_id), None)
        own = _own_capabilities(parts, named)
        ids = (c.router_id if int(c.router_id) else c.router_id_v6 for c in own)
        self.router_id: Address | None = named or next(filter(None, ids), None)
        sr = next((each for each in own if each.srgb is not None), None)
        self.srgb: Srgb = (sr and sr.srgb) or ()
        self.invalid_srgb = bool(sr and not sr.srgb)
        self.mpls_versions = sr.mpls_versions if sr else frozenset()
        self.msd = next((each.msd for each in own if each.msd is not None), None)
        self.erld = next((each.erld for each in own if each.erld is not None), None)
        preferences = (c.mapping_preference for c in own if c.mapping_preference is not None)
        self.mapping_preference = next(preferences, DEFAULT_PREFERENCE)
        self.prefixes = [each for part in parts for each in part.prefixes]
        """In any topology."""
        if not all(each.shortest_paths for each in own):  # RFC 8667 sections 2.1 and 2.4.4.3
            self.prefixes = [each.without_sid() for each in self.prefixes]
            self.mappings = []
        self.views = self._views(fragments[0].lsp.flags, config)
        """By IP version; only those that both it and this router route."""

    @property
    def name(self) -> str:
        return self.hostname or format_id(self.node[:6])

    def _views(self, flags: int, config: IsisConfig) -> dict[int, View]:
        if self.pseudonode:  # it serves every topology, and only joins routers (RFC 5120 section 6)
            view = View(*self._links(STANDARD), overload=False, attached=False, prefixes=[])
            return dict.fromkeys(config.versions, view)
        joined, views = self.parts[0].topologies or {STANDARD: TopologyFlag(0)}, {}
        spoken = {version for part in self.parts for version in part.versions}
        for version in sorted(config.versions):
            topology = topology_of(config, version)
            prefixes = [
                each
                for each in self.prefixes
                if each.topology == topology and each.prefix.version == version
            ]
            if topology == STANDARD:
                # Prefixes vouch for a router that lists no protocols, or IPv6's own topology too.
                unsure = not spoken or (version == 6 and IPV6_UNICAST in joined)
                if STANDARD in joined and (prefixes if unsure else version in spoken):
                    bits = bool(flags & OVERLOAD), bool(flags & ATTACHED)
                    views[version] = View(*self._links(topology), *bits, prefixes)
            elif (own := joined.get(topology)) is not None:
                bits = TopologyFlag.OVERLOAD in own, TopologyFlag.ATTACHED in own
                views[version] = View(*self._links(topology), *bits, prefixes)
        return views

    def _links(self, topology: int) -> tuple[list[Neighbor], set[NodeId]]:
        found = [n for part in self.parts for n in part.neighbors if n.topology == topology]
        return found, {each.node for each in found}


def _own_capabilities(parts: list[Contents], named: Address | None) -> list[Capability]:
    """Without those that it passes on from the other level (RFC 7981 section 3)."""
    told = [each for part in parts for each in part.capabilities if not each.down]
    own_id = named or next((each.router_id for each in told if not each.flooded), None)
    return [each for each in told if not each.flooded or own_id in (None, each.router_id)]


def _said(fragments: Sequence[Record], config: IsisConfig) -> object:
    """Quick to compare, since a refreshed LSP keeps its contents."""
    reader = config.versions, config.multi_topology
    return reader, fragments[0].lsp.flags, [record.contents for record in fragments]


def systems_of(
    records: Iterable[Record], known: dict[NodeId, System], config: IsisConfig
) -> Steps[dict[NodeId, System]]:
    """Keeps each of the `known` that still says the same, and so all that is derived from it."""
    fragments: dict[NodeId, list[Record]] = {}
    for piece in pieces(records):
        for record in piece:
            if record.live:
                fragments.setdefault(record.lsp.lsp_id[:7], []).append(record)
        yield None
    systems = {}
    for node, parts in fragments.items():
        parts.sort(key=lambda record: record.lsp.lsp_id)
        if not parts[0].lsp.lsp_id[7]:  # without its first fragment, the others count for nothing
            old = known.get(node)
            same = old and old.said == _said(parts, config)
            systems[node] = old if old and same else System(node, parts, config)
        yield None
    return systems
