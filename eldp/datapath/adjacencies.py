"""Next hops: where each one is on the wire, and whether it is usable."""

from collections import Counter
from collections.abc import Callable

from eldp.datapath.slices import Lanes
from eldp.datapath.store import Slots, Store
from eldp.model.forwarding import L2Rewrite
from eldp.model.prefix import Address
from eldp.model.route import NextHop

MAX_NEXT_HOPS = 65_535


def mac_word(mac: bytes, above: int = 0) -> int:
    return int.from_bytes(mac, "little") | above << 48


class Adjacencies:
    def __init__(self, store: Store, locate: Callable[[NextHop], L2Rewrite], lanes: Lanes) -> None:
        self.slots = Slots(store, "next hops", MAX_NEXT_HOPS, "adjacencies", "next_hops")
        self._lanes = lanes
        self.rewrites: dict[NextHop, L2Rewrite] = {}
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
            self._forget_sender(self.rewrites.pop(hop))
            self.slots.free(self._index.pop(hop))

    def refresh(self, hop: NextHop, steer: Callable[[], None]) -> None:
        """Follows the host. `steer` moves flows to or from the next hop while that is usable."""
        old, new = self.rewrites[hop], self._locate(hop)
        if new == old:
            return
        self.rewrites[hop] = new
        if old.usable and not new.usable:
            steer()
        self._write(hop, new)
        if new.usable and not old.usable:
            steer()
        self._forget_sender(old)

    def set_host(self, rewrite: L2Rewrite, address: Address, mac: bytes | None) -> None:
        """Enters or removes a neighbour on the connected subnet that `rewrite` leads to."""
        hosts = self._store.maps["hosts"]
        words = divmod(int.from_bytes(address.packed, "little"), 1 << 64)[::-1]
        link = rewrite.vlan << 48 | rewrite.ifindex << 1 | (address.version == 6)
        key = hosts.spec.key.pack(address=words, link=link)
        if mac is None:
            hosts.delete(key)
        else:
            hosts.put(key, hosts.layout.pack(value=mac_word(mac)))

    def _forget_sender(self, rewrite: L2Rewrite) -> None:
        """Once its device is gone or unused. Frames may still be on their way to a former queue."""
        if rewrite.ifindex and all(
            other.ifindex != rewrite.ifindex for other in self.rewrites.values()
        ):
            self._store.maps["senders"].delete(rewrite.ifindex.to_bytes(4, "little"))

    def _write(self, hop: NextHop, rewrite: L2Rewrite) -> None:
        self.rewrites[hop] = rewrite
        if rewrite.queued:
            sender = mac_word(rewrite.source).to_bytes(8, "little")
            self._store.maps["senders"].put(rewrite.ifindex.to_bytes(4, "little"), sender)
        flags = {
            "BOND": rewrite.bond is not None,
            "QUEUED": rewrite.queued,
            "EDGE": rewrite.edge,
            "CIRCUIT": rewrite.circuit,
            "NO_CARRIER": not rewrite.carrier,
            "FIXED_MAC": hop.mac is not None,
        }
        lanes = self._lanes.row(hop.dev)
        mtu = min(rewrite.mtu, 0xFFFF) if rewrite.usable else 0
        fields = {
            "destination": mac_word(rewrite.destination or hop.mac or b"", mtu),
            "source": mac_word(rewrite.source, rewrite.vlan),
            "ifindex": rewrite.ifindex,
            "flags": sum(self._store.enums[f"ADJACENCY_{name}"] for name in flags if flags[name]),
            "bond": self.bonds.get(rewrite.bond or "", 0),
            "lanes": lanes,
            "watch": rewrite.watch,
        }
        table, index = self._store.array("adjacencies"), self._index[hop]
        # The short cuts go by plain_mtu alone, so they stay away while the rest changes.
        table.publish(index, **table.read(index) | {"plain_mtu": 0})
        table.publish(index, **fields)
        if not (rewrite.vlan or rewrite.queued or rewrite.bond is not None):
            table.publish(index, **fields, plain_mtu=mtu)
