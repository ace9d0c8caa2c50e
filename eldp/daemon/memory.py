"""Keeps the garbage collector's pauses short, however many routes there are.

A collection walks every young container whole, and a full one all objects. So whatever has made one
slow is frozen: reference counting still frees it, and only a cycle within it would stay.
"""

import contextlib
import gc
import time
from collections.abc import Iterator

_SLOW = 0.008
_MANY_OBJECTS = 200_000


def limit_pauses() -> None:
    started = 0.0

    def watch(phase: str, _: dict[str, int]) -> None:
        nonlocal started
        if phase == "start":
            started = time.thread_time()
        elif time.thread_time() - started > _SLOW:
            gc.freeze()

    gc.collect()
    gc.freeze()
    gc.set_threshold(700, 10, 1)  # a full one comes before much has piled up
    gc.callbacks.append(watch)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """While a configuration is read, whose prefixes the collector would walk as they are made."""
    gc.disable()
    try:
        yield
    finally:
        if gc.get_count()[0] > _MANY_OBJECTS:
            gc.freeze()
        gc.enable()
