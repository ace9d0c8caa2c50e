"""What the TLVs of a hello or an LSP say."""

import struct
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple, Self

from eldp.model.advertised import printable
from eldp.model.prefix import Address, Prefix
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.families import MT_ID, STANDARD, TopologyFlag
from eldp.signalling.isis.reachability import Mapping, Neighbor, Reach
from eldp.signalling.isis.wire import MAX_VALUE, IsisCursor, IsisError, SystemId, Tlv, counted

_NLPIDS = {4: 0xCC, 6: 0x8E}
_MAX_AREA = 13


class Code(IntEnum):
    AREAS = 1
    NARROW_NEIGHBORS = 2
    PADDING = 8
    AUTHENTICATION = 10
    PURGE_ORIGINATOR = 13
    NEIGHBORS = 22
    NARROW_INTERNAL = 128
    PROTOCOLS = 129
    NARROW_EXTERNAL = 130
    IPV4_ADDRESSES = 132
    ROUTER_ID = 134
    IPV4_REACH = 135
    HOSTNAME = 137
    MAPPING = 149
    MT_MAPPING = 150
    MT_NEIGHBORS = 222
    TOPOLOGIES = 229
    IPV6_ADDRESSES = 232
    MT_IPV4_REACH = 235
    IPV6_REACH = 236
    MT_IPV6_REACH = 237
    THREE_WAY = 240
    CAPABILITY = 242


_ONE_ITEM_EACH = frozenset({Code.MAPPING, Code.MT_MAPPING, Code.CAPABILITY})
_MULTI_TOPOLOGY = {
    Code.NEIGHBORS: Code.MT_NEIGHBORS,
    Code.IPV4_REACH: Code.MT_IPV4_REACH,
    Code.IPV6_REACH: Code.MT_IPV6_REACH,
    Code.MAPPING: Code.MT_MAPPING,
}
"""Each of these TLVs has a twin, which holds the same behind an MT ID."""
_STANDARD_TWIN: dict[int, Code] = {twin: code for code, twin in _MULTI_TOPOLOGY.items()}


class State(IntEnum):
    """An adjacency's three-way state."""

    UP = 0
    INITIALIZING = 1
    DOWN = 2


class ThreeWay(NamedTuple):
    """TLV 240 (RFC 5303 section 3.1). Any field but the first may be cut off."""

    state: State
    circuit: int | None = None
    neighbor: SystemId | None = None
    neighbor_circuit: int | None = None

    def encode(self) -> bytes:
        circuits = self.circuit, self.neighbor_circuit
        ours, theirs = (b"" if n is None else n.to_bytes(4) for n in circuits)
        return bytes((self.state,)) + ours + (self.neighbor or b"") + theirs

    @classmethod
    def decode(cls, value: bytes) -> Self:
        if len(value) not in (1, 5, 11, 15) or value[0] > State.DOWN:
            raise IsisError("a three-way option of the wrong length or state")
        ours, theirs = (int.from_bytes(n) if n else None for n in (value[1:5], value[11:]))
        return cls(State(value[0]), ours, value[5:11] or None, theirs)


class Item(NamedTuple):
    """The least that can move from one TLV, or one fragment, to another."""

    code: int
    value: bytes
    key: Hashable = None
    """What it is about. None for what belongs in the first fragment."""
    head: bytes = b""
    """What each TLV that holds such items starts with."""

    @classmethod
    def within(cls, topology: int, code: Code, value: bytes, key: Hashable) -> Self:
        if topology == STANDARD:
            return cls(code, value, key)
        return cls(_MULTI_TOPOLOGY[code], value, (topology, key), topology.to_bytes(2))


class TlvList:
    """Gathers items into as few TLVs as their order allows."""

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self.size = 0
        self._values: dict[int, list[bytes]] = {}
        for item in items:
            self.add(item)

    def add(self, item: Item, room: int = 0xFFFF) -> bool:
        """False if that would take more than `room` octets in all."""
        values = self._values.setdefault(item.code, [])
        joins = values and item.code not in _ONE_ITEM_EACH and values[-1].startswith(item.head)
        joins = joins and len(values[-1]) + len(item.value) <= MAX_VALUE
        size = self.size + len(item.value) + (0 if joins else 2 + len(item.head))
        if size > room:
            return False
        values.append((values.pop() if joins else item.head) + item.value)
        self.size = size
        return True

    def tlvs(self) -> tuple[Tlv, ...]:
        return tuple(Tlv(code, value) for code, values in self._values.items() for value in values)


