"""Joins a `Session` to a TCP connection."""

import asyncio
import logging
import time
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import cast

from eldp.router.scheduler import Priority, Scheduler
from eldp.signalling.ldp.messages import Status
from eldp.signalling.ldp.session import Session, State
from eldp.steps import Steps

log = logging.getLogger(__name__)

MAX_UNSENT = 8 << 20
"""Bytes of answers that a peer may leave unread. Advertisements wait for room instead."""


class Connection(asyncio.Protocol):
    """Reads nothing until it is given a session. `changed` is called after each event."""

    address: IPv4Address
    _transport: asyncio.Transport

    def __init__(
        self,
        scheduler: Scheduler,
        changed: Callable[["Connection"], None],
        *,
        dialled: bool = False,
    ) -> None:
        self.dialled = dialled
        self.session: Session | None = None
        self.since = time.monotonic()
        self.closed = False
        self.writable = True
        self._scheduler, self._changed = scheduler, changed
        self._reading: asyncio.Future[None] | None = None
        self._early = b""

    def attach(self, session: Session) -> None:
        self.session = session
        self.flush()
        if self._early:
            self.data_received(self._early)

    def tick(self, now: float) -> None:
        if self.session:
            if self._reading:
                self.session.excuse(now)
            self.session.tick(now)
            self.flush()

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
        self._transport.pause_reading()  # until this is worked off, so TCP holds the peer back
        if self.session is None:
            self._early += data
        else:
            steps = self._take_in(self.session, data)
            self._reading = self._scheduler.run(Priority.PROTOCOL, steps)

    def _take_in(self, session: Session, data: bytes) -> Steps[None]:
        steps = session.feed(data, time.monotonic())
        try:
            while not self.closed and next(steps, True) is None:
                self.flush()
                self._changed(self)
                yield None
            self.flush()
        except Exception:
            log.exception("internal error in the LDP session with %s", self.address)
            session.close(Status.INTERNAL_ERROR)
            self.flush()
        self._reading = None
        self._transport.resume_reading()
        self._changed(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self._changed(self)

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True
        self._changed(self)
