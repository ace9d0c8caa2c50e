"""What `eldp monitor` costs forwarding: while one runs, and after it has been killed."""

import operator
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench.contest import PAIRS, ROUNDS
from bench.figure import Figure, ratios
from bench.loop import Loop
from bench.released import start_from
from bench.roles import CUSTOMER, ROLES, router_settings
from eldp.datapath.dump import dump_maps
from eldp.datapath.libbpf import Program
from eldp.lab import Lab, wait_for

_PROJECT = Path(__file__).parents[1]
_THE_LOOK = "unlikely(READ_ONCE(*entry_of(monitored_until, 0)))"


def _copy_without_monitors(folder: str) -> None:
    for part in ("eldp", "bpf"):
        shutil.copytree(_PROJECT / part, Path(folder, part))
    header = Path(folder, "bpf/monitor.h")
    assert _THE_LOOK in header.read_text()
    header.write_text(header.read_text().replace(_THE_LOOK, "false"))


def _shares(loop: Loop, programs: list[Program], turns: int) -> list[list[float]]:
    """Of the bare redirect, in transit, for each program."""
    role, bare = ROLES[0], loop.tester.program("bare")
    rates: list[list[float]] = [[] for _ in (bare, *programs)]
    with loop.circulating(role):
        for _ in range(turns):
            for program, own in zip((bare, *programs), rates, strict=True):
                loop.swap_in(program)
                own.append(loop.rate(role, check=program is not bare))
    return [ratios(own, rates[0]) for own in rates[1:]]


def measure() -> Iterator[Figure]:
    with Lab() as lab, tempfile.TemporaryDirectory() as folder:
        loop = Loop(lab, "eldp")
        loop.route(CUSTOMER)
        exits = [(near.dev, far.address) for far, near in loop.exits]
        router, settings = loop.router, router_settings(loop.entry.dev, exits)
        _copy_without_monitors(folder)
        start_from(folder, {router: settings})
        without = loop.attached()
        router.stop()
        router.start(settings)
        ours = loop.attached()

        def is_looking() -> bool:
            return bool(dump_maps(str(router.state_dir), "monitored_until"))

        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        client = router.spawn(*router.eldp_command("monitor", "--label", 999), **quiet)
        wait_for(is_looking, "the monitor")
        (running,) = _shares(loop, [ours], ROUNDS)
        client.kill()
        wait_for(lambda: not is_looking(), "the monitor's end")
        before, after = _shares(loop, [without, ours], 3 * ROUNDS * PAIRS)
    yield Figure.median("transit with a monitor that matches nothing / bare redirect", running)
    costs = list(map(operator.sub, before, after))
    yield Figure.median(
        "share lost after it was killed, to a program with none", costs, at_most=0.01
    )
