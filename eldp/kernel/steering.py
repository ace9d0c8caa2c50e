"""The veth pair, rule and routing table that lead the host's own packets to the XDP program.

The kernel's side has no offloads, so it hands over finished packets of the right size. The table
is eldp's own and leaves the main one alone: it sends FECs into the veth and throws the rest back.
"""

import contextlib
import errno
import zlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from socket import AF_INET, AF_INET6
from typing import Any, NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_NOARP, IFF_UP, ifinfmsg

from eldp.kernel.ethtool import offload, set_offload
from eldp.kernel.messages import (
    ATTRIBUTES_AT,
    FAMILIES,
    ROUTE,
    RTA_DST,
    RTA_METRICS,
    RTA_OIF,
    RTA_PREFSRC,
    RTA_TABLE,
    UNICAST,
    split_route,
)
from eldp.kernel.netlink import (
    HEADER,
    PROTOCOL,
    Netlink,
    attribute,
    attributes,
    build,
    dump_in_steps,
    number,
    packed,
    u32,
)
from eldp.kernel.rules import Rule, read_rules
from eldp.model.host import Host
from eldp.model.prefix import V6, Address, Prefix
from eldp.steps import Steps, blocking, pieces

MTU = 9600
RULE_PRIORITY = 32000
UNSTEERED = 1 << 23
"""A bit of SO_MARK that keeps a socket's packets on the main table."""
THROW = 0
"""In place of an MTU: go on to the main table."""
ASTRAY = -1
"""In place of an MTU: the route leads somewhere else."""
AT_ONCE = 1024
"""Routes in one write."""

_MAC = bytes.fromhex("020000006790")  # of both ends: a device without ARP addresses itself
_THROW, _TO_TABLE, _ANY_SCOPE, _METRIC_MTU = 9, 1, 255, 2
_IPV6_SETTINGS = {"addr_gen_mode": "1", "disable_ipv6": "0"}  # no link-local address, no chatter
_NO_FAULT = errno.ESRCH, errno.EAFNOSUPPORT, errno.EOPNOTSUPP
"""Deleted already, or a kernel without IPv6."""


class Inlet(NamedTuple):
    """Where steered packets go, and their source address."""

    ifindex: int
    source: Address | None

    def source_for(self, family: int) -> bytes:
        source = self.source
        return source.packed if source and FAMILIES[source.version] == family else b""


