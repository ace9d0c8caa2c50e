"""Keeps the programs on the devices that need them."""

import contextlib
import logging
from collections.abc import Iterable

from eldp.datapath import attach
from eldp.datapath.dataplane import Dataplane
from eldp.datapath.manifest import Manifest
from eldp.errors import EldpError
from eldp.kernel.devices import has_filters
from eldp.model.host import Host, Link
from eldp.state import State

log = logging.getLogger(__name__)


class Attachments:
    def __init__(self, state: State, host: Host) -> None:
        self.modes: dict[int, str] = {}
        """How the program runs on each device, by index."""
        self._state = state
        self._host = host
        self._hooks: dict[int, bool] = {
            int(ifindex): created for ifindex, created in state.load("queue-hooks", {}).items()
        }
        """The devices with the TC program, and whether eldp made their clsact qdisc."""

    def check(self, devices: Iterable[Link]) -> None:
        """Raises if one of them runs someone else's program."""
        for device in devices:
            attach.own_program(device.index, device.name, self._state.name)

    def find(self) -> Manifest | None:
        """Takes note of what an earlier daemon left attached, and returns its newest program."""
        found = []
        for link in self._host.links.values():
            if own := attach.own_program_if_any(link.index, self._state.name):
                self.modes[link.index] = own[0]
                found.append(own[1])
        return max(found, key=lambda manifest: manifest.program.id, default=None)

    def install(self, dataplane: Dataplane, device: Link, xdp_mode: str) -> None:
        program, known = dataplane.program, device.index in self.modes
        mode = attach.attach_xdp(device.index, device.name, program, xdp_mode, self._state.name)
        self.modes[device.index] = mode
        if not known:
            log.info("%s: attached in %s mode", device.name, mode)

    def restore(self, devices: set[int], manifest: Manifest | None) -> None:
        """Goes back to an earlier program, on the devices that had it."""
        self.keep_only(devices)
        if manifest is None:
            return
        for ifindex in devices:
            with contextlib.suppress(EldpError):
                attach.attach_xdp(ifindex, "", manifest.program, "auto", self._state.name)

    def hook_queues(self, dataplane: Dataplane) -> None:
        """Puts the TC program beside each XDP program, or replaces it."""
        for ifindex in self.modes:
            created = attach.attach_tc(ifindex, dataplane.queue_program)
            if ifindex not in self._hooks:
                self._hooks[ifindex] = created
                self._state.save("queue-hooks", self._hooks)

    @property
    def hooked(self) -> bool:
        return bool(self._hooks)

    def keep_only(self, wanted: set[int]) -> None:
        for ifindex in self._hooks.keys() - wanted:  # first: alone, it would trust the wire
            attach.detach_tc(ifindex)
            if self._hooks.pop(ifindex) and not has_filters(ifindex):
                attach.remove_clsact(ifindex)
            self._state.save("queue-hooks", self._hooks)
        for ifindex in self.modes.keys() - wanted:
            attach.detach_xdp(ifindex, self._state.name)
            del self.modes[ifindex]
