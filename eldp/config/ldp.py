"""`[ldp]`: where LDP runs, and with whom."""

from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address
from typing import Any

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table, boolean, integer
from eldp.config.secret import Secret
from eldp.config.signalling import core_interfaces, ipv4_router_id, unicast_ipv4
from eldp.model.prefix import Prefix

MAX_NEIGHBORS = 256


@dataclass(frozen=True)
class Neighbor:
    address: IPv4Address
    """Its transport address."""
    targeted: bool = False
    password: Secret | None = None
    tunnel: str | None = None
    fecs: tuple[Prefix, ...] = ()
    """What goes over `tunnel`. If empty, what is routed the same way as `address`."""


@dataclass(frozen=True)
class LdpConfig:
    router_id: IPv4Address
    transport_address: IPv4Address
    interfaces: tuple[str, ...] = ()
    neighbors: dict[IPv4Address, Neighbor] = field(default_factory=dict)
    password: Secret | None = None
    accept_targeted: bool = False
    hello_hold_time: int = 15
    targeted_hold_time: int = 45
    keepalive_time: int = 180
    graceful_restart: bool = True
    explicit_null: bool = False
    fecs: tuple[Prefix, ...] = (Prefix.parse("0.0.0.0/0"),)
    max_mappings: int = 100_000

    @property
    def uses_targeted(self) -> bool:
        return self.accept_targeted or any(each.targeted for each in self.neighbors.values())

    def password_for(self, address: IPv4Address) -> Secret | None:
        neighbor = self.neighbors.get(address)
        return (neighbor and neighbor.password) or self.password


def parse(root: Table, config: Config) -> LdpConfig:
    table = root.table("ldp").only(*LdpConfig.__dataclass_fields__.keys() - {"router_id"})
    router_id = ipv4_router_id(root, "LDP")
    default = LdpConfig(router_id, router_id)
    if "ldp" not in root:  # it runs for the pseudowires alone
        default = replace(default, fecs=())
    seconds = integer(1, 65534)
    ldp = LdpConfig(
        router_id=router_id,
        transport_address=table.get("transport_address", unicast_ipv4, router_id),
        interfaces=core_interfaces(table, config),
        neighbors=_neighbors(table, config),
        password=table.get("password", reader.password, None),
        accept_targeted=table.get("accept_targeted", boolean, default.accept_targeted),
        hello_hold_time=table.get("hello_hold_time", seconds, default.hello_hold_time),
        targeted_hold_time=table.get("targeted_hold_time", seconds, default.targeted_hold_time),
        keepalive_time=table.get("keepalive_time", seconds, default.keepalive_time),
        graceful_restart=table.get("graceful_restart", boolean, default.graceful_restart),
        explicit_null=table.get("explicit_null", boolean, default.explicit_null),
        fecs=table.each("fecs", _ipv4_prefix, default.fecs),
        max_mappings=table.get("max_mappings", integer(1, 1_000_000), default.max_mappings),
    )
    for row in root.tables("pseudowire"):
        if "peer" in row:
            _add_pseudowire_peer(row, ldp)
    if not (ldp.interfaces or ldp.uses_targeted):
        raise table.error("interfaces", "none; list some, or add a neighbour with targeted = true")
    if own := ldp.neighbors.keys() & {router_id, ldp.transport_address}:
        raise table.error("neighbors", "this router's own address; remove it", str(own.pop()))
    return ldp


def _neighbors(table: Table, config: Config) -> dict[IPv4Address, Neighbor]:
    neighbors: dict[IPv4Address, Neighbor] = {}
    for row in table.tables("neighbors"):
        row.only(*Neighbor.__dataclass_fields__)
        tunnel = row.get("tunnel", reader.name, None)
        neighbor = Neighbor(
            address=row.require("address", unicast_ipv4),
            targeted=row.get("targeted", boolean, tunnel is not None),
            password=row.get("password", reader.password, None),
            tunnel=tunnel,
            fecs=row.each("fecs", _ipv4_prefix),
        )
        if tunnel:
            config.routes.references.append((row, "tunnel", tunnel))
        elif neighbor.fecs:
            raise row.error("fecs", "says what goes over a tunnel; add tunnel, or remove this key")
        if neighbors.setdefault(neighbor.address, neighbor) is not neighbor:
            raise row.error("address", "listed twice; keep one")
        if len(neighbors) > MAX_NEIGHBORS:
            raise row.error("address", f"past the limit of {MAX_NEIGHBORS} neighbours")
    return neighbors


def _add_pseudowire_peer(row: Table, ldp: LdpConfig) -> None:
    address = row.require("peer", unicast_ipv4)
    if address in (ldp.router_id, ldp.transport_address):
        raise row.error("peer", "this router's own address; give the far end's")
    ldp.neighbors[address] = replace(ldp.neighbors.get(address, Neighbor(address)), targeted=True)
    if len(ldp.neighbors) > MAX_NEIGHBORS:
        raise row.error("peer", f"past the limit of {MAX_NEIGHBORS} LDP neighbours")


def _ipv4_prefix(value: Any) -> Prefix:
    if (prefix := reader.prefix(value)).version != 4:
        raise ValueError("LDP carries IPv4 FECs only; remove this prefix")
    return prefix
