"""On which links LDP is fully operational (RFC 5443)."""

from collections.abc import Collection, Iterator, Mapping

from eldp.model.notice import Level, Notice
from eldp.router.api import Node
from eldp.signalling.ldp.discovery import Adjacency
from eldp.signalling.ldp.messages import LdpId
from eldp.signalling.ldp.peer import Peer

PATIENCE = 30
"""Seconds that a link may wait before that is worth a warning."""


class Sync:
    """A link comes into service once all its neighbours are ready, and stays while any is.

    So on a LAN the newcomer waits, and draws no traffic away from the others (RFC 6138).
    """

    def __init__(self, node: Node) -> None:
        self.ready: frozenset[str] = frozenset()
        self._node = node
        self._held: frozenset[str] = frozenset()
        self._held_until = 0.0
        self._in_session: frozenset[str] = frozenset()
        self._saved: frozenset[str] | None = None
        self._waiting: dict[str, tuple[float, str]] = {}
        """Of each link that is up: since when it waits, and for what."""

    def resume(self, interfaces: Collection[str], until: float) -> None:
        """Labels are forwarding from before a restart, so what was in service stays so."""
        waiting = self._node.state.load("ldp", {}).get("waiting", ())
        self.ready = self._held = frozenset(interfaces).difference(waiting)
        self._held_until = until

    def release(self) -> None:
        """LDP has converged."""
        self._held_until = 0

    def follow(
        self,
        links_up: Collection[str],
        adjacencies: Collection[Adjacency],
        peers: Mapping[LdpId, Peer],
        now: float,
    ) -> None:
        """A peer that is restarting keeps a link in service, but brings none in."""
        heard, closed, awaited = set(), set(), {}
        for each in adjacencies:
            peer, dev = peers.get(each.peer), str(each.channel)
            heard.add(dev)
            if not (peer and peer.up):
                closed.add(dev)
                awaited[dev] = f"a session with {each.peer.lsr}"
            elif not peer.serves(dev):
                awaited[dev] = f"labels from {each.peer.lsr}"
        served = {dev for peer in peers.values() for dev in peer.links if peer.serves(dev)}
        held = self._held if now < self._held_until else frozenset()
        self._held = held.intersection(links_up)
        self.ready = (held | self.ready & served | heard - awaited.keys()).intersection(links_up)
        self._in_session = frozenset(heard - closed)
        self._waiting = {
            dev: (self._waiting.get(dev, (now,))[0], awaited.get(dev, "a neighbour's hello"))
            for dev in links_up
            if dev not in self.ready
        }

    def report(self, interfaces: Collection[str]) -> None:
        """To the IGP, and to the next daemon."""
        waiting = frozenset(interfaces) - self.ready
        self._node.ldp_sync.report(waiting, waiting & self._in_session)
        if waiting != self._saved:
            self._saved = waiting
            self._node.state.keep("ldp", {"waiting": sorted(waiting)})

    def notices(self, avoided: Collection[str], now: float) -> Iterator[Notice]:
        """For the links that the IGP avoids meanwhile."""
        for dev, (since, awaited) in self._waiting.items():
            text = f"IS-IS avoids this link while LDP waits for {awaited}"
            if dev in avoided and now - since < PATIENCE:
                yield Notice(Level.NOTE, dev, text)
            elif dev in avoided:
                yield Notice(Level.WARNING, dev, text, "see `eldp show neighbors`")
