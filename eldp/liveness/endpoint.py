"""Runs sessions on the event loop's timers, and finds the one that a packet is for."""

from __future__ import annotations

import asyncio
import logging
import random
import secrets
import time
from abc import ABC, abstractmethod
from collections import Counter
from typing import Any, ClassVar

from eldp.liveness.packet import BfdError, Control, Diagnostic, State
from eldp.liveness.session import Intervals, Session
from eldp.model.bfd import SessionStatus, Timers
from eldp.model.prefix import Address

log = logging.getLogger(__name__)

Row = dict[str, Any]

ROLES = ("neighbor", "multihop", "ingress", "egress")


def _intervals(timers: Timers) -> Intervals:
    return Intervals(1000 * timers.interval_ms, 1000 * timers.interval_ms)


class Endpoints:
    """All of a process's sessions, by their local discriminators."""

    def __init__(self) -> None:
        self.all: dict[int, Endpoint] = {}
        self.counts = Counter(dict.fromkeys(ROLES, 0))
        self.failures = Counter(dict.fromkeys(ROLES, 0))
        self.drops = Counter(dict.fromkeys(("malformed", "no_session", "ttl", "limit"), 0))

    def free_discriminator(self) -> int:
        while (number := secrets.randbits(32)) in self.all or not number:
            pass
        return number

    def deliver(self, data: bytes, source: Address, by_address: Endpoint | None = None) -> None:
        """Addresses count only until the peer has our discriminator (RFC 5880 section 6.3).

        Along an LSP they never do (RFC 5884 sections 5 and 7).
        """
        try:
            packet = Control.decode(data)
        except BfdError:
            self.drops["malformed"] += 1
            return
        endpoint = self.all.get(packet.yours) if packet.yours else by_address
        if endpoint and endpoint.is_from_peer(packet, source):
            endpoint.receive(packet, source)
        else:
            self.drops["no_session"] += 1


class Endpoint(ABC):
    """This router's end of one session."""

    role: ClassVar[str]

    def __init__(
        self,
        endpoints: Endpoints,
        timers: Timers,
        peer: Address | None = None,
        discriminator: int = 0,
    ) -> None:
        self.session = Session(
            discriminator or endpoints.free_discriminator(), _intervals(timers), timers.multiplier
        )
        self.peer = peer
        self.failed = False
        """Whether it has gone down, and not because the peer turned it off."""
        self.has_been_up = False
        self._endpoints = endpoints
        self._loop = asyncio.get_running_loop()
        self._failures = 0
        self._since = time.monotonic()
        self._sent_at = 0.0
        self._next = self._loop.call_soon(self._send_periodic)
        self._detection: asyncio.TimerHandle | None = None
        endpoints.all[self.session.discriminator] = self
        endpoints.counts[self.role] += 1

    @abstractmethod
    def transmit(self, packet: Control) -> None: ...

    @abstractmethod
    def about(self) -> Row:
        """What tells it from other sessions in `show bfd`."""

    @property
    @abstractmethod
    def place(self) -> str:
        """The same in words, for the log."""

    def changed(self) -> None:  # noqa: B027
        """It has come up or gone down."""

    @property
    def up(self) -> bool:
        return self.session.state is State.UP

    @property
    def status(self) -> SessionStatus:
        remote = self.session.remote
        disabled = remote.state is State.ADMIN_DOWN
        return SessionStatus(self.up, self._failures, remote.independent, disabled)

    def set_timers(self, timers: Timers) -> None:
        """What need not wait for a Final holds at once (RFC 5880 section 6.8.3)."""
        session = self.session
        interval, detection_time = session.tx_interval, session.detection_time
        session.configure(_intervals(timers), timers.multiplier)
        if session.tx_interval < interval:
            self._schedule()
        if self._detection and (longer := session.detection_time - detection_time) > 0:
            self._expect_within(self._detection.when() - self._loop.time() + longer)

    def close(self) -> None:
        """Says so first, for the peer not to take the silence for a failure."""
        self.session.disable()
        self.transmit(self.session.packet())
        self._next.cancel()
        if self._detection:
            self._detection.cancel()
        del self._endpoints.all[self.session.discriminator]
        self._endpoints.counts[self.role] -= 1

    def is_from_peer(self, packet: Control, source: Address) -> bool:
        return True

    def is_failure(self) -> bool:
        """Asked as the session goes down."""
        return self.session.remote.state is not State.ADMIN_DOWN

    def receive(self, packet: Control, source: Address) -> None:
        session, self.peer = self.session, source
        state, interval = session.state, session.tx_interval
        session.receive(packet)
        self._expect_within(session.detection_time)
        if packet.poll:
            self.transmit(session.packet(final=True))
        if session.state is not state:
            self._follow(state)
        elif session.tx_interval != interval:
            self._schedule()

    def row(self) -> Row:
        session = self.session
        diagnostic = session.diagnostic
        return {
            "role": self.role,
            **self.about(),
            "peer": self.peer and str(self.peer),
            "state": "up" if self.up else "down",
            "for": round(time.monotonic() - self._since),
            "failures": self._failures,
            "detect_ms": round(1000 * session.detection_time) if self.up else None,
            "reason": _words(diagnostic) if diagnostic else None,
        }

    def _expect_within(self, seconds: float) -> None:
        if self._detection:
            self._detection.cancel()
        self._detection = self._loop.call_later(seconds, self._expire)

    def _expire(self) -> None:
        state = self.session.state
        self.session.expire()
        if self.session.state is not state:
            self._follow(state)
        else:
            self._schedule()

    def _follow(self, before: State) -> None:
        self._send()
        if State.UP not in (before, self.session.state):
            return
        self._since, self.has_been_up = time.monotonic(), True
        self.failed = not self.up and self.is_failure()
        self._failures += self.failed
        self._endpoints.failures[self.role] += self.failed
        state = "up" if self.up else f"down: {_words(self.session.diagnostic)}"
        level = logging.WARNING if self.failed else logging.INFO
        log.log(level, "BFD with %s %s is %s", self.peer, self.place, state)
        self.changed()

    def _send_periodic(self) -> None:
        self._send(wanted=self.session.periodic)

    def _send(self, *, wanted: bool = True) -> None:
        self._sent_at = self._loop.time()
        self._schedule()
        if wanted:
            self.transmit(self.session.packet())

    def _schedule(self) -> None:
        self._next.cancel()
        due = self._sent_at + self.session.jittered(random.random())
        self._next = self._loop.call_at(due, self._send_periodic)


def _words(diagnostic: Diagnostic) -> str:
    return diagnostic.name.lower().replace("_", " ")
