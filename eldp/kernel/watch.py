"""Keeps a `Host` true to the kernel, from dumps and events."""

import asyncio
import contextlib
import errno
import logging
import socket
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from socket import AF_INET, AF_INET6, AF_UNSPEC

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, rtnl
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.ndmsg import NTF_PROXY, NTF_USE, ndmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from eldp.kernel.ethtool import has_carrier
from eldp.kernel.messages import address_from, link_from, neighbour_from
from eldp.kernel.netlink import HEADER, PROTOCOL, Netlink, build, decode, kind_of
from eldp.kernel.routes import LOCAL, MAIN, RouteTables
from eldp.model.host import Host, HostChange, Link
from eldp.model.prefix import Address, Prefix

log = logging.getLogger(__name__)

_FAMILIES = {4: AF_INET, 6: AF_INET6}
_GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_NEIGH
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV6_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE
    | rtnl.RTMGRP_IPV6_ROUTE
    | rtnl.RTMGRP_IPV4_RULE
    | rtnl.RTMGRP_IPV6_RULE
    | 1 << 31  # RTNLGRP_NEXTHOP
)
_RTM_DELNEXTHOP = 105
_SKIP_STATISTICS = 1 << 3
_BATCH = 512
_MAIN_RULE_PRIORITY = 32766


def read_links() -> Host:
    """The host's links and addresses. Needs no privilege."""
    with Netlink() as netlink:
        return Host(links=_dump_links(netlink))


def _dump_links(netlink: Netlink) -> dict[str, Link]:
    addresses = defaultdict(list)
    for raw in netlink.dump(ifaddrmsg(), rtnl.RTM_GETADDR):
        if raw[HEADER.size] in _FAMILIES.values():
            message = decode(ifaddrmsg, raw)
            addresses[message["index"]].append(address_from(message))
    request = build(ifinfmsg, [("IFLA_EXT_MASK", _SKIP_STATISTICS)])
    links = (link_from(decode(ifinfmsg, raw)) for raw in netlink.dump(request, rtnl.RTM_GETLINK))
    return {link.name: replace(link, addresses=tuple(addresses[link.index])) for link in links}


