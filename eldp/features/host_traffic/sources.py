"""The source address of a steered route. The veth has none, so the kernel would take any."""

from collections.abc import Iterable
from itertools import chain
from typing import cast

from eldp.model.forwarding import Role
from eldp.model.host import KernelRoute, Link
from eldp.model.interface import find_interface
from eldp.model.prefix import V6, Address, Prefix
from eldp.model.route import Path
from eldp.router.api import Node

Choice = tuple[bytes, ...]
"""Addresses that are equally good, but for how much they share with the destination."""


class Sources:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._lengths: dict[bool, list[int]] = {False: [], True: []}
        """Every length that a route of the kernel has had, longest first; by whether it is IPv6."""
        self._of_route: dict[tuple[KernelRoute, int], Choice] = {}
        self._of_path: dict[tuple[str | None, Address | None, int], Choice] = {}

    def forget(self) -> None:
        """After a change of the addresses, or of the configuration."""
        self._of_route.clear()
        self._of_path.clear()

    def note_routes(self, prefixes: Iterable[Prefix]) -> None:
        for v6, length in {(prefix >= V6, prefix & 0xFF) for prefix in prefixes}:
            self._lengths[v6] = sorted({*self._lengths[v6], length}, reverse=True)

    def shadowed(self, fec: Prefix) -> KernelRoute | None:
        """The route that its packets would take without eldp."""
        routes, v6 = cast(dict[int, KernelRoute], self._node.host.routes), fec >= V6
        for length in self._lengths[v6]:
            spare = (136 if v6 else 40) - length  # `Prefix.shortened`, without the calls
            if length <= fec & 0xFF and (route := routes.get(fec >> spare << spare | length)):
                return route
        return None

    def pick(self, fec: Prefix, shadowed: KernelRoute | None, otherwise: Choice) -> bytes:
        choice = (shadowed and self._by_kernel(shadowed, 6 if fec >= V6 else 4)) or otherwise
        if len(choice) > 1:  # RFC 6724 section 5, rule 8
            destination = int(fec.address)
            return min(choice, key=lambda own: (int.from_bytes(own) ^ destination).bit_length())
        return choice[0] if choice else b""

    def for_lsp(self, paths: Iterable[Path], version: int) -> Choice:
        """For a FEC of which the kernel knows nothing."""
        first = next(iter(paths), Path(None))
        return self._router_id(version) or self._on_path(first, version)

    def _by_kernel(self, route: KernelRoute, version: int) -> Choice:
        """What the kernel gives by this route, unless that is a management port's address."""
        if (choice := self._of_route.get((route, version))) is not None:
            return choice
        links, paths = self._node.host.links, route.paths
        devs = (path.dev or "" for path in paths)
        foreign = [links[dev] for dev in devs if dev in links and not self._is_port(dev)]
        choice = () if foreign or not paths else self._on_path(paths[0], version)
        if route.source and route.source not in _addresses(foreign, version):
            choice = (route.source,)
        if len(self._of_route) > 4096:
            self._of_route.clear()
        return self._of_route.setdefault((route, version), choice)

    def _on_path(self, path: Path, version: int) -> Choice:
        if (key := (path.dev, path.via, version)) not in self._of_path:
            interface = find_interface(self._node.host, path.dev or "")
            choice = _addresses([interface.link] if interface else [], version, path.via)
            choice = choice or self._router_id(version) or self._borrowed(version)
            self._of_path[key] = choice if version == 6 else choice[:1]
        return self._of_path[key]

    def _borrowed(self, version: int) -> Choice:
        """For a link without an address. Never a customer's."""
        host = self._node.host
        links = [link for link in host.links.values() if host.is_global(link)]
        loopbacks = (link for link in links if link.name == "lo" or link.kind == "dummy")
        ports = (link for link in links if self._is_port(link.name))
        return next(
            filter(None, (_addresses(some, version) for some in (loopbacks, ports, links))), ()
        )

    def _router_id(self, version: int) -> Choice:
        own = self._node.config.node.router_id
        return (own.packed,) if own and own.version == version and self._node.host.owns(own) else ()

    def _is_port(self, name: str) -> bool:
        return self._node.roles.get(name) in (Role.CORE, Role.EDGE)


def _addresses(links: Iterable[Link], version: int, gateway: Address | None = None) -> Choice:
    """Those in the gateway's subnet come first."""
    owned = chain.from_iterable(link.addresses for link in links)
    usable = [a for a in owned if a.version == version and not (a.is_link_local or a.is_loopback)]
    usable.sort(key=lambda own: not (gateway and gateway in own.network))
    return tuple(own.packed for own in usable)
