"""How near a shaped slice comes to its configured rate, under iperf3 floods."""

from collections.abc import Iterator

from bench.figure import Figure
from eldp.lab import Lab
from tests.support import shaping
from tests.support.shaping import SharedLink

SECONDS = 5


def measure() -> Iterator[Figure]:
    floods = [shaping.IN_GUARANTEED, shaping.IN_CAPPED, shaping.UNSLICED]
    with Lab() as lab:
        link = SharedLink(lab).start()
        for name, configured, dscps in (
            ("a capped slice", shaping.CAPPED, [shaping.IN_CAPPED]),
            ("a guarantee, on a flooded link", shaping.GUARANTEED, floods),
            ("a slice that borrows the whole link", shaping.LINK, [shaping.IN_GUARANTEED]),
        ):
            rate, *_ = link.rates(*dscps, seconds=SECONDS)
            error = 100 * abs(rate / configured - 1)
            yield Figure(f"{name}: distance from its rate", error, "%", at_most=5)
