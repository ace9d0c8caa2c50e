"""The offloads and filters that stand between the wire and XDP, and how each is switched."""

from collections.abc import Collection
from typing import NamedTuple

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifinfmsg import IFF_ALLMULTI, IFF_PROMISC, ifinfmsg

from eldp.kernel import ethtool
from eldp.kernel.ethtool import Features
from eldp.kernel.netlink import Netlink, build

FILTERS = {"promisc": IFF_PROMISC, "allmulticast": IFF_ALLMULTI}
"""Address filters count as features, named after the link's flag that turns each off."""


class Offload(NamedTuple):
    name: str
    """As `ethtool -K` or `ip link set` takes it."""
    harm: str

    @property
    def features(self) -> frozenset[str]:
        return ethtool.features_of(self.name)


_MERGES = "merges packets before XDP sees them"
_UNKNOWN_TAGS = "filters out the tags that have no VLAN device"

LRO = Offload("lro", _MERGES)
HARDWARE_GRO = Offload("rx-gro-hw", _MERGES)
GRO = Offload("gro", _MERGES)
TAG_STRIPPING = Offload("rxvlan", "strips VLAN tags before XDP sees them")
S_TAG_STRIPPING = Offload("rx-vlan-stag-hw-parse", "strips 802.1ad tags before XDP sees them")
TAG_INSERTION = Offload("txvlan", "keeps VLAN tags out of the frame")
S_TAG_INSERTION = Offload("tx-vlan-stag-hw-insert", "keeps 802.1ad tags out of the frame")
CHECKSUMS = Offload("tx", "leaves checksums unfinished, which breaks TCP and UDP")
VLAN_FILTER = Offload("rx-vlan-filter", _UNKNOWN_TAGS)
FIXED_VLAN_FILTER = Offload("promisc", _UNKNOWN_TAGS)
UNICAST_FILTER = Offload("promisc", "filters out the frames that a pseudowire is to carry")
MULTICAST_FILTER = Offload("allmulticast", "filters out the groups that are to enter a tree")


def read_features(device: str) -> Features:
    changeable, requested, active = ethtool.features(device)
    flags = ethtool.link_flags(device)
    filtering = {name for name, flag in FILTERS.items() if not flags & flag}
    return Features(changeable.union(FILTERS), requested | filtering, active | filtering)


def switch(device: str, features: Collection[str], on: bool) -> None:
    """All at once, since a driver may reset its NIC each time."""
    if offloads := [name for name in features if name not in FILTERS]:
        ethtool.set_features(device, offloads, on)
    if flags := sum(FILTERS.get(name, 0) for name in features):
        link = build(ifinfmsg, [("IFLA_IFNAME", device)], flags=0 if on else flags, change=flags)
        with Netlink() as netlink:
            netlink.request(link, rtnl.RTM_SETLINK)


def command(device: str, name: str, on: bool) -> str:
    """What an operator would type to the same effect."""
    if name in FILTERS:
        return f"ip link set {device} {name} {'off' if on else 'on'}"
    return f"ethtool -K {device} {name} {'on' if on else 'off'}"
