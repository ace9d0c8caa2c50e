"""`[node]`, `[metrics]` and `[control]`: the router itself."""

import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any

from eldp.config import reader
from eldp.config.reader import Table, boolean, integer, keyword
from eldp.config.spread import parse_spread
from eldp.model.labels import CLASS_SELECTORS, MAX_DEPTH, MAX_LABEL
from eldp.model.prefix import Address

MAX_INTERFACES = 4096
_LISTEN = "127.0.0.1:9790"


@dataclass(frozen=True)
class NodeConfig:
    name: str = ""
    router_id: Address | None = None
    edge: tuple[str, ...] = ()
    core: tuple[str, ...] = ()
    erld: int = 16
    msd: int = 16
    ttl: str = "uniform"
    elc: bool = True
    seed: int | None = None
    hash_payload: bool = True
    dscp_to_tc: tuple[int, ...] = CLASS_SELECTORS
    xdp: str = "auto"
    manage_offloads: bool = True
    spread: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    host_traffic: bool = True
    icmp: str = "auto"
    exception_rate: int = 1000
    carrier_poll_ms: int = 20
    adaptive: bool = False
    dynamic_labels: tuple[int, int] = (100_000, MAX_LABEL)
    hold_time: int = 120


def parse_node(table: Table) -> NodeConfig:
    table.only(*NodeConfig.__dataclass_fields__)
    default = NodeConfig()
    edge, core = table.each("edge", reader.interface), table.each("core", reader.interface)
    if len(edge + core) > MAX_INTERFACES:
        raise table.error("core", f"past the limit of {MAX_INTERFACES} interfaces")
    for position, name in enumerate(edge + core):
        if name in (edge + core)[:position]:
            key = "core" if name in core else "edge"
            raise table.error(key, "listed twice; name an interface once, as edge or core", name)
    return NodeConfig(
        name=table.get("name", reader.name, socket.gethostname()),
        router_id=table.get("router_id", reader.address, None),
        edge=edge,
        core=core,
        erld=table.get("erld", integer(0, MAX_DEPTH), default.erld),
        msd=table.get("msd", integer(1, MAX_DEPTH), default.msd),
        ttl=table.get("ttl", keyword("uniform", "pipe"), default.ttl),
        elc=table.get("elc", boolean, default.elc),
        seed=table.get("seed", integer(0, 2**64 - 1), None),
        hash_payload=table.get("hash_payload", boolean, default.hash_payload),
        dscp_to_tc=_dscp_to_tc(table.table("dscp_to_tc")),
        xdp=table.get("xdp", keyword("auto", "native", "generic"), default.xdp),
        manage_offloads=table.get("manage_offloads", boolean, default.manage_offloads),
        spread=parse_spread(table, core),
        host_traffic=table.get("host_traffic", boolean, default.host_traffic),
        icmp=table.get("icmp", keyword("auto", "back", "along", "off"), default.icmp),
        exception_rate=table.get("exception_rate", integer(1, 100_000), default.exception_rate),
        carrier_poll_ms=table.get("carrier_poll_ms", integer(0, 1000), default.carrier_poll_ms),
        adaptive=table.get("adaptive", boolean, default.adaptive),
        dynamic_labels=table.get("dynamic_labels", _label_range, default.dynamic_labels),
        hold_time=table.get("hold_time", integer(0, 3600), default.hold_time),
    )


def _dscp_to_tc(table: Table) -> tuple[int, ...]:
    mapping = list(CLASS_SELECTORS)
    for key in table.values:
        if key not in map(str, range(64)):
            raise table.error(
                key, "not a DSCP; use a key from 0 to 63, as in { 46 = 5 }", reader.HIDDEN
            )
        mapping[int(key)] = table.require(key, integer(0, 7))
    return tuple(mapping)


def _label_range(value: Any) -> tuple[int, int]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("must be the first and the last label, such as [100000, 199999]")
    first, last = map(reader.label, value)
    if first > last:
        raise ValueError("the first label must not be above the last")
    return first, last


@dataclass(frozen=True)
class MetricsConfig:
    listen: tuple[str, int] | None
    max_paths: int = 1000


def parse_metrics(table: Table) -> MetricsConfig:
    table.only("listen", "max_paths")
    table.defaults["listen"] = _LISTEN
    return MetricsConfig(
        listen=table.get("listen", _endpoint, _endpoint(_LISTEN)),
        max_paths=table.get("max_paths", integer(0, 100_000), MetricsConfig.max_paths),
    )


def _endpoint(value: Any) -> tuple[str, int] | None:
    if value is False:
        return None
    try:
        host, _, port = reader.text(value).rpartition(":")
        host = "127.0.0.1" if host.lower() == "localhost" else host.strip("[]")
        return str(ip_address(host)), integer(1, 65535)(int(port))
    except ValueError:
        raise ValueError('must be "ADDRESS:PORT", such as "127.0.0.1:9790", or false') from None


def parse_control_group(table: Table) -> str | None:
    return table.only("group").get("group", reader.name, None)
