"""Makes a `Host`'s routes of the kernel's main and local tables, less those to customers."""

from collections.abc import Mapping

from eldp.kernel.lookup import confinements, route_taken
from eldp.kernel.messages import FAMILIES, Candidate
from eldp.kernel.nexthops import NexthopObjects
from eldp.kernel.routes import Candidates, RouteTable
from eldp.model.host import Confinement, Host, KernelRoute
from eldp.model.policy import LOCAL, MAIN
from eldp.model.prefix import Prefix

_Routes = tuple[KernelRoute | None, frozenset[Confinement]]
_MOST_SHARED = 4096


class GlobalTable:
    def __init__(
        self, host: Host, tables: Mapping[tuple[int, int], RouteTable], nexthops: NexthopObjects
    ) -> None:
        """`tables` go by family and number."""
        self._host, self._tables, self._nexthops = host, tables, nexthops
        self._private: frozenset[int] = frozenset()
        self._shared: dict[tuple[Candidates, int, bool], _Routes] = {}

    def follow_links(self) -> None:
        self._shared.clear()

    def hide(self, links: frozenset[int]) -> frozenset[int]:
        """Takes the customers' links. Returns those whose routes have to be read again."""
        before, self._private = self._private, links
        return before ^ links

    def update(self, prefix: Prefix) -> bool:
        """Returns whether the host has anything new for it."""
        host, family = self._host, FAMILIES[prefix.version]
        main = self._nexthops.resolved(self._tables[family, MAIN].routes.get(prefix, ()))
        candidates, private = self._split(main)
        hidden = self._route(private, prefix)[0] if private else None
        changed = hidden != host.hidden.pop(prefix, None)
        if hidden:
            host.hidden[prefix] = hidden
        route, confined = self._route(candidates, prefix)
        changed |= confined != host.confined.pop(prefix, frozenset())
        if confined:
            host.confined[prefix] = confined
        is_local = bool(self._split(self._tables[family, LOCAL].routes.get(prefix, ()))[0])
        old = host.routes.get(prefix)
        if (route is old or route == old) and is_local == (prefix in host.local):
            return changed
        (host.local.add if is_local else host.local.discard)(prefix)
        if route:
            host.routes[prefix] = route
        else:
            host.routes.pop(prefix, None)
        return True

    def _split(self, candidates: Candidates) -> tuple[Candidates, Candidates]:
        """Those of the global table, and those that lead to a customer."""
        if not self._private:
            return candidates, ()
        parts: tuple[list[Candidate], list[Candidate]] = [], []
        for route in candidates:
            parts[any(way[0] in self._private for way in route.gateways)].append(route)
        return tuple(parts[0]), tuple(parts[1])

    def _route(self, candidates: Candidates, prefix: Prefix) -> _Routes:
        key = candidates, prefix.version, not prefix.length
        if (routes := self._shared.get(key)) is None:
            if len(self._shared) > _MOST_SHARED:
                self._shared.clear()
            taken = route_taken(candidates, prefix, self._host.links)
            routes = self._shared[key] = taken, confinements(candidates, prefix)
        return routes
