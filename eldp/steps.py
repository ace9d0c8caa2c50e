"""Long work as generators, which can be paused at each `yield` and need no event loop."""

import heapq
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T")
N = TypeVar("N", bound=int)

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


def pieces(items: Iterable[T], size: int = 128) -> Iterator[list[T]]:
    """Makes one step of many items that are too cheap to be a step each."""
    remaining = iter(items)
    while piece := list(islice(remaining, size)):
        yield piece


def in_order(keys: Iterable[N]) -> Steps[Iterator[N]]:
    """Like `sorted`, for as many as a million prefixes or labels."""
    runs = []
    for piece in pieces(keys, 4096):
        runs.append(sorted(piece))
        yield None
    return heapq.merge(*runs)
