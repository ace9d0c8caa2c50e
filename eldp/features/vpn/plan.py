"""The rules, tables and veths that keep the kernel's own forwarding and answers within a VRF.

A link under a VRF device needs only a default route into a veth, for the remote sites; and nothing
if the VRF is imported. The other links have their subnets in the main table, so rules stand in for
the device:

    1001   from a VRF's address: its own table. Received on a customer's link: discard
    31997  from any other address, or an ICMP error: skip the next
    31998  from a socket that has no address yet: the customers' subnets, as without eldp
    32000  (the router's own packets enter LSPs here)
    32765  the fence: for a customer's subnet, what the main table has without it
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Set

from eldp.features.vpn.addresses import subnets, tables_with
from eldp.kernel.own_routes import Kind, OwnRoute
from eldp.kernel.own_rules import OwnRule, Then
from eldp.kernel.veth import VethPair, tag_of
from eldp.model.host import Host, KernelRoute, Link
from eldp.model.packet import ICMP, ICMPV6
from eldp.model.prefix import NEVER_FORWARDED, Prefix
from eldp.steps import Steps, pieces

_OWN, _SKIP, _UNBOUND, _SKIPPED, _FENCE = 1001, 31997, 31998, 31999, 32765
_VERSIONS = 4, 6
_DEFAULTS = Prefix.parse("0.0.0.0/0"), Prefix.parse("::/0")
_NO_ADDRESS = Prefix.parse("0.0.0.0")
_ANY_IPV6 = Prefix.parse("::/1"), Prefix.parse("8000::/1")
"""IPv6 has no match for the lack of a source, but these two need one."""
_ERRORS = (4, ICMP, 3, 5), (4, ICMP, 11, 12), (6, ICMPV6, 1, 4)
"""Ranges of types. To a rule, ICMP's type and code are its destination port."""
_LAST_RESORT = 4278198271
"""Just before the unreachable default that the kernel's manual gives a VRF device."""
_TABLE_BITS, _FIXED_TABLES = 13, 3
_FAR_MAC = bytes.fromhex("020000006791")
"""Not the address that packets are sent to, so the kernel ignores them at the far end."""
_ON_LINK = [prefix for prefix in NEVER_FORWARDED if prefix.version == 6]


class Names:
    """Of one daemon's tables and veths."""

    def __init__(self, owner: str) -> None:
        tag = tag_of(owner)
        first = 3 << 29 | tag << _TABLE_BITS
        self.tables = range(first, first + (1 << _TABLE_BITS))
        self.fence, self.unbound, self.ambiguous = self.tables[:_FIXED_TABLES]
        self._stem = f"eldp{tag:04x}"

    def veth(self, device: int) -> VethPair:
        """For the VRF device with this index; or with 0, for all VRFs that have none."""
        return VethPair(f"{self._stem}v{device:x}", f"{self._stem}w{device:x}", _FAR_MAC, device)

    def veths_on(self, host: Host) -> set[VethPair]:
        stems = f"{self._stem}v", f"{self._stem}w"
        ends = [n[len(stems[0]) :] for n in host.links if n.startswith(stems)]
        return {
            self.veth(int(end, 16)) for end in ends if end and not end.strip("0123456789abcdef")
        }

    def tables_for(self, vrfs: Iterable[str]) -> dict[str, int]:
        """By a hash, so that a VRF keeps its table while others come and go."""
        free, taken = self.tables[_FIXED_TABLES:], dict[int, str]()
        for vrf in sorted(vrfs):
            place = zlib.crc32(vrf.encode())
            while free[place % len(free)] in taken:
                place += 1
            taken[free[place % len(free)]] = vrf
        return {vrf: table for table, vrf in taken.items()}


def devices_of(host: Host, vrfs: Iterable[str]) -> dict[int, str | None]:
    """The VRF that each veth serves, by `Names.veth`'s number. For 0, the address says."""
    found: dict[int, str | None] = {}
    for vrf in vrfs:
        for name in host.customers.links.get(vrf, ()):
            device = host.links.vrf_device(host.links[name])
            if not device:
                found[0] = None
            elif device.name not in host.customers.sealed and not host.is_imported(device):
                found[device.index] = vrf
    return found


def fenced(host: Host) -> set[Prefix]:
    return {p for p in list(host.hidden) if not any(p in special for special in _ON_LINK)}


