"""Which of a prefix's routes the kernel takes, and whether XDP can do the same."""

from collections.abc import Sequence

from eldp.kernel.messages import UNICAST, UNKNOWN_ROUTE, Candidate
from eldp.kernel.netlink import PROTOCOL
from eldp.model.host import Confinement, KernelRoute, Links, Obstacle
from eldp.model.prefix import V6, Prefix


def confinement(version: int, tos: int, length: int, source: bytes) -> Confinement:
    return Confinement(
        tos, Prefix((V6 if version == 6 else 0) | int.from_bytes(source) << 8 | length)
    )


def confinements(candidates: Sequence[Candidate], prefix: Prefix) -> frozenset[Confinement]:
    """A default route's would take the packets of every longer prefix off the fast path."""
    found = (route.selector for route in candidates if any(route.selector) and prefix.length)
    return frozenset(confinement(prefix.version, *selector) for selector in found)


def route_taken(
    candidates: Sequence[Candidate], prefix: Prefix, links: Links
) -> KernelRoute | None:
    """None if the kernel goes on to a shorter prefix. eldp never loses sight of its own routes."""
    version, is_default = prefix.version, not prefix.length
    alive = [route for route in candidates if not route.dead or route.protocol == PROTOCOL]
    general = [route for route in alive if not any(route.selector)]
    if not general:
        return KernelRoute((), obstacle=Obstacle.CONFINED) if alive and is_default else None
    best, *others = general
    hops, obstacle = best.hops, _without_paths(best, links)
    if obstacle:
        hops = ()
    elif (is_default or version == 6) and any(any(route.selector) for route in candidates):
        obstacle = Obstacle.CONFINED  # some kernels let an IPv6 route for a source hide the rest
    elif version == 6 and others and others[0].metric == best.metric:
        obstacle = Obstacle.TIED  # it weighs their preferences, and their routers' state
    elif best.mtu:
        obstacle = Obstacle.MTU
    elif best.expiring:
        obstacle = Obstacle.EXPIRING  # the event comes some time after it has ceased to count
    paths = tuple(hop.path(links.by_index[hop.ifindex].name) for hop in hops)
    fixed_ttl = any(hop.fixed_ttl for hop in hops)
    return KernelRoute(
        paths, best.protocol, best.metric, fixed_ttl, best.mtu, obstacle, best.source
    )


def _without_paths(route: Candidate, links: Links) -> Obstacle | None:
    """Why gateways and labels do not describe it."""
    if route == UNKNOWN_ROUTE:
        return Obstacle.UNKNOWN
    if route.kind != UNICAST:
        return Obstacle.TYPE
    if route.nexthop_id and not route.gateways:
        return Obstacle.NEXTHOP_OBJECT
    if any(hop.labels is None for hop in route.hops):
        return Obstacle.ENCAPSULATION
    if not route.hops or any(hop.ifindex not in links.by_index for hop in route.hops):
        return Obstacle.INTERFACE
    return None