class SteeringTable:
    def __init__(self, owner: str) -> None:
        tag = zlib.crc32(owner.encode()) & 0xFFFF  # tells several daemons in a namespace apart
        self.near, self.far = f"eldp{tag:04x}", f"eldp{tag:04x}x"
        self.table = 6790 << 16 | tag

    def check_kernel(self, netlink: Netlink) -> None:
        """Raises if it has no veth. Asks for one with an MTU that is never given."""
        try:
            netlink.request(self._pair(1), rtnl.RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL)
        except OSError as error:
            if error.errno == errno.EOPNOTSUPP:
                raise

    def is_intact(self, host: Host) -> Steps[bool]:
        """Of the pair and the rules."""
        for link in map(host.links.get, (self.near, self.far)):
            if not link or (link.enabled, link.arp, link.mtu, link.mac) != (True, False, MTU, _MAC):
                return False
        for family in FAMILIES.values():
            rules = yield from read_rules(family)
            if rules and Rule(RULE_PRIORITY, self.table, PROTOCOL, False) not in rules:
                return False
        return self.near in host.links and not offload(self.near, "tx")

    def create(self, host: Host) -> Steps[None]:
        """Makes whatever is missing of the pair and the rules."""
        ends = [name for name in (self.near, self.far) if name in host.links]
        yield from blocking(partial(self._create, ends))

    def _create(self, ends: list[str]) -> None:
        with Netlink() as netlink:
            if len(ends) == 1:  # the other was renamed, or moved to another namespace
                netlink.request(_link(ends[0]), rtnl.RTM_DELLINK)
            if len(ends) < 2:
                netlink.request(self._pair(MTU), rtnl.RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL)
            set_offload(self.near, "tx", False)
            for name in (self.far, self.near):
                for setting, value in _IPV6_SETTINGS.items():
                    with contextlib.suppress(OSError):
                        Path(f"/proc/sys/net/ipv6/conf/{name}/{setting}").write_text(value)
                flags = IFF_UP | IFF_NOARP
                up = _link(name, *_settings(MTU), flags=flags, change=flags)
                netlink.request(up, rtnl.RTM_SETLINK)
            for family in FAMILIES.values():
                try:
                    netlink.request(self._rule(family), rtnl.RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL)
                except OSError as error:
                    if error.errno not in (errno.EEXIST, errno.EAFNOSUPPORT):
                        raise

    def remove(self, netlink: Netlink) -> Steps[None]:
        for family in FAMILIES.values():
            with contextlib.suppress(OSError):
                netlink.request(self._rule(family), rtnl.RTM_DELRULE)
        for name in (self.near, self.far):
            with contextlib.suppress(OSError):  # its routes go with it
                yield from blocking(partial(netlink.request, _link(name), rtnl.RTM_DELLINK))
        left: list[Prefix] = []
        yield from self.read(Inlet(0, None), lambda prefix, _: left.append(prefix))
        for piece in pieces(left, AT_ONCE):
            yield from self.write(netlink, [(prefix, None) for prefix in piece], Inlet(0, None))

    def read(self, inlet: Inlet, take: Callable[[Prefix, int], object]) -> Steps[None]:
        """Gives `take` each of eldp's routes, with its MTU, THROW or ASTRAY."""

        @cache
        def mtu_of(family: int, raw: bytes) -> int:
            found, kind = attributes(raw, ATTRIBUTES_AT), ROUTE.unpack_from(raw, HEADER.size)[7]
            if kind == _THROW:
                return THROW
            way = number(found.get(RTA_OIF)), found.get(RTA_PREFSRC, b"")
            mtu = number(attributes(found.get(RTA_METRICS, b"")).get(_METRIC_MTU))
            return mtu if mtu and way == (inlet.ifindex, inlet.source_for(family)) else ASTRAY

        def decode(raw: bytes) -> None:
            prefix, rest = split_route(raw)
            take(prefix, mtu_of(raw[HEADER.size], rest))

        for family in FAMILIES.values():
            request = ROUTE.pack(family, 0, 0, 0, 0, PROTOCOL, 0, 0, 0)
            request += attribute(RTA_TABLE, u32(self.table))
            yield from dump_in_steps(rtnl.RTM_GETROUTE, request, decode)

    def write(
        self, netlink: Netlink, routes: Sequence[tuple[Prefix, int | None]], inlet: Inlet
    ) -> Steps[dict[Prefix, int]]:
        """Sets each prefix's MTU, THROW, or None for no route. Returns the failures' errnos."""
        tails: dict[tuple[int, int | None], bytes] = {}
        requests = []
        for place, (prefix, mtu) in enumerate(routes):
            family = AF_INET6 if prefix >= V6 else AF_INET
            if (family, mtu) not in tails:
                tails[family, mtu] = self._attributes(family, mtu, inlet)
            scope, kind = (_ANY_SCOPE, 0) if mtu is None else (0, UNICAST if mtu else _THROW)
            body = ROUTE.pack(family, prefix.length, 0, 0, 0, PROTOCOL, scope, kind, 0)
            body += attribute(RTA_DST, prefix.packed) + tails[family, mtu]
            operation, flags = _DELETE if mtu is None else _SET
            requests.append(packed(operation, body, flags, place))
            if place % 256 == 255:
                yield None
        # One more route can have the kernel rebuild its trie, for a third of a second.
        refused = yield from blocking(partial(netlink.refusals, requests))
        return {routes[place][0]: code for place, code in refused if code not in _NO_FAULT}

    def _attributes(self, family: int, mtu: int | None, inlet: Inlet) -> bytes:
        tail = attribute(RTA_TABLE, u32(self.table))
        if mtu:
            tail += attribute(RTA_OIF, u32(inlet.ifindex))
            tail += attribute(RTA_METRICS, attribute(_METRIC_MTU, u32(mtu)))
            if source := inlet.source_for(family):
                tail += attribute(RTA_PREFSRC, source)
        return tail

    def _pair(self, mtu: int) -> Any:
        peer = {"attrs": [("IFLA_IFNAME", self.far), *_settings(mtu)]}
        data = {"attrs": [("VETH_INFO_PEER", peer)]}
        info = {"attrs": [("IFLA_INFO_KIND", "veth"), ("IFLA_INFO_DATA", data)]}
        return _link(self.near, *_settings(mtu), ("IFLA_LINKINFO", info))

    def _rule(self, family: int) -> object:
        attrs = [
            ("FRA_PRIORITY", RULE_PRIORITY),
            ("FRA_TABLE", self.table),
            ("FRA_PROTOCOL", PROTOCOL),
            ("FRA_FWMARK", 0),
            ("FRA_FWMASK", UNSTEERED),
        ]
        return build(fibmsg, attrs, family=family, action=_TO_TABLE)


_SET = rtnl.RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE
_DELETE = rtnl.RTM_DELROUTE, 0


def _link(name: str, *attrs: tuple[str, Any], **fields: int) -> Any:
    return build(ifinfmsg, [("IFLA_IFNAME", name), *attrs], **fields)


def _settings(mtu: int) -> list[tuple[str, Any]]:
    return [("IFLA_ADDRESS", _MAC.hex(":")), ("IFLA_MTU", mtu)]
