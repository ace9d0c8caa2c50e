"""`node.spread`: the cores that each port's labelled packets are handed to."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from eldp.config.reader import HIDDEN, Table, integer, suggest

MAX_LISTS = 63
_ONLINE = Path("/sys/devices/system/cpu/online")


def online_cores() -> tuple[int, ...]:
    ranges = (part.partition("-") for part in _ONLINE.read_text().strip().split(","))
    return tuple(n for first, _, last in ranges for n in range(int(first), int(last or first) + 1))


def parse_spread(node: Table, core_ports: Sequence[str]) -> Mapping[str, tuple[int, ...]]:
    if isinstance(node.values.get("spread"), str):
        return dict.fromkeys(core_ports, node.require("spread", _cores))
    table, spread = node.table("spread"), {}
    for name in table.values:
        if name not in core_ports:
            hint = suggest(name, core_ports) if core_ports else "list it there"
            problem = f"not in node.core, where labelled packets arrive; {hint}"
            raise table.error(name, problem, HIDDEN)
        spread[name] = table.require(name, _cores)
        if len(set(spread.values())) > MAX_LISTS:
            raise table.error(name, f"past the limit of {MAX_LISTS} different lists of cores")
    return spread


def _cores(value: Any) -> tuple[int, ...]:
    online = online_cores()
    if isinstance(value, str) and value.strip().lower() == "all":
        return online
    if not isinstance(value, list) or not value:
        raise ValueError('must be a list of cores, such as [2, 3], or "all"')
    cores = [integer(0, 0xFFFF)(core) for core in value]
    if absent := sorted(set(cores) - set(online)):
        raise ValueError(f"core {absent[0]} is not online; use {_ONLINE.read_text().strip()}")
    if len(set(cores)) < len(cores):
        raise ValueError("lists a core twice; name each once")
    return tuple(sorted(cores))
