"""From the kernel's messages to the model's values."""

from ipaddress import ip_address, ip_interface
from socket import AF_INET, AF_INET6
from typing import Any, NamedTuple

from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_PROMISC, IFF_UP
from pyroute2.netlink.rtnl.ndmsg import NUD_FAILED, NUD_INCOMPLETE, NUD_STALE
from pyroute2.netlink.rtnl.rtmsg import LWTUNNEL_ENCAP_MPLS, RTNH_F_DEAD

from eldp.model.host import InterfaceAddress, Link, Neighbour
from eldp.model.labels import Stack
from eldp.model.prefix import Address, Prefix
from eldp.model.route import Path

_ETHERNET, _UNICAST = 1, 1


def link_from(message: Any) -> Link:
    ethernet = message["ifi_type"] == _ETHERNET
    kind = message.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND") or ""
    remote = message.get_attr("IFLA_LINK_NETNSID") is not None
    return Link(
        index=message["index"],
        name=message.get_attr("IFLA_IFNAME"),
        mac=_mac(message.get_attr("IFLA_ADDRESS")) if ethernet else bytes(6),
        mtu=message.get_attr("IFLA_MTU"),
        up=message["flags"] & (IFF_UP | IFF_LOWER_UP) == IFF_UP | IFF_LOWER_UP,
        promiscuous=bool(message["flags"] & IFF_PROMISC),
        kind=kind,
        ethernet=ethernet,
        master=message.get_attr("IFLA_MASTER") or 0,
        standby=_is_standby(message.get_attr("IFLA_LINKINFO")),
        parent=0 if remote else message.get_attr("IFLA_LINK") or 0,
        vlan=_vlan_id(message) if kind == "vlan" else 0,
        remote=remote,
    )


def _vlan_id(message: Any) -> int:
    """0 for an 802.1ad device, whose tag the data plane does not read."""
    data = message.get_nested("IFLA_LINKINFO", "IFLA_INFO_DATA")
    return (
        0 if data.get_attr("IFLA_VLAN_PROTOCOL") == 0x88A8 else int(data.get_attr("IFLA_VLAN_ID"))
    )


def _is_standby(info: Any) -> bool:
    if not info or info.get_attr("IFLA_INFO_SLAVE_KIND") != "bond":
        return False
    data = info.get_attr("IFLA_INFO_SLAVE_DATA")
    return any(data.get_attr(f"IFLA_BOND_SLAVE_{name}") for name in ("STATE", "MII_STATUS"))


def _mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def address_from(message: Any) -> InterfaceAddress:
    local = message.get_attr("IFA_LOCAL") or message.get_attr("IFA_ADDRESS")
    return ip_interface(f"{local}/{message['prefixlen']}")


def neighbour_from(message: Any) -> tuple[tuple[int, Address], Neighbour]:
    state, text = message["state"], message.get_attr("NDA_LLADDR")
    mac = _mac(text) if text and not state & (NUD_FAILED | NUD_INCOMPLETE) else b""
    neighbour = Neighbour(
        mac if len(mac) == 6 else None, bool(state & NUD_STALE), bool(state & NUD_FAILED)
    )
    return (message["ifindex"], ip_address(message.get_attr("NDA_DST"))), neighbour


class Hop(NamedTuple):
    """A route's next hop, whose interface is still a number."""

    ifindex: int
    via: Address | None
    labels: Stack | None
    """None for any other encapsulation."""
    weight: int
    fixed_ttl: bool = False

    def path(self, dev: str) -> Path:
        return Path(self.via, dev, self.labels or (), self.weight)


def prefix_from(message: Any) -> Prefix:
    default = "0.0.0.0" if message["family"] == AF_INET else "::"
    return Prefix.parse(f"{message.get_attr('RTA_DST') or default}/{message['dst_len']}")


def hops_from(message: Any) -> tuple[Hop, ...]:
    """Empty for a route that does more than name next hops."""
    if message["type"] != _UNICAST or message["tos"] or message["src_len"]:
        return ()
    if many := message.get_attr("RTA_MULTIPATH"):
        alive = [hop for hop in many if not hop["flags"] & RTNH_F_DEAD]
        return tuple(_hop(hop, hop["oif"], hop["hops"] + 1) for hop in alive)
    ifindex = message.get_attr("RTA_OIF")
    return (_hop(message, ifindex, 1),) if ifindex else ()


def _hop(message: Any, ifindex: int, weight: int) -> Hop:
    via = message.get_attr("RTA_GATEWAY")
    if (other := message.get_attr("RTA_VIA")) and other["family"] in (AF_INET, AF_INET6):
        via = other["addr"]
    labels: Stack | None = ()
    fixed_ttl = False
    if encapsulation := message.get_attr("RTA_ENCAP_TYPE"):
        labels = None
        if encapsulation == LWTUNNEL_ENCAP_MPLS:
            stack = message.get_attr("RTA_ENCAP").get_attr("MPLS_IPTUNNEL_DST")
            labels = tuple(entry["label"] for entry in stack)
            fixed_ttl = message.get_attr("RTA_ENCAP").get_attr("MPLS_IPTUNNEL_TTL") is not None
    return Hop(ifindex, ip_address(via) if via else None, labels, weight, fixed_ttl)
