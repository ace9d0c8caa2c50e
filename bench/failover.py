"""The outage when one of two links fails."""

import time
from collections.abc import Iterator

from bench.figure import Figure
from eldp.lab import Lab, wait_for
from eldp.lab.traffic import Flows

ROUNDS = 9
RATE = 10_000
_FLOWS = 200


def measure() -> Iterator[Figure]:
    with Lab() as lab:
        h1, pe1, pe2, h2 = lab.host("h1"), lab.router("pe1"), lab.router("pe2"), lab.host("h2")
        (source, edge), (sink, exit_) = lab.link(h1, pe1), lab.link(h2, pe2)
        links = [lab.link(pe1, pe2) for _ in range(2)]
        h1.ip(f"route add default via {edge.address}")
        paths = [{"via": far.address, "labels": ["EL"]} for _, far in links]
        ingress = {"edge": edge.dev, "core": [near.dev for near, _ in links]}
        lab.start(
            {
                pe1: {"node": ingress, "fec": [{"prefix": sink.address, "paths": paths}]},
                pe2: {"node": {"edge": exit_.dev, "core": [far.dev for _, far in links]}},
            }
        )
        outages, failing = [], links[0][1].dev
        for _ in range(ROUNDS):
            wait_for(lambda: all(path["up"] for path in pe1.show("paths")), "both paths")
            with Flows(h1, source.address, h2, sink.address) as flows:
                flows.send(range(_FLOWS))
                with flows.running(_FLOWS, rate=RATE, limit=10):
                    started, before = time.monotonic(), flows.sent
                    pe2.ip(f"link set {failing} down")
                    wait_for(lambda: not all(path["up"] for path in pe1.show("paths")), "the loss")
                    time.sleep(0.2)
                    rate = (flows.sent - before) / (time.monotonic() - started)
                # Half of the flows were on the link.
                outages.append(2000 * (flows.sent - flows.received) / rate)
            pe2.ip(f"link set {failing} up")
    yield Figure.median("outage of the failed link's flows", outages, "ms", at_most=50)
    yield Figure("longest outage", max(outages), "ms", at_most=50)
