"""Processes that are not the test's own children."""

import os
import signal
from contextlib import contextmanager
from pathlib import Path


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] in "ZX"
    except OSError:
        return True


@contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        if not has_ended(pid):
            os.kill(pid, signal.SIGCONT)
