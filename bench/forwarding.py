"""Packet rates in a closed loop over veth, beside a bare redirect, the kernel and Open vSwitch."""

import os
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from bench.contest import PAIRS, ROUNDS, Contest
from bench.figure import Figure, ratios
from bench.loop import Loop
from bench.openvswitch import OpenVSwitch
from bench.roles import FEC_V4, ROLES, is_routed
from eldp.lab import Lab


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
        yield contest.by_map(transit)
    bare = contest.by_round(transit.name, "bare")
    yield Figure.median("bare redirect", [rate / 1e6 for rate in bare], "Mpps")
    for role in ROLES:
        yield from contest.figures(role)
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
