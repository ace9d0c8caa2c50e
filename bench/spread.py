"""`node.spread`: the closed loop on one receive queue, and what dispatching alone costs."""

import os
from collections.abc import Iterator
from statistics import median
from typing import Any

from bench.contest import PAIRS, ROUNDS
from bench.figure import Figure, ratios
from bench.instructions import Replay
from bench.loop import Loop
from bench.roles import ROLES, Exits, router_settings
from eldp.lab import Lab


def _spread_settings(entry: str, exits: Exits) -> dict[str, Any]:
    settings = router_settings(entry, exits)
    settings["node"]["spread"] = {entry: sorted(os.sched_getaffinity(0))}
    return settings


def measure() -> Iterator[Figure]:
    transit, both = ROLES[0], (router_settings, _spread_settings)
    alone, spread = list[float](), list[float]()
    with Lab() as lab:
        loops = Loop(lab, "alone"), Loop(lab, "spread")
        for loop, settings in zip(loops, both, strict=True):
            exits = [(near.dev, far.address) for far, near in loop.exits]
            loop.router.start(settings(loop.entry.dev, exits))
        for _ in range(ROUNDS):
            for loop, rates in zip(loops, (alone, spread), strict=True):
                with loop.circulating(transit):
                    rates.append(median(loop.rate(transit) for _ in range(PAIRS)) / 1e6)
    yield Figure.median("transit on one queue", alone, "Mpps")
    yield Figure.median("with node.spread over every core", spread, "Mpps")
    yield Figure.median("with / without", ratios(spread, alone), "times")

    forward, dispatch = map(Replay, both)
    rounds = [(forward.cost(transit), dispatch.cost(transit, sent=False)) for _ in range(ROUNDS)]
    forwarding, dispatching = map(list, zip(*rounds, strict=True))
    yield Figure.median("forwarding, in the program", forwarding, "ns")
    yield Figure.median("dispatching, in the program", dispatching, "ns")
    yield Figure.median("dispatching / forwarding", ratios(dispatching, forwarding), at_most=0.5)
