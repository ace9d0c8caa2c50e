"""The closed loop again, with the other kinds of packet that a router sees much of."""

import operator
from collections.abc import Iterator

from bench import roles
from bench.contest import ROUNDS, Contest
from bench.figure import Figure
from eldp.lab import Lab


def measure() -> Iterator[Figure]:
    ingress = roles.ROLES[2]
    with Lab() as lab:
        contest = Contest(lab, "eldp").start()
        for _ in range(ROUNDS):
            contest.round([*roles.KINDS, ingress])
    for role in roles.KINDS:
        yield from contest.figures(role)
    gains = list(map(operator.sub, contest.shares(roles.OVER_AN_LSP), contest.shares(ingress)))
    yield Figure.median(f"{roles.OVER_AN_LSP.name}: less ingress's share", gains, at_least=-0.03)
