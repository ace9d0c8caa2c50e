"""Hands the guest's NICs to labs, each as its driver first sets it up."""

import os
import subprocess
from pathlib import Path

from eldp.lab import wait_for
from tests.vm.wires import wires_of


class Nics:
    def __init__(self):
        self._free = wires_of(int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]))
        self._bound = []

    def link(self, lab, a, b, model="virtio", *, names=None, mtu=1500, addressed=True):
        """Like `Lab.link`. `a` gets a NIC of this model from wires.py, and `b` a virtio_net."""
        wire = next((wire for wire in self._free if wire[0].model == model), None)
        assert wire, f"no {model} NIC is left; add one to STOCK in tests/vm/wires.py"
        self._free.remove(wire)
        ends = lab.next_ends(a, b, names)
        for nic, end in zip(wire, ends, strict=True):
            place = f"netns {end.node.netns} name {end.dev} address {end.mac.hex(':')} mtu {mtu}"
            subprocess.run(["ip", "link", "set", self._bind(nic), *place.split()], check=True)
            end.bring_up(addressed)
        wait_for_carrier(*ends)
        return ends

    def close(self):
        for device in self._bound:
            (device / "driver/unbind").write_text(device.name)

    def _bind(self, nic):
        """Returns the name of the new interface."""
        device = Path("/sys/bus/pci/devices", nic.pci_address)
        device, module = (device, "e1000e") if nic.model == "intel" else _virtio(device)
        bus = device / "subsystem"
        if not Path("/sys/module", module).exists():
            (bus / "drivers_autoprobe").write_text("0")
            subprocess.run(["modprobe", module], check=True)

        def probe():  # the other worker may still be loading the module
            (bus / "drivers_probe").write_text(device.name)
            return next(device.glob("net/*"), None)

        name = wait_for(probe, f"{module} to take {device.name}").name
        self._bound.append(device)
        return name


def _virtio(pci_device):
    return next(pci_device.glob("virtio*")), "virtio_net"


def wait_for_carrier(*ends):
    """A driver that is given a program or an offload may reset its NIC."""
    for end in ends:
        wait_for(lambda end=end: "state UP" in end.node.ip(f"link show {end.dev}"), "carrier")
