"""What the kernel says of the host: links, routes and neighbours."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from ipaddress import IPv4Interface, IPv6Interface
from typing import NamedTuple, TypeVar

from eldp.model.prefix import Address, Prefix
from eldp.model.route import Path

InterfaceAddress = IPv4Interface | IPv6Interface

K = TypeVar("K")
V = TypeVar("V")


@dataclass(frozen=True, slots=True)
class Link:
    index: int
    name: str
    mac: bytes
    mtu: int
    up: bool
    """Administratively up, with carrier."""
    kind: str = ""
    ethernet: bool = True
    master: int = 0
    standby: bool = False
    """A member that its bond does not send on."""
    parent: int = 0
    """A VLAN device's lower device, or a veth's peer, if it is in this namespace."""
    vlan: int = 0
    remote: bool = False
    """Its lower device or peer is in another namespace."""
    addresses: tuple[InterfaceAddress, ...] = ()
    enabled: bool = True
    """Administratively up."""
    arp: bool = True
    altnames: tuple[str, ...] = ()
    table: int = 0
    """A VRF device's routing table."""
    peers: tuple[tuple[InterfaceAddress, Prefix], ...] = ()
    """Those of its addresses that were given with a `peer`."""

    def subnets(self) -> Iterator[tuple[InterfaceAddress, Prefix]]:
        """Each address, with what it reaches directly."""
        peers = dict(self.peers)
        for own in self.addresses:
            yield own, peers.get(own) or Prefix.of(own, own.network.prefixlen)


class Links(dict[str, Link]):
    """By name, with indexes that follow `links[name] = link` and `del links[name]`."""

    def __init__(self, links: Mapping[str, Link] | None = None) -> None:
        self.by_index: dict[int, Link] = {}
        self.by_master: dict[int, set[str]] = {}
        self.by_subnet: dict[Prefix, set[str]] = {}
        self.addresses: dict[Address, set[str]] = {}
        self.subnet_lengths: set[int] = set()
        """Every length that a subnet has had."""
        for name, link in (links or {}).items():
            self[name] = link

    def __setitem__(self, name: str, link: Link) -> None:
        if name in self:
            self._forget(name)
        super().__setitem__(name, link)
        self.by_index[link.index] = link
        self.by_master.setdefault(link.master, set()).add(name)
        for own in link.addresses:
            self.addresses.setdefault(own.ip, set()).add(name)
            self.subnet_lengths.add(own.network.prefixlen)
            self.by_subnet.setdefault(Prefix.of(own, own.network.prefixlen), set()).add(name)

    def __delitem__(self, name: str) -> None:
        self._forget(name)
        super().__delitem__(name)

    def vrf_device(self, link: Link) -> Link | None:
        """The one that it is under, or that it is."""
        candidates = link, self.by_index.get(link.master)
        return next((one for one in candidates if one and one.kind == "vrf"), None)

    def _forget(self, name: str) -> None:
        link = self[name]
        self.by_index.pop(link.index, None)
        unlist(self.by_master, link.master, name)
        for own in link.addresses:
            unlist(self.addresses, own.ip, name)
            unlist(self.by_subnet, Prefix.of(own, own.network.prefixlen), name)


def unlist(index: dict[K, set[V]], key: K, value: V) -> None:
    if values := index.get(key):
        values.discard(value)
        if not values:
            del index[key]


class Obstacle(StrEnum):
    """Why XDP cannot follow a route of the kernel's. Each goes on from "a route that"."""

    TYPE = "is not unicast"
    MTU = "has an MTU of its own"
    CONFINED = "shares its prefix with one for a TOS or a source"
    TIED = "ties with another IPv6 route, with which it forms no multipath route"
    EXPIRING = "expires"
    ENCAPSULATION = "has an encapsulation other than MPLS"
    NEXTHOP_OBJECT = "uses a nexthop object that eldp has not read"
    UNKNOWN = "eldp does not understand"
    LABELS = "pushes labels, and is not imported"
    WIDE = "has over 64 next hops, or several that are not all gateways"
    INTERFACE = "leaves by an interface that is neither edge nor core"


@dataclass(frozen=True, slots=True)
class KernelRoute:
    """The route that the kernel takes for a prefix of the main table."""

    paths: tuple[Path, ...]
    """`via` is None on a connected route. Empty if it is more than gateways and labels."""
    protocol: int = 0
    metric: int = 0
    fixed_ttl: bool = False
    """Whether its MPLS encapsulation sets a TTL of its own."""
    mtu: int = 0
    obstacle: Obstacle | None = None
    """What the route itself shows. The last three kinds depend on more, and are found later."""
    source: bytes = b""
    """The address that it prefers for the host's own packets, if any."""


