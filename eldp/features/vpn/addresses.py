"""What the addresses on the customers' links mean: connected routes, and which are ambiguous."""

from collections.abc import Iterable, Iterator

from eldp.model.host import Host, Link
from eldp.model.prefix import Address, Prefix
from eldp.model.route import TO_KERNEL, Action, Path, Route
from eldp.router.mirror import VRF_BUILT_IN

_TO_DAEMON = Route(action=Action.OAM)


def subnets(link: Link) -> Iterator[tuple[Address, Prefix]]:
    """Without IPv6's link-local ones, which the kernel never confuses."""
    for own, subnet in link.subnets():
        if not (own.ip.is_loopback or (own.version == 6 and own.ip.is_link_local)):
            yield own.ip, subnet


def tables_with(host: Host, address: Address) -> set[str | None]:
    """Those that have it on a link under no VRF device. None is the global table."""
    names = host.links.addresses.get(address, ())
    plain = (name for name in names if not host.links.vrf_device(host.links[name]))
    return {host.customers.vrf_of.get(n) for n in plain if n not in host.customers.sealed}


def is_ambiguous(host: Host, link: Link, address: Address) -> bool:
    """Whether the kernel cannot tell in which table to answer from it."""
    return not host.links.vrf_device(link) and len(tables_with(host, address)) > 1


def own_prefixes(link: Link) -> Iterator[Prefix]:
    """Its addresses, and those of a subnet that are every router's (RFC 2644, RFC 4291)."""
    for own, subnet in subnets(link):
        yield Prefix.of(own)
        if subnet.length < subnet.bits - 1:
            last = (1 << subnet.bits - subnet.length) - 1
            yield Prefix.of(subnet.address + (last if own.version == 4 else 0))


def connected_routes(host: Host, links: Iterable[Link]) -> dict[Prefix, Route]:
    """The kernel's would not do: it may have one table for all customers."""
    table = dict(VRF_BUILT_IN)
    for link in links:
        table |= dict.fromkeys(own_prefixes(link), TO_KERNEL)
        for own, subnet in subnets(link):
            if own.is_link_local:
                continue
            if link.ethernet and link.kind != "vrf":
                table.setdefault(subnet, Route((Path(None, link.name),), Action.CONNECTED))
            if is_ambiguous(host, link, own):
                table[Prefix.of(own)] = _TO_DAEMON
    return table
