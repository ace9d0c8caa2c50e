"""`eldp route apply` with 100,000 routes, beside `ip -batch`."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial

from bench.figure import Figure, ratios
from bench.internet import ipv4_table
from bench.scale import seconds
from eldp.lab import Lab

ROUTES = 100_000
ROUNDS = 5
_REMOTE = "198.19.0.9"


def _round(way: Callable[[int, str], dict[str, object]]) -> tuple[float, float]:
    """The seconds that each takes. The prefixes are only ever looked up."""
    table = ipv4_table(ROUTES)
    with Lab() as lab:
        router, kernel = lab.router("eldp"), lab.router("kernel")
        (near, far), (_, peer) = (lab.link(n, lab.host(f"{n.name} peer")) for n in (router, kernel))
        lsp = {"prefix": _REMOTE, "paths": [{"via": far.address, "labels": [16009, "EL"]}]}
        router.start({"node": {"core": near.dev}, "fec": [lsp]})
        batch, changes = kernel.folder / "batch", router.folder / "changes"
        batch.write_text("".join(f"route add {prefix} via {peer.address}\n" for prefix in table))
        lines = ({"prefix": str(p)} | way(n, str(far.address)) for n, p in enumerate(table))
        changes.write_text("\n".join(map(json.dumps, lines)))
        theirs = seconds(partial(kernel.run, "ip", "-batch", batch))
        ours = seconds(partial(router.eldp, "route", "apply", changes))
        assert router.show("status")["fecs"] >= ROUTES
    time.sleep(1)  # the kernel frees the namespaces' routes in the background
    return ours, theirs


def measure() -> Iterator[Figure]:
    shared = [
        _round(lambda n, via: {"via": via, "labels": [16 + n % 16, "EL"]}) for _ in range(ROUNDS)
    ]
    ours, theirs = (list(times) for times in zip(*shared, strict=True))
    yield Figure.median("apply, 16 stacks", ours, "s")
    yield Figure.median("apply, 16 stacks / ip -batch", ratios(ours, theirs), at_most=1)
    own, batch = _round(lambda n, via: {"over": _REMOTE, "service_label": 16 + n})
    yield Figure("apply, each route with a label of its own / ip -batch", own / batch)
