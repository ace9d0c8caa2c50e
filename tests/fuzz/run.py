"""Runs atheris on each parser, and mutates frames into the loaded program, for a bounded time."""

import argparse
import os
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import atheris

from tests.fuzz import FINDINGS

with atheris.instrument_imports(include=["eldp"]):
    from tests.fuzz.targets import TARGETS

WORK = Path("build/fuzz")
FRAMES = "frames"


def fuzz_parser(name, seconds):
    corpus = WORK / name
    for folder in (corpus, FINDINGS / name):
        folder.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    limits = f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1024", "-max_len=4096"
    options = (*limits, f"-artifact_prefix={FINDINGS / name}/", "-print_final_stats=1")
    with atheris.instrument_imports(include=["eldp"]):  # sections are imported as files name them
        atheris.Setup([name, *options, str(corpus)], TARGETS[name].run)
        atheris.Fuzz()


def fuzz_frames(seconds):
    from tests.support.mutation import check_frame, everything, mutated_frames, ordinary

    rng, count = random.Random(), 0
    routers = ordinary(), ordinary(ttl="pipe"), everything(mark_bit=1)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for data in mutated_frames(rng, 100):
            count += 1
            try:
                for router in routers:
                    check_frame(router, data)
            except AssertionError:
                (FINDINGS / FRAMES).mkdir(parents=True, exist_ok=True)
                (FINDINGS / FRAMES / f"crash-{rng.randbytes(8).hex()}").write_bytes(data)
                raise
    print(f"stat::number_of_executed_units: {count}")


def supervise(name, seconds):
    """libFuzzer ends its process, so each target gets one."""
    argv = [sys.executable, "-m", "tests.fuzz.run", "--child", "--seconds", str(seconds), name]
    done = subprocess.run(argv, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    runs = done.stdout.rpartition("number_of_executed_units:")[2].split()[:1]
    outcome = f"FAILED\n{done.stdout[-3000:]}" if done.returncode else f"{int(*runs):>10,} inputs"
    print(f"{name:16}{outcome}", flush=True)
    return not done.returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("targets", nargs="*", default=[*TARGETS, FRAMES])
    given = parser.parse_args()
    if given.child:
        (name,) = given.targets
        return fuzz_frames(given.seconds) if name == FRAMES else fuzz_parser(name, given.seconds)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        passed = list(pool.map(lambda name: supervise(name, given.seconds), given.targets))
    return None if all(passed) else f"the inputs are in {FINDINGS}, where `make test` replays them"


if __name__ == "__main__":
    sys.exit(main())