@dataclass(slots=True)
class Contents:
    """Never changed once it is decoded or built, so that SPF can read it between its steps."""

    areas: list[bytes] = field(default_factory=list)
    versions: set[int] = field(default_factory=set)
    """The IP versions among the protocols supported."""
    topologies: dict[int, TopologyFlag] = field(default_factory=dict)
    """By MT ID. Empty stands for the standard topology alone."""
    hostname: str | None = None
    router_id: IPv4Address | None = None
    addresses: list[Address] = field(default_factory=list)
    three_way: ThreeWay | None = None
    capabilities: list[Capability] = field(default_factory=list)
    neighbors: list[Neighbor] = field(default_factory=list)
    prefixes: list[Reach] = field(default_factory=list)
    mappings: list[Mapping] = field(default_factory=list)
    relayable: list[Tlv] = field(default_factory=list)
    """The capabilities and mappings as they came, since some must cross the levels unchanged."""
    relayed: list[Tlv] = field(default_factory=list)
    """Those to send for the other level."""
    purged_by: SystemId | None = None
    narrow_neighbors: list[Neighbor] = field(default_factory=list)
    narrow_prefixes: list[Reach] = field(default_factory=list)
    """Like `narrow_neighbors`, only for display: never sent, and left out of SPF."""
    unknown: list[int] = field(default_factory=list)
    malformed: list[int] = field(default_factory=list)
    """The codes of the TLVs that were passed over, or partly so, for either reason."""

    @classmethod
    def decode(cls, tlvs: Iterable[Tlv]) -> Self:
        """Never raises: a bad TLV is ignored, and spoils no other (RFC 8918 section 4)."""
        contents = cls()
        for tlv in tlvs:
            try:
                contents._take(tlv)
            except IsisError:
                contents.malformed.append(tlv.code)
            else:
                contents.relayable += [tlv] * (tlv.code in _ONE_ITEM_EACH)
        return contents

    def encode(self) -> tuple[Tlv, ...]:
        return TlvList(self.items()).tlvs()

    def items(self) -> Iterator[Item]:
        yield from (Item(Code.AREAS, counted(area)) for area in self.areas)
        yield from (Item(Code.PROTOCOLS, bytes((_NLPIDS[v],))) for v in sorted(self.versions))
        for topology, flags in self.topologies.items():
            yield Item(Code.TOPOLOGIES, (topology | flags).to_bytes(2))
        if self.purged_by:
            yield Item(Code.PURGE_ORIGINATOR, b"\x01" + self.purged_by)
        if self.hostname:
            yield Item(Code.HOSTNAME, self.hostname.encode()[:MAX_VALUE])
        if self.router_id:
            yield Item(Code.ROUTER_ID, self.router_id.packed)
        if self.three_way:
            yield Item(Code.THREE_WAY, self.three_way.encode())
        for address in self.addresses:
            code = Code.IPV4_ADDRESSES if address.version == 4 else Code.IPV6_ADDRESSES
            yield Item(code, address.packed)
        yield from (Item(Code.CAPABILITY, each.encode()) for each in self.capabilities)
        for neighbor in self.neighbors:
            link = neighbor.node, neighbor.link_ids
            yield Item.within(neighbor.topology, Code.NEIGHBORS, neighbor.encode(), link)
        for reach in self.prefixes:
            code = Code.IPV4_REACH if reach.prefix.version == 4 else Code.IPV6_REACH
            yield Item.within(reach.topology, code, reach.encode(), reach.prefix)
        for mapping in self.mappings:
            yield Item.within(mapping.topology, Code.MAPPING, mapping.encode(), mapping)
        yield from (Item(tlv.code, tlv.value, tlv) for tlv in self.relayed)

    def _take(self, tlv: Tlv) -> None:
        """Reads a whole TLV before it keeps any of it."""
        cursor = IsisCursor(tlv.value)
        match tlv.code:
            case code if code in _MULTI_TOPOLOGY:
                self._take_within(STANDARD, code, cursor)
            case code if code in _STANDARD_TWIN:
                if topology := cursor.integer(2) & MT_ID:  # RFC 5120 section 7.2
                    self._take_within(topology, _STANDARD_TWIN[code], cursor)
            case Code.TOPOLOGIES:
                for entry in [int.from_bytes(record) for record in cursor.records(2)]:
                    flags = entry & (TopologyFlag.OVERLOAD | TopologyFlag.ATTACHED)
                    self.topologies.setdefault(entry & MT_ID, TopologyFlag(flags))
            case Code.AREAS:
                self.areas += [_read_area(cursor) for _ in _until_end(cursor)]
            case Code.PROTOCOLS:
                self.versions |= {v for v, nlpid in _NLPIDS.items() if nlpid in tlv.value}
            case Code.HOSTNAME:
                self.hostname = printable(tlv.value) or None
            case Code.ROUTER_ID:
                if len(tlv.value) != 4:
                    raise IsisError(f"a router ID of {len(tlv.value)} octets")
                self.router_id = IPv4Address(tlv.value)
            case Code.IPV4_ADDRESSES:
                self.addresses += [IPv4Address(packed) for packed in cursor.records(4)]
            case Code.IPV6_ADDRESSES:
                self.addresses += [IPv6Address(packed) for packed in cursor.records(16)]
            case Code.THREE_WAY:
                self.three_way = ThreeWay.decode(tlv.value)
            case Code.CAPABILITY:
                self.capabilities.append(Capability.decode(cursor))
            case Code.PURGE_ORIGINATOR:
                self.purged_by = cursor.take(7)[1:]
            case Code.NARROW_NEIGHBORS:
                cursor.take(1)
                self.narrow_neighbors += [Neighbor(r[4:], r[0] & 0x3F) for r in cursor.records(11)]
            case Code.NARROW_INTERNAL | Code.NARROW_EXTERNAL:
                self.narrow_prefixes += [_narrow_reach(record) for record in cursor.records(12)]
            case Code.PADDING | Code.AUTHENTICATION:
                pass
            case _:
                self.unknown.append(tlv.code)
        if cursor.damaged:
            self.malformed.append(tlv.code)

    def _take_within(self, topology: int, code: int, cursor: IsisCursor) -> None:
        if code == Code.NEIGHBORS:
            self.neighbors += [Neighbor.decode(cursor, topology) for _ in _until_end(cursor)]
        elif code == Code.MAPPING:
            self.mappings += filter(None, [Mapping.decode(cursor, topology)])
        else:
            version = 4 if code == Code.IPV4_REACH else 6
            self.prefixes += [Reach.decode(cursor, version, topology) for _ in _until_end(cursor)]