class Confinement(NamedTuple):
    """The packets that a route is for."""

    tos: int
    source: Prefix


@dataclass(frozen=True, slots=True)
class Neighbour:
    mac: bytes | None
    """None unless it is resolved."""
    stale: bool = False
    failed: bool = False
    """It has left a request unanswered, though the kernel may be asking again."""


@dataclass(slots=True)
class HostChange:
    """What differs since the last report: a few hundred routes or neighbours at most."""

    links: bool = False
    """A link, an address or a routing rule."""
    routes: set[Prefix] = field(default_factory=set)
    neighbours: set[tuple[int, Address]] = field(default_factory=set)


@dataclass(slots=True)
class Customers:
    links: dict[str, dict[str, None]] = field(default_factory=dict)
    """The names of each VRF's, in order."""
    vrf_of: dict[str, str] = field(default_factory=dict)
    """The same, by link."""
    stacked: dict[str, list[Link]] = field(default_factory=dict)
    """By port: those that share its segment and so its VRF, such as a macvlan or a bridge."""
    apart: dict[str, list[Link]] = field(default_factory=dict)
    """By port: those on it that stay the kernel's: under another VRF device, or a guest's."""
    sealed: dict[str, str] = field(default_factory=dict)
    """All others on a port, each with that port. They belong to no table."""
    imported: frozenset[str] = frozenset()
    """The VRFs that no configuration has. The kernel's VRF devices have all their routes."""


@dataclass(slots=True)
class Host:
    """The host as last reported. Only `eldp.kernel` writes to it."""

    links: Links = field(default_factory=Links)
    routes: dict[Prefix, KernelRoute] = field(default_factory=dict)
    local: set[Prefix] = field(default_factory=set)
    """The destinations of the local table."""
    neighbours: dict[tuple[int, Address], Neighbour] = field(default_factory=dict)
    """By interface index and address."""
    confined: dict[Prefix, frozenset[Confinement]] = field(default_factory=dict)
    """The main table's routes for a TOS or a source, but for default routes."""
    private: frozenset[str] = frozenset()
    """The customers' links, whose routes and addresses mean nothing to the global table."""
    customers: Customers = field(default_factory=Customers)
    hidden: dict[Prefix, KernelRoute] = field(default_factory=dict)
    """The main table's routes over private links that are not imported. `routes` has none."""
    skipped: Counter[str] = field(default_factory=Counter)
    """How many of the kernel's messages about each kind of thing were not understood."""

    def __post_init__(self) -> None:
        self.links = Links(self.links)

    def link_at(self, index: int) -> Link | None:
        return self.links.by_index.get(index)

    def own_names(self) -> dict[str, str]:
        """For each alternative name, the link's own."""
        return {other: link.name for link in self.links.values() for other in link.altnames}

    def members_of(self, master: Link) -> tuple[Link, ...]:
        names = self.links.by_master.get(master.index, ())
        return tuple(self.links[name] for name in sorted(names))

    def owns(self, address: Address) -> bool:
        """In the global table."""
        links = self.links
        return address in links.addresses and any(
            self.is_global(links[name]) for name in links.addresses[address]
        )

    def is_global(self, link: Link) -> bool:
        return link.name not in self.private and not self.links.vrf_device(link)

    def is_imported(self, link: Link) -> bool:
        """Whether it is under an imported VRF's device, so that a main route over it is a leak."""
        customers = self.customers
        under_device = self.links.vrf_device(link) is not None
        return under_device and customers.vrf_of.get(link.name) in customers.imported

    def link_towards(self, address: Address) -> Link | None:
        """The link with the longest connected subnet that holds `address`."""
        links = self.links
        matches = [
            (length, links[name].up, name)
            for length in links.subnet_lengths
            if length <= address.max_prefixlen
            for name in links.by_subnet.get(Prefix.of(address, length), ())
            if links[name].ethernet and name not in self.private
        ]
        if matches:
            return links[max(matches)[2]]
        route = self.route_to(address)  # a peer address, or an on-link route
        if route and len(route.paths) == 1 and route.paths[0].via is None:
            dev = route.paths[0].dev or ""
            return None if dev in self.private else self.links.get(dev)
        return None

    def route_to(self, address: Address) -> KernelRoute | None:
        """The longest match in the main table."""
        covering = Prefix.of(address).supernets()
        return next((self.routes[prefix] for prefix in covering if prefix in self.routes), None)
