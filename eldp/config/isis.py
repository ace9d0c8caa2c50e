"""`[isis]`: the IS-IS instance, its interfaces and its keys."""

import re
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from eldp.config import reader
from eldp.config.isis_prefixes import (
    SID_KEYS,
    OwnPrefix,
    SidRange,
    Sids,
    mapping,
    own_prefixes,
    redistributed,
)
from eldp.config.load import Config
from eldp.config.reader import Table, boolean, integer, keyword, number
from eldp.config.routes import LabelClaim
from eldp.config.secret import Secret
from eldp.config.text import read_text
from eldp.errors import ConfigError
from eldp.model.labels import MAX_DEPTH
from eldp.model.prefix import Prefix
from eldp.model.topology import DEFAULT_SRGB

MAX_CIRCUITS = 512
MAX_AREAS = 3
ALGORITHMS = ("hmac-md5", "hmac-sha1", "hmac-sha224", "hmac-sha256", "hmac-sha384", "hmac-sha512")

_LEVELS = {"1": frozenset({1}), "2": frozenset({2}), "1-2": frozenset({1, 2})}
_MAX_SECRET = 1024
_link_metric = integer(1, 0xFFFFFF)


@dataclass(frozen=True)
class Key:
    secret: Secret
    algorithm: str = "hmac-md5"
    id: int = 0


Keys = tuple[Key, ...]
"""The first signs; any verifies."""


class Network(StrEnum):
    AUTO = "auto"
    """Point-to-point, until a neighbour sends LAN hellos."""
    POINT_TO_POINT = "point-to-point"
    BROADCAST = "broadcast"


@dataclass(frozen=True)
class Interface:
    name: str
    levels: frozenset[int] = _LEVELS["2"]
    metric: int = 10
    hello_interval: float = 3
    hold_time: int = 30
    padding: bool = True
    keys: Keys = ()
    erld: int | None = None
    """None if it cannot process ELs."""
    network: Network = Network.AUTO
    priority: int = 64
    bfd: bool = False
    ldp_sync: bool = True
    """It has an effect only where LDP runs too."""


@dataclass(frozen=True)
class IsisConfig:
    system_id: bytes
    areas: tuple[bytes, ...]
    levels: frozenset[int] = _LEVELS["2"]
    versions: frozenset[int] = frozenset({4, 6})
    interfaces: tuple[Interface, ...] = ()
    passive: tuple[str, ...] = ()
    overload: bool = False
    wait_for_bgp: bool = False
    multi_topology: bool = False
    fast_reroute: bool = True
    microloop_delay: float = 2
    prefer_sr: bool = False
    keys: Keys = ()
    srgb: range | None = DEFAULT_SRGB[0]
    """None without segment routing."""
    prefixes: dict[Prefix, OwnPrefix] = field(default_factory=dict)
    redistribute: dict[Prefix, OwnPrefix] = field(default_factory=dict)
    """The LDP FECs to advertise, for as long as LDP has them."""
    mappings: tuple[SidRange, ...] = ()
    leak: tuple[Prefix, ...] = ()
    lsp_mtu: int = 1492
    lsp_lifetime: int = 1200
    lsp_refresh: int = 900
    csnp_interval: float = 10
    restart_time: int = 60
    max_lsps: int = 20_000
    max_prefixes: int = 100_000


_INHERITED = (
    *("level", "metric", "hello_interval", "hold_time", "padding", "authentication"),
    *("network", "priority", "bfd", "ldp_sync"),
)


