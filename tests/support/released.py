"""Gives frames to the released eldp's program."""

import pickle
import subprocess
import sys
from pathlib import Path

from bench.released import tree


def replay_released(*job):
    """Like `replay`, in a process of its own."""
    script = Path(__file__).with_name("replay.py")
    command = ["env", f"PYTHONPATH={tree().name}", sys.executable, "-P", script]
    child = subprocess.run(command, input=pickle.dumps(job), capture_output=True)
    assert not child.returncode, child.stderr.decode()
    return pickle.loads(child.stdout)
