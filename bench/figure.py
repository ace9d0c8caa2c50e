"""One measured figure, and how rounds are summed up into it."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = ""
    spread: tuple[float, float] | None = None
    """The first and third quartile of the rounds."""
    at_least: float | None = None
    at_most: float | None = None

    @classmethod
    def median(
        cls,
        name: str,
        rounds: Sequence[float],
        unit: str = "",
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> "Figure":
        low, middle, high = statistics.quantiles(rounds, n=4, method="inclusive")
        return cls(name, middle, unit, (low, high), at_least, at_most)

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most


def ratios(numerators: Sequence[float], denominators: Sequence[float]) -> list[float]:
    """Round by round, so that what slows the machine for a while cancels out."""
    return [a / b for a, b in zip(numerators, denominators, strict=True)]
