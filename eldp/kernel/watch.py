"""Keeps a `Host` true to the kernel, from dumps and events.

Links, neighbours and routes have a socket each, so that none waits behind the others.
"""

import contextlib
import logging
import struct
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import replace
from functools import partial

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, rtnl
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.ndmsg import NTF_USE, ndmsg

from eldp.kernel.ethtool import has_carrier
from eldp.kernel.global_table import GlobalTable
from eldp.kernel.messages import (
    ADDRESS,
    FAMILIES,
    LINK,
    NEIGHBOUR,
    TABLE_AT,
    address_from,
    link_from,
    neighbour_from,
    peer_from,
    tolerant,
)
from eldp.kernel.netlink import (
    HEADER,
    Events,
    Netlink,
    attribute,
    attributes,
    build,
    kind_of,
)
from eldp.kernel.nexthops import RTM_DELNEXTHOP, RTM_NEWNEXTHOP, NexthopObjects
from eldp.kernel.records import Records
from eldp.kernel.routes import RouteTable, Support, wait_for_link_changes
from eldp.model.customers import find_customers
from eldp.model.host import (
    Host,
    HostChange,
    InterfaceAddress,
    Link,
    Neighbour,
)
from eldp.model.policy import LOCAL, MAIN
from eldp.model.prefix import Address, Prefix
from eldp.steps import Steps, blocking, finish

log = logging.getLogger(__name__)

_LINK_GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV6_IFADDR
    | rtnl.RTMGRP_IPV4_RULE
    | rtnl.RTMGRP_IPV6_RULE
    | 3 << 23  # RTNLGRP_IPV4_NETCONF and RTNLGRP_IPV6_NETCONF
    | 1 << 31  # RTNLGRP_NEXTHOP
)
_RTM_NEWNETCONF, _ONLY_LINKDOWN = 80, {1, 6}
"""The attributes of the event for a change of `ignore_routes_with_linkdown`."""
_WITHOUT_STATISTICS = attribute(29, struct.pack("I", 1 << 3))  # IFLA_EXT_MASK
_LINK_DUMPS = (
    (rtnl.RTM_GETLINK, bytes(LINK.size) + _WITHOUT_STATISTICS),
    (rtnl.RTM_GETADDR, bytes(ADDRESS.size)),
)
_NEIGHBOUR_DUMPS = [(rtnl.RTM_GETNEIGH, NEIGHBOUR.pack(one, 0, 0, 0)) for one in FAMILIES.values()]

_Part = tuple[int, InterfaceAddress | None]
"""One of a link's addresses, or the link itself."""
_Value = Link | InterfaceAddress | Prefix
"""A prefix stands for an address that has that peer."""


def read_links() -> Host:
    """The host's links and addresses."""
    with contextlib.closing(HostWatcher()) as watcher:
        return watcher.host