def parse(root: Table, config: Config) -> IsisConfig:
    table = root.table("isis").only(
        *(
            "net",
            "families",
            "interfaces",
            "passive",
            "overload",
            "wait_for_bgp",
            "leak",
            *_INHERITED,
        ),
        *("segment_routing", "srgb", "prefix", "redistribute", "mapping", *SID_KEYS),
        *("lsp_mtu", "lsp_lifetime", "lsp_refresh", "csnp_interval", "restart_time"),
        *("max_lsps", "max_prefixes", "multi_topology", "prefer_sr"),
        *("fast_reroute", "microloop_delay"),
    )
    default = IsisConfig(*_identity(table))
    common = _interface(table, Interface(""))
    srgb = table.get("srgb", _srgb, default.srgb)
    sids = Sids(srgb if table.get("segment_routing", boolean, True) else None)
    families = table.each("families", keyword("ipv4", "ipv6"))
    lifetime = table.get("lsp_lifetime", integer(5, 0xFFFF), default.lsp_lifetime)
    isis = replace(
        default,
        levels=common.levels,
        versions=frozenset(int(family[-1]) for family in families) or default.versions,
        interfaces=_interfaces(table, common, config),
        passive=table.each("passive", reader.interface),
        overload=table.get("overload", boolean, default.overload),
        wait_for_bgp=table.get("wait_for_bgp", boolean, default.wait_for_bgp),
        multi_topology=table.get("multi_topology", boolean, default.multi_topology),
        fast_reroute=table.get("fast_reroute", boolean, sids.srgb is not None),
        microloop_delay=table.get("microloop_delay", number(0, 60), default.microloop_delay),
        prefer_sr=table.get("prefer_sr", boolean, default.prefer_sr),
        keys=common.keys,
        srgb=sids.srgb,
        prefixes=own_prefixes(table, config, sids),
        redistribute=redistributed(table, config, sids),
        mappings=tuple(mapping(row, sids) for row in table.tables("mapping")),
        leak=table.each("leak", reader.prefix),
        lsp_mtu=table.get("lsp_mtu", integer(512, 9000), default.lsp_mtu),
        lsp_lifetime=lifetime,
        lsp_refresh=table.get("lsp_refresh", integer(1, lifetime - 2), lifetime * 3 // 4),
        csnp_interval=table.get("csnp_interval", number(1, 600), default.csnp_interval),
        restart_time=table.get("restart_time", integer(0, 3600), default.restart_time),
        max_lsps=table.get("max_lsps", integer(1, 200_000), default.max_lsps),
        max_prefixes=table.get("max_prefixes", integer(1, 1_000_000), default.max_prefixes),
    )
    if isis.leak and len(isis.levels) == 1:
        raise table.error("leak", 'only a router in both levels leaks; set level = "1-2"')
    for key, wanted in (("fast_reroute", isis.fast_reroute), ("prefer_sr", isis.prefer_sr)):
        if wanted and not isis.srgb:
            raise table.error(key, "needs segment routing; remove segment_routing = false")
    if isis.srgb:
        config.routes.label_blocks[isis.srgb] = LabelClaim(table, "srgb")
    if isis.srgb and (taken := [label for label in config.routes.labels if label in isis.srgb]):
        config.warnings.append(f"static label {taken[0]} lies in the SRGB and overrides its SID")
    return isis


def _identity(table: Table) -> tuple[bytes, tuple[bytes, ...]]:
    nets = table.each("net", _net)
    if not nets:
        raise table.error("net", 'missing; add one, such as "49.0001.0000.0000.0001.00"')
    if len(nets) > MAX_AREAS or len({net[-6:] for net in nets}) > 1:
        raise table.error("net", f"must be at most {MAX_AREAS} NETs, all with one system ID")
    return nets[0][-6:], tuple(dict.fromkeys(net[:-6] for net in nets))


def _net(value: Any) -> bytes:
    digits = reader.text(value).replace(".", "")
    if not re.fullmatch(r"([0-9a-fA-F]{2}){7,19}00", digits):
        raise ValueError('must be an area, a system ID and 00, such as "49.0001.0000.0000.0001.00"')
    return bytes.fromhex(digits[:-2])


def _levels(table: Table, default: frozenset[int]) -> frozenset[int]:
    return _LEVELS[table.get("level", _level, "-".join(map(str, sorted(default))))]


def _level(value: Any) -> str:
    if type(value) not in (int, str) or str(value) not in _LEVELS:
        raise ValueError('must be 1, 2 or "1-2"')
    return str(value)


def _srgb(value: Any) -> range:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("must be the first and the last label, such as [16000, 23999]")
    first, last = map(reader.label, value)
    if first > last:
        raise ValueError("the first label must not be above the last")
    return range(first, last + 1)


def _interface(table: Table, default: Interface) -> Interface:
    """Reads the keys that an interface inherits from `[isis]`."""
    hello = table.get("hello_interval", number(0.1, 600), default.hello_interval)
    derived = max(round(10 * hello), 1) if "hello_interval" in table else default.hold_time
    hold_time = table.get("hold_time", integer(1, 0xFFFF), derived)
    if hold_time < 2 * hello:
        raise table.error("hold_time", f"must be at least two hello intervals of {hello:g} s")
    return replace(
        default,
        levels=_levels(table, default.levels),
        metric=table.get("metric", _link_metric, default.metric),
        hello_interval=hello,
        hold_time=hold_time,
        padding=table.get("padding", boolean, default.padding),
        keys=_keys(table) if "authentication" in table else default.keys,
        network=Network(table.get("network", keyword(*Network), default.network)),
        priority=table.get("priority", integer(0, 127), default.priority),
        bfd=table.get("bfd", boolean, default.bfd),
        ldp_sync=table.get("ldp_sync", boolean, default.ldp_sync),
    )


def _interfaces(table: Table, common: Interface, config: Config) -> tuple[Interface, ...]:
    entries = table.each("interfaces", lambda value: value)
    if not 1 <= len(entries) <= MAX_CIRCUITS:
        raise table.error("interfaces", f"must list from 1 to {MAX_CIRCUITS} interfaces")
    node, found = config.node, dict[str, Interface]()
    for position, entry in enumerate(entries, 1):
        values = entry if isinstance(entry, dict) else {"name": entry}
        row = Table(values, table.file, f"{table.where}.interfaces[{position}]")
        name = row.only("name", "erld", "elc", *_INHERITED).require("name", reader.interface)
        if name in found:
            raise row.error("name", "listed twice; name an interface once")
        erld = min(row.get("erld", integer(0, MAX_DEPTH), node.erld), node.erld)
        capable = row.get("elc", boolean, True) and node.elc and name in node.core
        found[name] = _interface(row, replace(common, name=name, erld=erld if capable else None))
        if not found[name].levels <= common.levels:
            raise row.error("level", 'the router is not in that level; set isis.level = "1-2"')
        if name not in node.core:
            config.warnings.append(
                f"the IS-IS interface {name} is not in node.core, so it takes no labelled "
                "packets, and neither ELC nor an ERLD is advertised"
            )
        config.routes.interfaces.append((row, "name", name))
    return tuple(found.values())


def _keys(table: Table) -> Keys:
    given = table.values["authentication"]
    if not all(isinstance(row, dict) for row in (given if isinstance(given, list) else [given])):
        raise table.error("authentication", 'must be like { key = "secret" }')
    return tuple(map(_key, table.tables("authentication")))


def _key(row: Table) -> Key:
    row.only("key", "key_file", "algorithm", "key_id")
    if ("key" in row) == ("key_file" in row):
        raise row.error("key", "give either key or key_file")
    secret = row.values.get("key")
    if "key_file" in row:
        file = row.path("key_file")
        try:
            secret = read_text(file, 4 * _MAX_SECRET).strip()
        except ConfigError as error:  # the name may be the key itself
            problem = str(error).replace(str(file), "that file", 1)
            raise row.error("key_file", problem) from None
    if not isinstance(secret, str) or not 1 <= len(secret) <= _MAX_SECRET:
        raise row.error("key", f"must be text of 1 to {_MAX_SECRET} characters")
    algorithm = row.get("algorithm", keyword(*ALGORITHMS), Key.algorithm)
    if algorithm == "hmac-md5" and "key_id" in row:
        raise row.error("key_id", "HMAC-MD5 has no key IDs; remove it, or choose an algorithm")
    return Key(Secret(secret), algorithm, row.get("key_id", integer(0, 0xFFFF), 0))
