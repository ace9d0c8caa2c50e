"""What eldp asks of a device, beyond what its link message says."""

import contextlib
from pathlib import Path

from pyroute2.netlink import CTRL_CMD_GETFAMILY, GENL_ID_CTRL, ctrlmsg, genlmsg

from eldp.kernel import ethtool
from eldp.kernel.netlink import Netlink, build, decode
from eldp.model.host import Link

_NETLINK_GENERIC = 16
_DEVICE_GET, _RUNS_XDP, _CAN_TRANSMIT, _CAN_GATHER = 1, 1 << 0, 1 << 2, 1 << 6
_VIRTIO_MTU, _VIRTIO_LARGE_FRAMES, _VIRTIO_MERGEABLE = 3, {7, 8, 9, 10}, 15  # feature bits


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
        return self.abilities()[0]

    def abilities(self) -> tuple[set[int], set[int]]:
        """Those that cannot, and those that can even if a frame has several buffers."""
        found = self._features().items()
        unable = {ifindex for ifindex, features in found if not features & _CAN_TRANSMIT}
        return unable, {ifindex for ifindex, features in found if features & _CAN_GATHER}

    def without_xdp(self) -> set[int]:
        """Those whose driver runs no program."""
        return {
            ifindex for ifindex, features in self._features().items() if not features & _RUNS_XDP
        }

    def _features(self) -> dict[int, int]:
        if not self._family:
            return {}
        request = build(_DeviceMessage, cmd=_DEVICE_GET, version=1)
        devices = (decode(_DeviceMessage, raw) for raw in self._netlink.dump(request, self._family))
        return {
            device.get_attr("NETDEV_A_IFINDEX"): device.get_attr("NETDEV_A_XDP_FEATURES")
            for device in devices
        }


def why_xdp_would_not_run(link: Link) -> str | None:
    """virtio_net accepts a program and never runs it, if it has to post its largest buffers."""
    folder = Path("/sys/class/net", link.name)
    with contextlib.suppress(OSError):
        if ethtool.driver(link.name) == "virtio_net":
            bits = (folder / "device/features").read_text()
            agreed = {number for number, bit in enumerate(bits) if bit == "1"}
            large = agreed & _VIRTIO_LARGE_FRAMES or (_VIRTIO_MTU in agreed and link.mtu > 1500)
            ours = int((folder / "ifindex").read_text()) == link.index  # or another namespace's
            if ours and large and _VIRTIO_MERGEABLE not in agreed:
                return "virtio_net runs no program without mergeable buffers (mrg_rxbuf)"
    return None