class HostWatcher:
    """Knows links and addresses at once, and the rest after `read_again`. Needs no privilege."""

    def __init__(self) -> None:
        self.host = Host()
        self.report: Callable[[HostChange], None] = lambda change: None
        self.on_doubt: Callable[[], None] = lambda: None
        """Called when there is work for `read_again`."""
        self.doubters: list[Callable[[Iterable[Support]], None]] = []
        """Those who follow other tables. They are told what routes may have gone with."""
        self._parts: dict[_Part, _Value] = {}
        self._tables_of: Mapping[str, str | None] = {}
        self._imported: Set[str] = frozenset()
        self._addresses: dict[int, dict[InterfaceAddress, None]] = {}
        skipped = self.host.skipped
        self.nexthops = NexthopObjects(skipped)
        self.links = Records(
            Events(_LINK_GROUPS),
            _LINK_DUMPS,
            tolerant(self._decode_part, "link", skipped),
            self._parts,
            self._publish_links,
        )
        self.neighbours = Records(
            Events(rtnl.RTMGRP_NEIGH),
            _NEIGHBOUR_DUMPS,
            tolerant(partial(_decode_neighbour, self.host.neighbours), "neighbor", skipped),
            self.host.neighbours,
            lambda changes: self.report(HostChange(neighbours={key for key, _, _ in changes})),
        )
        self.route_events = Events(rtnl.RTMGRP_IPV4_ROUTE | rtnl.RTMGRP_IPV6_ROUTE)
        self.route_events.keep_only(TABLE_AT, (MAIN, LOCAL))
        self._tables = {
            (family, table): RouteTable(
                family, table, self.take_routes, self._publish_routes, skipped
            )
            for table in (LOCAL, MAIN)
            for family in FAMILIES.values()
        }
        self._requests = Netlink()
        self._global = GlobalTable(self.host, self._tables, self.nexthops)
        self._doubts: set[Support] = set()
        self._rules_doubted = self._reading = False
        self._unread = {"neighbours", "routes"}
        finish(self.links.read())

    @property
    def overruns(self) -> int:
        return sum(events.overruns for events in self._subscriptions().values())

    def close(self) -> None:
        for netlink in (*self._subscriptions().values(), self._requests):
            netlink.socket.close()

    def assign(self, tables: Mapping[str, str | None], imported: Set[str] = frozenset()) -> None:
        """Takes each interface's VRF, and which VRFs are `Customers.imported`.

        The routes follow with `read_again`.
        """
        self._tables_of, self._imported, before = tables, imported, self.host.customers
        self._find_customers()
        if self.host.customers != before:
            self.report(HostChange(links=True))

    def solicit(self, ifindex: int, address: Address) -> None:
        """Has the kernel resolve or confirm a neighbour, as if it had a packet for it."""
        message = build(
            ndmsg,
            [("NDA_DST", str(address))],
            family=FAMILIES[address.version],
            ifindex=ifindex,
            flags=NTF_USE,
        )
        # NTF_USE would strip an entry of its permanence, so leave alone one that is news to us.
        unknown = (ifindex, address) not in self.host.neighbours
        with contextlib.suppress(OSError):
            self._requests.request(message, rtnl.RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_EXCL * unknown)

    def check_carrier(self, link: Link) -> None:
        """Notices a loss of carrier now. The kernel holds back such events for up to a second."""
        with contextlib.suppress(OSError):
            if link.up and not has_carrier(link.name):
                self.poll()
                (raw,) = self._requests.request(build(ifinfmsg, index=link.index), rtnl.RTM_GETLINK)
                self.links.take([raw])

    # Events

    def poll(self) -> None:
        """Takes in the events of links and addresses, unless there are very many."""
        self.links.poll()
        self._note_overruns()

    def take_neighbours(self) -> Steps[None]:
        yield from self.neighbours.take_events()
        self._note_overruns()

    def take_routes(self) -> Steps[None]:
        while messages := self.route_events.take():
            tables = (self._tables.get((raw[HEADER.size], raw[TABLE_AT])) for raw in messages)
            prefixes = {
                table.take(raw) for table, raw in zip(tables, messages, strict=True) if table
            }
            self.poll()  # for the names of their devices
            self._publish_routes(prefixes)
            self._note_guesses()
            yield None
        self._note_overruns()

    def _subscriptions(self) -> dict[str, Events]:
        links, neighbours = self.links.events, self.neighbours.events
        return {"links": links, "neighbours": neighbours, "routes": self.route_events}

    def _note_overruns(self) -> None:
        for name, events in self._subscriptions().items():
            if events.lost:
                events.lost = False
                if name not in self._unread:
                    log.warning("the netlink socket overran; reading the host's %s again", name)
                self._unread |= {name, "routes"} if name == "links" else {name}
                self._rules_doubted |= name == "links"
                self._doubt()

    def _note_guesses(self) -> None:
        for table in self._tables.values():
            if table.guessed:
                table.guessed = False
                if self._doubts or self._reading:
                    self._unread.add("routes")
                self._doubt()

    def _doubt(self, *supports: Support) -> None:
        self._doubts.update(supports)
        for table in self._tables.values():
            table.upsets += 1
        for doubter in self.doubters if supports else ():
            doubter(supports)
        self.on_doubt()

    # Dumps

    def read_again(self) -> Steps[None]:
        """Reads what events have left in doubt."""
        unread, doubts, rules = self._unread, self._doubts, self._rules_doubted
        self._unread, self._doubts, self._rules_doubted = set(), set(), False
        self._reading = True
        try:
            if "links" in unread:
                yield from self.links.read()
            if rules:
                self.report(HostChange(links=True))
            if "neighbours" in unread:
                yield from self.neighbours.read()
            if doubts or "routes" in unread:
                yield from blocking(wait_for_link_changes)
                if "routes" in unread or any(kind == "link" for kind, _ in doubts):
                    yield from self._read_nexthops()
                for table in self._tables.values():
                    yield from table.read(None if "routes" in unread else doubts)
        except Exception:
            self._unread |= unread
            self._doubts |= doubts
            self._rules_doubted |= rules
            raise
        finally:
            self._reading = False
        self._note_overruns()

    def _read_nexthops(self) -> Steps[None]:
        changed = [("nexthop", key) for key in (yield from self.nexthops.read())]
        used = [table.resting_on for table in self._tables.values()]
        if in_use := [one for one in changed if self.doubters or any(one in some for some in used)]:
            self._doubt(*in_use)

    def audit_links(self) -> Steps[None]:
        yield from self.links.read()
        yield from self.neighbours.read()
        self._note_overruns()

    def audit_routes(self) -> Steps[None]:
        for table in self._tables.values():
            yield from table.read(audit=True)

    # From the kernel's objects to the host's

    def _decode_part(self, raw: bytes) -> tuple[_Part, _Value | None] | None:
        kind = kind_of(raw)
        if kind in (rtnl.RTM_NEWLINK, rtnl.RTM_DELLINK) and (link := link_from(raw)):
            return (link.index, None), link if kind == rtnl.RTM_NEWLINK else None
        if kind in (rtnl.RTM_NEWADDR, rtnl.RTM_DELADDR) and (part := address_from(raw)):
            return part, (peer_from(raw) or part[1]) if kind == rtnl.RTM_NEWADDR else None
        if kind in (rtnl.RTM_NEWRULE, rtnl.RTM_DELRULE):
            self._rules_doubted = True
            self.on_doubt()
        elif kind in (RTM_NEWNEXTHOP, RTM_DELNEXTHOP):  # a group that loses a member is "new"
            self._doubt(*(("nexthop", key) for key in self.nexthops.take(raw)))
        elif kind == _RTM_NEWNETCONF and attributes(raw, HEADER.size + 4).keys() == _ONLY_LINKDOWN:
            self._doubt(*(("link", link.index) for link in self.host.links.values() if not link.up))
        return None

    def _publish_links(self, changes: Iterable[tuple[_Part, object, object]]) -> None:
        """IPv4 routes go with their link or their source address, and no event says so."""
        changed: dict[int, None] = {}
        for (index, address), old, new in changes:
            if old == new:
                continue
            changed[index] = None
            if address is None:
                if _for_routes(old) != _for_routes(new):
                    self._doubt(("link", index))
            else:
                self._follow_address(index, address, added=bool(new))
        for index in changed:
            before, link = self.host.link_at(index), self._parts.get((index, None))
            if before and not (isinstance(link, Link) and link.name == before.name):
                del self.host.links[before.name]
            if isinstance(link, Link):
                addresses = tuple(self._addresses.get(index, ()))
                values = ((own, self._parts.get((index, own))) for own in addresses)
                peers = tuple((own, peer) for own, peer in values if isinstance(peer, Prefix))
                self.host.links[link.name] = replace(link, addresses=addresses, peers=peers)
        if changed:
            self._find_customers()
            self._global.follow_links()
            self.report(HostChange(links=True))

    def _find_customers(self) -> None:
        host = self.host
        host.customers = found = find_customers(host.links, self._tables_of)
        found.imported = frozenset(self._imported)
        host.private = frozenset((*found.vrf_of, *found.sealed))
        hiding = (host.links[n] for n in host.private if not host.is_imported(host.links[n]))
        if changed := self._global.hide(frozenset(link.index for link in hiding)):
            self._doubt(*(("link", index) for index in changed))

    def _follow_address(self, index: int, address: InterfaceAddress, *, added: bool) -> None:
        """A link's next hops die with its last address, and revive with its first."""
        addresses = self._addresses.setdefault(index, {})
        addresses.pop(address, None)
        if not any(other.version == address.version for other in addresses):
            self._doubt(("link", index))
        if added:
            addresses[address] = None
        else:
            self._doubt(("source", address.packed))
        if not addresses:
            del self._addresses[index]

    def _publish_routes(self, prefixes: Iterable[Prefix]) -> None:
        if changed := {prefix for prefix in prefixes if self._global.update(prefix)}:
            self.report(HostChange(routes=changed))


def _decode_neighbour(
    known: Mapping[tuple[int, Address], Neighbour], raw: bytes
) -> tuple[tuple[int, Address], Neighbour | None] | None:
    if (found := neighbour_from(raw)) is None:
        return None
    key, neighbour = found
    if kind_of(raw) == rtnl.RTM_DELNEIGH:
        return key, None
    before = known.get(key)
    return key, before if before and before.failed and not neighbour.mac else neighbour


def _for_routes(link: object) -> object:
    return isinstance(link, Link) and (link.name, link.enabled, link.up)
