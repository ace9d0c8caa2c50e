"""eldp and a bare redirect, in turns on one loop."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

from bench.figure import Figure, ratios
from bench.loop import Loop
from bench.roles import CUSTOMER, Exits, Role, router_settings
from eldp.lab import Lab

ROUNDS = 15
PAIRS = 7
"""In a round, how often each role alternates with the bare redirect."""


class Contest:
    """The real daemon's program and the bare redirect take turns on the same links and frames."""

    def __init__(self, lab: Lab, name: str, queues: int = 1) -> None:
        self.loop = loop = Loop(lab, name, queues=queues)
        loop.route(CUSTOMER)
        self.rates: dict[tuple[str, str], list[float]] = defaultdict(list)

    def start(
        self, settings: Callable[[str, Exits], dict[str, Any]] = router_settings
    ) -> "Contest":
        exits = [(near.dev, far.address) for far, near in self.loop.exits]
        self.loop.router.start(settings(self.loop.entry.dev, exits))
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
