"""Which of the host's links are the customers': their ports, and all that is stacked on those."""

from collections.abc import Iterator, Mapping

from eldp.model.host import Customers, Link, Links

_SAME_SEGMENT = frozenset({"macvlan", "ipvlan", "bridge", "vrf"})
_PAIRED = frozenset({"veth", "netkit"})
"""Kinds whose `parent` is a peer."""


def find_customers(links: Links, tables: Mapping[str, str | None]) -> Customers:
    """`tables` has the VRF of each interface of the configuration, or None for the global table."""
    found = Customers()
    children: dict[int, list[Link]] = {}
    for link in links.values() if any(tables.values()) else ():
        if link.parent and link.kind not in _PAIRED:
            children.setdefault(link.parent, []).append(link)

    def is_named(link: Link, lower: Link) -> bool:
        return link.name in tables or f"{lower.name}.{link.vlan}" in tables

    def climb(port: str, lower: Link, joins: bool) -> Iterator[tuple[Link, bool]]:
        """Each link above `lower`, and whether it is on the port's own segment."""
        uppers = [upper for upper in children.get(lower.index, ()) if not is_named(upper, lower)]
        for upper in list(uppers):
            if upper.kind == "macvtap" or (
                links.vrf_device(upper) and upper.master != lower.master
            ):
                found.apart.setdefault(port, []).append(upper)
                uppers.remove(upper)
        if (master := links.by_index.get(lower.master)) and master.name not in tables:
            members = links.by_master[master.index] & tables.keys()
            shared = any(tables[member] != tables[port] for member in members)
            yield master, (joined := joins and not shared and master.kind in _SAME_SEGMENT)
            yield from climb(port, master, joined)
        for upper in uppers:
            yield upper, (joined := joins and upper.kind in _SAME_SEGMENT)
            yield from climb(port, upper, joined)

    for port, vrf in tables.items():
        if not vrf or port not in links:
            continue
        found.links.setdefault(vrf, {})[port] = None
        for upper, joins in climb(port, links[port], True):
            if joins:
                found.stacked.setdefault(port, []).append(upper)
            else:
                found.sealed[upper.name] = port
    for port, uppers in found.stacked.items():  # after the ports, which so get a shared subnet
        found.links[tables[port] or ""] |= dict.fromkeys(upper.name for upper in uppers)
    found.vrf_of = {name: vrf for vrf, names in found.links.items() for name in names}
    return found
