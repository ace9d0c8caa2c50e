"""Follows the kernel's main and local routing tables."""

from typing import Any, NamedTuple

from pyroute2.netlink import NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_NEWROUTE

from eldp.kernel.messages import Hop, hops_from, prefix_from
from eldp.model.host import Host, KernelRoute
from eldp.model.prefix import Prefix

MAIN, LOCAL = 254, 255


class _Candidate(NamedTuple):
    metric: int
    protocol: int
    hops: tuple[Hop, ...]


class RouteTables:
    """Keeps every route of a prefix, since deleting the best one uncovers the next."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._main: dict[Prefix, list[_Candidate]] = {}
        self._local: dict[Prefix, set[int]] = {}

    def clear(self) -> set[Prefix]:
        """Forgets all, before a new dump. Returns the prefixes to `publish` afterwards."""
        known = {*self._main, *self._local}
        self._main, self._local = {}, {}
        return known

    def take(self, message: Any) -> Prefix:
        prefix, added = prefix_from(message), message["header"]["type"] == RTM_NEWROUTE
        if message["table"] == LOCAL:
            devices = self._local.setdefault(prefix, set())
            (devices.add if added else devices.discard)(message.get_attr("RTA_OIF"))
            if not devices:
                del self._local[prefix]
            return prefix
        new = _Candidate(
            message.get_attr("RTA_PRIORITY") or 0, message["proto"], hops_from(message)
        )
        candidates = self._main.setdefault(prefix, [])
        same = [old for old in candidates if old.metric == new.metric]
        # IPv6 announces a multipath route whole as it grows, but hop by hop as it shrinks.
        sibling = next((old for old in same if _overlap(old, new, prefix.version)), None)
        if added:
            replaced = same[0] if same and message["header"]["flags"] & NLM_F_REPLACE else sibling
            if replaced:
                candidates[candidates.index(replaced)] = new
            else:
                candidates.append(new)
                candidates.sort(key=lambda candidate: candidate.metric)
        elif old := sibling or (same[0] if len(same) == 1 else None):
            gone = {hop[:2] for hop in new.hops}
            left = tuple(hop for hop in old.hops if hop[:2] not in gone) if sibling else ()
            position = candidates.index(old)
            candidates[position : position + 1] = [old._replace(hops=left)] if left else []
        if not candidates:
            del self._main[prefix]
        return prefix

    def publish(self, prefixes: set[Prefix]) -> set[Prefix]:
        """Writes these prefixes to the host. Returns those that differ."""
        names = {link.index: link.name for link in self._host.links.values()}
        routes, local, changed = self._host.routes, self._host.local, set()
        for prefix in prefixes:
            route = None
            if best := next(iter(self._main.get(prefix, ())), None):
                plain = all(hop.labels is not None and hop.ifindex in names for hop in best.hops)
                paths = tuple(hop.path(names[hop.ifindex]) for hop in best.hops) if plain else ()
                fixed_ttl = any(hop.fixed_ttl for hop in best.hops)
                route = KernelRoute(paths, best.protocol, best.metric, fixed_ttl)
            if route != routes.get(prefix) or (prefix in self._local) != (prefix in local):
                changed.add(prefix)
                (local.add if prefix in self._local else local.discard)(prefix)
                if route:
                    routes[prefix] = route
                else:
                    routes.pop(prefix, None)
        return changed


def _overlap(old: _Candidate, new: _Candidate, version: int) -> bool:
    if version == 4 or not old.hops:
        return old.hops == new.hops
    return bool({hop[:2] for hop in old.hops} & {hop[:2] for hop in new.hops})
