"""Remembers why drivers refused native XDP, and says when to ask them again.

A device cannot have both modes, so it goes without the program while its driver is asked.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from eldp.kernel import ethtool
from eldp.model.host import Host, Link
from eldp.model.notice import Level, Notice
from eldp.router.restraint import Restraint
from eldp.router.xdp import NO_DRIVER_SUPPORT
from eldp.state import State

_FILE = "native-refusals"


class _Refusal(NamedTuple):
    reason: str
    settings: object
    """The device's at the time."""


class Refusals:
    def __init__(self, state: State, host: Host) -> None:
        self.private: Collection[int] = ()
        """Without the program, their customers' packets would meet the global table."""
        self._state, self._host = state, host
        self._all = {int(n): _Refusal(reason, None) for n, reason in state.load(_FILE, {}).items()}
        self._restraint: Restraint[int] = Restraint()  # being asked may itself reset a device

    def note(self, device: Link, reason: str | None) -> None:
        """What its driver has just said. None if it agreed."""
        old = self._all.pop(device.index, None)
        if reason:
            self._all[device.index] = _Refusal(reason, _settings(device))
        if reason and old:
            self._restraint.note(device.index)
        if reason != (old and old.reason):
            self._state.keep(_FILE, {n: one.reason for n, one in self._all.items()})

    def doubt(self, devices: Collection[int]) -> None:
        """What has changed may be out of sight, as a veth's peer is."""
        self._restraint.forgive()
        for ifindex in self._all.keys() & devices:
            self._all[ifindex] = self._all[ifindex]._replace(settings=None)

    def keep_only(self, devices: Collection[int]) -> None:
        self._all = {ifindex: one for ifindex, one in self._all.items() if ifindex in devices}

    def is_due(self, device: Link) -> bool:
        """For a device in generic mode."""
        if (last := self._all.get(device.index)) is None:
            return True
        if (device.up and device.index in self.private) or self._restraint.holds(device.index):
            return False
        return last.reason != NO_DRIVER_SUPPORT and last.settings != _settings(device)

    def tick(self) -> bool:
        """Whether any is due. No link event tells of channels and rings."""
        self._restraint.tick()
        return any(self.is_due(link) for link in map(self._host.link_at, self._all) if link)

    def notices(self) -> Iterator[Notice]:
        for ifindex, (reason, _) in list(self._all.items()):
            if link := self._host.link_at(ifindex):
                remedy = "mend that, and run `eldp reload` if eldp does not notice"
                if reason == NO_DRIVER_SUPPORT:
                    remedy = ""
                elif ifindex in self.private:
                    remedy = "mend that, and then take the link down for a moment"
                text = f"no native XDP ({reason}), so it runs in generic mode, which is slow"
                yield Notice(Level.WARNING, link.name, text, remedy or None)


def _settings(device: Link) -> object:
    return device.mtu, device.up, device.master, ethtool.settings(device.name)
