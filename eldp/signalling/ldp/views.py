"""LDP's rows of `eldp show`."""

import time
from collections.abc import Iterator

from eldp.model.prefix import Prefix
from eldp.router.service import Row
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.speaker import Speaker


def neighbours(speaker: Speaker, discovery: Discovery) -> Iterator[Row]:
    peers = speaker.bindings.peers
    for peer_id in sorted(speaker.neighbours.keys() | peers.keys()):
        neighbour, peer = speaker.neighbours.get(peer_id), peers.get(peer_id)
        session = neighbour.session if neighbour else None
        channels = discovery.peers.get(peer_id, {})
        received = peer.received.values() if peer else ()
        yield {
            "protocol": "ldp",
            "neighbor": str(peer_id if peer_id.space else peer_id.lsr),
            "address": str(neighbour.address if neighbour else peers[peer_id].transport),
            "dev": ",".join(sorted({c if isinstance(c, str) else "targeted" for c in channels})),
            "state": session.state.value if session else "restarting" if peer else "discovered",
            "uptime": int(time.monotonic() - neighbour.since)
            if neighbour and neighbour.peer
            else 0,
            "received": len(received),
            "with_elc": sum(binding.elc for binding in received),
            "advertised": len(peer.sent) if peer else 0,
            "note": neighbour.last_error if neighbour else "",
        }


def bindings(table: Bindings) -> Iterator[Row]:
    """Every mapping, used or not. This router's own are `from` "local"."""
    tables = [("local", table.local, set[Prefix]())] + [
        (str(peer_id.lsr), peer.received, peer.stale)
        for peer_id, peer in sorted(table.peers.items())
    ]
    for fec in sorted({fec for _, mappings, _ in tables for fec in mappings}):
        for origin, mappings, stale in tables:
            if binding := mappings.get(fec):
                yield {
                    "prefix": str(fec),
                    "from": origin,
                    "label": binding.label,
                    "elc": binding.elc,
                    "stale": fec in stale,
                }
