"""Lifts the limits that Linux gives a service, where they are below what eldp's own need."""

import contextlib
import resource
import socket
from collections.abc import Iterator
from pathlib import Path

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_OPTION_MEMORY = Path("/proc/sys/net/core/optmem_max")
OPTION_MEMORY = 128 << 10
"""The default since Linux 6.8."""


def raise_file_limit() -> int:
    """The soft limit is low only for the sake of select(). Returns the new one."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return most


@contextlib.contextmanager
def more_option_memory() -> Iterator[None]:
    """The kernel checks it only as an option is set, so the host gets its own value back."""
    before = int(_OPTION_MEMORY.read_text())
    _OPTION_MEMORY.write_text(str(max(before, OPTION_MEMORY)))
    try:
        yield
    finally:
        _OPTION_MEMORY.write_text(str(before))


def enlarge_buffers(one: socket.socket, size: int = 4 << 20) -> None:
    """The default holds about 250 small datagrams. Memory is taken only for what waits."""
    with contextlib.suppress(PermissionError):
        for option in (_SO_SNDBUFFORCE, _SO_RCVBUFFORCE):
            one.setsockopt(socket.SOL_SOCKET, option, size)
