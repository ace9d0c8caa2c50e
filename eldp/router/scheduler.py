"""Runs all long work on the event loop, in slices of time and by priority."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any, NamedTuple, TypeVar

from eldp.errors import EldpError
from eldp.steps import Steps

log = logging.getLogger(__name__)

T = TypeVar("T")

SLICE = 0.01
"""Seconds after which sockets and timers, and so hellos and keepalives, get their turn."""
FIRST_RETRY, LONGEST_RETRY = 0.1, 5.0


class Priority(Enum):
    """For how many seconds such work lets more urgent work go first. So none of it starves."""

    REPAIR = -1.0
    FORWARDING = 0.0  # before the protocols, so that their routes do not pile up ahead of the maps
    PROTOCOL = 0.03
    KERNEL = 0.06
    SAVING = 0.08
    ANSWER = 0.1
    BACKUPS = 0.3
    AUDIT = 0.5


@dataclass(eq=False)
class _Task:
    steps: Steps[Any]
    priority: Priority
    result: asyncio.Future[Any]
    waited_for: asyncio.Future[Any] | None = None
    spent: float = 0.0


class Scheduler:
    def __init__(self) -> None:
        self.jobs: list[Job] = []
        self._deadlines: dict[_Task, float] = {}
        """Of the tasks that can run."""
        self._turn: asyncio.Handle | None = None

    def run(self, priority: Priority, steps: Steps[T]) -> asyncio.Future[T]:
        """Does this work once. Cancelling the result abandons it."""
        return self._start(priority, steps).result

    def job(
        self,
        name: str,
        priority: Priority,
        work: Callable[[], Steps[None]],
        *,
        share: float = 1.0,
    ) -> Job:
        """Does `work` whenever the job is woken, and rests so as to run `share` of the time."""
        self.jobs.append(job := Job(self, name, priority, work, share))
        return job

    def _start(self, priority: Priority, steps: Steps[Any]) -> _Task:
        self._queue(task := _Task(steps, priority, asyncio.get_running_loop().create_future()))
        return task

    def _queue(self, task: _Task) -> None:
        self._deadlines[task] = time.monotonic() + task.priority.value
        self._turn = self._turn or asyncio.get_running_loop().call_soon(self._take_turn)

    def _take_turn(self) -> None:
        until = time.monotonic() + SLICE
        while self._deadlines and (started := time.monotonic()) < until:
            task = min(self._deadlines, key=self._deadlines.__getitem__)
            del self._deadlines[task]
            try:
                self._advance(task, until)
            except StopIteration as end:
                if not task.result.done():
                    task.result.set_result(end.value)
            except Exception as error:
                if not task.result.done():
                    task.result.set_exception(error)
            task.spent += time.monotonic() - started
        loop = asyncio.get_running_loop()
        self._turn = loop.call_soon(self._take_turn) if self._deadlines else None

    def _advance(self, task: _Task, until: float) -> None:
        steps, (waited, task.waited_for) = task.steps, (task.waited_for, None)
        error = waited and waited.exception()
        if task.result.cancelled():
            return steps.close()
        call = steps.throw(error) if error else steps.send(waited and waited.result())
        while call is None and time.monotonic() < until:
            call = next(steps)
        if call is None:
            return self._queue(task)
        task.waited_for = asyncio.get_running_loop().run_in_executor(None, call)
        return task.waited_for.add_done_callback(lambda _: self._queue(task))


class Fault(NamedTuple):
    error: str
    since: float
    """On the monotonic clock."""
    attempts: int


class Job:
    """Work that is done again when there is reason to, and after a failure until it succeeds.

    It must leave marked as dirty whatever it did not finish.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        name: str,
        priority: Priority,
        work: Callable[[], Steps[None]],
        share: float,
    ) -> None:
        self.name = name
        self.fault: Fault | None = None
        self.failures = 0
        self.retrying = False
        """Whether this run is the one that the back-off was for."""
        self._scheduler, self._priority, self._work, self._share = scheduler, priority, work, share
        self._wanted = self._retry_due = self._closed = False
        self._running: asyncio.Future[None] | None = None
        self._resting: asyncio.Handle | None = None
        self._backing_off: asyncio.Handle | None = None
        self._waiters: list[asyncio.Future[None]] = []

    @property
    def busy(self) -> bool:
        return self._wanted or self._running is not None

    def wake(self) -> None:
        self._wanted = not self._closed
        if self._wanted and not (self._running or self._resting):
            self._start()

    async def done(self) -> None:
        """Returns once what it has been woken for so far is done, or has failed."""
        if self.busy:
            self._waiters.append(waiter := asyncio.get_running_loop().create_future())
            self.wake()
            await waiter

    def close(self) -> None:
        if not self._closed:
            self._scheduler.jobs.remove(self)
        self._closed, self._wanted = True, False
        for pending in (self._running, self._resting, self._backing_off):
            if pending:
                pending.cancel()
        _release(self._waiters)

    def _start(self) -> None:
        waiters: list[asyncio.Future[None]] = []
        task = self._scheduler._start(self._priority, self._steps(waiters))
        self._running = task.result
        self._running.add_done_callback(partial(self._ended, waiters, task))

    def _steps(self, waiters: list[asyncio.Future[None]]) -> Steps[None]:
        waiters += self._waiters
        self.retrying, self._waiters = self._retry_due, []
        self._wanted = self._retry_due = False
        yield from self._work()

    def _ended(
        self, waiters: list[asyncio.Future[None]], task: _Task, run: asyncio.Future[None]
    ) -> None:
        self._running = None
        _release(waiters)
        if run.cancelled():
            return
        if error := run.exception():
            self._failed(error)
        elif self.fault:
            log.info("%s: mended after %d attempts", self.name, self.fault.attempts + 1)
            self.fault = None
        if self._share < 1:
            rest = task.spent * (1 / self._share - 1)
            self._resting = asyncio.get_running_loop().call_later(rest, self._rested)
        else:
            self._rested()

    def _rested(self) -> None:
        self._resting = None
        if self._wanted:
            self.wake()

    def _failed(self, error: BaseException) -> None:
        known, foreseen = self.fault, isinstance(error, EldpError | OSError)
        text = str(error) if foreseen else f"internal error: {error!r}"
        if not known or known.error != text:
            log.error("%s: %s; trying again", self.name, text, exc_info=None if foreseen else error)
        since, attempts = (known.since, known.attempts) if known else (time.monotonic(), 0)
        self.fault, self.failures = Fault(text, since, attempts + 1), self.failures + 1
        if not (self._backing_off or self._closed):
            delay = min(FIRST_RETRY * 2 ** min(attempts, 16), LONGEST_RETRY)
            self._backing_off = asyncio.get_running_loop().call_later(delay, self._retry)

    def _retry(self) -> None:
        self._backing_off = None
        if self.fault:
            self._retry_due = True
            self.wake()


def _release(waiters: list[asyncio.Future[None]]) -> None:
    for waiter in waiters:
        if not waiter.done():
            waiter.set_result(None)
