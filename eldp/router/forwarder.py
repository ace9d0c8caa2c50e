"""Owns the live data plane: fits it to the host's devices, and replaces it without a gap."""

import asyncio
import contextlib
import logging
import secrets
import socket
from collections.abc import Iterable

from eldp.config.load import Config
from eldp.datapath.compiler import Compiled
from eldp.datapath.dataplane import Dataplane, short_name
from eldp.datapath.maps import Array
from eldp.datapath.previous import PreviousDataplane
from eldp.datapath.punts import PuntReader
from eldp.datapath.settings import Settings
from eldp.errors import EldpError
from eldp.kernel.devices import RedirectTargets
from eldp.kernel.offloads import offload_problems
from eldp.kernel.watch import HostWatcher
from eldp.model.forwarding import Fate, L2Rewrite, Port, Punt, Role
from eldp.model.host import Link
from eldp.model.interface import Interface, find_interface
from eldp.model.prefix import Address
from eldp.model.route import NextHop
from eldp.model.slices import Slicing
from eldp.rib.rib import Change
from eldp.router import interfaces
from eldp.router.attachments import Attachments
from eldp.router.events import Signal
from eldp.router.interfaces import Assignment
from eldp.router.next_hops import NextHops
from eldp.state import State

log = logging.getLogger(__name__)


