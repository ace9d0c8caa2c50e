"""What the next daemon needs to carry on where this one stops, however it stops."""

from collections.abc import Mapping
from typing import Any

from eldp.config.isis import Network
from eldp.model.prefix import Prefix
from eldp.signalling.isis import advertising
from eldp.signalling.isis.circuits import Circuits
from eldp.signalling.isis.lan import Lan
from eldp.signalling.isis.point_to_point import PointToPoint
from eldp.signalling.isis.reachability import Attribute, Reach
from eldp.signalling.isis.speaker import Speaker
from eldp.steps import Steps

Saved = dict[str, Any]


def record(speaker: Speaker, redistributed: Mapping[Prefix, Reach]) -> Steps[Saved]:
    prefixes = {}
    for prefix, reach in redistributed.items():
        prefixes[str(prefix)] = [reach.metric, reach.has(Attribute.ELC)]
        yield None
    return {
        "system_id": speaker.config.system_id.hex(),
        "neighbors": {
            dev: [each.system_id.hex(), each.circuit_id]
            for dev, circuit in speaker.circuits.items()
            if isinstance(circuit, PointToPoint)
            for each in circuit.up
        },
        "lans": {
            dev: _record_lan(circuit)
            for dev, circuit in speaker.circuits.items()
            if isinstance(circuit, Lan) and circuit.up
        },
        "redistributed": prefixes,
    }


def _record_lan(lan: Lan) -> Saved:
    return {
        "number": lan.number,
        "lan_ids": {str(level): node.hex() for level, node in lan.lan_ids.items()},
        "neighbors": [[*each.levels, each.mac.hex(), each.system_id.hex()] for each in lan.up],
    }


def resume(speaker: Speaker, saved: Saved, now: float, patience: float) -> dict[Prefix, Reach]:
    """Takes up the adjacencies, and returns what was redistributed."""
    config, circuits, redistributed = speaker.config, speaker.circuits, {}
    if saved["system_id"] != config.system_id.hex():
        return {}
    for dev, (system_id, circuit_id) in saved["neighbors"].items():
        if isinstance(circuit := circuits.get(dev), PointToPoint) and circuit.link:
            circuit.resume(bytes.fromhex(system_id), circuit_id, now)
    for dev, lan in saved.get("lans", {}).items():
        _resume_lan(circuits, dev, lan, now)
    if any(circuit.adjacencies for circuit in circuits.values()):
        speaker.startup.restart(now, patience)
    for text, (metric, elc) in saved["redistributed"].items():
        if how := config.redistribute.get(prefix := Prefix.parse(text)):
            redistributed[prefix] = advertising.redistributed(prefix, how, metric, elc)
    return redistributed


def _resume_lan(circuits: Circuits, dev: str, saved: Saved, now: float) -> None:
    if dev in circuits and circuits[dev].interface.network is not Network.POINT_TO_POINT:
        circuits.make_lan(dev, saved["number"])
    if isinstance(lan := circuits.get(dev), Lan) and lan.link:
        lan_ids = {int(level): bytes.fromhex(node) for level, node in saved["lan_ids"].items()}
        neighbors = [
            (level, bytes.fromhex(mac), bytes.fromhex(system_id))
            for level, mac, system_id in saved["neighbors"]
        ]
        lan.resume(lan_ids, neighbors, now)