class HostWatcher:
    def __init__(self) -> None:
        self.host = Host()
        self.overruns = 0
        self._events = Netlink(_GROUPS)  # subscribed before the dump, so that nothing is missed
        self._requests = Netlink()
        self._tables = RouteTables(self.host)
        self._report: Callable[[HostChange], None] = lambda change: None
        self._routes_doubtful = False
        self._resynchronise()

    def start(self, report: Callable[[HostChange], None]) -> None:
        self._report = report
        asyncio.get_running_loop().add_reader(self._events.socket, self.poll)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._events.socket)
        self._events.socket.close()
        self._requests.socket.close()

    def solicit(self, ifindex: int, address: Address) -> None:
        """Has the kernel resolve or confirm a neighbour, as if it had a packet for it."""
        message = build(
            ndmsg,
            [("NDA_DST", str(address))],
            family=_FAMILIES[address.version],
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
                if self._take_link(link_from(decode(ifinfmsg, raw)), rtnl.RTM_NEWLINK):
                    self._report(HostChange(links=True))

    def poll(self) -> None:
        """Takes in the events that wait, and reports what they changed."""
        change, prefixes = HostChange(), set[Prefix]()
        try:
            for _ in range(_BATCH):
                for raw in self._events.receive(socket.MSG_DONTWAIT):
                    self._take(raw, change, prefixes)
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            log.warning("the netlink socket overran; reading the host's state again")
            self.overruns += 1
            self._discard_events()
            again = self._resynchronise()
            again.neighbours |= change.neighbours
            again.routes |= self._tables.publish(prefixes)
            self._report(again)
            return
        change.routes = self._tables.publish(prefixes)
        if change.links or change.routes or change.neighbours:
            self._report(change)
        if self._routes_doubtful and (changed := self._dump_routes()):  # after the urgent part
            self._report(HostChange(routes=changed))

    def _take(self, raw: bytes, change: HostChange, prefixes: set[Prefix]) -> None:
        kind, family = kind_of(raw), raw[HEADER.size]
        if kind in (rtnl.RTM_NEWLINK, rtnl.RTM_DELLINK) and family == AF_UNSPEC:
            change.links |= self._take_link(link_from(decode(ifinfmsg, raw)), kind)
        elif kind == _RTM_DELNEXTHOP:
            self._routes_doubtful = True
        elif family not in _FAMILIES.values():
            return
        elif kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE):
            if raw[HEADER.size + 4] in (MAIN, LOCAL):
                prefixes.add(self._tables.take(decode(rtmsg, raw)))
        elif kind in (rtnl.RTM_NEWNEIGH, rtnl.RTM_DELNEIGH):
            self._take_neighbour(raw, change)
        elif kind in (rtnl.RTM_NEWADDR, rtnl.RTM_DELADDR):
            change.links |= self._take_address(raw)
        elif kind in (rtnl.RTM_NEWRULE, rtnl.RTM_DELRULE):
            change.links |= self._dump_rules()

    def _take_link(self, link: Link, kind: int) -> bool:
        old = self.host.link_at(link.index)
        new = replace(link, addresses=old.addresses if old else ())
        if kind == rtnl.RTM_NEWLINK and new == old:
            return False
        if old:
            del self.host.links[old.name]
        if kind == rtnl.RTM_NEWLINK:
            self.host.links[new.name] = new
        # IPv4 routes go with their link or their source address, and no event says so.
        self._routes_doubtful |= old is not None
        return True

    def _take_address(self, raw: bytes) -> bool:
        message = decode(ifaddrmsg, raw)
        link, address = self.host.link_at(message["index"]), address_from(message)
        added = kind_of(raw) == rtnl.RTM_NEWADDR
        if link is None or added == (address in link.addresses):
            return False
        others = tuple(other for other in link.addresses if other != address)
        self.host.links[link.name] = replace(link, addresses=others + (address,) * added)
        self._routes_doubtful |= not added
        return True

    def _take_neighbour(self, raw: bytes, change: HostChange) -> None:
        message = decode(ndmsg, raw)
        if message["flags"] & NTF_PROXY:
            return
        key, neighbour = neighbour_from(message)
        if key[1].is_multicast:
            return
        if kind_of(raw) == rtnl.RTM_DELNEIGH:
            self.host.neighbours.pop(key, None)
        else:
            self.host.neighbours[key] = neighbour
        change.neighbours.add(key)

    def _discard_events(self) -> None:
        while True:
            try:
                list(self._events.receive(socket.MSG_DONTWAIT))
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise

    def _resynchronise(self) -> HostChange:
        change = HostChange(links=True, neighbours=set(self.host.neighbours))
        self.host.links = _dump_links(self._requests)
        self.host.neighbours.clear()
        for family in _FAMILIES.values():
            for raw in self._requests.dump(build(ndmsg, family=family), rtnl.RTM_GETNEIGH):
                self._take_neighbour(raw, change)
        self._dump_rules()
        change.routes = self._dump_routes()
        return change

    def _dump_routes(self) -> set[Prefix]:
        self._routes_doubtful = False
        prefixes = self._tables.clear()
        for family in _FAMILIES.values():
            for table in (MAIN, LOCAL):
                for raw in self._requests.dump(
                    build(rtmsg, family=family, table=table), rtnl.RTM_GETROUTE
                ):
                    message = decode(rtmsg, raw)
                    if not message["flags"] & 0x200:  # RTM_F_CLONED: a cached path MTU or redirect
                        prefixes.add(self._tables.take(message))
        return self._tables.publish(prefixes)

    def _dump_rules(self) -> bool:
        before, diverted = self.host.policy_routing, set()
        for version, family in _FAMILIES.items():
            for raw in self._requests.dump(build(fibmsg, family=family), rtnl.RTM_GETRULE):
                rule = decode(fibmsg, raw)
                if (
                    (rule.get_attr("FRA_PRIORITY") or 0) < _MAIN_RULE_PRIORITY
                    and rule["table"] not in (LOCAL, MAIN)
                    and rule.get_attr("FRA_PROTOCOL") != PROTOCOL
                    and not rule.get_attr("FRA_L3MDEV")
                ):
                    diverted.add(version)
        self.host.policy_routing = frozenset(diverted)
        return diverted != before
