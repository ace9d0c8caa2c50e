"""The released eldp, taken from the project's history."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from eldp.errors import EldpError
from eldp.lab import Router

COMMIT = "36cdc9b25e9a8caea9310c1b13d519d1bea6823c"
_PROJECT = Path(__file__).parents[1]


@functools.cache
def tree() -> "tempfile.TemporaryDirectory[str]":
    folder = tempfile.TemporaryDirectory(prefix="eldp-released-")
    git = ["git", "-c", "safe.directory=*", "-C", str(_PROJECT)]
    archive = subprocess.run([*git, "archive", COMMIT, "eldp", "bpf"], capture_output=True)
    if archive.returncode:
        raise EldpError(f"{archive.stderr.decode()}; is this clone shallow?")
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive.stdout, check=True)
    return folder


def start_released(settings: dict[Router, dict[str, Any]]) -> None:
    start_from(tree().name, settings)
    assert not any("phase" in router.show("status") for router in settings)


def start_from(source: str, settings: dict[Router, dict[str, Any]]) -> None:
    """Like `Lab.start`, with the code in that folder. A router's next `start` runs today's."""
    launcher = ["env", "-C", source, sys.executable, "-m", "eldp", "--state-dir"]
    for router, configuration in settings.items():
        vars(router)["eldp_command"] = lambda *argv, at=router.state_dir: [*launcher, at, *argv]
        router.start(configuration, wait=False)
        del router.eldp_command
    for router in settings:
        router.wait_until_ready()
