"""Turns the routes of a VRF device's table into the RIB's."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from eldp.config.node import NodeConfig
from eldp.features.kernel_mpls.translation import fec_obstacle, left_to_kernel, merged
from eldp.features.kernel_mpls.transports import Transports
from eldp.kernel.vrf_tables import RouteType, VrfRoute
from eldp.model.host import Host, KernelRoute
from eldp.model.prefix import Prefix
from eldp.model.route import BLACKHOLE, DROP, TO_KERNEL, Route, Source
from eldp.router.mirror import VRF_BUILT_IN, Offers, is_never_forwarded, unlabelled

_BY_TYPE = {
    RouteType.LOCAL: TO_KERNEL,
    RouteType.BLACKHOLE: BLACKHOLE,
    RouteType.UNREACHABLE: DROP,
}


@dataclass(frozen=True)
class VrfTranslator:
    host: Host
    node: NodeConfig
    ports: Collection[str]
    """The interfaces that XDP may send unlabelled packets on, whichever table they are in."""
    transports: Transports

    def offers(self, routes: Mapping[Prefix, VrfRoute | None]) -> Offers:
        """As in the global table, KERNEL has the labelled routes, and IP all others."""
        offers: Offers = {Source.KERNEL: dict.fromkeys(routes), Source.IP: dict.fromkeys(routes)}
        known: dict[VrfRoute, tuple[Source, Route]] = {}
        for prefix, found in routes.items():
            own = found and found.type is RouteType.LOCAL and not prefix.address.is_loopback
            if found and (own or not is_never_forwarded(prefix)):
                source, route = known.get(found) or known.setdefault(found, self._offer(found))
                offers[source][prefix] = route
            else:
                offers[Source.IP][prefix] = VRF_BUILT_IN.get(prefix)
        return offers

    def _offer(self, found: VrfRoute) -> tuple[Source, Route]:
        if any(path.labels for path in found.route.paths):
            return Source.KERNEL, self._labelled(found.route)
        return Source.IP, _BY_TYPE.get(found.type) or unlabelled(found.route, self.ports)

    def _labelled(self, route: KernelRoute) -> Route:
        if reason := fec_obstacle(route, self.host, self.node):
            return left_to_kernel(reason)
        paths, reasons = zip(*map(self.transports.paired, route.paths), strict=True)
        return Route(merged(paths), note="; ".join(sorted(set(reasons) - {""})))
