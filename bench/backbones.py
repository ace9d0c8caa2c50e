"""ECMP by entropy labels on a real backbone, against the loads that TopoHub publishes."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import topohub

from bench.figure import Figure

FLOWS = 2000


class Result(NamedTuple):
    sent: int
    lost: int
    deviations: list[float]
    """Of each direction of each link, in TopoHub's points, once both have the same total."""


def run_backbone(name: str, flows: int) -> Result:
    backbone = topohub.get(f"sndlib/{name}", use_names=True)
    published = {}
    for edge in backbone["edges"]:
        published[edge["source"], edge["target"]] = edge["ecmp_fwd"]["uni"]
        published[edge["target"], edge["source"]] = edge["ecmp_bwd"]["uni"]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"{name}.json")
        file.write_text(json.dumps(backbone))
        argv = [sys.executable, "-m", "eldp", "lab", "run", file, f"--flows={flows}", "--json"]
        done = subprocess.run(argv, capture_output=True, text=True)
    if not done.stdout:  # a loss fails the command too, but is for the figures to show
        raise RuntimeError(done.stderr)
    answer = json.loads(done.stdout)
    packets = {(link["from"], link["to"]): link["packets"] for link in answer["links"]}
    scale = sum(published.values()) / sum(packets.values())
    deviations = [abs(packets[ends] * scale - load) for ends, load in published.items()]
    return Result(answer["sent"], answer["sent"] - answer["received"], deviations)


def measure() -> Iterator[Figure]:
    sent, lost, deviations = run_backbone("geant", FLOWS)
    yield Figure("geant: flows", sent)
    yield Figure("geant: packets lost", lost, at_most=0)
    yield Figure.median("geant: a link's distance from its published load", deviations, "points")
    yield Figure("geant: the greatest distance", max(deviations), "points", at_most=2)
