"""What the daemon and the liveness process tell each other: JSON, with descriptors beside it.

Each message holds the whole state, so one that cannot be sent now is simply replaced by the next.
"""

import json
import os
import socket
from collections.abc import Iterable
from typing import Any, TypedDict

VERSION = 2
"""Raise it with any change here. A daemon replaces a process that greets it with another."""

_MAX_DESCRIPTORS = 3


class Greeting(TypedDict):
    """From the process to whoever connects, with a socket for each of `ports`."""

    version: int
    namespace: int
    ports: list[int]
    """The IP versions in which it has BFD's port."""


class MapLayout(TypedDict):
    entries: int
    stride: int
    fields: dict[str, tuple[int, str]]
    """The offset and the `struct` code of each number in `struct watch`."""


class Peer(TypedDict):
    watch: int
    address: str
    dev: str | None
    ifindex: int
    timers: tuple[int, int]
    excused: bool
    """Whether to let its next hop back, though the session has failed."""


class Plan(TypedDict):
    """From the daemon, with the map of watches and then a socket for each of `ports`."""

    layout: MapLayout
    ports: list[int]
    links: list[tuple[int, list[list[int]]]]
    """Each watch with sets of devices. It has carrier while one device of every set has."""
    polled: list[tuple[int, str]]
    poll_ms: int
    neighbors: list[Peer]
    hold_time: int
    log_level: int


class SessionReport(TypedDict):
    row: dict[str, Any]
    """As in `show bfd`."""
    status: tuple[bool, int, bool, bool]
    """A `SessionStatus`."""
    failed: bool


class Report(TypedDict):
    """From the process to its daemon, after a change and once a second."""

    plans: int
    """How many of this daemon's it has carried out."""
    changes: int
    """Goes up whenever a word or a carrier changes."""
    no_carrier: list[int]
    sessions: list[SessionReport]
    failures: int
    drops: dict[str, int]
    log: list[tuple[int, str]]


def unix_socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def namespace() -> int:
    return os.stat("/proc/self/ns/net").st_ino


def send(to: socket.socket, message: Greeting | Plan | Report, fds: Iterable[int] = ()) -> None:
    socket.send_fds(to, [json.dumps(message).encode()], list(fds))


def receive(source: socket.socket) -> tuple[Any, list[int]]:
    """Raises an OSError if the other end has gone, and a ValueError if it talks no JSON."""
    size = source.recv_into(bytearray(1), 1, socket.MSG_PEEK | socket.MSG_TRUNC)
    if not size:
        raise ConnectionResetError
    data, fds, _, _ = socket.recv_fds(source, size, _MAX_DESCRIPTORS)
    return json.loads(data), fds


def ports_of(message: Greeting | Plan, fds: list[int]) -> dict[int, socket.socket]:
    """By IP version."""
    return {v: socket.socket(fileno=fd) for v, fd in zip(message["ports"], fds, strict=True)}
