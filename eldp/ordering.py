"""Orders this process's writes to shared memory, as other cores see them.

x86 shows writes in the order in which they were made. arm64 does not: a packet could follow a new
word to an entry that it cannot see yet. The reader needs no barrier of its own, since it finds the
entry's address in that word.
"""

import ctypes
import platform
from collections.abc import Callable
from functools import partial

from eldp.errors import EldpError

_KEEPS_ORDER = ("x86_64", "s390x")
_RELEASE = 3  # C11's memory_order_release


def fence_for(machine: str) -> Callable[[], object]:
    if machine in _KEEPS_ORDER:
        return lambda: None
    try:
        barrier = ctypes.PyDLL("libatomic.so.1").atomic_thread_fence  # keeps the interpreter's lock
    except OSError:
        return _missing
    barrier.restype = None
    return partial(barrier, _RELEASE)


def _missing() -> None:
    raise EldpError("libatomic is missing, and this processor needs it; apt install libatomic1")


fence = fence_for(platform.machine())
"""No core sees a write that follows this call before it sees those that precede it."""
