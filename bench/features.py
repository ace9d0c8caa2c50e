"""The closed loop again: VPN and pseudowire ingress, and each role with every feature on."""

from collections.abc import Iterator

from bench import roles
from bench.contest import ROUNDS, Contest
from bench.figure import Figure
from eldp.lab import Lab


def measure() -> Iterator[Figure]:
    for settings, cases, suffix in (
        (roles.vpn_settings, [roles.VPN], ""),
        (roles.pseudowire_settings, [roles.PSEUDOWIRE], ""),
        (roles.everything_settings, roles.roles(sliced=True), ", everything on"),
    ):
        with Lab() as lab:
            contest = Contest(lab, "eldp").start(settings)
            for _ in range(ROUNDS):
                contest.round(cases)
        for role in cases:
            yield from contest.figures(role, suffix)
