"""Where a Path goes next (RFC 3209 section 4.3.4), and whether it may go on at all."""

from collections.abc import Collection
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.host import Host
from eldp.model.packet import ETH_IPV4, ETH_IPV6, ETH_MPLS
from eldp.model.prefix import Prefix
from eldp.signalling.rsvp.codec import INTERPRETED
from eldp.signalling.rsvp.messages import Path, Problem
from eldp.signalling.rsvp.objects import (
    ATTRIBUTE_FLAGS,
    Class,
    Object,
    Subobject,
    attribute_tlvs,
    set_bits,
)

Route = tuple[Subobject, ...]

_OPAQUE = (Class.ADSPEC, Class.POLICY_DATA)
_MAY_IGNORE, _MUST_FORWARD = 0x80, 0xC0  # the top bits of a class (RFC 2205 section 3.10)


class Refusal(Exception):
    def __init__(self, problem: Problem, culprit: int = 0) -> None:
        super().__init__(problem.name.lower())
        self.problem, self.culprit = problem, culprit


class Neighbour(NamedTuple):
    dev: str
    address: IPv4Address


def check_objects(objects: tuple[Object, ...]) -> None:
    """Refuses what must be understood and is not."""
    for each in objects:
        culprit = each.number << 8 | each.ctype
        if each.number in INTERPRETED:
            raise Refusal(Problem.UNKNOWN_OBJECT_CTYPE, culprit)
        if each.number == Class.LSP_REQUIRED_ATTRIBUTES:
            _check_required(each.body)
        elif each.number < _MAY_IGNORE and each.number not in (*_OPAQUE, Class.RESV_CONFIRM):
            raise Refusal(Problem.UNKNOWN_OBJECT_CLASS, culprit)


def _check_required(body: bytes) -> None:
    """RFC 5420 section 5.2. No attribute can be required of this router."""
    for kind, value in attribute_tlvs(body):
        if kind != ATTRIBUTE_FLAGS:
            raise Refusal(Problem.UNKNOWN_ATTRIBUTES_TLV, kind)
        if bits := set_bits(value):
            raise Refusal(Problem.UNKNOWN_ATTRIBUTES_BIT, min(bits[0], 0xFFFF))


def forwarded(objects: tuple[Object, ...]) -> tuple[Object, ...]:
    kept = (*_OPAQUE, Class.LSP_REQUIRED_ATTRIBUTES)
    return tuple(each for each in objects if each.number >= _MUST_FORWARD or each.number in kept)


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

    def check(self, path: Path) -> None:
        """Of a Path that arrived."""
        check_objects(path.others)
        if self.owns(path.sender.address) or any(map(self._is_part_of, path.record or ())):
            raise Refusal(Problem.ROUTING_LOOP)
        if path.route == ():
            raise Refusal(Problem.BAD_EXPLICIT_ROUTE)
        if path.route and not path.route[0].loose and not self._is_part_of(path.route[0]):
            raise Refusal(Problem.BAD_INITIAL_SUBOBJECT)
        if self.owns(path.session.endpoint) and path.l3pid not in (ETH_IPV4, ETH_IPV6, ETH_MPLS):
            raise Refusal(Problem.UNSUPPORTED_L3PID)

    def next_hop(self, path: Path) -> tuple[Neighbour, Route | None]:
        """With the explicit route that it is to be sent."""
        route = self._route_ahead(path)
        if not route:
            if neighbour := self._towards(path.session.endpoint):
                return neighbour, None
            raise Refusal(Problem.NO_ROUTE)
        if (node := route[0].prefix) is None:
            raise Refusal(Problem.BAD_EXPLICIT_ROUTE)
        neighbour = self._towards(IPv4Address(node.packed))
        if neighbour and neighbour.address in node:
            return neighbour, route
        if route[0].loose:
            if neighbour is None:
                raise Refusal(Problem.BAD_LOOSE_NODE)
            return neighbour, (Subobject.hop(neighbour.address), *route)
        if neighbour and node.is_host and node in self._host.routes:
            return neighbour, route  # a router id; the neighbour objects if it is not its own
        raise Refusal(Problem.BAD_STRICT_NODE)

    def target(self, path: Path) -> Prefix | None:
        """The one address that `next_hop` looks up."""
        route = self._route_ahead(path)
        node = route[0].prefix if route else Prefix.of(path.session.endpoint)
        return node and Prefix.of(node.address)

    def _route_ahead(self, path: Path) -> Route:
        route = path.route or ()
        while route and self._is_part_of(route[0]):
            route = route[1:]
        return route

    def _is_part_of(self, step: Subobject) -> bool:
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
