"""The released eldp, taken from the project's history."""

import functools
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

COMMIT = "36cdc9b25e9a8caea9310c1b13d519d1bea6823c"
_PROJECT = Path(__file__).parents[2]


@functools.cache
def _tree():
    folder = tempfile.TemporaryDirectory(prefix="eldp-released-")
    git = ["git", "-c", "safe.directory=*", "-C", _PROJECT]
    archive = subprocess.run([*git, "archive", COMMIT, "eldp", "bpf"], capture_output=True)
    assert not archive.returncode, f"{archive.stderr.decode()}; is this clone shallow?"
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive.stdout, check=True)
    return folder


def replay_released(*job):
    """Like `replay`, in a process of its own."""
    script = Path(__file__).with_name("replay.py")
    command = ["env", f"PYTHONPATH={_tree().name}", sys.executable, "-P", script]
    child = subprocess.run(command, input=pickle.dumps(job), capture_output=True)
    assert not child.returncode, child.stderr.decode()
    return pickle.loads(child.stdout)


def start_released(settings):
    """Like `Lab.start`. A router's next `start` runs today's daemon again."""
    launcher = ["env", "-C", _tree().name, sys.executable, "-m", "eldp", "--state-dir"]
    for router, configuration in settings.items():
        router.eldp_command = lambda *argv, at=router.state_dir: [*launcher, at, *argv]
        router.start(configuration, wait=False)
        del router.eldp_command
    for router in settings:
        router.wait_until_ready()
        assert "phase" not in router.show("status")
