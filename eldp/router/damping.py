"""Keeps eldp from fighting another tool in a loop."""

import time

from eldp.errors import EldpError

BURST, INTERVAL = 10, 5.0


class Damper:
    """Allows a burst of repairs, and then one in each interval."""

    def __init__(self) -> None:
        self._paid_until = 0.0

    def permit(self) -> None:
        """Raises if this repair must wait. The job's back-off brings it round again."""
        now = time.monotonic()
        if self._paid_until > now + (BURST - 1) * INTERVAL:
            raise EldpError("another program keeps removing or changing them")
        self._paid_until = max(self._paid_until, now) + INTERVAL