def is_narrow(parts: list[Contents]) -> bool:
    """Whether a system's fragments give its links with narrow metrics only."""
    return any(part.narrow_neighbors for part in parts) and not any(
        part.neighbors for part in parts
    )


def overloaded(tlvs: Iterable[Tlv]) -> tuple[Tlv, ...]:
    """Overloaded and not attached, in each topology that the LSP's header does not speak for."""

    def marked(tlv: Tlv) -> Tlv:
        listed = Contents.decode([tlv]).topologies
        flags = {mt: TopologyFlag(0) if mt == STANDARD else TopologyFlag.OVERLOAD for mt in listed}
        return Contents(topologies=flags).encode()[0]

    return tuple(marked(tlv) if tlv.code == Code.TOPOLOGIES else tlv for tlv in tlvs)


def _until_end(cursor: IsisCursor) -> Iterator[None]:
    while cursor:
        yield


def _read_area(cursor: IsisCursor) -> bytes:
    area = cursor.counted()
    if not 1 <= len(area) <= _MAX_AREA:
        raise IsisError(f"an area address of {len(area)} octets")
    return area


def _narrow_reach(record: bytes) -> Reach:
    metric, address, mask = struct.unpack("!B3xII", record)
    prefix = Prefix.of(IPv4Address(address), mask.bit_count())
    return Reach(prefix, metric & 0x3F, down=bool(metric & 0x80))
