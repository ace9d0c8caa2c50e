"""IS-IS's rows of `eldp show`, and its metrics."""

from collections.abc import Iterator

from prometheus_client.metrics_core import Metric

from eldp.router.metrics import counter, gauge
from eldp.router.service import Row
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.pdus import ATTACHED, OVERLOAD
from eldp.signalling.isis.routing import RoutingTable
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.wire import SystemId, format_id

_EVENTS = ("purge", "retransmission", "malformed_tlv", "lsp_too_big", "send_failure", "spf")


def _hostname(database: Database, system_id: SystemId) -> str | None:
    record = database.records.get(system_id + bytes(2))
    return record.contents.hostname if record else None


def neighbors(speaker: Speaker, now: float) -> Iterator[Row]:
    for dev, circuit in list(speaker.circuits.items()):
        if adjacency := circuit.adjacency:
            names = (_hostname(db, adjacency.system_id) for db in speaker.databases.values())
            address = circuit.next_hop(4) or circuit.next_hop(6)
            yield {
                "protocol": "isis",
                "neighbor": next(filter(None, names), format_id(adjacency.system_id)),
                "address": address and str(address),
                "dev": dev,
                "state": adjacency.state.name.lower(),
                "uptime": int(now - adjacency.since),
                "system_id": format_id(adjacency.system_id),
                "level": "-".join(map(str, sorted(adjacency.levels))),
                "hold": max(int(adjacency.expires - now), 0),
                "flaps": circuit.losses,
            }


def lsps(speaker: Speaker, now: float) -> Iterator[Row]:
    for level, database in sorted(speaker.databases.items()):
        for record in database.between():
            lsp_id = record.lsp.lsp_id
            yield {
                "level": level,
                "lsp_id": format_id(lsp_id),
                "hostname": _hostname(database, lsp_id[:6]),
                "sequence": record.lsp.sequence,
                "checksum": f"0x{record.lsp.checksum:04x}",
                "lifetime": record.entry(now).lifetime,
                "size": len(record.data),
                "attached": bool(record.lsp.flags & ATTACHED),
                "overload": bool(record.lsp.flags & OVERLOAD),
            }


def metrics(speaker: Speaker, table: RoutingTable, uninstalled: int) -> Iterator[Metric]:
    up = {(dev,): bool(circuit.up) for dev, circuit in speaker.circuits.items()}
    yield gauge("isis_adjacency_up", "Whether the interface has an adjacency.", ["dev"], up)
    losses = {(dev,): circuit.losses for dev, circuit in speaker.circuits.items()}
    yield counter("isis_adjacency_losses", "Adjacencies that went down.", ["dev"], losses)
    received = {(kind,): speaker.received[kind] for kind in ("hello", "lsp", "csnp", "psnp")}
    yield counter("isis_pdus_received", "Well-formed, authentic PDUs.", ["type"], received)
    yield counter("isis_pdus_dropped", "PDUs not accepted.", ["dev", "reason"], speaker.rejected)
    events = {(event,): speaker.events[event] for event in _EVENTS}
    yield counter("isis_events", "What flooding and SPF have done or met.", ["event"], events)
    sizes = {(str(level),): len(db.records) for level, db in speaker.databases.items()}
    yield gauge("isis_lsps", "LSPs in the database.", ["level"], sizes)
    yield gauge("isis_routes", "Prefixes that IS-IS has a route to.", [], {(): len(table.ip)})
    unused = {
        ("sid_conflict",): len(table.conflicts),
        ("max_prefixes",): table.refused,
        ("table_full",): uninstalled,
        ("fragments_full",): sum(each.left_out for each in speaker.originators.values()),
    }
    yield gauge("isis_unused", "Prefixes and SIDs that are left out.", ["reason"], unused)
