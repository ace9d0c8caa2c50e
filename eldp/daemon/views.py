"""The tables of `eldp show`, as JSON values."""

import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby, islice
from typing import Any

from eldp import __version__
from eldp.errors import ConfigError
from eldp.model.forwarding import Role, Use
from eldp.model.interface import find_interface
from eldp.model.prefix import Prefix
from eldp.model.route import Action, NextHop, Over, Path, Source, is_circuit_table
from eldp.rib.table import Entry, Table
from eldp.router.core import Core
from eldp.router.service import Row
from eldp.steps import Steps, gather, in_order, pausing, pieces, snapshot

Rows = Iterator[Row | None]
"""None is a pause."""

_REMEMBERED = 1000
_UNLABELLED = (Source.CONNECTED, Source.IP)


def _ip_tables(node: Core) -> dict[str | None, Table[Prefix]]:
    return {name: t for name, t in node.rib.prefix_tables().items() if not is_circuit_table(name)}


def status(node: Core) -> Steps[Row]:
    config, ports = node.config.node, (yield from gather(interfaces(node)))
    return {
        "phase": node.phase,
        "name": config.name,
        "version": __version__,
        "config": str(node.config.file),
        "erld": config.erld,
        "msd": config.msd,
        "elc": config.elc,
        "fecs": sum(
            len(offers)
            for table in _ip_tables(node).values()
            for source, offers in table.offers.items()
            if source not in _UNLABELLED
        ),
        "labels": len(node.rib.labels.best),
        "liveness_pid": node.liveness.pid,
        "interfaces": ports,
        "faults": faults(node),
    }


def faults(node: Core) -> list[Row]:
    """What has failed, and is being tried again."""
    return [
        {
            "what": job.name,
            "error": fault.error,
            "for": round(time.monotonic() - fault.since),
            "attempts": fault.attempts,
        }
        for job in node.scheduler.jobs
        if (fault := job.fault)
    ]


def interfaces(node: Core) -> Iterator[Row]:
    forwarder = node.forwarder
    for name, assignment in forwarder.ports.assigned.items():
        if assignment.role is Role.HOST:
            continue
        interface = find_interface(node.host, name)
        devices = interface.devices if interface else ()
        modes = {forwarder.attachments.modes.get(device.index, "none") for device in devices}
        rewrite = forwarder.next_hops.locate(NextHop(name, None))
        yield {
            "name": name,
            "role": assignment.role.value,
            "mode": next((m for m in ("none", "generic", "native") if m in modes), "missing"),
            "up": rewrite.carrier,
            "mtu": rewrite.mtu,
            "transmit": "queued" if rewrite.queued else "redirect",
            **({} if rewrite.carrier else _reason(node, NextHop(name, None))),
        }


def fecs(node: Core, prefix: str | None = None) -> Rows:
    """With `prefix`, the FECs within it; or, if there are none, the longest that holds it."""
    try:
        within = None if prefix is None else Prefix.parse(str(prefix))
    except ValueError as error:
        raise ConfigError(f"{prefix}: {error}") from None
    for vrf, table in _ip_tables(node).items():
        keys = yield from pausing(_fec_keys(table, within))
        yield from _routes(node, table, keys, lambda key: {"prefix": str(key)}, vrf)


def _fec_keys(table: Table[Prefix], within: Prefix | None) -> Steps[Iterable[Prefix]]:
    labelled = [offers for source, offers in table.offers.items() if source not in _UNLABELLED]
    if within is None:
        return (yield from in_order(chain.from_iterable(map(snapshot, labelled))))
    end, keys = within + (1 << within.bits - within.length + 8) - within.length, list[Prefix]()
    for offers in () if within.is_host else labelled:
        for piece in pieces(snapshot(offers), 4096):
            keys += [key for key in piece if within <= key < end]
            yield None
    holders = (key for key in within.supernets() if any(key in offers for offers in labelled))
    return (yield from in_order(keys or islice(holders, 1)))


def labels(node: Core, label: int | None = None) -> Rows:
    best = node.rib.labels.best
    if label is not None and not (isinstance(label, int) and label in best):
        raise ConfigError(f"label {label} is not in the label table")
    keys = yield from pausing(in_order(snapshot(best) if label is None else [label]))
    yield from _routes(node, node.rib.labels, keys, lambda key: {"label": key})


