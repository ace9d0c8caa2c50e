"""What the next daemon needs to carry on where this one stops, however it stops."""

import time
from collections.abc import Mapping
from typing import Any

from eldp.model.prefix import Prefix
from eldp.signalling.isis import advertising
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
            dev: [circuit.up.system_id.hex(), circuit.up.circuit_id]
            for dev, circuit in speaker.circuits.items()
            if circuit.up
        },
        "redistributed": prefixes,
    }


def resume(speaker: Speaker, saved: Saved, patience: float) -> dict[Prefix, Reach]:
    """Takes up the adjacencies, and returns what was redistributed."""
    config, redistributed = speaker.config, {}
    if saved["system_id"] == config.system_id.hex():
        known = {dev: (bytes.fromhex(who), at) for dev, (who, at) in saved["neighbors"].items()}
        speaker.resume(known, time.monotonic(), patience)
        for text, (metric, elc) in saved["redistributed"].items():
            if how := config.redistribute.get(prefix := Prefix.parse(text)):
                redistributed[prefix] = advertising.redistributed(prefix, how, metric, elc)
    return redistributed
