"""Owns all that eldp puts on the host, and keeps it as the sources want it.

Each kind of thing, such as the maps or the qdiscs, has a job that removes the differences it has
been told of, and an audit that looks for those that nobody told.
"""

import time
from collections.abc import Callable

from eldp.router.scheduler import Job, Priority, Scheduler
from eldp.steps import Steps

AUDIT_INTERVAL = 5.0
_AUDIT_SHARE = 0.02
"""The audit of a large table comes round less often, so as to take no more of the time."""


class Reconciler:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._audits: dict[Job, Job] = {}
        self._next_audit = time.monotonic() + AUDIT_INTERVAL

    def keep(
        self,
        what: str,
        priority: Priority,
        mend: Callable[[], Steps[None]],
        audit: Callable[[], Steps[None]] | None = None,
        *,
        share: float = 1.0,
    ) -> Job:
        """Returns the job that runs `mend`. Wake it for each difference, as `audit` does too."""
        job = self._scheduler.job(what, priority, mend, share=share)
        if audit:
            name = f"audit of {what}"
            self._audits[job] = self._scheduler.job(name, Priority.AUDIT, audit, share=_AUDIT_SHARE)
        return job

    def release(self, job: Job) -> None:
        """Stops looking after something, and leaves it as it is."""
        job.close()
        if audit := self._audits.pop(job, None):
            audit.close()

    def tick(self) -> None:
        if time.monotonic() >= self._next_audit:
            self._next_audit = time.monotonic() + AUDIT_INTERVAL
            for audit in self._audits.values():
                audit.wake()