def _routes(
    node: Core,
    table: Table[Any],
    keys: Iterable[Any],
    name: Callable[[Any], Row],
    vrf: str | None = None,
) -> Rows:
    described, extra = dict[Entry, Row](), {"vrf": vrf} if vrf else {}
    for key, _ in groupby(keys):  # two sources may offer one key
        if len(described) > _REMEMBERED:
            described.clear()
        shown = key in table.best or key in table.dormant
        yield name(key) | extra | _route(node, table, key, described) if shown else None


def _route(node: Core, table: Table[Any], key: int, described: dict[Entry, Row]) -> Row:
    offers = table.candidates(key)
    if gave_way := key in table.dormant and (not offers or offers[0].source in _UNLABELLED):
        offers = [table.dormant[key]]
    best, *others = offers
    if best not in described:
        route = best.route
        tree = route.action is Action.REPLICATE
        optional = {
            "origin": route.origin or None,
            "note": "; ".join(filter(None, (route.note, best.problem))) or None,
            "slice": route.slice,
            "vrf": route.vrf,
        }
        described[best] = {
            "source": best.source.value,
            "action": route.action.value,
            "paths": [
                _path(node, path) | ({"branch": path.branch} if tree else {}) for path in best.paths
            ],
            **{name: value for name, value in optional.items() if value is not None},
        }
    if gave_way:
        listed = any(isinstance(p, Over) and isinstance(p.lsp, str) for p in best.route.paths)
        why = "its segment list is invalid" if listed and not best.paths else "its links are down"
        return described[best] | {"note": f"{why}, so it gives way to the host's route"}
    losers = [entry.source.value for entry in others if entry.source is not Source.IP]
    extra = {"overrides": losers, "protection": _protection(node, key, best, others)}
    return described[best] | {name: value for name, value in extra.items() if value}


def _protection(node: Core, key: int, best: Entry, others: list[Entry]) -> str | None:
    if verdict := node.protection.get(best.source):
        return verdict("labels" if best.switched else "fecs", key)
    if any(entry.source in node.protection for entry in others):
        alone = len(best.paths) == 1 and not best.paths[0].backup
        return f"no backup: the {best.source} route wins" if alone else None
    return None


def _path(node: Core, path: Path) -> Row:
    rewrite = node.dataplane.adjacencies.rewrites.get(path.next_hop)
    up = bool(rewrite and rewrite.usable)
    return {
        "via": path.via and str(path.via),
        "dev": path.dev,
        "labels": list(path.labels),
        "weight": path.weight,
        "up": up,
        **({} if up else _reason(node, path.next_hop)),
    } | ({"backup": _path(node, path.backup)} if path.backup else {})


def _reason(node: Core, hop: NextHop) -> Row:
    return {"reason": node.forwarder.next_hops.why_down(hop) or "it is not in the maps yet"}


def paths(node: Core, use: Use = Use.INGRESS) -> Rows:
    """One row for each next hop and stack, summed over the routes that have it."""
    loads = yield from pausing(node.dataplane.loads())
    for key, load in loads.by_path.items():
        path = Path(key.hop.via, key.hop.dev, key.labels, loads.weights[key], mac=key.hop.mac)
        counts = {"packets": load.packets, "bytes": load.bytes}
        counts |= {"by_el": load.by_el, "without_el": load.by_labels}
        yield _path(node, path) | counts if key.use is use else None


def bonds(node: Core) -> Rows:
    """The load of each member of each bond."""
    for row in paths(node, Use.MEMBER):
        if row is None:
            yield None
            continue
        member = node.host.links.get(row["dev"])
        bond = member and node.host.link_at(member.master)
        counts = {key: row[key] for key in row if key in ("up", "packets", "bytes", "reason")}
        yield {"bond": bond.name if bond else None, "member": row["dev"], **counts}


def tables(node: Core) -> list[Row]:
    return [
        {"table": slots.what, "used": slots.used, "limit": slots.capacity}
        for slots in node.dataplane.tables()
    ]