class Forwarder:
    dataplane: Dataplane
    watches: Array
    """The words that the liveness process writes. Every data plane has this same map."""
    previous: PreviousDataplane | None = None
    """What an earlier daemon left forwarding, until it is replaced."""

    def __init__(self, state: State, watcher: HostWatcher) -> None:
        self.on_punt: Signal[Punt] = Signal()
        self.attachments = Attachments(state, watcher.host)
        self.next_hops = NextHops(watcher.host, watcher.solicit)
        self.next_hops.is_queued = self._is_queued
        self.assigned: dict[str, Assignment] = {}
        self.problems: dict[str, str] = {}
        """Why a device has no program."""
        self._state, self._watcher, self._host = state, watcher, watcher.host
        self._xdp_mode = "auto"
        self._slicing = Slicing()
        self._targets = RedirectTargets()
        self._unable: set[int] = set()
        self._hosts: dict[tuple[int, Address], list[L2Rewrite]] = {}
        self._warned: set[str] = set()
        self._punts: PuntReader | None = None
        self._sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)

    def close(self) -> None:
        self._read_punts(None)
        self._targets.close()
        self._sender.close()

    def devices(self, assigned: dict[str, Assignment]) -> list[Link]:
        """Those that run the program for these interfaces."""
        indexes = {port.ifindex for port in interfaces.ports(self._host, assigned, Slicing())}
        return [link for link in self._host.links.values() if link.index in indexes]

    def assign(self, assigned: dict[str, Assignment], xdp_mode: str, slicing: Slicing) -> None:
        """Takes effect with the next `replace` or `follow_links`."""
        self.assigned, self._xdp_mode, self._slicing = assigned, xdp_mode, slicing
        self.next_hops.roles = {name: one.role for name, one in assigned.items()}
        self._host.private = frozenset(name for name, one in assigned.items() if one.vrf)

    def take_over(self, compiled: Compiled) -> None:
        manifest = self.attachments.find()
        self.previous = PreviousDataplane(manifest) if manifest else None
        kept = self.previous and self.previous.watches
        self.watches = kept or Array(compiled.maps["watches"])

    def replace(
        self, compiled: Compiled, settings: Settings, config: Config, routes: Change
    ) -> None:
        """Builds a whole data plane aside, and swaps it for the one in use, if any."""
        manifest = self.attachments.find()
        previous = PreviousDataplane(manifest) if manifest else None
        seed = config.node.seed
        if seed is None:
            seed = previous.seed if previous else self._state.load("seed", secrets.randbits(64))
        self._state.save("seed", seed)
        new = Dataplane(
            compiled,
            settings,
            seed=seed,
            punt_rate=config.node.exception_rate,
            state_dir=self._state.name,
            locate=self.next_hops.locate,
            watches=self.watches,
        )
        if previous:
            self.next_hops.macs = previous.macs | self.next_hops.macs
            new.fib.recall = previous.precedent
        self._unable = self._targets.unable()
        self._populate(new)
        new.fib.apply(routes)
        new.fib.recall = lambda paths, use: None
        new.set_ports(interfaces.ports(self._host, self.assigned, self._slicing))
        self._hosts = {}
        self._enter_hosts(new, self._host.neighbours)
        if previous:
            new.inherit_counters(previous)
        before = set(self.attachments.modes)
        try:
            self._install(new, strict=True)
        except (EldpError, OSError):
            self.attachments.restore(before, manifest)
            raise
        self.dataplane, self.previous = new, None
        new.go_live(lambda: self._install(new))
        self._read_punts(PuntReader(new.store))
        self.follow_links()
        if previous:  # what the old program counted during the swap
            new.inherit_counters(previous)

    def follow_links(self, *, strict: bool = False) -> None:
        """Next hops first: after a failure, every moment counts."""
        self.follow_next_hops()
        dataplane = self.dataplane
        self._populate(dataplane)
        ports = list(interfaces.ports(self._host, self.assigned, self._slicing))
        self.attachments.keep_only({port.ifindex for port in ports})
        dataplane.set_ports(ports)
        self._install(dataplane, strict=strict, only_new=not strict)
        self._unable = self._targets.unable()
        self.follow_next_hops()
        self._enter_hosts(dataplane, {*self._hosts, *self._host.neighbours})
        for name in self.assigned:
            self._warn_of_offloads(name)

    def follow_next_hops(self, hops: Iterable[NextHop] | None = None) -> None:
        known = self.dataplane.adjacencies.rewrites
        self.dataplane.groups.refresh([hop for hop in hops or known if hop in known])

    def follow_neighbours(self, keys: set[tuple[int, Address]]) -> None:
        addresses = {address for _, address in keys}
        if hops := [hop for hop in self.dataplane.adjacencies.rewrites if hop.via in addresses]:
            self.follow_next_hops(hops)
        self._enter_hosts(self.dataplane, keys)

    def tick(self) -> None:
        self.dataplane.store.collect()
        rewrites = self.dataplane.adjacencies.rewrites
        self.next_hops.macs = {
            hop: mac for hop, mac in self.next_hops.macs.items() if hop in rewrites
        }
        if (unable := self._targets.unable()) != self._unable or self.problems:
            self._unable = unable
            self.follow_links()
        elif waiting := [hop for hop, rewrite in rewrites.items() if rewrite.destination is None]:
            self.follow_next_hops(waiting)

    def port(self, name: str) -> Port | None:
        return next((port for port in self.dataplane.ports.all.values() if port.name == name), None)

    def transmit(self, outcome: Fate) -> bool:
        """Sends and counts a frame that a probe was given a path for."""
        sent = outcome.verdict == "forward" and self.send_frame(
            outcome.ifindex, outcome.frame, outcome.priority
        )
        if sent:
            self.dataplane.count_sent(outcome)
        return sent

    def send_frame(self, ifindex: int, frame: bytes, priority: int = 0) -> bool:
        try:
            self._sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
            address = socket.if_indextoname(ifindex), int.from_bytes(frame[12:14])
            self._sender.sendto(frame, address)
        except OSError as error:
            log.debug("cannot send on interface %d: %s", ifindex, error)
            return False
        return True

    def _populate(self, dataplane: Dataplane) -> None:
        dataplane.set_bonds(self._bonds())
        dataplane.set_slices(self._slicing)
        for name, one in self.assigned.items():
            if one.role is Role.HOST and (far := self._host.links.get(name)):
                dataplane.set_relay(far.parent)

    def _install(self, dataplane: Dataplane, strict: bool = False, only_new: bool = False) -> None:
        """With `strict`, a device that refuses is an error; otherwise it is tried again later."""
        problems, before = {}, set(self.attachments.modes)
        wanted = {ifindex for ifindex, _ in dataplane.ports.all}
        for device in [link for link in self._host.links.values() if link.index in wanted]:
            if only_new and device.index in before:
                continue
            # The kernel keeps what TC redirects, such as a tree's copies, from a generic program.
            one = self.assigned.get(device.name)
            relays = dataplane.settings.p2mp and one and one.role is Role.HOST
            try:
                self.attachments.install(dataplane, device, "native" if relays else self._xdp_mode)
            except EldpError as error:
                if strict:
                    raise
                problems[device.name] = str(error)
                if device.name not in self.problems:
                    log.error("%s", error)
        self.problems = problems
        hooked, changed = (
            self.attachments.hooked,
            not only_new or before != set(self.attachments.modes),
        )
        if (hooked and changed) or (
            not hooked and (dataplane.settings.p2mp or self._slicing.shaped)
        ):
            self.attachments.hook_queues(dataplane)

    def _is_queued(self, name: str, interface: Interface) -> bool:
        """A redirect skips the qdisc; and from native XDP, it needs that on the device too."""
        master = self._host.link_at(interface.link.master)
        if master and master.kind == "bond":
            return False  # the bond's own adjacency decides
        modes = self.attachments.modes
        shaped = not self._slicing.shaped.isdisjoint((interface.link.name, interface.trunk.name))
        unable = any(
            modes.get(device.index) != "native" or (device.up and device.index in self._unable)
            for device in interface.devices
        )
        queued = shaped or (unable and "native" in modes.values())
        if queued and not self.attachments.hooked and self._punts:  # that is, once attached
            with contextlib.suppress(OSError):
                self.attachments.hook_queues(self.dataplane)
        return queued and self.attachments.hooked

    def _bonds(self) -> dict[str, tuple[str, ...]]:
        found = filter(None, (find_interface(self._host, name) for name in self.assigned))
        return {
            interface.trunk.name: tuple(member.name for member in interface.members)
            for interface in found
            if interface.trunk.kind == "bond"
        }

    def _enter_hosts(self, dataplane: Dataplane, keys: Iterable[tuple[int, Address]]) -> None:
        """Mirrors the neighbours of the ports' subnets, and keeps their entries fresh."""
        rewrites: dict[int, list[L2Rewrite]] = {}
        for name in self.assigned:
            if interface := find_interface(self._host, name):
                rewrite = self.next_hops.locate(NextHop(name, None))
                rewrites.setdefault(interface.link.index, []).append(rewrite)
        for key in keys:
            (ifindex, address), neighbour = key, self._host.neighbours.get(key)
            mac = neighbour.mac if neighbour and not address.is_link_local else None
            now = rewrites.get(ifindex, []) if mac else []
            for rewrite in set(self._hosts.pop(key, [])) - set(now):
                dataplane.adjacencies.set_host(rewrite, address, None)
            for rewrite in now:
                with contextlib.suppress(OSError):  # past its limit, the daemon relays
                    dataplane.adjacencies.set_host(rewrite, address, mac)
            if now and neighbour:
                self._hosts[key] = now
                if neighbour.stale:
                    self._watcher.solicit(ifindex, address)

    def _warn_of_offloads(self, name: str) -> None:
        interface = find_interface(self._host, name)
        if not interface or self.assigned[name].role is Role.HOST:
            return
        for device in interface.devices:
            for problem in offload_problems(self._host, device, tagged=bool(interface.vlan)):
                if problem not in self._warned:
                    self._warned.add(problem)
                    log.warning("%s", problem)

    def _read_punts(self, reader: PuntReader | None) -> None:
        loop = asyncio.get_running_loop()
        if self._punts:
            loop.remove_reader(self._punts.fd)
            self._take_punts()
            self._punts.close()
        self._punts = reader
        if reader:
            loop.add_reader(reader.fd, self._take_punts)

    def _take_punts(self) -> None:
        for verdict, ifindex, excess, frame in self._punts.read() if self._punts else ():
            reason, ports = (
                short_name(self.dataplane.verdict_names[verdict]),
                self.dataplane.ports.all,
            )
            port = ports.get((ifindex, 0))
            if reason == "sample":  # it is the frame as it left, so its tag says nothing
                port = port or next((p for p in ports.values() if p.ifindex == ifindex), None)
            elif frame[12:14] == b"\x81\x00":
                vlan, frame = int.from_bytes(frame[14:16]) & 0xFFF, frame[:12] + frame[16:]
                port = ports.get((ifindex, vlan))
            if port and (port.role is not Role.CIRCUIT or reason == "sample"):
                self.on_punt.emit(Punt(reason, port, frame, excess))
