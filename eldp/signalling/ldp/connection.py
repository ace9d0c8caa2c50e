"""Joins a `Session` to a TCP connection."""

import asyncio
import time
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import cast

from eldp.signalling.ldp.session import Session, State

MAX_UNSENT = 8 << 20
"""Bytes of answers that a peer may leave unread. Advertisements wait for room instead."""


class Connection(asyncio.Protocol):
    """Reads nothing until it is given a session. `changed` is called after each event."""

    address: IPv4Address
    _transport: asyncio.Transport

    def __init__(self, changed: Callable[["Connection"], None], *, dialled: bool = False) -> None:
        self.dialled = dialled
        self.session: Session | None = None
        self.since = time.monotonic()
        self.closed = False
        self.writable = True
        self._changed = changed
        self._early = b""

    def attach(self, session: Session) -> None:
        self.session = session
        self._transport.resume_reading()
        self.data_received(self._early)

    def flush(self) -> None:
        """Writes what the session has to say, and hangs up if that was its last word."""
        if self.session is None or self.closed:
            return
        if data := self.session.take_output(time.monotonic()):
            self._transport.write(data)
        if self.session.state is State.CLOSED:
            self.hang_up()
        elif self._transport.get_write_buffer_size() > MAX_UNSENT:
            self.session.reason = "the peer does not read"
            self.hang_up()

    def hang_up(self, last_word: bytes = b"") -> None:
        """The kernel still delivers what it has taken."""
        self._transport.write(last_word)
        self.closed = True
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if peer := transport.get_extra_info("peername"):
            self.address = IPv4Address(peer[0])
            self._changed(self)
        else:  # reset already
            self.hang_up()

    def data_received(self, data: bytes) -> None:
        if self.session is None:
            self._early += data
            self._transport.pause_reading()
        else:
            self.session.feed(data, time.monotonic())
            self.flush()
            self._changed(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self._changed(self)

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True
        self._changed(self)
