"""Tells `eldp doctor` when labelled traffic lands on one receive queue, and so on one core."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping

from eldp.config.load import Config
from eldp.datapath.dataplane import Dataplane
from eldp.datapath.paths import Load
from eldp.kernel import ethtool
from eldp.model.forwarding import Use
from eldp.model.host import Host
from eldp.model.interface import find_interface
from eldp.model.notice import Level, Notice

_ENOUGH = 100
"""Packets."""
_MOST = 0.9


def labelled_by_core(dataplane: Dataplane) -> Iterator[tuple[int, int] | None]:
    """Each core, and how many packets that came with labels it has sent on. None is a pause."""
    paths, counts = dataplane.paths, Counter[int]()
    for core, found in paths.counters.scan_by_core(paths.slots.end):
        for slot, fields in found.items():
            if (key := paths.keys.get(slot)) and key.use is not Use.MEMBER:
                load = Load(*fields)
                counts[core] += load.packets - (key.use is not Use.TRANSIT) * load.by_flow
        yield None
    yield from counts.items()


def examine_queues(host: Host, config: Config, labelled: Mapping[int, int]) -> Iterator[Notice]:
    """The counters do not say on which port a packet came, so the ports are judged together."""
    alone = (name for name in config.node.core if name not in config.node.spread)
    found = {name: find_interface(host, name) for name in alone}
    ports = {name: interface.devices for name, interface in found.items() if interface}
    counts = Counter(labelled)
    busy = _busiest(counts)
    devices = {device for below in ports.values() for device in below}
    if counts.total() >= _ENOUGH and len(busy) <= min(len(devices), (os.cpu_count() or 1) - 1):
        share = sum(counts[core] for core in busy) / counts.total()
        cores = f"core{'s' * (len(busy) > 1)} {', '.join(map(str, busy))}"
        text = f"labelled traffic lands on one queue of each port: {share:.0%} was on {cores}"
        yield Notice(Level.NOTE, "queues", text, _remedy(*ports))
    elif counts.total() < _ENOUGH:
        for name, below in ports.items():
            if any(
                device.kind == "" and ethtool.receive_queues(device.name) > 1 for device in below
            ):
                text = "few NICs hash labels, so labelled traffic may land on one queue"
                yield Notice(Level.NOTE, name, text, _remedy(name))


def _busiest(counts: Counter[int]) -> list[int]:
    """The fewest cores that have had most of the packets."""
    cores, left = [], _MOST * counts.total()
    for core, count in counts.most_common():
        if left > 0:
            cores.append(core)
            left -= count
    return sorted(cores)


def _remedy(*ports: str) -> str:
    entries = ", ".join(f'{name if name.isalnum() else json.dumps(name)} = "all"' for name in ports)
    return f"if one core is not enough, set node.spread = {{ {entries} }}"
