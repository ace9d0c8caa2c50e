"""Each neighbour's connections, and the choice between those that collide."""

import asyncio
import contextlib
import logging
import os
import random
import socket
import time
from collections.abc import Coroutine
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any, Protocol

from eldp.model.prefix import Address
from eldp.router.scheduler import Priority, Scheduler
from eldp.signalling.bgp import sockets
from eldp.signalling.bgp.messages import MAX_SIZE, BgpError, Family, Fault, Open
from eldp.signalling.bgp.neighbor import Neighbor, Remedy
from eldp.signalling.bgp.session import Event, Session, State, keeps_own_connection
from eldp.signalling.bgp.update import Update
from eldp.steps import Steps

log = logging.getLogger(__name__)

RETRY = (1, 4)
"""The least and the most seconds between two attempts; chance keeps the two ends out of step."""
LIMIT_PAUSE = 60
"""Seconds for which a neighbour that passed its prefix limit is kept out."""
_LINGER = 2


class Owner(Protocol):
    """Whom a `Peer` reports to."""

    def open_for(self, neighbor: Neighbor) -> Open: ...
    def source_for(self, neighbor: Neighbor) -> Address | None: ...
    def opened(self, neighbor: Neighbor, session: Session, local: Address) -> None: ...
    def received(self, neighbor: Neighbor, message: Update | Family) -> None: ...
    def closed(self, neighbor: Neighbor, *, graceful: bool) -> None: ...
    def drained(self) -> None: ...


@dataclass(eq=False)
class Connection:
    session: Session
    writer: asyncio.StreamWriter
    outgoing: bool
    congested: bool = False

    def flush(self) -> None:
        if self.session.output and not self.writer.is_closing():
            self.writer.write(bytes(self.session.output))
        self.session.output.clear()
        if self.session.state is State.CLOSED and not self.writer.is_closing():
            self.writer.close()  # waits for the neighbour to read, which it may never do
            asyncio.get_running_loop().call_later(_LINGER, self.writer.transport.abort)


