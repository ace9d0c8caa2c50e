"""What eldp asks of a device, beyond what its link message says."""

import contextlib
import socket

from pyroute2.netlink import CTRL_CMD_GETFAMILY, GENL_ID_CTRL, ctrlmsg, genlmsg, rtnl
from pyroute2.netlink.rtnl.ifinfmsg import IFF_PROMISC, ifinfmsg
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from eldp.kernel.netlink import Netlink, build, decode

_NETLINK_GENERIC = 16
_DEVICE_GET, _RUNS_XDP, _CAN_TRANSMIT = 1, 1 << 0, 1 << 2
_CLSACT_HOOKS = (0xFFFFFFF2, 0xFFFFFFF3)


class _DeviceMessage(genlmsg):  # type: ignore[misc]
    nla_map = (
        ("NETDEV_A_UNSPEC", "none"),
        ("NETDEV_A_IFINDEX", "uint32"),
        ("NETDEV_A_PAD", "none"),
        ("NETDEV_A_XDP_FEATURES", "uint64"),
    )


class RedirectTargets:
    """Which devices can send what XDP redirects to them. Linux says so since 6.3."""

    def __init__(self) -> None:
        self._netlink = Netlink(protocol=_NETLINK_GENERIC)
        self._family = 0
        name = [("CTRL_ATTR_FAMILY_NAME", "netdev")]
        request = build(ctrlmsg, name, cmd=CTRL_CMD_GETFAMILY, version=1)
        with contextlib.suppress(OSError):
            (answer,) = self._netlink.request(request, GENL_ID_CTRL)
            self._family = decode(ctrlmsg, answer).get_attr("CTRL_ATTR_FAMILY_ID")

    def close(self) -> None:
        self._netlink.socket.close()

    def unable(self) -> set[int]:
        """The devices that cannot: above all, a veth whose peer has neither XDP nor GRO."""
        return self._lacking(_CAN_TRANSMIT)

    def without_xdp(self) -> set[int]:
        """Those whose driver runs no program."""
        return self._lacking(_RUNS_XDP)

    def _lacking(self, feature: int) -> set[int]:
        if not self._family:
            return set()
        request = build(_DeviceMessage, cmd=_DEVICE_GET, version=1)
        devices = (decode(_DeviceMessage, raw) for raw in self._netlink.dump(request, self._family))
        return {
            device.get_attr("NETDEV_A_IFINDEX")
            for device in devices
            if not device.get_attr("NETDEV_A_XDP_FEATURES") & feature
        }


def has_filters(ifindex: int) -> bool:
    """Whether anything hangs on the device's clsact qdisc."""
    with Netlink() as netlink:
        return any(
            netlink.dump(
                build(tcmsg, family=socket.AF_UNSPEC, index=ifindex, parent=hook),
                rtnl.RTM_GETTFILTER,
            )
            for hook in _CLSACT_HOOKS
        )


def set_promiscuous(ifindex: int, on: bool) -> None:
    with Netlink() as netlink:
        link = build(ifinfmsg, index=ifindex, flags=IFF_PROMISC * on, change=IFF_PROMISC)
        netlink.request(link, rtnl.RTM_SETLINK)
