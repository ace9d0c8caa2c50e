"""IS-IS's rows of `eldp show`, and its metrics."""

from collections.abc import Callable, Iterator

from prometheus_client.metrics_core import Metric

from eldp.model.notice import Level, Notice
from eldp.router.metrics import counter, gauge
from eldp.router.service import Row
from eldp.signalling.isis import diagnosis
from eldp.signalling.isis.adjacency import Adjacency
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.lan import Lan
from eldp.signalling.isis.pdus import ATTACHED, OVERLOAD
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.table import RoutingTable
from eldp.signalling.isis.wire import SystemId, format_id

_EVENTS = ("purge", "retransmission", "malformed_tlv", "lsp_too_big", "send_failure", "spf")


def _hostname(database: Database, system_id: SystemId) -> str | None:
    names = (record.contents.hostname for record in database.fragments(system_id + b"\0"))
    return next(filter(None, names), None)


def _name(speaker: Speaker, system_id: SystemId) -> str:
    names = (_hostname(database, system_id) for database in speaker.databases.values())
    return next(filter(None, names), format_id(system_id))


def _neighbors(speaker: Speaker, now: float) -> Iterator[tuple[Row, list[str]]]:
    """Each adjacency, and each system whose hellos are refused, with its problems."""
    for circuit in list(speaker.circuits.values()):
        for adjacency in list(circuit.adjacencies):
            gateways = circuit.gateways(adjacency)
            address = gateways.get(4) or gateways.get(6)
            row = _down(circuit, adjacency.system_id, adjacency.mac) | {
                "neighbor": _name(speaker, adjacency.system_id),
                "address": address and str(address),
                "state": adjacency.state.name.lower(),
                "uptime": int(now - adjacency.since),
                "level": "-".join(map(str, sorted(adjacency.levels))),
                "hold": max(int(adjacency.expires - now), 0),
            }
            problems = diagnosis.of_adjacency(circuit, adjacency, speaker.databases, now)
            yield row | _lan(speaker, circuit, adjacency), problems
        adjacent = {adjacency.mac for adjacency in circuit.adjacencies}
        for mac, refusal in list(circuit.refusals.items()):
            if mac not in adjacent and now >= refusal.shown_from:
                yield _down(circuit, refusal.system_id, mac), [refusal.problem]


def _down(circuit: Circuit, system_id: SystemId | None, mac: bytes) -> Row:
    return {
        "protocol": "isis",
        "neighbor": format_id(system_id) if system_id else mac.hex(":"),
        "address": None,
        "dev": circuit.interface.name,
        "state": "down",
        "uptime": None,
        "system_id": format_id(system_id) if system_id else None,
        "level": None,
        "hold": None,
        "flaps": circuit.losses,
    }


def _lan(speaker: Speaker, circuit: Circuit, adjacency: Adjacency) -> Row:
    if not isinstance(circuit, Lan):
        return {}
    pseudonode = circuit.pseudonode(*adjacency.levels)
    return {
        "priority": adjacency.heard and adjacency.heard.hello.priority,
        "dis": pseudonode and _name(speaker, pseudonode[:6]),
    }


def neighbors(speaker: Speaker, now: float) -> Iterator[Row]:
    for row, problems in _neighbors(speaker, now):
        note = "; ".join(problem.partition("; ")[0] for problem in problems)
        yield row | {"note": note} if note else row


def notices(speaker: Speaker, now: float) -> Iterator[Row | None]:
    if speaker.booting and any(circuit.up for circuit in speaker.circuits.values()):
        yield Notice(
            Level.NOTE, "IS-IS", "the overload bit is set until the router can forward"
        ).row()
    for dev, circuit in list(speaker.circuits.items()):
        for problem in diagnosis.of_circuit(circuit, now):
            yield Notice.of(Level.WARNING, f"IS-IS on {dev}", problem).row()
    for row, problems in _neighbors(speaker, now):
        subject = f"IS-IS neighbour {row['system_id'] or row['neighbor']} on {row['dev']}"
        yield from (Notice.of(Level.WARNING, subject, problem).row() for problem in problems)
        yield None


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


TABLES: dict[str, Callable[[Speaker, float], Iterator[Row | None]]] = {
    "neighbors": neighbors,
    "lsps": lsps,
    "notices": notices,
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
