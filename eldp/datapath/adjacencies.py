"""Next hops: where each one is on the wire, and whether it is usable."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from eldp.datapath.slices import Lanes
from eldp.datapath.store import Slots, Store
from eldp.model.prefix import Address
from eldp.model.route import NextHop

MAX_NEXT_HOPS = 65_535


@dataclass(frozen=True)
class Wire:
    """How a next hop is reached. The default is that it is not."""

    ifindex: int = 0
    vlan: int = 0
    source: bytes = bytes(6)
    destination: bytes | None = None
    """None while it is unresolved."""
    mtu: int = 0
    carrier: bool = False
    edge: bool = False
    circuit: bool = False
    queued: bool = False
    """Through the kernel's transmit path, instead of an XDP redirect."""
    bond: str | None = None

    @property
    def usable(self) -> bool:
        return self.carrier and self.destination is not None


def mac_word(mac: bytes, above: int = 0) -> int:
    return int.from_bytes(mac, "little") | above << 48


class Adjacencies:
    def __init__(self, store: Store, locate: Callable[[NextHop], Wire], lanes: Lanes) -> None:
        self.slots = Slots(store, "next hops", MAX_NEXT_HOPS, "adjacencies", "next_hops")
        self._lanes = lanes
        self.wires: dict[NextHop, Wire] = {}
        self.bonds: dict[str, int] = {}
        """The action that lists each bond's members."""
        self._store = store
        self._locate = locate
        self._index: dict[NextHop, int] = {}
        self._users: Counter[NextHop] = Counter()

    def acquire(self, hop: NextHop) -> int:
        if hop not in self._index:
            index = self._index[hop] = self.slots.take()
            via = hop.via.packed if hop.via else b""
            names = self._store.array("next_hops")
            names.write(index, via=via, via_length=len(via), dev=hop.dev.encode())
            self._write(hop, self._locate(hop))
        self._users[hop] += 1
        return self._index[hop]

    def release(self, hop: NextHop) -> None:
        self._users[hop] -= 1
        if not self._users[hop]:
            del self._users[hop]
            self._forget_sender(self.wires.pop(hop))
            self.slots.free(self._index.pop(hop))

    def refresh(self, hop: NextHop, steer: Callable[[], None]) -> None:
        """Follows the host. `steer` moves flows to or from the next hop while that is usable."""
        old, new = self.wires[hop], self._locate(hop)
        if new == old:
            return
        self.wires[hop] = new
        if old.usable and not new.usable:
            steer()
        self._write(hop, new)
        if new.usable and not old.usable:
            steer()
        self._forget_sender(old)

    def set_host(self, wire: Wire, address: Address, mac: bytes | None) -> None:
        """Enters or removes a neighbour on the connected subnet that `wire` leads to."""
        hosts = self._store.maps["hosts"]
        words = divmod(int.from_bytes(address.packed, "little"), 1 << 64)[::-1]
        link = wire.vlan << 48 | wire.ifindex << 1 | (address.version == 6)
        key = hosts.spec.key.pack(address=words, link=link)
        if mac is None:
            hosts.delete(key)
        else:
            hosts.put(key, hosts.layout.pack(value=mac_word(mac)))

    def _forget_sender(self, wire: Wire) -> None:
        """Once its device is gone or unused. Frames may still be on their way to a former queue."""
        if wire.ifindex and all(other.ifindex != wire.ifindex for other in self.wires.values()):
            self._store.maps["senders"].delete(wire.ifindex.to_bytes(4, "little"))

    def _write(self, hop: NextHop, wire: Wire) -> None:
        self.wires[hop] = wire
        if wire.queued:
            sender = mac_word(wire.source).to_bytes(8, "little")
            self._store.maps["senders"].put(wire.ifindex.to_bytes(4, "little"), sender)
        flags = {
            "BOND": wire.bond is not None,
            "QUEUED": wire.queued,
            "EDGE": wire.edge,
            "CIRCUIT": wire.circuit,
            "NO_CARRIER": not wire.carrier,
            "FIXED_MAC": hop.mac is not None,
        }
        lanes = self._lanes.row(hop.dev)
        mtu = min(wire.mtu, 0xFFFF) if wire.usable else 0
        fields = {
            "destination": mac_word(wire.destination or hop.mac or b"", mtu),
            "source": mac_word(wire.source, wire.vlan),
            "ifindex": wire.ifindex,
            "flags": sum(self._store.enums[f"ADJACENCY_{name}"] for name in flags if flags[name]),
            "bond": self.bonds.get(wire.bond or "", 0),
            "lanes": lanes,
        }
        table, index = self._store.array("adjacencies"), self._index[hop]
        # The short cuts go by plain_mtu alone, so they stay away while the rest changes.
        table.publish(index, **table.read(index) | {"plain_mtu": 0})
        table.publish(index, **fields)
        if not (wire.vlan or wire.queued or wire.bond is not None):
            table.publish(index, **fields, plain_mtu=mtu)
