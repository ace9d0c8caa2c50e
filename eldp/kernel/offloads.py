"""Offloads that hide something from XDP, and the ethtool setting that mends each."""

import contextlib
from collections.abc import Iterator

from eldp.kernel.ethtool import offload
from eldp.model.host import Host, Link


def offload_problems(host: Host, device: Link, *, tagged: bool) -> Iterator[str]:
    """A veth's peer can be judged only if it is in this namespace."""
    with contextlib.suppress(OSError):
        if device.kind != "veth":
            if tagged and offload(device.name, "rxvlan"):
                yield (
                    f"{device.name} strips VLAN tags before XDP sees them; "
                    f"run `ethtool -K {device.name} rxvlan off`"
                )
        elif peer := host.link_at(device.parent):
            if offload(peer.name, "tx"):
                yield (
                    f"{peer.name}, the peer of {device.name}, leaves checksums unfinished, which "
                    f"breaks TCP and UDP; run `ethtool -K {peer.name} tx off`"
                )
            if tagged and offload(peer.name, "txvlan"):
                yield (
                    f"{peer.name}, the peer of {device.name}, keeps VLAN tags out of the frame; "
                    f"run `ethtool -K {peer.name} txvlan off`"
                )
