"""Long work as generators, which can be paused at each `yield` and need no event loop."""

from bisect import bisect_left
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import chain, islice
from typing import Any, TypeVar, cast

T = TypeVar("T")
N = TypeVar("N", bound=int)

_RUN = 4096

Steps = Generator[Callable[[], Any] | None, Any, T]
"""Work that returns a T. Between two yields it takes a millisecond or so, at any size of input.

Anything may change during a pause, so it iterates over copies or pops from queues.
"""


def blocking(call: Callable[[], T]) -> Steps[T]:
    """Waits for a slow system call, which the scheduler makes in a thread."""
    result: T = yield call
    return result


def finish(steps: Steps[T]) -> T:
    """Does all of the work now."""
    try:
        call = next(steps)
        while True:
            try:
                result = call and call()
            except Exception as error:
                call = steps.throw(error)
            else:
                call = steps.send(result)
    except StopIteration as end:
        value: T = end.value
        return value


def pausing(steps: Steps[T]) -> Generator[None, None, T]:
    """For use amid the rows of a table, where a pause is None. The steps must not block."""
    return cast(Generator[None, None, T], steps)


def gather(items: Iterable[T | None]) -> Steps[list[T]]:
    """Takes one in each step. None is only a pause."""
    taken = []
    for item in items:
        if item is not None:
            taken.append(item)
        yield None
    return taken


def snapshot(keys: Iterable[T]) -> Iterator[T]:
    """A copy that lets go of its keys as it gives them out, and not all at its end."""
    copy = list(keys)
    copy.reverse()
    while copy:
        yield from reversed(copy[-_RUN:])
        del copy[-_RUN:]


def pieces(items: Iterable[T], size: int = 128) -> Iterator[list[T]]:
    """Makes one step of many items that are too cheap to be a step each."""
    remaining = iter(items)
    while piece := list(islice(remaining, size)):
        yield piece


def in_order(keys: Iterable[N]) -> Steps[Iterator[N]]:
    """Like `sorted`, for a million prefixes or labels. The result does the last part as it goes."""
    runs = []
    for piece in pieces(keys, _RUN):
        runs.append(sorted(piece))
        yield None
    return chain.from_iterable(_merged(runs))


def _merged(runs: list[list[N]]) -> Iterator[list[N]]:
    """Cuts all runs at the same keys, and sorts one stretch at a time."""
    samples = sorted(key for n, run in enumerate(runs) for key in run[n % 256 :: 256])
    starts = [0] * len(runs)
    for limit in (*samples[16::16], None):
        ends = [len(run) if limit is None else bisect_left(run, limit) for run in runs]
        stretch = (run[start:end] for run, start, end in zip(runs, starts, ends, strict=True))
        yield sorted(chain.from_iterable(stretch))
        starts = ends
