"""The router as the speaker sees it: next hops, local labels and the RIB."""

from collections.abc import Container

from eldp.model.prefix import Address, Prefix
from eldp.model.route import Action, Over, Route, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.signalling.bgp.neighbor import Reach
from eldp.steps import finish

_PERHAPS_OURS = (Source.BGP, Source.HELD, Source.BFD)  # the last two are copies of other routes


class NodeForwarding:
    def __init__(self, node: Node) -> None:
        self.unsaved = False
        """Whether a label was handed out that the next daemon would not know of."""
        self._node = node
        self._labelled: set[Prefix] = set()

    @property
    def elc(self) -> bool:
        return self._node.config.node.elc

    @property
    def msd(self) -> int:
        return self._node.config.node.msd

    def reach(self, next_hop: Address, unlabelled: Container[Prefix]) -> Reach:
        """Follows the longest match as the RIB does when it resolves an `Over`.

        Neither a default route nor an `unlabelled` one of BGP's is an LSP to the next hop: some
        other router would be handed its labels.
        """
        host, best = self._node.host, self._node.rib.fecs.best
        martian = next_hop.is_multicast or next_hop.is_unspecified or next_hop.is_link_local
        if martian or next_hop.is_loopback or host.owns(next_hop):
            return Reach.NONE
        for prefix in Prefix.of(next_hop).supernets():
            entry = best.get(prefix)
            if entry is None or any(
                isinstance(path, Over) and path.lsp == next_hop for path in entry.route.paths
            ):
                continue
            if entry.route.action is Action.FORWARD:
                plain = entry.source is Source.BGP and prefix in unlabelled
                if entry.paths:
                    return Reach.IP if plain or not prefix.length else Reach.LSP
            elif link := host.link_towards(next_hop):
                return Reach.LSP if link.up else Reach.NONE
            break
        return Reach.IP if host.route_to(next_hop) else Reach.NONE

    def has_route(self, prefix: Prefix) -> bool:
        candidates = self._node.rib.fecs.candidates(prefix)
        return any(entry.source not in _PERHAPS_OURS for entry in candidates)

    def allocate(self, prefix: Prefix) -> int:
        label = self._node.labels.allocate(f"bgp {prefix}")
        self.unsaved |= prefix not in self._labelled
        self._labelled.add(prefix)
        return label

    def release(self, prefix: Prefix) -> None:
        if prefix in self._labelled:
            self._labelled.remove(prefix)
            self._node.labels.release(f"bgp {prefix}")

    def install(self, fecs: dict[Prefix, Route | None], labels: dict[int, Route | None]) -> None:
        self._node.announce(Source.BGP, Update(fecs, labels))

    def withdraw_all(self) -> None:
        finish(self._node.announce_all(Source.BGP, Update()))
        for prefix in list(self._labelled):
            self.release(prefix)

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
