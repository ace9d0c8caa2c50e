"""Offers the kernel's IP routes to the RIB, so that the longest match counts them too."""

from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache

from eldp.model.forwarding import Role
from eldp.model.host import Host, KernelRoute
from eldp.model.prefix import LINK_MULTICAST, LOOPBACKS, MULTICAST, NEVER_FORWARDED, Prefix
from eldp.model.route import DROP, MAX_PATHS, TO_KERNEL, Action, Path, Route, Source
from eldp.router.interfaces import Assignment

_PROBES = dict.fromkeys(LOOPBACKS, Route(action=Action.OAM))
_BY_KERNEL = 2  # RTPROT_KERNEL

BUILT_IN = dict.fromkeys(NEVER_FORWARDED + LINK_MULTICAST, TO_KERNEL) | _PROBES

_ON_LINK = (*MULTICAST, *map(Prefix.parse, ("255.255.255.255", "fe80::/10")))
# The kernel forwards to 0/8, 169.254/16 and 240/4 like to any other address.
_BUILT_IN_VRF = dict.fromkeys(NEVER_FORWARDED, DROP) | dict.fromkeys(_ON_LINK, TO_KERNEL) | _PROBES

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
        elif kernel and kernel.paths and all(path.dev in host.private for path in kernel.paths):
            other = DROP  # a customer's subnet, on a kernel that has no VRF to keep it in
        elif kernel:
            in_xdp = prefix.version not in host.policy_routing and all(
                path.dev in ports for path in kernel.paths
            )
            route = _translate(kernel) if in_xdp else TO_KERNEL
            connected = kernel.protocol == _BY_KERNEL and not any(p.via for p in kernel.paths)
            own, other = (route, None) if connected else (None, route)
        offers[Source.CONNECTED][prefix], offers[Source.IP][prefix] = own, other
    return offers


def connected_in_vrfs(
    host: Host, assigned: Mapping[str, Assignment]
) -> dict[str, dict[Prefix, Route]]:
    """From the interfaces' addresses, since the kernel may have one table for all customers."""
    vrfs: dict[str, dict[Prefix, Route]] = {}
    for name, one in assigned.items():
        if one.role is Role.VRF and one.vrf:
            table = vrfs.setdefault(one.vrf, dict(_BUILT_IN_VRF))
            link = host.links.get(name)
            for own in link.addresses if link else ():
                if not own.is_link_local:
                    subnet = Prefix.of(own.ip, own.network.prefixlen)
                    table.setdefault(subnet, Route((Path(None, name),), Action.CONNECTED))
                    table[Prefix.of(own.ip)] = TO_KERNEL
    return vrfs


@lru_cache(1024)
def _translate(kernel: KernelRoute) -> Route:
    """How a packet that was just popped can follow the route without leaving XDP."""
    paths = kernel.paths
    if not 1 <= len(paths) <= MAX_PATHS or any(path.labels for path in paths):
        return TO_KERNEL
    if all(path.via for path in paths):
        return Route(paths, Action.PLAIN)
    return Route(paths, Action.CONNECTED) if len(paths) == 1 else TO_KERNEL
