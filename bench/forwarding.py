"""Packet rates in a closed loop over veth, beside a bare redirect, the kernel and Open vSwitch."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median
from typing import Any

from bench.figure import Figure, ratios
from bench.loop import Loop
from bench.openvswitch import OpenVSwitch
from bench.roles import CUSTOMER, FEC_V4, ROLES, Role, is_routed, router_settings
from eldp.lab import Lab

ROUNDS = 7
PAIRS = 3
"""In a round, how often each role alternates with the bare redirect."""


class Contest:
    """The real daemon's program and the bare redirect take turns on the same links and frames."""

    def __init__(self, lab: Lab, name: str, queues: int = 1) -> None:
        self.loop = loop = Loop(lab, name, queues=queues)
        loop.route(CUSTOMER)
        self.exits = [(near.dev, far.address) for far, near in loop.exits]
        self.settings = router_settings(loop.entry.dev, self.exits)
        self.rates: dict[tuple[str, str], list[float]] = defaultdict(list)

    def start(self, settings: dict[str, Any] | None = None) -> "Contest":
        self.loop.router.start(settings or self.settings)
        self._eldp, self._bare = self.loop.attached(), self.loop.tester.program("bare")
        return self

    def round(self, roles: Sequence[Role], cores: Sequence[int] = (0,), tag: str = "") -> None:
        with self.loop.circulating(roles[0], cores):
            for role in [*roles] * PAIRS:
                self.loop.swap_in(self._bare)  # forwards the frames of any role, half-written too
                self.rates[role.name + tag, "bare"].append(self.loop.rate(role, check=False))
                self.loop.swap_in(self._eldp)
                self.rates[role.name + tag, "eldp"].append(self.loop.rate(role))

    def share(self, role: Role, suffix: str = "") -> Figure:
        shares = ratios(self.rates[role.name, "eldp"], self.rates[role.name, "bare"])
        return Figure.median(f"{role.name}{suffix} / bare redirect", shares, at_least=role.target)

    def by_round(self, name: str, program: str = "eldp") -> list[float]:
        rates = self.rates[name, program]
        return [median(rates[start : start + PAIRS]) for start in range(0, len(rates), PAIRS)]


def measure() -> Iterator[Figure]:
    transit, _, ingress, _, egress = ROLES
    routed = replace(ingress, is_right=is_routed)
    kernel_rates, ovs_rates = [], []
    with Lab() as lab:
        contest, two_queues = Contest(lab, "eldp").start(), Contest(lab, "queues", 2).start()
        kernel, switched = Loop(lab, "kernel"), Loop(lab, "ovs")
        kernel.route(FEC_V4)
        ovs = OpenVSwitch(switched, core=max(os.sched_getaffinity(0)))
        for _ in range(ROUNDS):
            contest.round(ROLES)
            with kernel.circulating(routed):
                kernel_rates.append(median(kernel.rate(routed) for _ in range(PAIRS)))
            with ovs.awake(), switched.circulating(transit):
                ovs_rates.append(median(switched.rate(transit) for _ in range(PAIRS)))
            two_queues.round([transit], (0,), " on one")
            two_queues.round([transit], (0, 1), " on two")
    bare = contest.by_round(transit.name, "bare")
    yield Figure.median("bare redirect", [rate / 1e6 for rate in bare], "Mpps")
    yield from map(contest.share, ROLES)
    yield Figure.median("kernel IPv4 forwarding / bare redirect", ratios(kernel_rates, bare))
    yield Figure.median("Open vSwitch / bare redirect", ratios(ovs_rates, bare))
    for role in (ingress, egress):
        times = ratios(contest.by_round(role.name), kernel_rates)
        yield Figure.median(f"{role.name} / kernel", times, "times", at_least=3.5)
    for role in ROLES:
        times = ratios(contest.by_round(role.name), ovs_rates)
        yield Figure.median(f"{role.name} / Open vSwitch", times, "times", at_least=8)
    gains = {
        program: ratios(
            *(two_queues.by_round(f"{transit.name} on {n}", program) for n in ("two", "one"))
        )
        for program in ("bare", "eldp")
    }
    yield Figure.median("bare redirect, two cores / one", gains["bare"], "times")
    yield Figure.median(
        "eldp's gain on two cores / bare's", ratios(gains["eldp"], gains["bare"]), at_least=0.95
    )
