"""Sends echo requests down an LSP, and matches the replies to them (RFC 8029 4.3 and 4.6)."""

import asyncio
import secrets
import time
from dataclasses import replace
from typing import NamedTuple

from eldp.liveness.udp import Listener, Received, open_port
from eldp.model.prefix import Address
from eldp.oam.echo import message
from eldp.oam.echo.message import Echo, ntp_time
from eldp.oam.echo.tlv import EchoError
from eldp.oam.lsp import Launch, Lsp
from eldp.router.scheduler import Priority, Scheduler
from eldp.steps import Steps

PORTS = 8
"""Replies to different ports are different flows, which may come back by different paths."""


class Reply(NamedTuple):
    echo: Echo
    source: Address
    seconds: float
    size: int


class NotSent(Exception):
    """The interface refused the request."""


class Pinger:
    def __init__(self, scheduler: Scheduler) -> None:
        self.sent = self.malformed = 0
        self._scheduler = scheduler
        self._listeners: dict[int, list[Listener]] = {}
        self._pending: dict[tuple[int, int], tuple[float, asyncio.Future[Reply]]] = {}

    def close(self) -> None:
        for version in list(self._listeners):
            for listener in self._listeners.pop(version):
                listener.close()

    async def ask(
        self,
        lsp: Lsp,
        launch: Launch,
        request: Echo,
        *,
        timeout: float,
        ttl: int = 255,
        ports: range = range(1),
    ) -> Reply | None:
        """Sends `request` from each of `ports`, which count up to PORTS. The first reply wins."""
        version = lsp.source.version
        if version not in self._listeners:
            self._listeners[version] = [
                Listener(open_port(version, 0), self._take) for _ in range(PORTS)
            ]
        own_ports = [self._listeners[version][number].port for number in ports]
        key = secrets.randbits(32), request.sequence
        reply: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()

        def send() -> Steps[None]:
            payload = replace(request, handle=key[0], sent=ntp_time(time.time())).encode(version)
            self._pending[key] = time.monotonic(), reply
            for port in own_ports:
                datagram = lsp.datagram(launch, (port, message.PORT), payload)
                if not lsp.send(launch, datagram._replace(alert=True), ttl):
                    raise NotSent
                self.sent += 1
                yield None

        try:
            await self._scheduler.run(Priority.PROTOCOL, send())
            await asyncio.wait([reply], timeout=timeout)
            return reply.result() if reply.done() else None
        finally:
            self._pending.pop(key, None)

    def _take(self, received: Received) -> None:
        """A reply that nobody waits for is no fault: the request may have been sent twice."""
        try:
            header = Echo.decode_header(received.payload)
            started, reply = self._pending.get((header.handle, header.sequence), (0, None))
            if header.type == message.REPLY and reply and not reply.done():
                seconds = time.monotonic() - started
                echo = Echo.decode(received.payload, received.source.version)
                reply.set_result(Reply(echo, received.source, seconds, len(received.payload)))
        except EchoError:
            self.malformed += 1
