"""What a trace costs for each path that it finds, and how soon BFD sees a silent link."""

import time
from collections.abc import Iterator

from bench.figure import Figure
from eldp.config.oam import Timers
from eldp.errors import EldpError
from eldp.lab import Lab, wait_for
from eldp.lab.stages import Stages, silently_dropping

TIMERS = Timers(interval_ms=100, multiplier=3)


def measure(stages: int = 3, rounds: int = 7) -> Iterator[Figure]:
    with Lab() as lab:
        net = Stages(lab, stages)
        net.start()
        yield from _traces(net, rounds)
        net.settings[net.ingress]["bfd"] = TIMERS._asdict() | {"lsp": [{"prefix": net.prefix}]}
        net.ingress.reload(net.settings[net.ingress])
        delays = [_detection_ms(net) for _ in range(rounds)]
    configured = TIMERS.interval_ms * TIMERS.multiplier
    yield Figure("BFD detection time, as configured", configured, "ms")
    yield Figure.median(
        "BFD detection time, until every session on the link is down",
        delays,
        "ms",
        at_most=configured + TIMERS.interval_ms,
    )


def _traces(net: Stages, rounds: int) -> Iterator[Figure]:
    net.ingress.request("trace", prefix=net.prefix, timeout=10)  # each router loads its probe
    costs, times = [], []
    for _ in range(rounds):
        started = time.monotonic()
        result = net.ingress.request("trace", prefix=net.prefix)
        times.append(1000 * (time.monotonic() - started))
        if sorted(path["hops"] for path in result["paths"] if path["ok"]) != sorted(net.paths):
            raise EldpError("the trace did not find exactly the lab's paths")
        costs.append(result["probes"] / len(net.paths))
    yield Figure.median(f"probes per path found, of {len(net.paths)}", costs, at_most=2)
    yield Figure.median(f"time to trace {len(net.paths)} paths", times, "ms")


def _detection_ms(net: Stages) -> float:
    """From the return of `nft`, by which time the link has been silent for a moment."""

    def count(state: str) -> int:
        return sum(row["state"] == state for row in net.ingress.show("bfd"))

    def fast() -> bool:
        rows = [*net.ingress.show("bfd"), *net.egress.show("bfd")]
        agreed = TIMERS.interval_ms * TIMERS.multiplier
        return sum(row.get("detect_ms") == agreed for row in rows) == 2 * len(net.paths)

    wait_for(fast, "a session on each path")
    time.sleep(0.5)
    with silently_dropping(net.links[-1][1][0]):
        started = time.monotonic()
        while count("down") < len(net.paths) // 2:
            if time.monotonic() > started + 30:
                raise EldpError("BFD did not notice the silent link")
            time.sleep(0.005)
        return 1000 * (time.monotonic() - started)
