"""The veth pair, rule and routing table that lead the host's own packets to the XDP program.

The kernel's side has no offloads, so it hands over finished packets of the right size. The table
is eldp's own and leaves the main one alone: it sends FECs into the veth and throws the rest back.
"""

import contextlib
import errno
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from socket import AF_INET, AF_INET6

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST, rtnl
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_NOARP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from eldp.kernel.ethtool import set_offload
from eldp.kernel.netlink import HEADER, PROTOCOL, Netlink, build
from eldp.model.host import Host
from eldp.model.prefix import V6, Address, Prefix

MTU = 9600
RULE_PRIORITY = 32000
UNSTEERED = 1 << 23
"""A bit of SO_MARK that keeps a socket's packets on the main table."""
THROW = 0
"""In place of an MTU: go on to the main table."""

_MAC = "02:00:00:00:67:90"  # of both ends: a device without ARP addresses frames to itself
_UNICAST, _THROW, _TO_TABLE, _ANY_SCOPE = 1, 9, 1, 255
_DST, _OIF, _PREFSRC, _METRICS, _TABLE, _METRIC_MTU = 1, 4, 7, 8, 15, 2


class SteeringTable:
    def __init__(self, owner: str) -> None:
        tag = zlib.crc32(owner.encode()) & 0xFFFF  # tells several daemons in a namespace apart
        self.near, self.far = f"eldp{tag:04x}", f"eldp{tag:04x}x"
        self.table = 6790 << 16 | tag

    def create(self, netlink: Netlink, host: Host) -> None:
        """Makes whatever is missing of the pair and the rules."""
        if self.near not in host.links:
            common = [("IFLA_ADDRESS", _MAC), ("IFLA_MTU", MTU)]
            peer = {"attrs": [("IFLA_IFNAME", self.far), *common]}
            data = {"attrs": [("VETH_INFO_PEER", peer)]}
            info = {"attrs": [("IFLA_INFO_KIND", "veth"), ("IFLA_INFO_DATA", data)]}
            link = build(ifinfmsg, [("IFLA_IFNAME", self.near), *common, ("IFLA_LINKINFO", info)])
            netlink.request(link, rtnl.RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL)
        set_offload(self.near, "tx", False)
        for name in (self.far, self.near):
            with contextlib.suppress(OSError):  # no link-local address, so no chatter
                Path(f"/proc/sys/net/ipv6/conf/{name}/addr_gen_mode").write_text("1")
            flags = IFF_UP | IFF_NOARP
            up = build(ifinfmsg, [("IFLA_IFNAME", name)], flags=flags, change=flags)
            netlink.request(up, rtnl.RTM_SETLINK)
        for family in (AF_INET, AF_INET6):
            try:
                netlink.request(self._rule(family), rtnl.RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL)
            except OSError as error:
                if error.errno not in (errno.EEXIST, errno.EAFNOSUPPORT):
                    raise

    def remove(self) -> None:
        with Netlink() as netlink:
            for family in (AF_INET, AF_INET6):
                with contextlib.suppress(OSError):
                    netlink.request(self._rule(family), rtnl.RTM_DELRULE)
            with contextlib.suppress(OSError):  # its routes go with it
                netlink.request(build(ifinfmsg, [("IFLA_IFNAME", self.near)]), rtnl.RTM_DELLINK)
            for prefix in list(self.installed()):
                self.write(netlink, [(prefix, None)], 0, None)

    def installed(self) -> Iterator[Prefix]:
        with Netlink() as netlink:
            for family, flag in ((AF_INET, 0), (AF_INET6, V6)):
                request = build(rtmsg, [("RTA_TABLE", self.table)], family=family)
                for raw in netlink.stream(request, rtnl.RTM_GETROUTE):
                    yield Prefix(flag | _destination(raw) << 8 | raw[HEADER.size + 1])

    def write(
        self,
        netlink: Netlink,
        routes: Iterable[tuple[Prefix, int | None]],
        ifindex: int,
        source: Address | None,
    ) -> list[int]:
        """Sets each prefix's MTU, THROW, or None for no route. Returns the failures' errnos."""
        tails: dict[tuple[int, int | None], bytes] = {}
        requests = []
        for prefix, mtu in routes:  # packed here: pyroute2 would take minutes for a full table
            family = AF_INET6 if prefix >= V6 else AF_INET
            if (family, mtu) not in tails:
                own = source if source and source.version == prefix.version else None
                tails[family, mtu] = self._attributes(mtu, ifindex, own)
            kind, scope = (0, _ANY_SCOPE) if mtu is None else (_UNICAST if mtu else _THROW, 0)
            body = struct.pack("8B4x", family, prefix.length, 0, 0, 0, PROTOCOL, scope, kind)
            body += _attribute(_DST, prefix.packed) + tails[family, mtu]
            operation = _DELETE if mtu is None else _SET
            requests.append(HEADER.pack(HEADER.size + len(body), *operation, 0, 0) + body)
        return [code for code in netlink.send_many(requests) if code != errno.ESRCH]

    def _attributes(self, mtu: int | None, ifindex: int, source: Address | None) -> bytes:
        attributes = _attribute(_TABLE, struct.pack("I", self.table))
        if mtu:
            attributes += _attribute(_OIF, struct.pack("I", ifindex))
            attributes += _attribute(_METRICS, _attribute(_METRIC_MTU, struct.pack("I", mtu)))
            attributes += _attribute(_PREFSRC, source.packed) if source else b""
        return attributes

    def _rule(self, family: int) -> object:
        attrs = [
            ("FRA_PRIORITY", RULE_PRIORITY),
            ("FRA_TABLE", self.table),
            ("FRA_PROTOCOL", PROTOCOL),
            ("FRA_FWMARK", 0),
            ("FRA_FWMASK", UNSTEERED),
        ]
        return build(fibmsg, attrs, family=family, action=_TO_TABLE)


_SET = rtnl.RTM_NEWROUTE, NLM_F_REQUEST | NLM_F_CREATE | NLM_F_REPLACE
_DELETE = rtnl.RTM_DELROUTE, NLM_F_REQUEST


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value


def _destination(raw: bytes) -> int:
    offset = HEADER.size + 12
    while offset < len(raw):
        length, kind = struct.unpack_from("HH", raw, offset)
        if kind == _DST:
            return int.from_bytes(raw[offset + 4 : offset + length])
        offset += length + -length % 4
    return 0
