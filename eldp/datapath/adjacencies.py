"""Next hops: where each one is on the wire, and whether it is usable."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from eldp.datapath.slices import SliceCounters
from eldp.datapath.store import Slots, Store
from eldp.model.forwarding import L2Rewrite
from eldp.model.prefix import Address
from eldp.model.route import NextHop

MAX_NEXT_HOPS = 65_535


def mac_word(mac: bytes, above: int = 0) -> int:
    return int.from_bytes(mac, "little") | above << 48


class Adjacencies:
    def __init__(
        self, store: Store, locate: Callable[[NextHop], L2Rewrite], slice_counters: SliceCounters
    ) -> None:
        self.slots = Slots(store, "next hops", MAX_NEXT_HOPS, "adjacencies", "next_hops")
        self._slice_counters = slice_counters
        self.rewrites: dict[NextHop, L2Rewrite] = {}
        self.bonds: dict[str, int] = {}
        """Each bond's entry in `bonds`."""
        self._store = store
        self._locate = locate
        self._index: dict[NextHop, int] = {}
        self._users: Counter[NextHop] = Counter()
        self._by_via: dict[Address | None, set[NextHop]] = defaultdict(set)
        self._on_device: Counter[int] = Counter()

    def acquire(self, hop: NextHop) -> int:
        if (index := self._index.get(hop)) is None:
            self._slice_counters.row(hop.dev)  # first, since it may have to grow
            index = self.slots.take()
            try:
                self._write(hop, index, self._locate(hop))
            except Exception:
                self.slots.free(index)
                raise
            via = hop.via.packed if hop.via else b""
            names = self._store.array("next_hops")
            names.write(index, via=via, via_length=len(via), dev=hop.dev.encode())
            self._index[hop] = index
            self._by_via[hop.via].add(hop)
        self._users[hop] += 1
        return index

    def release(self, hop: NextHop) -> None:
        self._users[hop] -= 1
        if not self._users[hop]:
            del self._users[hop]
            self._by_via[hop.via].remove(hop)
            if not self._by_via[hop.via]:
                del self._by_via[hop.via]
            self._leave(self.rewrites.pop(hop))
            self.slots.free(self._index.pop(hop))

    def through(self, via: Address) -> Iterable[NextHop]:
        return self._by_via.get(via, ())

    def refresh(self, hop: NextHop) -> bool:
        """Follows the host. Returns whether the next hop has become usable, or ceased to be."""
        if (old := self.rewrites.get(hop)) is None or (new := self._locate(hop)) == old:
            return False
        self._write(hop, self._index[hop], new)
        self._leave(old)
        return old.usable != new.usable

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

    def _leave(self, rewrite: L2Rewrite) -> None:
        """Frames may be on their way to a former queue, so a sender stays while its device does."""
        self._on_device[rewrite.ifindex] -= 1
        if not self._on_device[rewrite.ifindex]:
            del self._on_device[rewrite.ifindex]
            self._store.maps["senders"].delete(rewrite.ifindex.to_bytes(4, "little"))

    def _write(self, hop: NextHop, index: int, rewrite: L2Rewrite) -> None:
        if rewrite.queued or rewrite.one_buffer:
            sender = mac_word(rewrite.source).to_bytes(8, "little")
            self._store.maps["senders"].put(rewrite.ifindex.to_bytes(4, "little"), sender)
        self.rewrites[hop] = rewrite
        with contextlib.suppress(OSError):  # it is gone or beyond the map; the program does without
            ifindex = rewrite.ifindex.to_bytes(4, "little")
            self._store.maps["devices"].put(ifindex, ifindex)
        self._on_device[rewrite.ifindex] += 1
        flags = {
            "BOND": rewrite.bond is not None,
            "QUEUED": rewrite.queued,
            "ONE_BUFFER": rewrite.one_buffer,
            "EDGE": rewrite.edge,
            "CIRCUIT": rewrite.circuit,
            "TAGGED": rewrite.vlan and not rewrite.circuit,
            "NO_CARRIER": not rewrite.carrier,
            "FIXED_MAC": hop.mac is not None,
        }
        lanes = self._slice_counters.row(hop.dev)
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
        self._store.array("adjacencies").publish(index, **fields)
