"""`eldp plan`, as a user runs it."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from eldp.cli.main import cli
from tests.support.topologies import EXAMPLES, PLACEMENTS, VECTORS, write_network

FIGURE_1 = [VECTORS / "rfc8662-figure-1.toml", "--from", "S", "node:P3", "adj:P3:P2:L1", "node:D"]


def plan(*argv):
    result = CliRunner().invoke(cli, ["plan", *map(str, argv)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize("case", PLACEMENTS, ids=lambda case: case["section"])
def test_the_examples_of_rfc_8662_are_reproduced(case):
    argv = [VECTORS / case["topology"], "--from", case["head"], *case["segments"], *case["options"]]
    answer = json.loads(plan(*argv, "--json"))
    for key in ("stack", "covered", "uncovered"):
        assert answer[key] == case[key]


def test_it_shows_each_depth_beside_the_erld_and_the_msd_that_covers_the_rest():
    lines = [" ".join(line.split()) for line in plan(*FIGURE_1, "--msd", 5).splitlines()]
    assert "P1 node:P3 5 3 UNCOVERED" in lines
    assert "P2 node:D 3 10 covered" in lines
    assert "An MSD of 5 leaves out P1; one of 7 would not." in lines
    assert json.loads(plan(*FIGURE_1, "--msd", 5, "--json"))["msd_needed"] == 7


def test_it_says_when_no_msd_would_help():
    assert "No MSD covers P1: it advertises no ERLD." in plan(*FIGURE_1, "--incapable", "P1")
    assert "no pair can go within its ERLD of 3" in plan(*FIGURE_1, "--incapable", "P3")


def test_for_a_slice_it_names_the_routers_that_the_msd_leaves_out():
    case = next(case for case in PLACEMENTS if case["section"] == "7.1.1")
    argv = [VECTORS / case["topology"], "--from", "PE1", *case["segments"], "--sliced"]
    assert "An MSD of 8 leaves out P2, P3; one of 12 would not." in plan(*argv, "--msd", 8)


def test_it_shows_what_an_anchor_pushes():
    segments = "node:P9", "node:P5", "binding:south", "node:PE2"
    output = plan(EXAMPLES / "rfc8662-figure-3.toml", "--from", "PE1", *segments)
    assert (
        "P5 swaps binding:south for 5 of at most 5 labels:\n  node:P11  EL  adj:P11:P12" in output
    )


def test_the_drawing_tells_covered_routers_from_uncovered_ones():
    drawing = plan(*FIGURE_1, "--msd", 5, "--dot", "-")
    assert drawing.startswith("digraph {")
    assert r'"P1\nERLD 3\nuncovered: EL at 5"' in drawing
    assert r'"P2\nERLD 10\ncovered: EL at 3"' in drawing
    assert drawing.count("->") == 10


@pytest.mark.parametrize("name", ['a"]; x [URL="y', "<b>&amp;</b>", "\\N\\", "a:b c", "Łódź $(id)"])
def test_names_stay_text_in_svg(name, tmp_path):
    file = write_network(tmp_path / "net.toml", f"A-{name}", (f"{name}-B", {"name": name}))
    plan(file, "--from", "A", f"adj:{name}:B:{name}", "--svg", tmp_path / "plan.svg")
    texts = [node.text for node in ElementTree.parse(tmp_path / "plan.svg").iterfind(".//{*}text")]
    assert texts.count(name) == 2


def test_a_bad_segment_exits_with_2_and_no_traceback():
    argv = [sys.executable, "-m", "eldp", "plan", *FIGURE_1, "node:\x1b[2J"]
    result = subprocess.run(argv, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith(r'eldp: segment "node:\x1b[2J": the topology has no node')


def test_it_loads_neither_the_data_plane_nor_netlink():
    argv = [sys.executable, "-X", "importtime", "-m", "eldp", "plan", *FIGURE_1]
    imports = subprocess.run(argv, capture_output=True, text=True, check=True).stderr
    assert "eldp.placement.planner" in imports
    assert not [name for name in ("bcc", "pyroute2", "eldp.datapath") if name in imports]
