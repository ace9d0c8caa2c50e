"""`eldp lab`, as a user runs it."""

import json
import secrets
import subprocess
import sys
from pathlib import Path

import pytest

from eldp.lab.ledger import ROOT
from tests.support.liveness import has_ended
from tests.support.topologies import write_network

ODD = "b $(x) ../ż"


def lab(*argv, status=0):
    command = [sys.executable, "-m", "eldp", "lab", *map(str, argv)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    return result


@pytest.fixture
def file(tmp_path):
    links = f"a-{ODD}", (f"{ODD}-c", {"lag": True})
    return write_network(tmp_path / "net.toml", *links)


def test_a_lab_stays_up_runs_commands_and_goes_without_a_trace(file):
    name = f"--name={secrets.token_hex(4)}"
    try:
        built = lab("up", file, name, "--json")
        assert "daemons: 3 of 3" in built.stderr
        nodes = {row["node"]: row for row in json.loads(built.stdout)}
        assert "already up" in lab("up", file, name, status=1).stderr
        lab("exec", name, "a", "ping", "-c1", "-w30", nodes["c"]["loopback"])
        status = json.loads(lab("exec", name, ODD, "--", "eldp", "show", "status", "--json").stdout)
        assert status["name"] == ODD
        lab("exec", name, "c", "sh", "-c", "exit 7", status=7)
        assert 'no node "cc"; did you mean "c"' in lab("exec", name, "cc", "true", status=2).stderr
    finally:
        assert lab("down", name).stdout == "removed\n"
    assert not [row for row in nodes.values() if Path("/run/netns", row["namespace"]).exists()]
    assert has_ended(status["liveness_pid"])
    assert not (ROOT / name.partition("=")[2]).exists()
    assert "no lab" in lab("exec", name, "a", "true", status=1).stderr


def test_run_sends_along_a_segment_list_and_draws_the_loads(file, tmp_path):
    picture = tmp_path / "loads.svg"
    result = lab("run", file, "--from=a", "node:c", "--flows=400", "--json", "--svg", picture)
    answer = json.loads(result.stdout)
    assert (answer["sent"], answer["received"]) == (400, 400)
    rows = {(row["from"], row["to"]): row for row in answer["links"]}
    assert {ends: row["packets"] for ends, row in rows.items()} == {
        ("a", ODD): 400,
        (ODD, "a"): 0,
        (ODD, "c"): 400,
        ("c", ODD): 0,
    }
    assert min(rows[ODD, "c"]["members"]) > 130
    assert "100 (100)" in picture.read_text()


def test_a_name_that_is_no_plain_word_is_refused():
    assert "letters, digits" in lab("down", "--name=a/b", status=2).stderr
