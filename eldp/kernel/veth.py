"""A private veth pair, through which the kernel hands packets to eldp.

The kernel's end has no offloads, so it hands over finished packets of the right size.
"""

import contextlib
import errno
import zlib
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, rtnl
from pyroute2.netlink.rtnl.ifinfmsg import IFF_NOARP, IFF_UP, ifinfmsg

from eldp.kernel.ethtool import offload, set_offload
from eldp.kernel.netlink import Netlink, build
from eldp.model.host import Host
from eldp.steps import Steps, blocking

MTU = 9600
MAC = bytes.fromhex("020000006790")
"""Of the kernel's end. A device without ARP sends to its own address."""

_IPV6_SETTINGS = {"addr_gen_mode": "1", "disable_ipv6": "0"}  # no link-local address, no chatter


def tag_of(owner: str) -> int:
    """Tells apart the devices and tables of several daemons in one namespace."""
    return zlib.crc32(owner.encode()) & 0xFFFF


class VethPair(NamedTuple):
    near: str
    """The kernel's end."""
    far: str
    far_mac: bytes = MAC
    master: int = 0
    """The VRF device that `near` is under."""

    def check_kernel(self, netlink: Netlink) -> None:
        """Raises if it has no veth. Asks for one with an MTU that is never given."""
        try:
            netlink.request(self._pair(1), rtnl.RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL)
        except OSError as error:
            if error.errno == errno.EOPNOTSUPP:
                raise

    def is_intact(self, host: Host) -> bool:
        for name, mac, master in self._ends():
            link = host.links.get(name)
            if not link or not link.enabled or link.arp:
                return False
            if (link.mtu, link.mac, link.master) != (MTU, mac, master):
                return False
        return not offload(self.near, "tx")

    def create(self, host: Host) -> Steps[None]:
        """Makes whatever is missing."""
        ends = [name for name in (self.near, self.far) if name in host.links]
        yield from blocking(partial(self._create, ends))

    def remove(self) -> Steps[None]:
        """Its routes go with it."""
        with Netlink() as netlink:
            for name in (self.near, self.far):
                with contextlib.suppress(OSError):
                    yield from blocking(partial(netlink.request, _link(name), rtnl.RTM_DELLINK))

    def _ends(self) -> list[tuple[str, bytes, int]]:
        return [(self.far, self.far_mac, 0), (self.near, MAC, self.master)]

    def _create(self, ends: list[str]) -> None:
        with Netlink() as netlink:
            if len(ends) == 1:  # the other was renamed, or moved to another namespace
                netlink.request(_link(ends[0]), rtnl.RTM_DELLINK)
            if len(ends) < 2:
                netlink.request(self._pair(MTU), rtnl.RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL)
            set_offload(self.near, "tx", False)
            for name, mac, master in self._ends():
                for setting, value in _IPV6_SETTINGS.items():
                    with contextlib.suppress(OSError):
                        Path(f"/proc/sys/net/ipv6/conf/{name}/{setting}").write_text(value)
                flags, settings = IFF_UP | IFF_NOARP, _settings(mac, MTU)
                up = _link(name, *settings, ("IFLA_MASTER", master), flags=flags, change=flags)
                netlink.request(up, rtnl.RTM_SETLINK)

    def _pair(self, mtu: int) -> Any:
        peer = {"attrs": [("IFLA_IFNAME", self.far), *_settings(self.far_mac, mtu)]}
        data = {"attrs": [("VETH_INFO_PEER", peer)]}
        info = {"attrs": [("IFLA_INFO_KIND", "veth"), ("IFLA_INFO_DATA", data)]}
        return _link(self.near, *_settings(MAC, mtu), ("IFLA_LINKINFO", info))


def _link(name: str, *attrs: tuple[str, Any], **fields: int) -> Any:
    return build(ifinfmsg, [("IFLA_IFNAME", name), *attrs], **fields)


def _settings(mac: bytes, mtu: int) -> list[tuple[str, Any]]:
    return [("IFLA_ADDRESS", mac.hex(":")), ("IFLA_MTU", mtu)]
