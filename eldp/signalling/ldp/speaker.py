"""Holds one session with each router that discovery has found (RFC 5036 section 2.5)."""

import asyncio
import contextlib
import logging
import os
import socket
import time
from collections.abc import Callable
from ipaddress import IPv4Address

from eldp.config.ldp import MAX_NEIGHBORS, LdpConfig
from eldp.model.prefix import Address
from eldp.router.scheduler import Scheduler
from eldp.signalling.ldp import codec, sockets
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.connection import Connection
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.messages import (
    PORT,
    Initialization,
    KeepAlive,
    LdpId,
    Notification,
    Restart,
    Status,
)
from eldp.signalling.ldp.neighbour import Neighbour
from eldp.signalling.ldp.session import Counts, Session, State
from eldp.signalling.link_sockets import unwatch
from eldp.steps import Steps

log = logging.getLogger(__name__)

MAX_STRANGERS = 64
"""Connections that wait for a hello from their address."""
_HELLO_PATIENCE = 10
_CONNECT_TIME = 5
_RETRY = 1
_STEP = 128
"""FECs that a peer is told of in its turn."""
_BACKOFF, _MAX_BACKOFF = 15, 120  # after a refused Initialization: section 2.5.3


class Speaker:
    def __init__(
        self,
        discovery: Discovery,
        bindings: Bindings,
        counts: Counts,
        scheduler: Scheduler,
        wake: Callable[[], None],
    ) -> None:
        self.bindings = bindings
        self.neighbours: dict[LdpId, Neighbour] = {}
        self.restart_time = 0
        """Seconds for which labels outlive a session, in either direction; 0 for not at all."""
        self.labels_kept = False
        """Whether labels advertised before this moment still mean what they did."""
        self._discovery, self._counts, self._wake = discovery, counts, wake
        self._local = LdpId(discovery.config.router_id)
        self._strangers: dict[Connection, None] = {}
        self._scheduler = scheduler
        self._server: socket.socket | None = None
        self._accepting: set[asyncio.Task[None]] = set()

    def configure(self, previous: LdpConfig) -> None:
        config = self._discovery.config
        self._part(Status.SHUTDOWN)
        if sockets.keys_of(previous) != sockets.keys_of(config):
            self._stop_listening()
        for each in self.neighbours.values():
            if config.password_for(each.address) != previous.password_for(each.address):
                self._end(each, Status.SHUTDOWN)

    def listen(self) -> None:
        """May raise an OSError."""
        if self._server is None:
            with contextlib.ExitStack() as unless_listening:
                tcp = unless_listening.enter_context(sockets.listener(self._discovery.config))
                tcp.listen(socket.SOMAXCONN)
                unless_listening.pop_all()
            self._server = tcp
            asyncio.get_running_loop().add_reader(tcp, self._accept, tcp)

    def close(self, *, notify: bool) -> None:
        """Without a notification, peers that support graceful restart keep the labels."""
        self._stop_listening()
        for each in self.neighbours.values():
            if each.session:
                each.session.reason = "the daemon is stopping"
            self._end(each, Status.SHUTDOWN if notify else None)
        self.neighbours.clear()

    def reset(self, address: Address) -> list[LdpId]:
        """Ends the sessions with that router, which then start again."""
        found = [n for n in self.neighbours.values() if address in (n.id.lsr, n.address)]
        for each in found:
            self._end(each, Status.SHUTDOWN)
            each.retry_at = each.backoff = 0
        self._wake()
        return [each.id for each in found]

    def tick(self, now: float) -> None:
        discovery = self._discovery
        self._part(Status.HOLD_TIMER_EXPIRED)
        for peer in discovery.peers.keys() - self.neighbours.keys():
            if address := discovery.transport_of(peer):
                self.neighbours[peer] = new = Neighbour(
                    peer, address, discovery, self.bindings, self._grace
                )
                if not self._is_active(new):
                    new.last_error = "it has yet to connect, which takes a route and the same key"
        while discovery.renewed:
            if renewed := self.neighbours.get(discovery.renewed.pop()):
                renewed.retry_at = renewed.backoff = 0
        for connection in list(self._strangers):
            self._admit(connection, now)
        for each in self.neighbours.values():
            each.tick(now)
            if each.connection:
                each.connection.tick(now)
            elif self._is_active(each) and not each.dialling and now >= each.retry_at:
                each.dialling = asyncio.create_task(self._dial(each))

    def advertise(self, addresses: Callable[[], frozenset[Address]]) -> Steps[None]:
        """Brings the peers up to date in turn, as far as they read."""
        more = True
        while more:
            more = False
            for each in list(self.neighbours.values()):
                peer, connection, session = each.peer, each.connection, each.session
                if (
                    peer
                    and session
                    and connection
                    and connection.writable
                    and not connection.closed
                ):
                    for message in peer.news(addresses(), self.bindings.local, _STEP):
                        session.send(message)
                    connection.flush()
                    more |= peer.has_news
                    yield None

    def _accept(self, server: socket.socket) -> None:
        async def serve(tcp: socket.socket) -> None:
            with tcp, contextlib.suppress(OSError):
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: Connection(self._scheduler, self._changed), tcp.dup()
                )

        with contextlib.suppress(OSError):
            self._accepting.add(task := asyncio.create_task(serve(server.accept()[0])))
            task.add_done_callback(self._accepting.discard)

    def _part(self, status: Status) -> None:
        """From the neighbours whose last adjacency has gone."""
        for each in list(self.neighbours.values()):
            if self._discovery.transport_of(each.id) != each.address:
                self._end(each, status)
                del self.neighbours[each.id]

    def _grace(self, session: Session, wish: Callable[[Restart], int]) -> float:
        """Seconds for which the peer's labels may stay stale (RFC 3478 section 3.3)."""
        restart = session.theirs and session.theirs.restart
        if len(self.bindings.peers) > MAX_NEIGHBORS:
            return 0
        return min(wish(restart) / 1000, self.restart_time) if restart else 0

    def _is_active(self, neighbour: Neighbour) -> bool:
        return self._discovery.config.transport_address > neighbour.address

    async def _dial(self, neighbour: Neighbour) -> None:
        loop = asyncio.get_running_loop()
        try:
            with sockets.connector(self._discovery.config, neighbour.address) as tcp:
                async with asyncio.timeout(_CONNECT_TIME):
                    await loop.sock_connect(tcp, (str(neighbour.address), PORT))
                _, connection = await loop.create_connection(
                    lambda: Connection(self._scheduler, self._changed, dialled=True), sock=tcp.dup()
                )
            if not connection.closed:
                self._start(neighbour, connection)
        except OSError as error:
            problem = os.strerror(error.errno) if error.errno else "no answer"
            neighbour.last_error = f"cannot connect: {problem}"
        finally:
            neighbour.dialling, neighbour.retry_at = None, time.monotonic() + _RETRY

    def _admit(self, connection: Connection, now: float) -> None:
        """A connection can overtake the hello that explains it, so it may wait a little."""
        callers = [
            each
            for each in self.neighbours.values()
            if each.address == connection.address and not self._is_active(each)
        ]
        if idle := next((each for each in callers if not each.connection), None):
            del self._strangers[connection]
            self._start(idle, connection)
        elif now - connection.since > _HELLO_PATIENCE:
            self._refuse(connection)

    def _probe(self, address: IPv4Address) -> None:
        """A peer that calls again may have rebooted. If so, this draws a reset from it."""
        for each in self.neighbours.values():
            if each.address == address and each.peer and each.session:
                each.session.send(KeepAlive())

    def _refuse(self, connection: Connection) -> None:
        del self._strangers[connection]
        self._counts.errors["no_hello"] += 1
        refusal = codec.encode_message(Notification(Status.NO_HELLO, True), 1)
        connection.hang_up(codec.encode_pdus(self._local, [refusal]))

    def _start(self, neighbour: Neighbour, connection: Connection) -> None:
        span = 1000 * self.restart_time
        kept = self.labels_kept or neighbour.id in self.bindings.peers
        restart = Restart(span, span if kept else 0) if span else None
        keepalive_time = self._discovery.config.keepalive_time
        proposal = Initialization(keepalive_time, neighbour.id, restart=restart)
        session = Session(self._local, proposal, neighbour, self._counts, time.monotonic())
        if connection.dialled:
            session.initiate()
        # A peer that has restarted waits for a hello, and on each link.
        self._discovery.hurry(*self._discovery.peers.get(neighbour.id, ()))
        neighbour.connection = connection
        connection.attach(session)

    def _changed(self, connection: Connection) -> None:
        if connection.session:
            neighbour = self.neighbours.get(connection.session.peer)
            if connection.closed and neighbour and neighbour.connection is connection:
                self._end(neighbour, None)
        elif connection.closed:
            self._strangers.pop(connection, None)
        elif not connection.dialled:
            self._strangers[connection] = None
            self._probe(connection.address)
            self._admit(connection, time.monotonic())
            if len(self._strangers) > MAX_STRANGERS:
                self._refuse(next(iter(self._strangers)))
        self._wake()

    def _end(self, neighbour: Neighbour, status: Status | None) -> None:
        if neighbour.dialling:
            neighbour.dialling.cancel()
        connection, session, now = neighbour.connection, neighbour.session, time.monotonic()
        if not (connection and session):
            return
        if status:
            session.close(status)
            connection.flush()
        connection.hang_up()
        neighbour.connection, neighbour.since = None, now
        before, neighbour.last_error = neighbour.last_error, session.reason or "connection lost"
        if neighbour.peer or neighbour.last_error != before:
            log.warning("LDP session with %s ended: %s", neighbour.id.lsr, neighbour.last_error)
        if neighbour.peer:
            grace = 0 if session.deliberate else self._grace(session, lambda r: r.reconnect_ms)
            self.bindings.close(neighbour.peer, now + grace)
            self.bindings.expire(now)
            neighbour.peer = None
        elif session.state is State.CLOSED:
            neighbour.backoff = min(2 * neighbour.backoff or _BACKOFF, _MAX_BACKOFF)
        neighbour.retry_at = now + (neighbour.backoff or _RETRY)

    def _stop_listening(self) -> None:
        if self._server:
            unwatch(self._server)
        for task in self._accepting:
            task.cancel()
        for connection in self._strangers:
            connection.hang_up()
        self._server, self._strangers = None, {}
