"""One TCP connection into an LSP: from a host behind the ingress, and from the ingress itself."""

from collections.abc import Iterator

from bench.figure import Figure, ratios
from eldp.kernel.ethtool import set_offload
from eldp.lab import Lab
from tests.support.networks import Iperf, Line

ROUNDS = 5


def measure() -> Iterator[Figure]:
    forwarded, own = list[float](), list[float]()
    with Lab() as lab:
        line = Line(lab, mtu=1600).with_lsps()
        with line.first.entered():
            set_offload(line.hops[0][0][0].dev, "tx", True)
        line.start()
        for _ in range(ROUNDS):
            for rates, end in ((forwarded, line.source), (own, line.entry)):
                options = ("--bind", end.address, "--time", 2)
                run = Iperf(end.node, line.h2, line.sink.address, *options)
                rates.append(run.received()["bits_per_second"] / 1e9)
    yield Figure.median("a host's TCP", forwarded, "Gbit/s")
    yield Figure.median("the router's own, offloads on / a host's", ratios(own, forwarded))
