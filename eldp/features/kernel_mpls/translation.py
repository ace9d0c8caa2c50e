"""Turns the kernel's labelled routes into the RIB's: whole, or not at all."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv6Address

from eldp.config.kernel import KernelConfig
from eldp.config.node import NodeConfig
from eldp.kernel.mpls import POP_HERE, LabelRoute, popped_into
from eldp.kernel.netlink import PROTOCOL
from eldp.model.host import Host, KernelRoute
from eldp.model.labels import EL, FIRST_UNRESERVED, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from eldp.model.prefix import Prefix
from eldp.model.route import MAX_PATHS, MAX_WEIGHT, POP, Action, Path, Route

_UNUSABLE_LABELS = frozenset(range(FIRST_UNRESERVED)) - {IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL}


def left_to_kernel(reason: str) -> Route:
    return Route(action=Action.KERNEL, note=reason)


@dataclass(frozen=True)
class Translator:
    host: Host
    node: NodeConfig
    kernel: KernelConfig

    def fec(self, prefix: Prefix) -> Route | None:
        """None unless the kernel's best route for `prefix` has labels, and is not eldp's."""
        route = self.host.routes.get(prefix)
        if not route or route.protocol == PROTOCOL or not any(p.labels for p in route.paths):
            return None
        if reason := fec_obstacle(route, self.host, self.node):
            return left_to_kernel(reason)
        paths = merged(route.paths)
        if not self.kernel.is_capable(prefix):
            return Route(paths, note="not within kernel.elc")
        # A next hop without labels may be the egress, or a router that does not switch labels.
        paired = tuple(replace(p, labels=(*p.labels, EL)) if p.labels else p for p in paths)
        return Route(paired, elc=True)

    def label(self, route: LabelRoute, vrfs: Mapping[int, str]) -> Route:
        """`vrfs` has the names of the imported VRFs, by the index of their device."""
        if route.propagates_ttl not in (None, self.node.ttl == "uniform"):
            return left_to_kernel(f'its ttl-propagate contradicts ttl = "{self.node.ttl}"')
        if route.hops == (POP_HERE,):
            return POP
        links = [self.host.link_at(hop.ifindex) for hop in route.hops]
        if (
            (device := links[0])
            and device.kind == "vrf"
            and route.hops == (popped_into(device.index),)
        ):
            if device.index in vrfs and device.enabled:
                return Route(action=Action.VRF, vrf=vrfs[device.index])
            return left_to_kernel(f"the VRF device {device.name} is down, or has no edge port")
        paths = [
            hop.path(link.name if link else "") for hop, link in zip(route.hops, links, strict=True)
        ]
        reason = _obstacle(paths, self.host, self.node)
        return left_to_kernel(reason) if reason else Route(merged(paths))


def fec_obstacle(route: KernelRoute, host: Host, node: NodeConfig) -> str | None:
    """Why XDP cannot forward by a labelled IP route."""
    if route.fixed_ttl:
        return "it sets a TTL of its own"
    return f"it {route.obstacle}" if route.obstacle else _obstacle(route.paths, host, node)


def _obstacle(paths: Sequence[Path], host: Host, node: NodeConfig) -> str | None:
    if len(paths) > MAX_PATHS:
        return f"it has more than {MAX_PATHS} next hops"
    for path in paths:
        if (link := host.links.get(path.dev or "")) is None:
            return "an interface of it is gone"
        if not link.ethernet:
            return f"{link.name} is not an Ethernet interface"
        if path.via is None:
            return f"its next hop on {link.name} has no IP address"
        if len(path.labels) > node.msd:
            return f"{len(path.labels)} labels are deeper than the MSD of {node.msd}"
        if not _UNUSABLE_LABELS.isdisjoint(path.labels):
            return "it pushes a reserved label"
    return None


def merged(paths: Sequence[Path]) -> tuple[Path, ...]:
    """A label route has no weights, but may list a next hop several times."""
    weights: Counter[Path] = Counter()
    for path in paths:
        mapped = path.via.ipv4_mapped if isinstance(path.via, IPv6Address) else None  # 6PE
        weights[replace(path, via=mapped or path.via, weight=1)] += path.weight
    return tuple(replace(path, weight=min(total, MAX_WEIGHT)) for path, total in weights.items())
