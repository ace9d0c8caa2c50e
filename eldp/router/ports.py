"""Fits a data plane to the host's devices: ports, bonds, and which of them need the TC program."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from eldp.datapath.dataplane import TC, XDP, Dataplane
from eldp.errors import EldpError
from eldp.model.forwarding import Port, Role
from eldp.model.host import Host
from eldp.model.interface import HIDING_TAGS, Interface, find_interface
from eldp.model.policy import Selector
from eldp.model.pseudowire import PseudowireState
from eldp.model.slices import Slicing
from eldp.router import interfaces
from eldp.router.attachments import Attachments, Wanted
from eldp.router.interfaces import Assignment
from eldp.router.redirects import Redirects
from eldp.state import State
from eldp.steps import Steps


class PortKeeper:
    def __init__(
        self, state: State, host: Host, attachments: Attachments, wake: Callable[[], None]
    ) -> None:
        """`wake` asks for `install` to be run."""
        self.assigned: Mapping[str, Assignment] = {}
        self.xdp_mode = "auto"
        self.slicing = Slicing()
        self.fixed_offloads: set[int] = set()
        """The NICs that strip tags or merge packets, whatever they are told."""
        self.steers = False
        """Whether what the kernel routes to a FEC comes back to the program."""
        self.selectors: Sequence[Selector] = ()
        self.pseudowires: dict[str, PseudowireState] = {}
        """The signalled ones, by circuit."""
        self.redirects = Redirects(state, host)
        self._host, self._attachments, self.wake = host, attachments, wake
        self._needs_hooks = False

    def set_pseudowire(self, dev: str, state: PseudowireState | None) -> bool:
        """Whether the ports have to be written again."""
        before = self.pseudowires.pop(dev, None)
        if state:
            self.pseudowires[dev] = state
        return (before and before.encapsulation) != (state and state.encapsulation)

    def devices(self, assigned: Mapping[str, Assignment], mode: str, p2mp: bool) -> Wanted:
        """Those that run the program for these interfaces."""
        # The kernel keeps what TC redirects, such as a tree's copies, from a generic program.
        return {
            device: "native" if p2mp and port.role is Role.HOST else mode
            for port in interfaces.ports(self._host, assigned, Slicing())
            if (device := self._host.link_at(port.ifindex))
        }

    def poll(self) -> Steps[bool]:
        """Whether other devices can take a redirect now. No event tells."""
        modes = self._attachments.modes
        return self.redirects.poll([ifindex for ifindex in modes if modes[ifindex] == "native"])

    def populate(self, dataplane: Dataplane) -> Steps[None]:
        """What routes rest on."""
        self.redirects.follow_links()
        found = filter(None, (find_interface(self._host, name) for name in self.assigned))
        bonds = {
            interface.trunk.name: tuple(member.name for member in interface.members)
            for interface in found
            if interface.trunk.kind == "bond"
        }
        yield from dataplane.set_slices(self.slicing)
        yield from dataplane.set_bonds(bonds)
        for name, one in self.assigned.items():
            if one.role is Role.HOST and (far := self._host.links.get(name)):
                dataplane.set_relay(far.parent)

    def set_ports(self, dataplane: Dataplane) -> Steps[None]:
        ports: list[Port] = []
        for port in interfaces.ports(self._host, self.assigned, self.slicing):
            ports.append(self._fitted(port))
            yield None
        yield from self._attachments.keep_only({port.ifindex for port in ports})
        yield from dataplane.set_ports(ports, self.selectors)
        yield from dataplane.ports.set_owners(dict(interfaces.owners(self._host)))

    def install(self, dataplane: Dataplane) -> Steps[None]:
        attachments, p2mp = self._attachments, dataplane.settings.p2mp
        written = {ifindex for ifindex, _ in dataplane.ports.all}
        devices = self.devices(self.assigned, self.xdp_mode, p2mp)
        wanted = {device: mode for device, mode in devices.items() if device.index in written}
        customers = (port for port in dataplane.ports.all.values() if port.role is Role.VRF)
        attachments.refusals.private = {port.ifindex for port in customers}
        refusals = yield from attachments.install(wanted, (yield from dataplane.load(XDP)))
        if attachments.hooked or self._needs_hooks or p2mp or self.slicing.shaped:
            refusals += yield from attachments.hook_queues((yield from dataplane.load(TC)))
        yield from self.poll()
        if refusals:
            raise EldpError("; ".join(refusals[:10]))

    def _fitted(self, port: Port) -> Port:
        if port.role is Role.CIRCUIT and (signalled := self.pseudowires.get(port.name)):
            port = replace(port, **signalled.encapsulation._asdict())
        device = self._host.link_at(port.ifindex)
        if not device or not (device.kind in HIDING_TAGS or device.index in self.fixed_offloads):
            return port
        self._needs_hooks = True
        merges = self.steers and port.role in (Role.EDGE, Role.CORE)
        return replace(port, via_tc=True, merges=merges)

    def is_queued(self, name: str, interface: Interface) -> bool:
        """A redirect skips the qdisc; and from native XDP, it needs that on the device too."""
        master = self._host.link_at(interface.link.master)
        if master and master.kind == "bond":
            return False  # the bond's own adjacency decides
        modes = self._attachments.modes
        shaped = not self.slicing.shaped.isdisjoint((interface.link.name, interface.trunk.name))
        unable = any(
            modes.get(device.index) != "native" or not self.redirects.reach(device)
            for device in interface.devices
        )
        # TC knows one source address for each device.
        own_address = any(device.mac != interface.link.mac for device in interface.devices)
        unable |= own_address and not self.redirects.reach_whole(interface)
        return (shaped or (unable and "native" in modes.values())) and self._has_hooks()

    def takes_one_buffer(self, interface: Interface) -> bool:
        return not self.redirects.reach_whole(interface) and self._has_hooks()

    def _has_hooks(self) -> bool:
        """Asks for them too."""
        if not self._needs_hooks:
            self._needs_hooks = True
            self.wake()
        return self._attachments.hooked
