"""Which devices can send what native XDP redirects to them."""

from collections import Counter
from collections.abc import Iterable, Iterator

from eldp.kernel.devices import RedirectTargets
from eldp.model.host import Host, Link
from eldp.model.interface import Interface
from eldp.model.notice import Level, Notice
from eldp.state import State
from eldp.steps import Steps, blocking

_FILE = "refusing-redirects"
_ONE_BUFFER = 1600
"""Up to this MTU, no driver splits a frame."""
_PROOF = 2
"""Seconds in which a device has refused frames. A link that fails does so for a moment too."""


class Redirects:
    """Linux says so since 6.3, though with no event. Before that, only lost frames tell."""

    def __init__(self, state: State, host: Host) -> None:
        self._state, self._host = state, host
        self._targets = RedirectTargets()
        self._unable: set[int] = set()
        self._gathering: set[int] = set()
        self._jumbo = False
        """Whether frames may arrive in several buffers."""
        self._refusing: set[int] = set(state.load(_FILE, []))
        self._refusals = Counter(dict.fromkeys(self._refusing, _PROOF))

    def reach(self, device: Link) -> bool:
        return not device.up or not (device.index in self._unable or device.index in self._refusing)

    def reach_whole(self, interface: Interface) -> bool:
        """Whether frames of every size do. Linux 6.1 redirects none that has several buffers."""
        if not self._jumbo or interface.link.mtu <= _ONE_BUFFER:
            return True
        master = self._host.link_at(interface.link.master)  # a bond's members go by the bond
        devices = (
            self._host.members_of(master) if master and master.kind == "bond" else interface.devices
        )
        return all(device.index in self._gathering for device in devices if device.up)

    def refused(self, devices: Iterable[int]) -> None:
        """In the last second."""
        self._refusals.update(devices)

    def follow_links(self) -> None:
        """A device is trusted afresh once it has been down, or once the kernel speaks for it."""
        for ifindex in list(self._refusals):
            link = self._host.link_at(ifindex)
            if not link or not link.up or ifindex in self._unable:
                del self._refusals[ifindex]

    def poll(self, native: Iterable[int]) -> Steps[bool]:
        """Whether any answer has changed. `native` are the devices that redirect."""
        before = self._unable, self._gathering, self._jumbo
        self._jumbo = any(
            link.mtu > _ONE_BUFFER for link in map(self._host.link_at, native) if link
        )
        self._unable, self._gathering = yield from blocking(self._targets.abilities)
        self.follow_links()
        refusing = {ifindex for ifindex, times in self._refusals.items() if times >= _PROOF}
        if learnt := refusing != self._refusing:
            self._refusing = refusing
            self._state.keep(_FILE, sorted(refusing))
        return learnt or before != (self._unable, self._gathering, self._jumbo)

    def notices(self) -> Iterator[Notice]:
        for link in filter(None, map(self._host.link_at, self._refusing)):
            text = "it has refused XDP redirects, so frames leave through the kernel"
            remedy = "run `ethtool -K PEER gro on` for its peer, and set the link down and up"
            yield Notice(Level.WARNING, link.name, text, remedy if link.kind == "veth" else None)
