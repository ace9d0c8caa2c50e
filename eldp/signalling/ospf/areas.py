"""Whom this router reaches in each area, and who is whose neighbour (RFC 2328 section 16.1)."""

from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.prefix import Prefix
from eldp.signalling.ospf.answers import Lsa
from eldp.signalling.ospf.lsas import LinkType, LsaType, NetworkLsa, RouterLink, RouterLsa
from eldp.steps import Steps

Database = Mapping[tuple[LsaType, IPv4Address], tuple[Lsa, ...]]


class Adjacency(NamedTuple):
    """A link that both ends advertise."""

    link: RouterLink
    neighbor: IPv4Address
    address: IPv4Address | None
    """The neighbour's, where its router LSA tells."""


def is_index(data: IPv4Address) -> bool:
    """Whether a link's data is the index of an unnumbered interface, and not an address."""
    return int(data) < 1 << 24


class Area:
    def __init__(self, area_id: IPv4Address) -> None:
        self.id = area_id
        self.links: dict[IPv4Address, tuple[RouterLink, ...]] = {}
        """By router, whether or not it is reached."""
        self.reached: set[IPv4Address] = set()
        self._networks: dict[IPv4Address, NetworkLsa] = {}
        """By the designated router's address."""
        self._towards: dict[tuple[IPv4Address, LinkType, IPv4Address], list[IPv4Address]] = {}
        """The data of each router's links, by their type and ID."""

    def add_router(self, router: IPv4Address, lsa: RouterLsa) -> None:
        self.links[router] = lsa.links
        for link in lsa.links:
            self._towards.setdefault((router, link.type, link.id), []).append(link.data)

    def add_network(self, router: IPv4Address, address: IPv4Address, lsa: NetworkLsa) -> None:
        """After the routers. One that once had that address may have left an LSA behind."""
        if address in self._towards.get((router, LinkType.TRANSIT, address), ()):
            self._networks[address] = lsa

    def explore(self, root: IPv4Address) -> Steps[None]:
        queue, crossed = [root] if root in self.links else [], set()
        self.reached.update(queue)
        while queue:
            router = queue.pop()
            for link in self.links[router]:
                if link.type is LinkType.TRANSIT and link.id in crossed:
                    continue
                for adjacency in self.adjacencies(router, link):
                    if link.type is LinkType.TRANSIT:
                        crossed.add(link.id)
                    if adjacency.neighbor not in self.reached:
                        self.reached.add(adjacency.neighbor)
                        queue.append(adjacency.neighbor)
                yield None

    def width(self, link: RouterLink) -> int:
        """How many routers are on it."""
        network = self._networks.get(link.id) if link.type is LinkType.TRANSIT else None
        return len(network.routers) if network else 2

    def adjacencies(self, router: IPv4Address, link: RouterLink) -> Iterator[Adjacency]:
        if link.type is LinkType.TRANSIT:
            network = self._networks.get(link.id)
            members = network.routers if network and router in network.routers else ()
            for member in sorted(members):
                for address in self._towards.get((member, link.type, link.id), ()):
                    if member != router:
                        yield Adjacency(link, member, address)
        elif link.type is not LinkType.STUB:
            backs = self._towards.get((link.id, link.type, router))
            if backs:
                yield Adjacency(link, link.id, _far_end(link.data, backs))

    def prefixes(self, router: IPv4Address) -> Iterator[tuple[Prefix, int]]:
        """Its stub networks and those that it is the designated router of, with their metrics."""
        for link in self.links[router]:
            if link.type is LinkType.STUB:
                yield Prefix.of(link.id, int(link.data).bit_count()), link.metric
            elif link.type is LinkType.TRANSIT and (network := self._networks.get(link.data)):
                yield network.prefix, link.metric


def _far_end(near: IPv4Address, candidates: list[IPv4Address]) -> IPv4Address | None:
    """Of parallel links, the one in the same subnet has the most leading bits in common."""
    far = min(candidates, key=lambda each: int(each) ^ int(near))
    return None if is_index(near) or is_index(far) else far


def areas_of(database: Database, root: IPv4Address) -> Steps[list[Area]]:
    """In the order of their IDs."""
    areas: dict[IPv4Address, Area] = {}
    for wanted in (LsaType.ROUTER, LsaType.NETWORK):
        for (kind, router), found in database.items():
            for area_id, lsa_id, body, *_ in found if kind is wanted else ():
                assert area_id is not None
                area = areas.get(area_id) or areas.setdefault(area_id, Area(area_id))
                if isinstance(body, NetworkLsa):
                    area.add_network(router, lsa_id, body)
                elif isinstance(body, RouterLsa) and lsa_id == router:
                    area.add_router(router, body)
            yield None
    for area in areas.values():
        yield from area.explore(root)
    return [areas[area_id] for area_id in sorted(areas)]
