"""Waits on a condition."""

import os
import time
from collections.abc import Callable
from typing import TypeVar

from eldp.errors import EldpError

T = TypeVar("T")

PATIENCE = float(os.environ.get("ELDP_LAB_PATIENCE", "1"))
"""Multiplies every time-out, for emulated machines."""


def wait_for(condition: Callable[[], T | None], what: str = "", timeout: float = 60) -> T:
    """Polls until `condition` returns something true, and returns that."""
    deadline = time.monotonic() + timeout * PATIENCE
    pause = 0.005
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise EldpError(f"timed out waiting for {what or condition}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return result
