"""The interfaces that packets arrive on."""

from collections.abc import Iterable, Mapping, Set
from ipaddress import IPv4Address

from eldp.datapath.adjacencies import mac_word
from eldp.datapath.fib import Fib
from eldp.datapath.policy import Policies
from eldp.datapath.slices import LOCAL, SliceCounters
from eldp.datapath.spread import Spreads, write_spreads
from eldp.datapath.store import Store
from eldp.errors import CapacityError
from eldp.model.forwarding import Port, Role
from eldp.steps import Steps

_MAX_SLOTS = 1 << 20


class Ports:
    def __init__(
        self,
        store: Store,
        fib: Fib,
        slice_counters: SliceCounters,
        policies: Policies,
        spreads: Spreads,
    ) -> None:
        self.all: dict[tuple[int, int], Port] = {}
        """By interface index and VLAN id."""
        self._store = store
        self._fib = fib
        self._written: dict[str, dict[bytes, int]] = {}
        self._slice_counters = slice_counters
        self._policies = policies
        self._spreads = {cores: index for index, cores in enumerate(spreads, 1)}
        write_spreads(store, spreads)
        self._written_with: list[int] = []
        """The policy of each."""

    def fields(self, port: Port) -> dict[str, object]:
        """Its `struct port`."""
        enums, policy = self._store.enums, self._policies.index_for(port)
        return {
            "rules": port.rules,
            "options": port.control_word * enums["PORT_CONTROL_WORD"]
            | port.flow_label * enums["PORT_FLOW_LABEL"]
            | port.via_tc * enums["PORT_VIA_TC"]
            | port.merges * enums["PORT_MERGES"]
            | bool(policy) * enums["PORT_POLICY"],
            "policy": policy,
            "spread": self._spreads.get(port.spread, 0),
            "lanes": self._slice_counters.row(
                port.name if port.role is Role.CORE and port.name else LOCAL
            ),
            "mac": mac_word(port.mac),
            "root": self._fib.trie(port.vrf).root,
            "role": enums[f"ROLE_{port.role.name}"],
        }

    def set(self, ports: Iterable[Port]) -> None:
        """A device that loses its last port must have lost the program already."""
        wanted = {(port.ifindex, port.vlan): port for port in ports}
        policies = list(map(self._policies.index_for, wanted.values()))
        if (wanted, policies) == (self.all, self._written_with):
            return
        table, vlans = self._store.array("ports"), self._store.maps["vlans"]
        self._store.require(slots_for({ifindex for ifindex, _ in wanted}), "ports")
        rows, mask = {key: self.fields(port) for key, port in wanted.items()}, len(table) - 1
        for ifindex, vlan in self.all.keys() - wanted.keys():
            if vlan:
                vlans.delete(vlans.spec.key.pack(ifindex=ifindex, vlan=vlan))
        for index in {*table.used()} - {ifindex & mask for ifindex, vlan in wanted if not vlan}:
            table.publish(index)
        for (ifindex, vlan), row in rows.items():
            if vlan:
                vlans.put(vlans.spec.key.pack(ifindex=ifindex, vlan=vlan), vlans.layout.pack(**row))
            else:
                table.publish(ifindex & mask, **row)
        self._set_stacked(wanted.values())
        self.all, self._written_with = wanted, policies

    def set_owners(self, owners: Mapping[IPv4Address, Set[str | None]]) -> Steps[None]:
        """Says which tables have each of the host's addresses. Those without a port need none."""
        key, served = self._store.maps["owners"].spec.key, {port.vrf for port in self.all.values()}
        rows = {}
        for address, tables in owners.items():
            roots = [self._fib.trie(table).root for table in tables & served]
            for root in (*roots, self._store.enums["ANY_ROOT"]):
                rows[key.pack(root=root, address=int.from_bytes(address.packed, "little"))] = 1
            yield None
        self._fill("owners", rows)

    def _set_stacked(self, ports: Iterable[Port]) -> None:
        key, enums, rows = self._store.maps["stacked"].spec.key, self._store.enums, {}
        for port in ports:
            for mac, vlan, joined in port.stacked:
                which = key.pack(mac=mac_word(mac) | vlan << 48, ifindex=port.ifindex)
                rows[which] = enums["STACKED_JOINED" if joined else "STACKED_APART"]
        self._fill("stacked", rows)

    def _fill(self, name: str, rows: Mapping[bytes, int]) -> None:
        table, written = self._store.maps[name], self._written.setdefault(name, {})
        for key in written.keys() - rows.keys():
            table.delete(key)
            del written[key]
        for key, value in rows.items():
            if written.get(key) != value:
                table.put(key, value.to_bytes(8, "little"))
                written[key] = value


def slots_for(devices: Set[int]) -> int:
    """The size of a table in which no two of these interface indexes collide."""
    size = 1
    while len({ifindex % size for ifindex in devices}) < len(devices):
        size *= 2
    if size > _MAX_SLOTS:
        raise CapacityError(f"two interface indexes differ by a multiple of {_MAX_SLOTS}")
    return size
