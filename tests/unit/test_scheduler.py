"""Slices, priorities and retries, on a clock that the work itself moves on."""

import asyncio
import random
from itertools import pairwise
from types import SimpleNamespace

import pytest

from eldp.errors import EldpError
from eldp.router import scheduler as module
from eldp.router.scheduler import SLICE, Priority, Scheduler
from eldp.steps import blocking, finish, in_order, snapshot


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def work(clock, log, name, milliseconds):
    for _ in range(milliseconds):
        clock.now += 0.001
        log.append(name)
        yield None


def test_the_event_loop_gets_a_turn_after_each_slice(clock):
    async def main():
        turns, done = [], Scheduler().run(Priority.PROTOCOL, work(clock, [], "", 200))
        while not done.done():
            turns.append(clock.now)
            await asyncio.sleep(0)
        return turns

    turns = asyncio.run(main())
    assert max(b - a for a, b in pairwise(turns)) < SLICE + 0.002


def test_urgent_work_goes_first_and_yet_none_starves(clock):
    async def main():
        scheduler, log = Scheduler(), []
        await asyncio.gather(
            scheduler.run(Priority.ANSWER, work(clock, log, "answer", 5)),
            scheduler.run(Priority.PROTOCOL, work(clock, log, "protocol", 1000)),
            scheduler.run(Priority.REPAIR, work(clock, log, "repair", 30)),
        )
        return log

    log = asyncio.run(main())
    assert log[:31] == ["repair"] * 30 + ["protocol"] and log.index("answer") < 150


def test_a_job_that_fails_is_tried_again_ever_later_and_shows_until_it_succeeds(monkeypatch):
    async def main():
        loop, delays, seen = asyncio.get_running_loop(), [], []

        def call_later(delay, callback):
            delays.append(delay)
            return loop.call_soon(callback)

        def mend():
            seen.append(job.fault and job.fault.error)
            yield from blocking(lambda: None)
            if len(seen) < 9:
                raise EldpError("no room")

        monkeypatch.setattr(loop, "call_later", call_later)
        (job := Scheduler().job("the maps", Priority.FORWARDING, mend)).wake()
        while len(seen) < 9 or job.busy:
            await asyncio.sleep(0)
        return delays, seen, job

    delays, seen, job = asyncio.run(main())
    assert delays == [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5, 5]
    assert seen == [None] + ["no room"] * 8 and (job.fault, job.failures) == (None, 8)


def test_done_waits_for_what_was_marked_during_a_run():
    async def main():
        dirty, written = ["first"], []

        def mend():
            taken, dirty[:] = list(dirty), []
            yield from blocking(lambda: None)
            written.extend(taken)

        (job := Scheduler().job("the maps", Priority.FORWARDING, mend)).wake()
        while dirty:
            await asyncio.sleep(0)
        dirty.append("second")
        job.wake()
        await job.done()
        return written

    assert asyncio.run(main()) == ["first", "second"]


@pytest.mark.parametrize("count", [0, 1, 4096, 50_000])
def test_keys_come_in_order_from_a_snapshot(count):
    keys = [random.randrange(30_000) for _ in range(count)]
    assert list(finish(in_order(snapshot(keys)))) == sorted(keys)
