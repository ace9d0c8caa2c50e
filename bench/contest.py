"""eldp, its last release and a bare redirect, in turns on one loop."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from statistics import median
from typing import Any

from bench.figure import Figure, ratios
from bench.loop import Loop
from bench.released import start_released
from bench.roles import CUSTOMER, Exits, Role, router_settings
from eldp.lab import Lab

ROUNDS = 15
PAIRS = 7
"""In a round, how often each role alternates with the bare redirect."""


class Contest:
    """The real daemons' programs and the bare redirect take turns on the same links and frames."""

    def __init__(self, lab: Lab, name: str, queues: int = 1) -> None:
        self.loop = loop = Loop(lab, name, queues=queues)
        loop.route(CUSTOMER)
        self.rates: dict[tuple[str, str], list[float]] = defaultdict(list)

    def start(
        self, settings: Callable[[str, Exits], dict[str, Any]] = router_settings
    ) -> "Contest":
        exits = [(near.dev, far.address) for far, near in self.loop.exits]
        router, configuration = self.loop.router, settings(self.loop.entry.dev, exits)
        start_released({router: configuration})
        self._programs = {"released": self.loop.attached()}
        router.stop()
        router.start(configuration)
        self._programs["eldp"] = self.loop.attached()
        self._bare = self.loop.tester.program("bare")
        return self

    def round(self, roles: Sequence[Role], cores: Sequence[int] = (0,), tag: str = "") -> None:
        with self.loop.circulating(roles[0], cores):
            for role in [*roles] * PAIRS:
                self.loop.swap_in(self._bare)  # forwards the frames of any role, half-written too
                self.rates[role.name + tag, "bare"].append(self.loop.rate(role, check=False))
                for name, program in self._programs.items():
                    self.loop.swap_in(program)
                    self.rates[role.name + tag, name].append(self.loop.rate(role))

    def by_map(self, role: Role) -> Figure:
        """What the devmap alone is worth."""
        programs, shares = (self.loop.tester.program("bare_by_map"), self._bare), []
        with self.loop.circulating(role):
            for _ in range(ROUNDS * PAIRS):
                rates = []
                for program in programs:
                    self.loop.swap_in(program)
                    rates.append(self.loop.rate(role, check=False))
                shares.append(rates[0] / rates[1])
        return Figure.median("a bare redirect through a devmap / bare redirect", shares)

    def shares(self, role: Role, program: str = "eldp") -> list[float]:
        return ratios(self.rates[role.name, program], self.rates[role.name, "bare"])

    def figures(self, role: Role, suffix: str = "") -> Iterator[Figure]:
        shares, name = self.shares(role), role.name + suffix
        gains = list(map(operator.sub, shares, self.shares(role, "released")))
        yield Figure.median(f"{name} / bare redirect", shares, at_least=role.target)
        yield Figure.median(f"{name}: less the released share", gains, at_least=-0.02)

    def by_round(self, name: str, program: str = "eldp") -> list[float]:
        rates = self.rates[name, program]
        return [median(rates[start : start + PAIRS]) for start in range(0, len(rates), PAIRS)]
