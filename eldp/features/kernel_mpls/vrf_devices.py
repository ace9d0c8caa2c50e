"""Which of the kernel's VRF devices eldp follows, and under which names."""

from collections.abc import Mapping
from typing import NamedTuple

from eldp.model.forwarding import Role
from eldp.model.host import Host, Link
from eldp.model.interface import find_interface
from eldp.model.policy import LOCAL, MAIN
from eldp.router.interfaces import Assignment


class VrfDevice(NamedTuple):
    ifindex: int
    table: int
    ports: frozenset[str]
    """The interfaces under it that are eldp's."""


def followed_devices(host: Host, assigned: Mapping[str, Assignment]) -> dict[str, VrfDevice]:
    """By the name of the VRF: the device's, unless it is the one device of a configured VRF."""
    ports: dict[Link, set[str]] = {}
    places: dict[str, set[Link | None]] = {}
    """Of the ports of each configured VRF."""
    for name, one in assigned.items():
        if one.role in (Role.EDGE, Role.VRF):
            interface = find_interface(host, name)
            device = interface and host.links.vrf_device(interface.link)
            if device and device.table not in (MAIN, LOCAL):
                ports.setdefault(device, set()).add(name)
            if one.vrf:
                places.setdefault(one.vrf, set()).update([device] if interface else ())
    followed: dict[str, VrfDevice] = {}
    for device, names in ports.items():
        owners = {owner for name in names if (owner := assigned[name].vrf)}
        if len(owners) == 1 and places[vrf := min(owners)] == {device}:
            followed[vrf] = VrfDevice(device.index, device.table, frozenset(names))
        elif edges := frozenset(name for name in names if not assigned[name].vrf):
            vrf = f"{device.name}/{device.table}" if device.name in places else device.name
            followed[vrf] = VrfDevice(device.index, device.table, edges)
    return followed
