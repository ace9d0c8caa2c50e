"""The tables of `eldp show`, as JSON values."""

from collections.abc import Iterator
from typing import Any

from eldp import __version__
from eldp.errors import ConfigError
from eldp.model.forwarding import PathKey, Role, Use
from eldp.model.interface import find_interface
from eldp.model.prefix import Prefix
from eldp.model.route import Action, NextHop, Path, Source, is_circuit_table
from eldp.rib.table import Entry, Table
from eldp.router.core import Core
from eldp.router.service import Row

_UNLABELLED = (Source.CONNECTED, Source.IP)


def _ip_tables(node: Core) -> dict[str | None, Table[Prefix]]:
    return {name: t for name, t in node.rib.prefix_tables().items() if not is_circuit_table(name)}


def status(node: Core) -> Row:
    config = node.config.node
    return {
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
        "interfaces": list(interfaces(node)),
    }


def interfaces(node: Core) -> Iterator[Row]:
    forwarder = node.forwarder
    for name, assignment in forwarder.assigned.items():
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
        }


def fecs(node: Core, prefix: str | None = None) -> list[Row]:
    """With `prefix`, the FECs within it; or, if there are none, the longest that holds it."""
    try:
        within = None if prefix is None else Prefix.parse(str(prefix))
    except ValueError as error:
        raise ConfigError(f"{prefix}: {error}") from None
    rows: list[Row] = []
    for vrf, table in _ip_tables(node).items():
        labelled = [offers for source, offers in table.offers.items() if source not in _UNLABELLED]
        if within is None:
            keys = {key for offers in labelled for key in offers}
        else:
            end = within + (1 << within.bits - within.length + 8) - within.length
            keys = {key for offers in labelled for key in offers if within <= key < end}
            holders = (key for key in within.supernets() if any(key in o for o in labelled))
            keys = keys or set(filter(None, [next(holders, None)]))
        described: dict[Entry, Row] = {}
        extra = {"vrf": vrf} if vrf else {}
        rows += [
            {"prefix": str(key), **extra, **_route(node, table, key, described)}
            for key in sorted(keys)
        ]
    return rows


def labels(node: Core) -> list[Row]:
    table, described = node.rib.labels, dict[Entry, Row]()
    return [{"label": key, **_route(node, table, key, described)} for key in sorted(table.best)]


def _route(node: Core, table: Table[Any], key: object, described: dict[Entry, Row]) -> Row:
    best, *others = table.candidates(key)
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
    losers = [entry.source.value for entry in others if entry.source is not Source.IP]
    return described[best] | {"overrides": losers} if losers else described[best]


def _path(node: Core, path: Path) -> Row:
    rewrite = node.dataplane.adjacencies.rewrites.get(path.next_hop)
    return {
        "via": path.via and str(path.via),
        "dev": path.dev,
        "labels": list(path.labels),
        "weight": path.weight,
        "up": bool(rewrite and rewrite.usable),
    }


def paths(node: Core, use: Use = Use.INGRESS) -> list[Row]:
    """One row for each next hop and stack, summed over the routes that have it."""
    loads, _ = node.dataplane.paths.loads()
    shown: dict[PathKey, Row] = {}
    for group in node.dataplane.groups.all.values():
        for path in group.paths:
            if (key := PathKey.of(path, group.use)).use is use and key not in shown:
                load = loads[key]
                shown[key] = _path(node, path) | {
                    "packets": load.packets,
                    "bytes": load.bytes,
                    "by_el": load.by_el,
                    "without_el": load.by_labels,
                }
    return list(shown.values())


def bonds(node: Core) -> list[Row]:
    """The load of each member of each bond."""
    rows = []
    for row in paths(node, Use.MEMBER):
        member = node.host.links.get(row["dev"])
        bond = member and node.host.link_at(member.master)
        counts = {name: row[name] for name in ("up", "packets", "bytes")}
        rows.append({"bond": bond.name if bond else None, "member": row["dev"], **counts})
    return rows


def tables(node: Core) -> list[Row]:
    return [
        {"table": slots.what, "used": slots.used, "limit": slots.capacity}
        for slots in node.dataplane.tables()
    ]
