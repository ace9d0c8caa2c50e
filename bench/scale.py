"""The daemon with a million prefixes: start, memory, and the cost of one change."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from statistics import median

from bench.figure import Figure, ratios
from bench.internet import ipv4_table
from eldp.datapath.dump import dump_maps
from eldp.lab import Lab, Router
from eldp.lab.standalone import Standalone
from eldp.model.route import Path as Hop
from eldp.model.route import Route, Source
from eldp.rib.rib import Update

MILLION = 1_000_000
ROUNDS = 3


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _megabytes(router: Router, field: str) -> float:
    assert router.daemon
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{router.daemon.pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0


def _router(lab: Lab, name: str, prefixes: str) -> Router:
    """The prefixes are only ever looked up: nothing is sent to them."""
    router = lab.router(name)
    near, far = lab.link(router, lab.host(f"{name} peer"))
    (router.folder / "prefixes").write_text(prefixes)
    paths = [{"via": far.address, "labels": [16009, "EL"]}]
    router.configure(
        {"node": {"core": near.dev}, "fec": [{"prefix_file": "prefixes", "paths": paths}]}
    )
    return router


def _start_up() -> Iterator[Figure]:
    table = ipv4_table(MILLION)
    text, ours, theirs, resident = "\n".join(map(str, table)), [], [], []
    for _ in range(ROUNDS):
        with Lab() as lab:  # a new lab has no compiled program yet
            router, kernel = _router(lab, "large", text), _router(lab, "kernel", "")
            batch = kernel.folder / "batch"
            batch.write_text("".join(f"route add {prefix} dev eth0\n" for prefix in table))
            theirs.append(seconds(partial(kernel.run, "ip", "-batch", batch)))
            ours.append(seconds(router.start))
            resident.append(_megabytes(router, "VmRSS"))
        time.sleep(2)  # the kernel frees the namespaces' routes in the background
    yield Figure.median("start to ready, 1M prefixes", ours, "s")
    yield Figure.median("start to ready / ip -batch", ratios(ours, theirs), at_most=1)
    yield Figure.median("resident, 1M prefixes", resident, "MB", at_most=500)


def _small_table() -> Iterator[Figure]:
    with Lab() as lab:
        router = _router(lab, "small", "198.18.9.0/24\n2001:db8:9::/48\n")
        router.start()
        yield Figure("resident, small table", _megabytes(router, "VmRSS"), "MB", at_most=80)
        maps = [row for row in dump_maps(str(router.state_dir), None) if row["type"] != "hash"]
        yield Figure("maps, small table", sum(row["bytes"] for row in maps) / 2**20, "MB")
        status = [
            Path(sys.executable).with_name("eldp"),
            "--state-dir",
            router.state_dir,
            "show",
            "status",
        ]

        def run(argv: list[object]) -> float:
            return seconds(
                lambda: subprocess.run(list(map(str, argv)), check=True, capture_output=True)
            )

        times = [run(status) / run([sys.executable, "-c", "import click"]) for _ in range(15)]
        yield Figure.median("eldp show status / import click", times, at_most=3)


def _changes() -> Iterator[Figure]:
    hops = [Hop(ip_address(f"198.18.{n}.2"), f"core{n}", (16009, "EL")) for n in range(4)]
    shared, other = Route(tuple(hops)), Route(tuple(hops[:2]))
    routers = []
    for table in (ipv4_table(MILLION), ipv4_table(1000)):
        router = Standalone({"node": {"core": "core0"}})
        router.announce(Source.STATIC, Update(dict.fromkeys(table, shared)))
        routers.append(router)

    def change(router: Standalone) -> None:
        for prefix in ipv4_table(1000)[:100]:
            for route in (other, None, shared):
                router.announce(Source.STATIC, Update({prefix: route}))

    def flap(router: Standalone) -> None:
        for carrier in (False, True) * 50:
            router.set_rewrite("core0", carrier=carrier)

    for name, work, count in (
        ("changing a route", change, 300),
        ("losing a shared next hop", flap, 100),
    ):
        rounds = [[seconds(partial(work, r)) / count for r in routers] for _ in range(9)]
        yield Figure(f"{name}, 1M routes", median(large for large, _ in rounds) * 1e6, "µs")
        yield Figure.median(f"{name}, 1M / 1,000", [a / b for a, b in rounds], at_most=2)


def measure() -> Iterator[Figure]:
    yield from _small_table()
    yield from _start_up()
    yield from _changes()
