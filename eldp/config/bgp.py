"""`[bgp]`: the speaker, what it originates, and its neighbours."""

from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import Any

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table, boolean, integer, keyword
from eldp.config.secret import Secret
from eldp.model.prefix import NEVER_FORWARDED, Address, Prefix
from eldp.model.route import MAX_PATHS

FAMILIES = ("ipv4-labeled", "ipv6-labeled", "ipv4-unicast", "ipv6-unicast", "link-state")
MAX_NEIGHBORS = 256
MAX_NETWORKS = 10_000
MAX_PREFIXES = 2_000_000


@dataclass(frozen=True)
class NeighborConfig:
    address: Address
    asn: int
    families: tuple[str, ...] = ("ipv4-labeled",)
    local_address: Address | None = None
    password: Secret | None = None
    hold_time: int = 90
    max_prefixes: int = 1_000_000
    advertise: str = "all"
    reflector_client: bool = False
    next_hop_self: bool = False
    next_hop: tuple[Address, ...] = ()
    terminate: bool = False
    legacy_elc: bool = False
    bfd: bool = False


@dataclass(frozen=True)
class BgpConfig:
    asn: int
    identifier: IPv4Address
    cluster_id: IPv4Address
    networks: frozenset[Prefix] = frozenset()
    explicit_null: bool = False
    multipath: int = 16
    restart_time: int = 120
    selection_deferral_time: int = 60
    neighbors: tuple[NeighborConfig, ...] = ()


def parse(root: Table, config: Config) -> BgpConfig:
    table = root.table("bgp").only(*BgpConfig.__dataclass_fields__, "hold_time")
    asn, router_id = table.require("asn", _asn), config.node.router_id
    identifier = table.get("identifier", _identifier, router_id)
    if not isinstance(identifier, IPv4Address):
        raise root.table("node").error(
            "router_id", "BGP needs an IPv4 address as its identifier; set this, or bgp.identifier"
        )
    networks = table.each("networks", _network)
    if "networks" not in table and router_id:
        networks = (Prefix.of(router_id),)
    if len(networks) > MAX_NETWORKS:
        raise table.error("networks", f"past the limit of {MAX_NETWORKS:,} prefixes")
    rows = table.tables("neighbors")
    if len(rows) > MAX_NEIGHBORS:
        raise table.error("neighbors", f"past the limit of {MAX_NEIGHBORS} neighbours")
    hold_time = table.get("hold_time", _hold_time, NeighborConfig.hold_time)
    neighbors: dict[Address, NeighborConfig] = {}
    for row in rows:
        neighbor = _parse_neighbor(row, asn, hold_time)
        if neighbor.address == router_id:
            raise row.error("address", "that is this router; give the neighbour's address")
        if neighbors.setdefault(neighbor.address, neighbor) is not neighbor:
            raise row.error("address", "listed twice; name a neighbour once, with all its families")
    return BgpConfig(
        asn=asn,
        identifier=identifier,
        cluster_id=table.get("cluster_id", _identifier, identifier),
        networks=frozenset(networks),
        explicit_null=table.get("explicit_null", boolean, BgpConfig.explicit_null),
        multipath=table.get("multipath", integer(1, MAX_PATHS), BgpConfig.multipath),
        restart_time=table.get("restart_time", integer(0, 4095), BgpConfig.restart_time),
        selection_deferral_time=table.get(
            "selection_deferral_time", integer(0, 3600), BgpConfig.selection_deferral_time
        ),
        neighbors=tuple(neighbors.values()),
    )


def _parse_neighbor(row: Table, own_asn: int, hold_time: int) -> NeighborConfig:
    row.only(*NeighborConfig.__dataclass_fields__)
    address = row.require("address", _unicast)
    families = tuple(dict.fromkeys(row.each("families", keyword(*FAMILIES))))
    if "families" in row and not families:
        raise row.error("families", 'empty; add one, such as "ipv4-labeled"')
    neighbor = NeighborConfig(
        address=address,
        asn=row.require("asn", _asn),
        families=families or (f"ipv{address.version}-labeled",),
        local_address=row.get("local_address", _unicast, None),
        password=row.get("password", reader.password, None),
        hold_time=row.get("hold_time", _hold_time, hold_time),
        max_prefixes=row.get("max_prefixes", integer(1, MAX_PREFIXES), NeighborConfig.max_prefixes),
        advertise=row.get("advertise", keyword("all", "local", "none"), NeighborConfig.advertise),
        reflector_client=row.get("reflector_client", boolean, False),
        next_hop_self=row.get("next_hop_self", boolean, False),
        next_hop=row.each("next_hop", _unicast),
        terminate=row.get("terminate", boolean, False),
        legacy_elc=row.get("legacy_elc", boolean, False),
        bfd=row.get("bfd", boolean, False),
    )
    if neighbor.local_address and neighbor.local_address.version != address.version:
        raise row.error("local_address", f"must be an IPv{address.version} address, as address is")
    if len({hop.version for hop in neighbor.next_hop}) < len(neighbor.next_hop):
        raise row.error("next_hop", "give at most one IPv4 and one IPv6 address")
    if neighbor.reflector_client and neighbor.asn != own_asn:
        raise row.error("reflector_client", "only an internal neighbour can be one; remove this")
    if neighbor.terminate and neighbor.asn == own_asn and not neighbor.next_hop_self:
        raise row.error("terminate", "needs this router to be the next hop; add next_hop_self")
    return neighbor


def _asn(value: Any) -> int:
    if integer(1, 2**32 - 2)(value) == 23456:
        raise ValueError("23456 only stands in for a four-byte AS number; write that number")
    return int(value)


def _hold_time(value: Any) -> int:
    if integer(0, 65535)(value) in (1, 2):
        raise ValueError("must be at least 3 seconds, or 0 for no keepalives")
    return int(value)


def _identifier(value: Any) -> IPv4Address:
    address = reader.address(value)
    if not isinstance(address, IPv4Address) or address.is_unspecified:
        raise ValueError('must be an IPv4 address other than "0.0.0.0"')
    return address


def _unicast(value: Any) -> Address:
    address = reader.address(value)
    if address.is_multicast or address.is_unspecified:
        raise ValueError("must be a unicast address")
    if address.version == 6 and (address.is_link_local or address.ipv4_mapped):
        raise ValueError("must be a global IPv6 address, or an IPv4 address")
    return address


def _network(value: Any) -> Prefix:
    prefix = reader.prefix(value)
    if special := next((special for special in NEVER_FORWARDED if prefix in special), None):
        raise ValueError(f"{special} is never forwarded; remove this prefix")
    return prefix
