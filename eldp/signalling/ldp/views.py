"""LDP's rows of `eldp show`."""

import time
from collections.abc import Iterator

from eldp.router.service import Row
from eldp.signalling.backlog import keys_in_order
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.speaker import Speaker
from eldp.steps import pieces


def neighbours(
    speaker: Speaker, discovery: Discovery, *, count_elc: bool = True
) -> Iterator[Row | None]:
    peers = speaker.bindings.peers
    for peer_id in sorted(speaker.neighbours.keys() | peers.keys()):
        with_elc, received, peer = 0, 0, peers.get(peer_id)
        if peer:
            received = peer.mappings
            for piece in pieces(
                [*peer.received.values(), *peer.stale.values()] if count_elc else (), 4096
            ):
                with_elc += sum(binding.elc for binding in piece)
                yield None
        neighbour, peer = speaker.neighbours.get(peer_id), peers.get(peer_id)
        if not (neighbour or peer):
            continue
        session = neighbour.session if neighbour else None
        channels = discovery.peers.get(peer_id, {})
        yield {
            "protocol": "ldp",
            "neighbor": str(peer_id if peer_id.space else peer_id.lsr),
            "address": str(neighbour.address if neighbour else peers[peer_id].transport),
            "dev": ",".join(sorted({c if isinstance(c, str) else "targeted" for c in channels})),
            "state": session.state.value if session else "restarting" if peer else "discovered",
            "uptime": int(time.monotonic() - neighbour.since)
            if neighbour and neighbour.peer
            else 0,
            "received": received,
            "with_elc": with_elc,
            "advertised": len(peer.sent) + len(peer.pseudowires.sent) if peer else 0,
            "note": neighbour.last_error if neighbour else "",
        }


def bindings(table: Bindings) -> Iterator[Row | None]:
    """Every mapping, used or not. This router's own are `from` "local"."""
    peers = [(str(peer_id.lsr), peer) for peer_id, peer in sorted(table.peers.items())]
    mappings = [each for _, peer in peers for each in (peer.stale, peer.received)]
    for fec in (yield from keys_in_order([table.local, *mappings])):
        found = [(origin, peer.mapping(fec), fec in peer.stale) for origin, peer in peers]
        for origin, binding, stale in (("local", table.local.get(fec), False), *found):
            if binding:
                yield {
                    "prefix": str(fec),
                    "from": origin,
                    "label": binding.label,
                    "elc": binding.elc,
                    "stale": stale,
                }
        yield None
