"""Offers the kernel's IP routes to the RIB, so that the longest match counts them too."""

from collections.abc import Collection, Iterable
from functools import lru_cache

from eldp.model.host import Host, KernelRoute
from eldp.model.prefix import LOOPBACKS, NEVER_FORWARDED, Prefix
from eldp.model.route import MAX_PATHS, TO_KERNEL, Action, Route, Source

_OAM = Route(action=Action.OAM)
_BY_KERNEL = 2  # RTPROT_KERNEL

BUILT_IN = {prefix: _OAM if prefix in LOOPBACKS else TO_KERNEL for prefix in NEVER_FORWARDED}

Offers = dict[Source, dict[Prefix, Route | None]]


def mirror(host: Host, prefixes: Iterable[Prefix], ports: Collection[str]) -> Offers:
    """What the two sources CONNECTED and IP say of these prefixes."""
    offers: Offers = {Source.CONNECTED: {}, Source.IP: {}}
    for prefix in prefixes:
        kernel = host.routes.get(prefix)
        own, other = BUILT_IN.get(prefix), None
        if any(prefix in special for special in NEVER_FORWARDED):
            pass
        elif prefix in host.local:
            own = TO_KERNEL
        elif kernel:
            in_xdp = prefix.version not in host.policy_routing and all(
                path.dev in ports for path in kernel.paths
            )
            route = _translate(kernel) if in_xdp else TO_KERNEL
            connected = kernel.protocol == _BY_KERNEL and not any(p.via for p in kernel.paths)
            own, other = (route, None) if connected else (None, route)
        offers[Source.CONNECTED][prefix], offers[Source.IP][prefix] = own, other
    return offers


@lru_cache(1024)
def _translate(kernel: KernelRoute) -> Route:
    """How a packet that was just popped can follow the route without leaving XDP."""
    paths = kernel.paths
    if not 1 <= len(paths) <= MAX_PATHS or any(path.labels for path in paths):
        return TO_KERNEL
    if all(path.via for path in paths):
        return Route(paths, Action.PLAIN)
    return Route(paths, Action.CONNECTED) if len(paths) == 1 else TO_KERNEL
