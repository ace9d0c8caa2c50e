"""The next hops of BGP's routes, and which of them a change of the routing table concerns."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from weakref import WeakValueDictionary

from eldp.model.prefix import Address, Prefix
from eldp.signalling.backlog import Backlog
from eldp.signalling.bgp.neighbor import Gateway, Reachability

Resolve = Callable[[Address], tuple[Reachability, bool]]
"""Also says whether that rests on another LSP, and so on prefixes that do not cover the address."""


class NextHops:
    """Each is known by its host prefix, and lasts as long as a route has it."""

    def __init__(self, resolve: Resolve) -> None:
        self.doubted: Backlog[Prefix] = Backlog()
        self._resolve = resolve
        self._gateways: WeakValueDictionary[Prefix, Gateway] = WeakValueDictionary()
        self._ordered: list[Prefix] = []
        """Those that are gone too, until `review` drops them."""
        self._recursive: set[Prefix] = set()

    def __contains__(self, prefix: Prefix) -> bool:
        return prefix.is_host and prefix in self._gateways

    def get(self, address: Address) -> Gateway:
        if (gateway := self._gateways.get(key := Prefix.of(address))) is None:
            gateway = self._gateways[key] = Gateway(address, self._look_up(key, address))
            at = bisect_left(self._ordered, key)
            if self._ordered[at : at + 1] != [key]:
                self._ordered.insert(at, key)
        return gateway

    def doubt_all(self) -> None:
        self.doubted.add_all(self._ordered)

    def doubt_recursive(self) -> None:
        self.doubted.add_all(self._recursive)

    def doubt_within(self, prefixes: Collection[Prefix]) -> set[Prefix]:
        """Returns those of `prefixes` that are next hops themselves."""
        named = set()
        ordered = self._ordered
        for prefix in prefixes:
            start = bisect_left(ordered, prefix)
            if start < len(ordered) and ordered[start] < (end := prefix_end(prefix)):
                self.doubted.add_all(ordered[start : bisect_left(ordered, end)])
                if prefix in self:
                    named.add(prefix)
        return named

    def review(self, count: int) -> Iterator[Gateway]:
        """Looks at that many of the doubted ones, and yields those whose reachability differs."""
        for key in self.doubted.take(count):
            if (gateway := self._gateways.get(key)) is None:
                self._recursive.discard(key)
                at = bisect_left(self._ordered, key)
                if self._ordered[at : at + 1] == [key]:
                    del self._ordered[at]
            elif (reach := self._look_up(key, gateway.address)) is not gateway.reach:
                gateway.reach = reach
                yield gateway

    def tidy(self) -> None:
        if len(self._ordered) > 2 * len(self._gateways) + 1024 and not self.doubted:
            self.doubt_all()

    def _look_up(self, key: Prefix, address: Address) -> Reachability:
        reach, recursive = self._resolve(address)
        (self._recursive.add if recursive else self._recursive.discard)(key)
        return reach


def leads_back(
    prefix: Prefix, next_hop: Prefix, next_hops_of: Callable[[Prefix], list[Prefix]]
) -> bool:
    """Whether `next_hop` is reached by way of `prefix` (RFC 4271 section 9.1.2.1).

    A router's own loopback, with itself as the next hop, is no loop: resolution passes over it.
    """
    ahead, seen = [next_hop], {prefix}
    while ahead:
        if (hop := ahead.pop()) not in seen:
            seen.add(hop)
            if prefix in (further := next_hops_of(hop)):
                return True
            ahead += further
    return False


def prefix_end(prefix: Prefix) -> int:
    """The prefixes that `prefix` holds sort from it up to this."""
    length = prefix.length
    return prefix - length + (256 << prefix.bits - length)
