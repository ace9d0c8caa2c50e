"""From the SIDs and the kernel's next hops to FECs and the label table. Pure.

FRR has run SPF, and its result is in the kernel. So labelled packets go as IP packets do.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from eldp.model import labels as mpls
from eldp.model.prefix import Address, Prefix
from eldp.model.route import MAX_PATHS, POP, Action, Path, Route
from eldp.model.topology import Router
from eldp.signalling.ospf.sids import Destination
from eldp.signalling.ospf.topology import Network
from eldp.steps import Steps


@dataclass
class RoutingTable:
    fecs: dict[Prefix, Route] = field(default_factory=dict)
    labels: dict[int, Route] = field(default_factory=dict)
    held: int = 0
    """How many of them are left from an earlier table."""


def compute(network: Network, next_hops: Callable[[Prefix], Sequence[Path]]) -> Steps[RoutingTable]:
    table, routers = RoutingTable(), network.topology.routers
    if (here := routers.get(network.topology.local or "")) is None:
        return table
    neighbors = _Neighbors(network)
    for prefix, destination in network.destinations.items():
        route: Route | None
        if here.name in destination.advertisers:
            route = replace(POP, origin=here.name, fec=prefix)
        else:
            fec, route = _forward(prefix, destination, neighbors.behind(next_hops(prefix)))
            if fec:
                table.fecs[prefix] = fec
        if route and (label := here.label(destination.sid_index)):
            table.labels[label] = route
        yield None
    adjacencies: dict[int, list[Path]] = {}
    for link, labels in network.exits:
        for label in labels if link.remote_address and link.dev else ():
            adjacencies.setdefault(label, []).append(Path(link.remote_address, link.dev))
    for label, paths in adjacencies.items():
        table.labels[label] = Route(
            tuple(paths[:MAX_PATHS]), origin=here.name, note="adjacency SID"
        )
    return table


class _Neighbors:
    def __init__(self, network: Network) -> None:
        routers = network.topology.routers
        self._routers: dict[tuple[str | None, Address | None], Router] = {
            (link.dev, link.remote_address if link.local_address else None): routers[link.target]
            for link, _ in network.exits
        }
        """By interface and address. An unnumbered link has one neighbour, at any address."""

    def behind(self, paths: Sequence[Path]) -> Iterator[tuple[Path, Router]]:
        known = self._routers
        for path in paths[:MAX_PATHS]:
            router = known.get((path.dev, path.via)) or known.get((path.dev, None))
            if router and path.via:
                yield path, router


def _forward(
    prefix: Prefix, destination: Destination, hops: Iterator[tuple[Path, Router]]
) -> tuple[Route | None, Route | None]:
    """The FEC of another router's prefix SID, and the route of its label."""
    pushes, swaps, plain, elc = [], [], None, not destination.incapable
    for path, neighbor in hops:
        reach = destination.advertisers.get(neighbor.name)
        label = reach.null_label if reach else None  # RFC 8665 section 5
        if label is None:
            label = neighbor.label(destination.sid_index)
        if label is None:
            plain = neighbor
        else:
            swaps.append(Path(path.via, path.dev, mpls.outgoing(label), path.weight))
            pushes.append(Path(path.via, path.dev, mpls.outgoing(label, pair=elc), path.weight))
    origin = ", ".join(sorted(destination.advertisers)[:4])
    if plain and not swaps:  # RFC 8660 section 2.10.1
        note = f"{plain.name} has no label for {prefix}, so only IP goes on"
        return None, Route(action=Action.POP_TO_IP, origin=origin, note=note)
    if not swaps:
        return None, None
    why = f"no EL: {destination.incapable} sets no E flag, and the prefix is not within kernel.elc"
    return (
        Route(tuple(pushes), origin=origin, note="" if elc else why, elc=elc),
        Route(tuple(swaps), origin=origin, elc=elc, fec=prefix),
    )
