"""Where each next hop is on the wire, and the upkeep of its neighbour entry."""

from collections.abc import Callable, Iterable

from eldp.liveness.words import Down
from eldp.model.forwarding import L2Rewrite, Role
from eldp.model.host import Host
from eldp.model.interface import Interface, find_interface
from eldp.model.prefix import Address
from eldp.model.route import NextHop
from eldp.router.watches import Watches

UNANSWERED = "its MAC address is being asked for"


class NextHops:
    def __init__(self, host: Host, solicit: Callable[[int, Address], None]) -> None:
        self.macs: dict[NextHop, bytes] = {}
        """The last known address of each. It serves while the kernel's entry is being renewed."""
        self.watches: Watches | None = None
        self.roles: dict[str, Role] = {}
        self.is_queued: Callable[[str, Interface], bool] = lambda name, interface: False
        self.takes_one_buffer: Callable[[Interface], bool] = lambda interface: False
        self._host = host
        self._solicit = solicit

    def locate(self, hop: NextHop) -> L2Rewrite:
        if (interface := find_interface(self._host, hop.dev)) is None:
            self.macs.pop(hop, None)
            return L2Rewrite()
        link = interface.link
        watch = self.watches.of(hop) if self.watches else 0
        carrier = (
            link.up and not link.standby and not (self.watches and self.watches.is_down(watch))
        )
        queued = self.is_queued(hop.dev, interface)
        # The kernel's own way out goes through its VLAN and bond devices.
        role = self.roles.get(hop.dev)
        device = link if queued and role is not Role.CIRCUIT else interface.trunk
        return L2Rewrite(
            ifindex=device.index,
            vlan=interface.vlan if device is interface.trunk else 0,
            source=link.mac,
            destination=hop.mac or self._resolve(hop, interface),
            mtu=link.mtu,
            carrier=carrier,
            edge=role in (Role.EDGE, Role.VRF),
            circuit=role is Role.CIRCUIT,
            queued=queued,
            one_buffer=not queued and self.takes_one_buffer(interface),
            bond=device.name if device.kind == "bond" and not queued else None,
            watch=watch,
        )

    def why_down(self, hop: NextHop) -> str | None:
        """None if it is usable."""
        if (interface := find_interface(self._host, hop.dev)) is None:
            return f"{hop.dev} does not exist" if hop.dev else "it is on no connected subnet"
        link, down = interface.link, self.watches.marks(hop) if self.watches else Down(0)
        if not link.enabled:
            return f"{hop.dev} is shut down"
        if not link.up or Down.NO_CARRIER in down:
            return f"{hop.dev} has no carrier"
        if link.standby:
            return f"{hop.dev} is a standby in its bond"
        if Down.SILENT in down:
            return f"BFD with {hop.via} is down"
        if hop.via is None or hop.mac or hop in self.macs:
            return None
        if (neighbour := self._host.neighbours.get((link.index, hop.via))) and neighbour.failed:
            return f"{hop.via} does not answer {'ARP' if hop.via.version == 4 else 'ND'}"
        return None if neighbour and neighbour.mac else UNANSWERED

    def unsettled(self, hops: Iterable[NextHop]) -> bool:
        """Whether any is neither resolved nor found absent yet."""
        for hop in hops:
            interface = find_interface(self._host, hop.dev)
            if hop.via and not hop.mac and hop not in self.macs and interface and interface.link.up:
                neighbour = self._host.neighbours.get((interface.link.index, hop.via))
                if not (neighbour and neighbour.failed):
                    return True
        return False

    def _resolve(self, hop: NextHop, interface: Interface) -> bytes | None:
        if hop.via is None:
            return bytes(6)  # the packet or the bond says where to
        link = interface.link
        neighbour = self._host.neighbours.get((link.index, hop.via))
        if not link.up or (neighbour and neighbour.failed):
            self.macs.pop(hop, None)
        elif neighbour and neighbour.mac:
            self.macs[hop] = neighbour.mac
        # XDP's traffic does not count as use, so the kernel would neither ask nor check again.
        if link.up and (neighbour is None or neighbour.stale or not neighbour.mac):
            self._solicit(link.index, hop.via)
        return self.macs.get(hop)
