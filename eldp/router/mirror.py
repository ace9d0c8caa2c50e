"""Offers the kernel's IP routes to the RIB, so that the longest match counts them too."""

from collections.abc import Collection, Iterable
from functools import lru_cache

from eldp.model.host import Host, KernelRoute, Obstacle
from eldp.model.prefix import LINK_MULTICAST, LOOPBACKS, MULTICAST, NEVER_FORWARDED, Prefix
from eldp.model.route import DROP, MAX_PATHS, TO_KERNEL, Action, Route, Source

PROBES = dict.fromkeys(LOOPBACKS, Route(action=Action.OAM))
_BY_KERNEL = 2  # RTPROT_KERNEL

BUILT_IN = dict.fromkeys(NEVER_FORWARDED + LINK_MULTICAST, TO_KERNEL) | PROBES

_ON_LINK = (*MULTICAST, *map(Prefix.parse, ("255.255.255.255", "fe80::/10")))
VRF_BUILT_IN = dict.fromkeys(NEVER_FORWARDED, DROP) | dict.fromkeys(_ON_LINK, TO_KERNEL) | PROBES
"""The kernel would forward to 0/8, 169.254/16 and 240/4 like to any other address."""

LEFT = {obstacle: Route(action=Action.KERNEL, note=obstacle) for obstacle in Obstacle}
"""What stands in the RIB for a route that is left to the kernel."""

_NEVER_FORWARDED = [
    (special, (special >> 8) + (1 << special.bits - special.length) << 8)
    for special in NEVER_FORWARDED
]
"""The ranges of the prefixes within each, since a prefix sorts before those that it holds."""

_Offer = tuple[Route | None, Route | None]
Offers = dict[Source, dict[Prefix, Route | None]]


def mirror(host: Host, prefixes: Iterable[Prefix], ports: Collection[str]) -> Offers:
    """What the two sources CONNECTED and IP say of these prefixes."""
    offers: Offers = {Source.CONNECTED: {}, Source.IP: {}}
    known: dict[int, _Offer] = {}  # by identity, as many prefixes share a route
    for prefix in prefixes:
        offer: _Offer = BUILT_IN.get(prefix), None
        if is_never_forwarded(prefix):
            pass
        elif prefix in host.local:
            offer = TO_KERNEL, None
        elif kernel := host.routes.get(prefix):
            if (key := id(kernel)) not in known:
                known[key] = _offer(kernel, ports)
            offer = known[key]
        offers[Source.CONNECTED][prefix], offers[Source.IP][prefix] = offer
    return offers


def is_never_forwarded(prefix: Prefix) -> bool:
    return any(first <= prefix < end for first, end in _NEVER_FORWARDED)


def unlabelled(kernel: KernelRoute, ports: Collection[str]) -> Route:
    in_xdp = all(path.dev in ports for path in kernel.paths)
    return _translate(kernel) if in_xdp else LEFT[Obstacle.INTERFACE]


def _offer(kernel: KernelRoute, ports: Collection[str]) -> _Offer:
    route = unlabelled(kernel, ports)
    connected = kernel.protocol == _BY_KERNEL and not any(path.via for path in kernel.paths)
    return (route, None) if connected else (None, route)


@lru_cache(1024)
def _translate(kernel: KernelRoute) -> Route:
    """How a packet that was just popped can follow the route without leaving XDP."""
    paths = kernel.paths
    if kernel.obstacle:
        return LEFT[kernel.obstacle]
    if any(path.labels for path in paths):
        return LEFT[Obstacle.LABELS]
    if len(paths) <= MAX_PATHS and all(path.via for path in paths):
        return Route(paths, Action.PLAIN)
    return Route(paths, Action.CONNECTED) if len(paths) == 1 else LEFT[Obstacle.WIDE]
