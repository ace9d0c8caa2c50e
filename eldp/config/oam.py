"""`[oam]` and `[bfd]`: LSP ping, and the sessions that watch LSPs and neighbours."""

from dataclasses import dataclass, field

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table, boolean, integer
from eldp.model.bfd import Timers
from eldp.model.prefix import Address, Prefix

MAX_LSPS = 256
MAX_NEIGHBORS = 256

_interval = integer(10, 60_000)


@dataclass(frozen=True)
class WatchedLsp:
    prefix: Prefix
    timers: Timers
    steer: bool = True
    rediscover: int = 30


@dataclass(frozen=True)
class Neighbor:
    address: Address
    dev: str | None
    timers: Timers


@dataclass(frozen=True)
class OamConfig:
    respond: bool = True
    rate: int = 500
    sources: tuple[Address, ...] = ()
    allow: tuple[Prefix, ...] = ()
    """Whose requests are answered; everyone's if it is empty."""
    timers: Timers = field(default_factory=Timers)
    min_interval_ms: int = 50
    max_sessions: int = 512
    lsps: tuple[WatchedLsp, ...] = ()
    neighbors: tuple[Neighbor, ...] = ()


def parse(root: Table, config: Config) -> OamConfig:
    oam = root.table("oam").only("respond", "rate", "source", "allow")
    bfd = root.table("bfd").only(
        *Timers._fields, "min_interval_ms", "max_sessions", "lsp", "neighbor"
    )
    default = OamConfig()
    sources = oam.each("source", reader.address)
    if len({source.version for source in sources}) < len(sources):
        raise oam.error("source", "give at most one IPv4 and one IPv6 address")
    timers = _timers(bfd, default.timers)
    return OamConfig(
        respond=oam.get("respond", boolean, default.respond),
        rate=oam.get("rate", integer(1, 10_000), default.rate),
        sources=sources,
        allow=oam.each("allow", reader.prefix),
        timers=timers,
        min_interval_ms=bfd.get("min_interval_ms", _interval, default.min_interval_ms),
        max_sessions=bfd.get("max_sessions", integer(0, 4096), default.max_sessions),
        lsps=_lsps(bfd, timers),
        neighbors=_neighbors(bfd, timers, config),
    )


def _timers(table: Table, default: Timers) -> Timers:
    return Timers(
        table.get("interval_ms", _interval, default.interval_ms),
        table.get("multiplier", integer(1, 255), default.multiplier),
    )


def _lsps(bfd: Table, timers: Timers) -> tuple[WatchedLsp, ...]:
    lsps: dict[Prefix, WatchedLsp] = {}
    for table in bfd.tables("lsp"):
        table.only("prefix", "steer", "rediscover", *Timers._fields)
        if not (prefixes := table.each("prefix", reader.prefix)):
            raise table.error("prefix", "missing; add the prefix whose LSP is to be watched")
        for prefix in prefixes:
            if prefix in lsps:
                raise table.error("prefix", "listed twice; remove one", str(prefix))
            if len(lsps) == MAX_LSPS:
                raise table.error("prefix", f"past the limit of {MAX_LSPS} LSPs", str(prefix))
            lsps[prefix] = WatchedLsp(
                prefix,
                _timers(table, timers),
                table.get("steer", boolean, WatchedLsp.steer),
                table.get("rediscover", integer(1, 86_400), WatchedLsp.rediscover),
            )
    return tuple(lsps.values())


def _neighbors(bfd: Table, timers: Timers, config: Config) -> tuple[Neighbor, ...]:
    neighbors: list[Neighbor] = []
    for table in bfd.tables("neighbor"):
        table.only("address", "dev", *Timers._fields)
        address = table.require("address", reader.address)
        dev = table.get("dev", reader.interface, None)
        if address.is_multicast or address.is_unspecified or address.is_loopback:
            raise table.error("address", "not a neighbour; give the next hop's own address")
        if dev:
            config.routes.interfaces.append((table, "dev", dev))
        elif address.version == 6 and address.is_link_local:
            raise table.error("address", "a link-local neighbour names no interface; add dev")
        if any(n.address == address and (n.dev == dev or not (n.dev and dev)) for n in neighbors):
            raise table.error("address", "listed twice; remove one")
        if len(neighbors) == MAX_NEIGHBORS:
            raise table.error("address", f"past the limit of {MAX_NEIGHBORS} neighbours")
        neighbors.append(Neighbor(address, dev, _timers(table, timers)))
    return tuple(neighbors)
