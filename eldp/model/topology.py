"""A network's routers and links, as a file, an IGP or BGP-LS describes them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address
from typing import TypeVar

from eldp.model.labels import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from eldp.model.prefix import Address, Prefix

K = TypeVar("K")

IGPS = ("isis", "ospf")
"""The sources of a topology that know it at first hand."""
MAX_LAN = 64
"""A distant LAN becomes a full mesh of links, if it has no more routers than this."""

Srgb = tuple[range, ...]
"""Ranges of labels, which an index counts through in order (RFC 8667 section 3.1)."""

DEFAULT_SRGB: Srgb = (range(16000, 24000),)


def label_in(srgb: Srgb, index: int) -> int | None:
    for block in srgb:
        if index < len(block):
            return block[index]
        index -= len(block)
    return None


def unique_names(claims: Mapping[K, tuple[str, str]], own: str) -> dict[K, str]:
    """Each router claims a host name and an ID. It goes by the ID if the name is not unique."""
    uses = Counter(name for claim in claims.values() for name in claim)
    uses[own] += 1
    return {key: name if uses[name] == 1 else id_ for key, (name, id_) in claims.items()}


@dataclass(frozen=True, slots=True)
class RouterPrefix:
    """A prefix that a router advertises."""

    prefix: Prefix
    metric: int = 0
    index: int | None = None
    """Its prefix SID, as an index into each router's SRGB."""
    elc: bool = False
    """The E flag (RFC 9088 section 3)."""
    no_php: bool = False
    explicit_null: bool = False
    node: bool = True
    """False if it does not stand for the router: anycast, leaked or redistributed."""
    area: IPv4Address | None = None
    """In OSPF."""

    @property
    def null_label(self) -> int | None:
        """What its advertiser wants to be sent in place of the SID, if anything."""
        if not self.no_php:
            return IMPLICIT_NULL
        if self.explicit_null:
            return IPV4_EXPLICIT_NULL if self.prefix.version == 4 else IPV6_EXPLICIT_NULL
        return None


@dataclass(frozen=True, slots=True)
class Router:
    name: str
    """Unique in its topology: the host name, or failing that the system ID."""
    system_id: str | None = None
    """As in `0000.0000.0001`."""
    router_id: Address | None = None
    erld: int | None = None
    """None if it advertises none."""
    msd: int | None = None
    srgb: Srgb = ()
    overload: bool = False
    """Shortest paths may end here, but not pass through."""
    prefixes: tuple[RouterPrefix, ...] = ()
    index: int | None = None
    """Its node SID, where a file gives one without a prefix."""
    origin: str = ""
    """Who advertised it, such as `isis level 2` or `bgp-ls 198.18.1.2`."""
    msd_includes_service: bool = True
    """False if it can push service labels on top of its MSD (RFC 8662 section 5)."""
    transit: bool = True
    """False if it lacks the IP version whose paths these are, which therefore go round it."""
    areas: tuple[IPv4Address, ...] = ()
    """In OSPF."""

    @property
    def node_sid(self) -> RouterPrefix | None:
        """The host prefix whose SID stands for this router; that of its router ID, if any."""
        own = [r for r in self.prefixes if r.node and r.index is not None and r.prefix.is_host]
        return min(own, key=lambda r: (r.prefix.address != self.router_id, r.prefix), default=None)

    @property
    def elc(self) -> bool:
        """Whether a pair may follow its node SID: by the E flag, or in a file by its ERLD."""
        sid = self.node_sid
        return sid.elc if sid else self.erld is not None

    @property
    def node_index(self) -> int | None:
        sid = self.node_sid
        return sid.index if sid else self.index

    def label(self, index: int) -> int | None:
        """The label that it expects for a prefix SID. None if its SRGB is too small."""
        return label_in(self.srgb, index)


@dataclass(frozen=True, slots=True)
class Member:
    """One link of an L2 bundle (RFC 8668)."""

    name: str
    sid: int | None = None
    remote_address: Address | None = None
    dev: str | None = None


@dataclass(frozen=True, slots=True)
class Link:
    """One direction of a link. It is used only if some link leads back."""

    source: str
    target: str
    metric: int = 1
    name: str = ""
    """Tells parallel links apart. So does either address."""
    sid: int | None = None
    """The label of its adjacency SID, at `source`."""
    set_sid: int | None = None
    """The label of the adjacency set that it belongs to."""
    msd: int | None = None
    local_address: Address | None = None
    remote_address: Address | None = None
    dev: str | None = None
    """The interface at `source`, where that is known."""
    lag: bool = False
    members: tuple[Member, ...] = ()
    area: IPv4Address | None = None
    """In OSPF."""

    @property
    def width(self) -> int:
        """How many wires a packet can take; at least two on a LAG whose members are unknown."""
        return len(self.members) or 1 + self.lag


@dataclass(frozen=True, slots=True)
class Binding:
    """A SID that `anchor` swaps for a segment list, or for some other LSP to `tail`."""

    name: str
    anchor: str
    sid: int | None = None
    """Its label at the anchor."""
    index: int | None = None
    """In place of `sid`: a prefix SID, which every router forwards to the anchor."""
    segments: tuple[str, ...] = ()
    tail: str | None = None
    elc: bool | None = None
    """That of an LSP which is no segment list; None if it is unknown."""
    tunnel: str | None = None
    """The anchor's name for that LSP. Without one, it is the route to the tail's router ID."""


@dataclass(frozen=True)
class Topology:
    routers: Mapping[str, Router] = field(default_factory=dict)
    """By name."""
    links: tuple[Link, ...] = ()
    bindings: Mapping[str, Binding] = field(default_factory=dict)
    local: str | None = None
    """The name of this router, if the source knows it. Otherwise its router ID or name finds it."""
    capable: frozenset[Prefix] = frozenset()
    """The prefixes on which every advertiser sets the E flag, for routes that come from FRR."""

    @classmethod
    def of(
        cls,
        routers: Iterable[Router],
        links: Iterable[Link],
        bindings: Iterable[Binding] = (),
        local: str | None = None,
    ) -> Topology:
        """Leaves out any link to or from a router that is not among `routers`."""
        named = {router.name: router for router in routers}
        known = tuple(link for link in links if link.source in named and link.target in named)
        return cls(named, known, {binding.name: binding for binding in bindings}, local)

    def without_elc(self, names: Collection[str]) -> Topology:
        """As it would be if these routers could not process ELs."""
        routers = dict(self.routers)
        for name in names:
            prefixes = tuple(replace(reach, elc=False) for reach in routers[name].prefixes)
            routers[name] = replace(routers[name], erld=None, prefixes=prefixes)
        return replace(self, routers=routers)
