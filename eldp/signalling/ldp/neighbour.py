"""A router that has said hello, and the session with it if there is one."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.connection import Connection
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.messages import LdpId, Message, Notification, Payload, Restart, status_name
from eldp.signalling.ldp.peer import Peer
from eldp.signalling.ldp.session import Session

log = logging.getLogger(__name__)

_QUIET, _LONGEST_EXCHANGE = 2, 30
"""A peer has sent all its labels once it pauses for so many seconds, or else after so many."""


@dataclass(eq=False)
class Neighbour:
    id: LdpId
    address: IPv4Address
    discovery: Discovery
    bindings: Bindings
    grace: Callable[[Session, Callable[[Restart], int]], float]
    connection: Connection | None = None
    peer: Peer | None = None
    """While the session is operational."""
    since: float = field(default_factory=time.monotonic)
    heard: float = 0
    """When its last address or label came."""
    by_link: bool = False
    """Whether it has ever sent a link hello."""
    last_error: str = ""
    dialling: asyncio.Task[None] | None = None
    retry_at: float = 0
    backoff: float = 0

    @property
    def session(self) -> Session | None:
        return self.connection.session if self.connection else None

    def opened(self, session: Session) -> None:
        now = self.since = self.heard = time.monotonic()
        self.backoff, self.last_error = 0, ""
        recovery = self.grace(session, lambda restart: restart.recovery_ms)
        self.peer = self.bindings.open(self.id, self.address, now + recovery)
        self.peer.complete &= bool(recovery)
        self.bindings.expire(now)
        self.tick(now)
        log.info("LDP session with %s is up", self.id.lsr)

    def received(self, message: Payload, message_id: int) -> Iterable[Message | None]:
        self.heard = time.monotonic()
        if isinstance(message, Notification):
            self.last_error = f"received {status_name(message.status)}"
        return self.bindings.receive(self.peer, message, message_id) if self.peer else ()

    def tick(self, now: float) -> None:
        """Notes where its labels count, and when it has sent them all."""
        links = self.discovery.links_of(self.id)
        self.by_link |= bool(links)
        if peer := self.peer:
            if not self.by_link:  # a targeted neighbour may be on any link that has no hellos
                links = dict.fromkeys(self.discovery.silent_links, self.address)
            if peer.stale_until and now - self.since < self.discovery.config.hello_hold_time:
                links = peer.links | links  # it has restarted, and may not have said hello on all
            self.bindings.place(peer, links)
            quiet = now - self.heard > _QUIET and not peer.has_news
            peer.complete |= quiet or now - self.since > _LONGEST_EXCHANGE
