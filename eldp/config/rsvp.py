"""`[rsvp]`: where RSVP-TE runs, and the tunnels that start here."""

import zlib
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table, boolean, integer, number
from eldp.config.signalling import core_interfaces, ipv4_router_id, unicast_ipv4

MAX_HOPS = 64


class Step(NamedTuple):
    address: IPv4Address
    loose: bool = False


@dataclass(frozen=True)
class Tunnel:
    name: str
    to: IPv4Address
    id: int
    path: tuple[Step, ...] = ()
    entropy: bool = True


@dataclass(frozen=True)
class RsvpConfig:
    router_id: IPv4Address
    interfaces: tuple[str, ...] = ()
    tunnels: tuple[Tunnel, ...] = ()
    refresh_time: float = 30
    explicit_null: bool = False
    max_lsps: int = 10_000


def parse(root: Table, config: Config) -> RsvpConfig:
    table = root.table("rsvp")
    table.only("interfaces", "tunnel", "refresh_time", "explicit_null", "max_lsps")
    default = RsvpConfig(ipv4_router_id(root, "RSVP-TE"))
    rsvp = RsvpConfig(
        router_id=default.router_id,
        interfaces=core_interfaces(table, config),
        tunnels=_tunnels(table, default.router_id),
        refresh_time=table.get("refresh_time", number(0.5, 3600), default.refresh_time),
        explicit_null=table.get("explicit_null", boolean, default.explicit_null),
        max_lsps=table.get("max_lsps", integer(1, 100_000), default.max_lsps),
    )
    if not rsvp.interfaces:
        raise table.error("interfaces", "none; list the core interfaces that RSVP-TE runs on")
    config.defined.setdefault("tunnel", set()).update(tunnel.name for tunnel in rsvp.tunnels)
    return rsvp


def _tunnels(table: Table, router_id: IPv4Address) -> tuple[Tunnel, ...]:
    tunnels: dict[str, Tunnel] = {}
    sessions: dict[tuple[IPv4Address, int], str] = {}
    for row in table.tables("tunnel"):
        row.only(*Tunnel.__dataclass_fields__)
        name = row.require("name", reader.name)
        tunnel = Tunnel(
            name=name,
            to=row.require("to", unicast_ipv4),
            id=row.get("id", integer(0, 0xFFFF), stable_id(name)),
            path=row.each("path", _step),
            entropy=row.get("entropy", boolean, True),
        )
        if tunnels.setdefault(name, tunnel) is not tunnel:
            raise row.error("name", "another tunnel has this name; choose another")
        if (other := sessions.setdefault((tunnel.to, tunnel.id), name)) != name:
            problem = f"tunnel {reader.quote(other)} has this id and end point; set another id"
            raise row.error("id", problem, tunnel.id)
        if tunnel.to == router_id:
            raise row.error("to", "this router itself; give the router id of the far end")
        if len({step.address for step in tunnel.path}) < len(tunnel.path):
            raise row.error("path", "visits an address twice; list each hop once")
        if len(tunnel.path) > MAX_HOPS:
            raise row.error("path", f"past the limit of {MAX_HOPS} hops")
    return tuple(tunnels.values())


def stable_id(text: str) -> int:
    """16 bits, never 0, and the same after a restart."""
    return zlib.crc32(text.encode()) % 0xFFFF + 1


def _step(value: Any) -> Step:
    match value.lower().split() if isinstance(value, str) else None:
        case [address] | [address, "strict"]:
            return Step(unicast_ipv4(address))
        case [address, "loose"]:
            return Step(unicast_ipv4(address), loose=True)
    raise ValueError('must be a hop, such as "198.18.1.2" or "198.19.0.3 loose"')
