"""What the kernel says of the host: links, routes and neighbours."""

from dataclasses import dataclass, field
from ipaddress import IPv4Interface, IPv6Interface

from eldp.model.prefix import Address, Prefix
from eldp.model.route import Path

InterfaceAddress = IPv4Interface | IPv6Interface


@dataclass(frozen=True, slots=True)
class Link:
    index: int
    name: str
    mac: bytes
    mtu: int
    up: bool
    """Administratively up, with carrier."""
    promiscuous: bool = False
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


@dataclass(frozen=True, slots=True)
class KernelRoute:
    """The best route of the main table for a prefix."""

    paths: tuple[Path, ...]
    """`via` is None on a connected route. Empty if it is more than gateways and labels."""
    protocol: int = 0
    metric: int = 0
    fixed_ttl: bool = False
    """Whether its MPLS encapsulation sets a TTL of its own."""


@dataclass(frozen=True, slots=True)
class Neighbour:
    mac: bytes | None
    """None unless it is resolved."""
    stale: bool = False
    failed: bool = False


@dataclass(slots=True)
class HostChange:
    """What differs since the last report."""

    links: bool = False
    """A link, an address or a routing rule."""
    routes: set[Prefix] = field(default_factory=set)
    neighbours: set[tuple[int, Address]] = field(default_factory=set)


@dataclass(slots=True)
class Host:
    """The host as last reported. Only `eldp.kernel` writes to it, but for `private`."""

    links: dict[str, Link] = field(default_factory=dict)
    routes: dict[Prefix, KernelRoute] = field(default_factory=dict)
    local: set[Prefix] = field(default_factory=set)
    """The destinations of the local table."""
    neighbours: dict[tuple[int, Address], Neighbour] = field(default_factory=dict)
    """By interface index and address."""
    policy_routing: frozenset[int] = frozenset()
    """The IP versions in which someone else's rule may bypass the main table."""
    private: frozenset[str] = frozenset()
    """The customers' interfaces, whose subnets mean nothing to the global table."""

    def link_at(self, index: int) -> Link | None:
        return next((link for link in self.links.values() if link.index == index), None)

    def owns(self, address: Address) -> bool:
        return any(own.ip == address for link in self.links.values() for own in link.addresses)

    def link_towards(self, address: Address) -> Link | None:
        """The link with the longest connected subnet that holds `address`."""
        matches = [
            (own.network.prefixlen, link.up, link.name)
            for link in self.links.values()
            if link.ethernet and link.name not in self.private
            for own in link.addresses
            if address in own.network
        ]
        if matches:
            return self.links[max(matches)[2]]
        route = self.route_to(address)  # a peer address, or an on-link route
        if route and len(route.paths) == 1 and route.paths[0].via is None:
            dev = route.paths[0].dev or ""
            return None if dev in self.private else self.links.get(dev)
        return None

    def route_to(self, address: Address) -> KernelRoute | None:
        """The longest match in the main table."""
        covering = Prefix.of(address).supernets()
        return next((self.routes[prefix] for prefix in covering if prefix in self.routes), None)
