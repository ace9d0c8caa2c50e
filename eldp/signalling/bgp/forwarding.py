"""The router as the speaker sees it: next hops, local labels and the RIB."""

from collections.abc import Callable, Container
from itertools import takewhile
from typing import Protocol

from eldp.model.prefix import Address, Prefix
from eldp.model.route import Action, Over, Route, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.signalling.bgp.neighbor import Reachability
from eldp.steps import Steps

_PERHAPS_OURS = (Source.BGP, Source.HELD, Source.BFD)  # the last two are copies of other routes
_BETTER = set(takewhile(lambda source: source is not Source.BGP, Source)) - {Source.BFD}


class Forwarding(Protocol):
    """What the speaker needs of the router."""

    @property
    def elc(self) -> bool: ...
    @property
    def msd(self) -> int: ...
    def reach(
        self, next_hop: Address, unlabelled: Container[Prefix]
    ) -> tuple[Reachability, bool]: ...
    def has_route(self, prefix: Prefix) -> bool: ...
    def is_outranked(self, prefix: Prefix) -> bool:
        """Whether another source's route wins over any of BGP's."""

    def allocate(self, prefix: Prefix) -> int:
        """May raise CapacityError."""

    def release(self, prefix: Prefix) -> None: ...
    def install(
        self, fecs: dict[Prefix, Route | None], labels: dict[int, Route | None]
    ) -> None: ...


class NodeForwarding:
    def __init__(self, node: Node, on_new_label: Callable[[], None]) -> None:
        self._node, self._on_new_label = node, on_new_label
        self._labelled: set[Prefix] = set()

    @property
    def elc(self) -> bool:
        return self._node.config.node.elc

    @property
    def msd(self) -> int:
        return self._node.config.node.msd

    def reach(self, next_hop: Address, unlabelled: Container[Prefix]) -> tuple[Reachability, bool]:
        """And whether that rests on another LSP."""
        host, best = self._node.host, self._node.rib.fecs.best
        martian = next_hop.is_multicast or next_hop.is_unspecified or next_hop.is_link_local
        if martian or next_hop.is_loopback or host.owns(next_hop):
            return Reachability.NONE, False
        entries = list(filter(None, map(best.get, Prefix.of(next_hop).supernets())))
        covering = [
            entry
            for entry in entries
            if entry.route.action is Action.FORWARD
            if not any(isinstance(p, Over) and p.lsp == next_hop for p in entry.route.paths)
        ]
        plain = any(entry.route.action is not Action.FORWARD for entry in entries)
        recursive = any(isinstance(path, Over) for each in covering for path in each.route.paths)
        if lsp := self._node.rib.lsp_to(next_hop):
            prefix, entry = lsp
            # Along an unlabelled route of BGP's, some other router would be handed the labels.
            if entry.paths and not (entry.source is Source.BGP and prefix in unlabelled):
                return Reachability.LSP, recursive
        elif plain and (link := host.link_towards(next_hop)):
            return Reachability.LSP if link.up else Reachability.NONE, recursive
        routed = host.route_to(next_hop) or any(entry.paths for entry in covering)
        return Reachability.IP if routed else Reachability.NONE, recursive

    def has_route(self, prefix: Prefix) -> bool:
        candidates = self._node.rib.fecs.candidates(prefix)
        return any(entry.source not in _PERHAPS_OURS for entry in candidates)

    def is_outranked(self, prefix: Prefix) -> bool:
        return any(entry.source in _BETTER for entry in self._node.rib.fecs.candidates(prefix))

    def allocate(self, prefix: Prefix) -> int:
        label = self._node.labels.allocate(f"bgp {prefix}")
        if prefix not in self._labelled:
            self._labelled.add(prefix)
            self._on_new_label()
        return label

    def release(self, prefix: Prefix) -> None:
        self._labelled.discard(prefix)
        self._node.labels.release(f"bgp {prefix}")

    def install(self, fecs: dict[Prefix, Route | None], labels: dict[int, Route | None]) -> None:
        self._node.announce(Source.BGP, Update(fecs, labels))

    def withdraw_all(self) -> Steps[None]:
        yield from self._node.announce_all(Source.BGP, Update())
        while self._labelled:
            self.release(self._labelled.pop())
            yield None

    def own_addresses(self, local: Address, neighbor: Address) -> tuple[Address, ...]:
        """The session's address, then those of the shared link, if any, then the router ID."""
        link = self._node.host.link_towards(neighbor)
        shared = [own.ip for own in link.addresses if not own.ip.is_link_local] if link else []
        return (local, *shared, *filter(None, [self._node.config.node.router_id]))

    def source_for(self, neighbor: Address) -> Address | None:
        """The router ID, for a neighbour that is not on a connected subnet."""
        host, router_id = self._node.host, self._node.config.node.router_id
        usable = router_id and router_id.version == neighbor.version and host.owns(router_id)
        return router_id if usable and not host.link_towards(neighbor) else None