class Plan:
    def __init__(self, host: Host, names: Names) -> None:
        self.rules: set[OwnRule] = set()
        self.routes: dict[int, set[OwnRoute]] = defaultdict(set)
        """By table."""
        self._host, self._names = host, names

    def add_vrfs(self, vrfs: Set[str]) -> Steps[None]:
        host, names = self._host, self._names
        for index in devices_of(host, vrfs):
            device = host.link_at(index)
            self._lead_to_veth(device.table if device else names.ambiguous, index)
        for vrf, table in names.tables_for(vrfs).items():
            for link in self._without_device(host.customers.links.get(vrf, ())):
                self._add_link(link, table)
            yield None
        for link in self._without_device(host.customers.sealed):
            self._discard_from(link)

    def add_fence(self, within: Set[Prefix]) -> Steps[None]:
        """`within` are the global table's prefixes inside the customers', which win as they are."""
        host, names, hidden = self._host, self._names, fenced(self._host)
        fence, unbound = self.routes[names.fence], self.routes[names.unbound]
        for prefix in hidden:
            covering = next(filter(None, map(host.routes.get, prefix.supernets())), None)
            fence.add(self._copy(prefix, covering))
            own = self._copy(prefix, host.hidden.get(prefix))
            unbound.add(OwnRoute(prefix, Kind.THROW) if prefix in host.routes else own)
            yield None
        for piece in pieces(within - hidden):
            unbound.update(OwnRoute(prefix, Kind.THROW) for prefix in piece)
            fence.update(OwnRoute(p, Kind.THROW) for p in piece if p in host.routes)
            yield None
        for version in {prefix.version for prefix in hidden}:
            self._add_fence_rules(version)

    def _add_fence_rules(self, version: int) -> None:
        table = self._names.unbound
        skip = OwnRule(version, _SKIP, table, Then.GO_TO, _SKIPPED, "lo")
        self.rules |= {
            *(skip._replace(source=half) for half in _ANY_IPV6 if version == 6),
            *(
                skip._replace(ip_protocol=protocol, ports=(first << 8, last << 8 | 255))
                for of_version, protocol, first, last in _ERRORS
                if of_version == version
            ),
            OwnRule(
                version, _UNBOUND, table, iif="lo", source=_NO_ADDRESS if version == 4 else None
            ),
            OwnRule(version, _SKIPPED, table, Then.GO_ON),
            OwnRule(version, _FENCE, self._names.fence),
        }

    def _add_link(self, link: Link, table: int) -> None:
        self._discard_from(link)
        self._lead_to_veth(table, 0)
        self.rules.add(OwnRule(6, _OWN, table, oif=link.name))  # from its link-local address
        routed = {route.prefix for route in self.routes[table]}
        for own, subnet in subnets(link):
            if link.enabled and subnet not in routed:
                self.routes[table].add(
                    OwnRoute(subnet, Kind.UNICAST, frozenset({(link.index, None)}))
                )
            rule = OwnRule(own.version, _OWN, table, iif="lo", source=Prefix.of(own))
            tables = tables_with(self._host, own)
            if len(tables) == 1:
                self.rules.add(rule)
            elif None not in tables:  # the daemon drops what comes from there
                self.rules.add(rule._replace(table=self._names.ambiguous))
            elif subnet not in self._host.routes:  # an unnumbered link, which borrows the address
                self.rules.add(rule._replace(destination=subnet))

    def _discard_from(self, link: Link) -> None:
        """XDP passes up nothing to forward. But a bridge may have ports that it does not run on."""
        fence = self._names.fence
        self.rules |= {OwnRule(v, _OWN, fence, Then.DISCARD, iif=link.name) for v in _VERSIONS}

    def _lead_to_veth(self, table: int, device: int) -> None:
        near = self._host.links.get(self._names.veth(device).near)
        for default in _DEFAULTS:
            if near and near.enabled:
                hops = frozenset({(near.index, None)})
                self.routes[table].add(OwnRoute(default, Kind.UNICAST, hops, 1500, _LAST_RESORT))
            if not device:
                self.routes[table].add(OwnRoute(default, Kind.UNREACHABLE, metric=_LAST_RESORT + 1))

    def _copy(self, prefix: Prefix, route: KernelRoute | None) -> OwnRoute:
        links = self._host.links
        paths = [p for p in route.paths if p.dev in links and not p.labels] if route else []
        hops = frozenset(
            (links[p.dev].index, p.via) for p in paths if p.dev and links[p.dev].enabled
        )
        return OwnRoute(prefix, Kind.UNICAST if hops else Kind.UNREACHABLE, hops)

    def _without_device(self, names: Iterable[str]) -> list[Link]:
        links = self._host.links
        return [links[name] for name in names if not links.vrf_device(links[name])]
