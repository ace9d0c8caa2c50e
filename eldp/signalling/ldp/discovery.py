"""Hello adjacencies (RFC 5036 sections 2.4 and 3.5.2), with no socket and no clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address

from eldp.config.ldp import MAX_NEIGHBORS, LdpConfig
from eldp.model.prefix import NEVER_FORWARDED, Address
from eldp.signalling.ldp.messages import Hello, LdpId

MAX_ADJACENCIES = 1024
_DEFAULT_LINK_HOLD, _DEFAULT_TARGETED_HOLD = 15, 45

Channel = str | IPv4Address
"""Where hellos are exchanged: an interface, or the far end of targeted ones."""


class Unacceptable(Exception):
    """A hello is ignored. The argument names the counter."""


@dataclass(slots=True)
class Adjacency:
    peer: LdpId
    channel: Channel
    source: IPv4Address
    transport: IPv4Address
    hold_time: int
    heard: float
    sequence: int | None


class Discovery:
    def __init__(self, config: LdpConfig) -> None:
        self.config = config
        self.peers: dict[LdpId, dict[Channel, Adjacency]] = {}
        self.sequence: int | None = None
        """Of this router's configuration."""
        self.renewed: set[LdpId] = set()
        """The peers that have restarted or been configured anew, until someone takes note."""
        self.silent_links: set[str] = set()
        """The core interfaces that exchange no hellos."""
        self._sent: dict[Channel, float] = {}

    def adjacencies(self) -> list[Adjacency]:
        return [each for found in self.peers.values() for each in found.values()]

    def transport_of(self, peer: LdpId) -> IPv4Address | None:
        return next((each.transport for each in self.peers.get(peer, {}).values()), None)

    def links_of(self, peer: LdpId) -> dict[str, Address]:
        """The source of its hellos on each interface."""
        found = self.peers.get(peer, {})
        return {dev: each.source for dev, each in found.items() if isinstance(dev, str)}

    def hear(
        self, peer: LdpId, hello: Hello, source: IPv4Address, dev: str | None, now: float
    ) -> bool:
        """Whether the adjacency is new. `dev` is None for a unicast packet."""
        channel = dev or source
        transport = hello.transport if isinstance(hello.transport, IPv4Address) else source
        if hello.targeted != (dev is None) or not self._runs_on(channel):
            raise Unacceptable("hello_not_configured")
        if hello.targeted and not (hello.request or self._is_target(source)):
            raise Unacceptable("hello_not_configured")
        if not self._may_be(peer, transport):
            raise Unacceptable("hello_bad_address")
        old = self.peers.get(peer, {}).get(channel)
        if not old and not self._has_room_for(peer):
            raise Unacceptable("too_many_neighbors")
        default = _DEFAULT_TARGETED_HOLD if hello.targeted else _DEFAULT_LINK_HOLD
        hold_time = min(hello.hold_time or default, self._hold_time(channel))
        adjacency = Adjacency(peer, channel, source, transport, hold_time, now, hello.sequence)
        self.peers.setdefault(peer, {})[channel] = adjacency
        if old and old.sequence != hello.sequence:  # section 3.5.2.1
            self.renewed.add(peer)
        if not old or old.sequence != hello.sequence:
            self.hurry(channel)
        return not old

    def hurry(self, *channels: Channel) -> None:
        """Makes their hellos due."""
        for channel in channels:
            self._sent.pop(channel, None)

    def expire(self, now: float, links_up: set[str]) -> None:
        for each in self.adjacencies():
            link_down = isinstance(each.channel, str) and each.channel not in links_up
            if link_down or now - each.heard > each.hold_time or not self._runs_on(each.channel):
                del self.peers[each.peer][each.channel]
                if not self.peers[each.peer]:
                    del self.peers[each.peer]

    def due(self, now: float, links_up: set[str]) -> Iterator[tuple[Channel, Hello]]:
        """Three hellos go out in the shortest hold time that was agreed on a channel."""
        targets = filter(self._is_target, self.config.neighbors)
        channels: list[Channel] = [*links_up, *targets]
        holds = {channel: self._hold_time(channel) for channel in channels}
        for each in self.adjacencies():
            holds[each.channel] = min(each.hold_time, holds.get(each.channel, each.hold_time))
        self._sent = {channel: when for channel, when in self._sent.items() if channel in holds}
        for channel, hold_time in holds.items():
            if channel not in self._sent or now - self._sent[channel] >= hold_time / 3:
                self._sent[channel] = now
                flags = not isinstance(channel, str), self._is_target(channel)
                own = self.config.transport_address, self.sequence
                yield channel, Hello(self._hold_time(channel), *flags, *own)

    def _is_target(self, channel: Channel) -> bool:
        neighbor = None if isinstance(channel, str) else self.config.neighbors.get(channel)
        return neighbor is not None and neighbor.targeted

    def _runs_on(self, channel: Channel) -> bool:
        if isinstance(channel, str):
            return channel in self.config.interfaces
        return self.config.accept_targeted or self._is_target(channel)

    def _hold_time(self, channel: Channel) -> int:
        config = self.config
        return config.hello_hold_time if isinstance(channel, str) else config.targeted_hold_time

    def _may_be(self, peer: LdpId, transport: IPv4Address) -> bool:
        config = self.config
        named = config.neighbors.get(peer.lsr)
        return not (
            peer.lsr == config.router_id
            or transport == config.transport_address
            or any(transport in special for special in NEVER_FORWARDED)
            or self.transport_of(peer) not in (None, transport)  # section 2.5.2
            # Keys go by address, so another address would be a way round this router's key.
            or (named and named.password and config.password_for(transport) != named.password)
        )

    def _has_room_for(self, peer: LdpId) -> bool:
        known = peer in self.peers or len(self.peers) < MAX_NEIGHBORS
        return known and sum(map(len, self.peers.values())) < MAX_ADJACENCIES
