"""Tells neighbours of a label only once it is saved and the maps switch it."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.steps import Steps

PATIENCE = 1.0
"""Seconds after which advertisements wait for no further labels, which under churn never end."""
LONGEST_WAIT = 3.0
"""Enough for the maps to grow on a busy host. RSVP-TE's refreshes wait too, and must not lapse."""


class Advertiser:
    """Runs `send`, which may be abandoned after any step and then starts again."""

    def __init__(self, node: Node, name: str, send: Callable[[], Steps[None]]) -> None:
        self._node, self._send = node, send
        self._job = node.scheduler.job(name, Priority.PROTOCOL, self._work)
        self._deadline: float | None = None
        """Set while a new label may be missing from the maps."""
        self._overdue = False
        self._labels = 0
        self._waiting: asyncio.Task[None] | None = None

    def wake(self) -> None:
        if not self._waiting:
            self._job.wake()

    def note_new_label(self) -> None:
        self._labels += 1
        self._deadline = self._deadline or time.monotonic() + PATIENCE

    def close(self) -> None:
        self._job.close()
        if self._waiting:
            self._waiting.cancel()

    def _work(self) -> Steps[None]:
        steps = self._send()
        while not self._waiting:
            if not self._node.installing:
                self._deadline, self._overdue = None, False
            elif self._deadline and not self._overdue:
                self._waiting = asyncio.create_task(self._wait(self._deadline))
                return
            self._node.labels.save()
            try:
                next(steps)
            except StopIteration:
                self._deadline, self._overdue = None, False
                return
            yield None

    async def _wait(self, deadline: float) -> None:
        labels = self._labels
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LONGEST_WAIT):
                await self._node.installed()
            if labels == self._labels:  # whatever else the maps are busy with
                self._deadline = None
        self._overdue = self._deadline is not None and time.monotonic() >= deadline
        self._waiting = None
        self._job.wake()
