"""Keeps the maps' next hops and connected hosts true to the host, ahead of all other work."""

import errno
from collections.abc import Callable, Iterable, Set

from eldp.datapath.dataplane import Dataplane
from eldp.model.forwarding import L2Rewrite
from eldp.model.host import Host
from eldp.model.interface import find_interface
from eldp.model.prefix import Address
from eldp.model.route import NextHop
from eldp.router.next_hops import NextHops
from eldp.steps import Steps, pieces

Neighbour = tuple[int, Address]


class Repair:
    """For one data plane. The `follow` methods only mark what is dirty."""

    def __init__(
        self,
        dataplane: Dataplane,
        host: Host,
        next_hops: NextHops,
        solicit: Callable[[int, Address], None],
    ) -> None:
        self._dataplane, self._host, self._next_hops = dataplane, host, next_hops
        self._solicit = solicit
        self._hops: set[NextHop] = set()
        self._neighbours: set[Neighbour] = set()
        self._links = self._second_passed = False
        self._subnets: dict[int, set[L2Rewrite]] = {}
        """For each link, the ways in which the ports on it reach a host."""
        self._entered: dict[Neighbour, set[L2Rewrite]] = {}

    def follow_links(self) -> None:
        self._links = True

    def follow_neighbours(self, keys: Iterable[Neighbour]) -> None:
        for key in keys:
            self._neighbours.add(key)
            self._hops.update(self._dataplane.adjacencies.through(key[1]))

    def tick(self) -> None:
        self._second_passed = True

    def admit(self, key: Neighbour) -> bool:
        """Writes a neighbour out of turn, since packets wait for it. False if they must wait on.

        In a full table it takes the place of the host that has been there longest.
        """
        if self._dataplane.store.frozen:
            return False
        try:
            for hop in list(self._dataplane.adjacencies.through(key[1])):
                self._dataplane.groups.refresh(hop)
            while not self._enter(key) and self._entered:
                self._remove(next(iter(self._entered)))
        except OSError:  # `mend` meets it too, and reports it
            return False
        return True

    def mend(self) -> Steps[None]:
        """Ends early while the maps are frozen."""
        dataplane = self._dataplane
        while not dataplane.store.frozen:
            if self._links:
                self._links = False
                self._hops.update(dataplane.adjacencies.rewrites)
                yield from self._refresh()
                yield from self._survey_subnets()
            elif self._hops:
                yield from self._refresh()
            elif self._neighbours:
                self._enter(self._neighbours.pop())
                yield None
            elif self._second_passed:
                self._second_passed = False
                yield from self._ask_again()
            else:
                return (yield from dataplane.groups.tend())

    def _refresh(self) -> Steps[None]:
        dataplane = self._dataplane
        while self._hops and not dataplane.store.frozen:
            hop = self._hops.pop()
            try:
                dataplane.groups.refresh(hop)
            except OSError:
                self._hops.add(hop)
                raise
            yield None
        yield from dataplane.groups.tend()

    def _ask_again(self) -> Steps[None]:
        """For the next hops that have not answered."""
        rewrites = self._dataplane.adjacencies.rewrites
        for piece in pieces(list(rewrites.items())):
            self._hops.update(hop for hop, rewrite in piece if rewrite.destination is None)
            yield None

    def _survey_subnets(self) -> Steps[None]:
        subnets: dict[int, set[L2Rewrite]] = {}
        for name in {*self._next_hops.roles, *self._host.private}:
            if interface := find_interface(self._host, name):
                found = self._next_hops.locate(NextHop(name, None))
                way = L2Rewrite(found.ifindex, found.vlan)
                subnets.setdefault(interface.link.index, set()).add(way)
            yield None
        before, self._subnets = self._subnets, subnets
        if changed := {n for n in {*before, *subnets} if before.get(n) != subnets.get(n)}:
            known = *self._entered, *self._host.neighbours
            self._neighbours.update(key for key in known if key[0] in changed)

    def _enter(self, key: Neighbour) -> bool:
        """Mirrors a neighbour on a port's subnet, and keeps it fresh. False if there is no room."""
        adjacencies, (ifindex, address) = self._dataplane.adjacencies, key
        neighbour = self._host.neighbours.get(key)
        mac = neighbour.mac if neighbour and not address.is_link_local else None
        now = self._subnets.get(ifindex, set()) if mac else set()
        self._remove(key, keep=now)
        if now and neighbour:
            self._entered[key] = now
            if neighbour.stale:
                self._solicit(ifindex, address)
        try:
            for rewrite in now:
                adjacencies.set_host(rewrite, address, mac)
        except OSError as error:
            if error.errno != errno.E2BIG:
                self._neighbours.add(key)
                raise
            self._remove(key)
            return False
        return True

    def _remove(self, key: Neighbour, keep: Set[L2Rewrite] = frozenset()) -> None:
        for rewrite in self._entered.pop(key, set()) - keep:
            self._dataplane.adjacencies.set_host(rewrite, key[1], None)
