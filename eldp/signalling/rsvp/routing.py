"""Where a Path goes next (RFC 3209 section 4.3.4)."""

from collections.abc import Collection
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.host import Host
from eldp.model.prefix import Prefix
from eldp.signalling.rsvp.messages import Error, Path, Problem
from eldp.signalling.rsvp.objects import Subobject

Route = tuple[Subobject, ...]


class Refusal(Exception):
    def __init__(self, problem: Problem, culprit: int = 0, route: Route | None = None) -> None:
        super().__init__(problem.name.lower())
        self.problem, self.culprit, self.route = problem, culprit, route

    def at(self, node: IPv4Address) -> Error:
        return self.problem.at(node, self.culprit)


class Neighbour(NamedTuple):
    dev: str
    address: IPv4Address


class Router:
    """This router's place in the network, as far as it shows from the host."""

    def __init__(self, host: Host, router_id: IPv4Address, interfaces: Collection[str]) -> None:
        self.id = router_id
        self._host = host
        self._links = {
            name: link for name in interfaces if (link := host.links.get(name)) and link.up
        }
        addresses = filter(host.owns, host.links.addresses)
        self._own = {router_id, *(own for own in addresses if isinstance(own, IPv4Address))}

    def owns(self, address: IPv4Address) -> bool:
        return address in self._own and not address.is_loopback

    def address_towards(self, neighbour: Neighbour) -> IPv4Address:
        link = self._host.links.get(neighbour.dev)
        for own in link.addresses if link else ():
            if isinstance(own.ip, IPv4Address) and neighbour.address in own.network:
                return own.ip
        return self.id

    def is_adjacent(self, neighbour: Neighbour) -> bool:
        link = self._host.link_towards(neighbour.address)
        return bool(link and link.name == neighbour.dev and not self.owns(neighbour.address))

    def mtu_towards(self, neighbour: Neighbour) -> int:
        link = self._host.links.get(neighbour.dev)
        return link.mtu if link else 0

    def is_recorded_in(self, record: Route | None) -> bool:
        return any(step.address and self.owns(step.address) for step in record or ())

    def next_hop(self, path: Path) -> tuple[Neighbour, Route | None]:
        """With the explicit route that it is to be sent."""
        route = self._route_ahead(path)
        if not route:
            if neighbour := self._towards(path.session.endpoint):
                return neighbour, None
            raise Refusal(Problem.NO_ROUTE)
        if (node := route[0].prefix) is None:
            raise Refusal(Problem.BAD_EXPLICIT_ROUTE, route=route)
        if (neighbour := self._towards(IPv4Address(node.packed))) is None:
            if not route[0].loose:
                raise Refusal(Problem.BAD_STRICT_NODE)
            own_tail = self.owns(path.sender.address) and node == Prefix.of(path.session.endpoint)
            raise Refusal(Problem.NO_ROUTE if own_tail else Problem.BAD_LOOSE_NODE)
        if neighbour.address in node:
            return neighbour, route
        for own in (path.route or ())[: -len(route)][-1:]:
            if own.prefix and neighbour.address in own.prefix:  # still within this abstract node
                return neighbour, (own, *route)
        if route[0].loose:
            return neighbour, (Subobject.hop(neighbour.address), *route)
        if node.is_host and node in self._host.routes:
            return neighbour, route  # a router id; the neighbour objects if it is not its own
        raise Refusal(Problem.BAD_STRICT_NODE)

    def target(self, path: Path) -> Prefix | None:
        """The one address that `next_hop` looks up."""
        route = self._route_ahead(path)
        node = route[0].prefix if route else Prefix.of(path.session.endpoint)
        return node and Prefix.of(node.address)

    def _route_ahead(self, path: Path) -> Route:
        route = path.route or ()
        while route and self.is_part_of(route[0]):
            route = route[1:]
        return route

    def is_part_of(self, step: Subobject) -> bool:
        node: Prefix | None = step.prefix
        if node and node.is_host:
            return self.owns(IPv4Address(node.packed))
        return node is not None and any(own in node for own in self._own)

    def _towards(self, address: IPv4Address) -> Neighbour | None:
        route = self._host.route_to(address)
        for hop in route.paths if route else ():
            via = hop.via or address
            if hop.dev in self._links and isinstance(via, IPv4Address):
                return Neighbour(self._links[hop.dev].name, via)
        return None
