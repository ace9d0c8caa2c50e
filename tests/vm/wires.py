"""The guest's NICs. Each is wired to a virtio_net NIC of the same guest, and to nothing else.

QEMU's hubs carry neither offloads nor several queues, so a wire is two taps on a bridge, in a
network namespace that has no other device and ends with QEMU.
"""

from typing import NamedTuple

VIRTIO = "virtio-net-pci"
MODELS = {
    "virtio": VIRTIO,
    "multiqueue": f"{VIRTIO},mq=on,vectors=10,rss=on,hash=on",
    "intel": "e1000e",
    "fixed-offloads": f"{VIRTIO},ctrl_guest_offloads=off",
    "big-buffers": f"{VIRTIO},mrg_rxbuf=off",
}
STOCK = ("virtio", "virtio", "virtio", "multiqueue", "intel", "fixed-offloads", "big-buffers")
"""What each of pytest's workers has to itself."""
WORKERS = 2
QUEUES = 4
_FIRST_SLOT = 16


class Nic(NamedTuple):
    model: str
    slot: int
    function: int

    @property
    def pci_address(self):
        return f"0000:00:{self.slot:02x}.{self.function}"

    @property
    def tap(self):
        return f"tap{self.slot}f{self.function}"

    @property
    def queues(self):
        return QUEUES if self.model == "multiqueue" else 1


def wires_of(worker):
    return [
        (Nic(model, slot, 2 * worker), Nic("virtio", slot, 2 * worker + 1))
        for slot, model in enumerate(STOCK, _FIRST_SLOT)
    ]


def _wires():
    return [wire for worker in range(WORKERS) for wire in wires_of(worker)]


def ip_commands():
    """Those that lay the wires. A bridge says nothing itself, and passes LACP and LLDP too."""
    for number, wire in enumerate(_wires()):
        yield f"link add wire{number} type bridge mcast_snooping 0"
        for nic in wire:
            yield f"tuntap add {nic.tap} mode tap vnet_hdr {'multi_queue' * (nic.queues > 1)}"
            yield f"link set {nic.tap} mtu 9600 addrgenmode none master wire{number}"
            yield f"link set {nic.tap} up type bridge_slave learning off group_fwd_mask 0xfffd"
        yield f"link set wire{number} addrgenmode none"
        yield f"link set wire{number} up"


def qemu_options():
    for nic in (nic for wire in _wires() for nic in wire):
        backend = f"tap,id={nic.tap},ifname={nic.tap},script=no,downscript=no,vhost=off"
        place = f"addr={nic.slot:x}.{nic.function},multifunction=on"
        yield from ("-netdev", backend + f",queues={nic.queues}" * (nic.queues > 1))
        yield from ("-device", f"{MODELS[nic.model]},netdev={nic.tap},{place},romfile=")