class Peer:
    """Keeps one session to a neighbour, over whichever connection wins."""

    def __init__(self, neighbor: Neighbor, owner: Owner, scheduler: Scheduler) -> None:
        self.neighbor = neighbor
        self.established: Connection | None = None
        self.since = 0.0
        self.sessions = 0
        self.last_error = ""
        self.paused_until = 0.0
        self._owner, self._scheduler = owner, scheduler
        self._connections: list[Connection] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._spawn(self._keep_connecting())

    @property
    def state(self) -> str:
        states = {connection.session.state for connection in self._connections}
        waiting = "idle" if time.monotonic() < self.paused_until else "connect"
        return next((state.value for state in reversed(State) if state in states), waiting)

    def accept(self, tcp: socket.socket) -> None:
        if time.monotonic() < self.paused_until:
            tcp.close()
        else:
            self._spawn(self._serve(tcp, outgoing=False))

    def send(self, connection: Connection, messages: bytes) -> None:
        """If the neighbour is slow to read, it is congested until the owner hears `drained`."""
        connection.session.output += messages
        connection.flush()
        transport = connection.writer.transport
        if transport.get_write_buffer_size() > transport.get_write_buffer_limits()[1]:
            connection.congested = True
            self._spawn(self._drain(connection))

    def reset(self, error: BgpError) -> None:
        if self.established:
            self._fail(self.established, error)

    async def close(self, fault: Fault | None) -> None:
        """Without a NOTIFICATION, the neighbour takes it for a restart and keeps our routes."""
        for connection in list(self._connections):
            self._connections.remove(connection)
            if fault:
                connection.session.fail(fault.error())
            connection.session.close("stopped")
            connection.flush()
        if self.established and fault:
            log.info("BGP neighbour %s is down: sent: %s", self.neighbor.name, fault.error())
        self.established = None
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    async def _drain(self, connection: Connection) -> None:
        with contextlib.suppress(OSError):  # the reader ends the session
            await connection.writer.drain()
            connection.congested = False
            self._owner.drained()

    def _taken(self) -> bool:
        return any(c.session.state is not State.OPEN_SENT for c in self._connections)

    async def _keep_connecting(self) -> None:
        while True:
            if not self._taken() and time.monotonic() >= self.paused_until:
                try:
                    config, source = self.neighbor.config, self._owner.source_for(self.neighbor)
                    tcp = await sockets.connect(config.address, source, config.password)
                    await self._serve(tcp, outgoing=True)
                except OSError as error:
                    if not self._taken():
                        self._note(f"cannot connect: {_describe(error)}")
            await asyncio.sleep(random.uniform(*RETRY))

    async def _serve(self, tcp: socket.socket, *, outgoing: bool) -> None:
        reader, writer = await asyncio.open_connection(sock=tcp)
        if outgoing and self._taken():
            writer.close()
            return
        for old in list(self._connections):  # at most one attempt each way, beside the session
            if old.outgoing == outgoing and old is not self.established:
                self._fail(old, Fault.CONNECTION_COLLISION.error())
        ours = self._owner.open_for(self.neighbor)
        session = Session(ours, self.neighbor.config.asn, time.monotonic())
        self._connections.append(connection := Connection(session, writer, outgoing))
        try:
            while session.state is not State.CLOSED:
                connection.flush()
                await self._read(connection, reader)
                session.tick(time.monotonic())
        except OSError as error:
            session.close(_describe(error))
        except BgpError as error:  # the owner's: the prefix limit
            session.fail(error)
            self.paused_until = time.monotonic() + LIMIT_PAUSE
        except Exception:
            log.exception("internal error in the session with %s", self.neighbor.name)
            session.fail(Fault.ADMINISTRATIVE_RESET.error("internal error"))
        self._finish(connection)

    async def _read(self, connection: Connection, reader: asyncio.StreamReader) -> None:
        """Handles a little input, or returns at the session's next deadline."""
        session = connection.session
        try:
            async with asyncio.timeout_at(session.deadline) as timer:
                data = await reader.read(4 * MAX_SIZE)
        except TimeoutError:
            if timer.expired():
                return
            raise
        if not data:
            session.close("the neighbour closed the connection")
        work = self._scheduler.run(Priority.PROTOCOL, self._take_in(connection, data))
        try:
            while not work.done():  # keepalives go on, however many neighbours are ahead
                due = session.deadline
                await asyncio.wait([work], timeout=due and due - time.monotonic())
                if not work.done():
                    session.excuse(time.monotonic())
                    session.tick(time.monotonic())
                    connection.flush()
            work.result()
        finally:
            work.cancel()

    def _take_in(self, connection: Connection, data: bytes) -> Steps[None]:
        for event in connection.session.receive(data, time.monotonic()):
            self._handle(connection, event)
            yield None

    def _handle(self, connection: Connection, event: Event) -> None:
        if not isinstance(event, State):
            self._owner.received(self.neighbor, event)
        elif event is State.OPEN_CONFIRM:
            self._resolve_collision(connection)
        else:
            if old := self.established:
                old.session.close("the neighbour has restarted")
                self._finish(old)
            self.established, self.since, self.last_error = connection, time.monotonic(), ""
            self.sessions += 1
            log.info("BGP neighbour %s is up", self.neighbor.name)
            local = ip_address(connection.writer.get_extra_info("sockname")[0])
            self._owner.opened(self.neighbor, connection.session, local)
            for other in [other for other in self._connections if other is not connection]:
                self._fail(other, Fault.CONNECTION_COLLISION.error())

    def _resolve_collision(self, new: Connection) -> None:
        """A neighbour that restarts gracefully replaces its session (RFC 4724 section 4.2).

        The old one lasts until the new one's KEEPALIVE, which never follows a mere collision.
        """
        ours, theirs = new.session.ours, new.session.theirs
        for other in [other for other in self._connections if other is not new]:
            if other is not self.established:
                loser = other if new.outgoing == keeps_own_connection(ours, theirs) else new
                self._fail(loser, Fault.CONNECTION_COLLISION.error())
            elif not (ours.restart and other.session.theirs.restart):
                self._fail(new, Fault.CONNECTION_COLLISION.error())

    def _fail(self, connection: Connection, error: BgpError) -> None:
        connection.session.fail(error)
        self._finish(connection)

    def _finish(self, connection: Connection) -> None:
        connection.flush()
        if connection not in self._connections:
            return
        self._connections.remove(connection)
        if connection.session.offended:
            self.neighbor.malformed[Remedy.SESSION_RESET] += 1
        if connection is self.established:
            self.established = None
            self._owner.closed(self.neighbor, graceful=not connection.session.notified)
            self._note(connection.session.reason)
        elif not self._connections:
            self._note(connection.session.reason)

    def _note(self, problem: str) -> None:
        if not self.last_error:
            log.warning("BGP neighbour %s is down: %s", self.neighbor.name, problem)
        elif problem != self.last_error:
            log.warning("BGP neighbour %s is still down: %s", self.neighbor.name, problem)
        self.last_error = problem


def _describe(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else "no answer"
