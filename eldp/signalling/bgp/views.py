"""BGP in `eldp show` and in the metrics."""

import time
from collections.abc import Collection, Iterator
from itertools import product

from prometheus_client.metrics_core import Metric

from eldp.model.prefix import Prefix
from eldp.router.metrics import counter, gauge
from eldp.router.service import Row
from eldp.signalling.backlog import keys_in_order
from eldp.signalling.bgp.connections import Peer
from eldp.signalling.bgp.messages import Family
from eldp.signalling.bgp.neighbor import Candidate, Reachability
from eldp.signalling.bgp.speaker import Speaker


def neighbor_row(peer: Peer, dev: str | None) -> Row:
    neighbor = peer.neighbor
    return {
        "protocol": "bgp",
        "neighbor": neighbor.name,
        "address": neighbor.name,
        "dev": dev,
        "state": peer.state,
        "uptime": int(time.monotonic() - peer.since) if peer.established else None,
        "asn": neighbor.config.asn,
        "families": sorted(neighbor.peering.families) if neighbor.peering else [],
        "received": neighbor.received,
        "advertised": neighbor.advertised,
        "sessions": peer.sessions,
        "last_error": peer.last_error or None,
    }


def route_rows(speaker: Speaker) -> Iterator[Row | None]:
    families = sorted(set(Family) - {Family.LINK_STATE})
    tables = [
        table.routes
        for neighbor in speaker.neighbors
        for family, table in (*neighbor.current.items(), *neighbor.stale.items())
        if family in families
    ]
    for key in (yield from keys_in_order(tables)):
        for family, neighbor in product(families, speaker.neighbors):
            if isinstance(key, Prefix) and (candidate := neighbor.route(family, key)):
                yield _route_row(speaker, key, family, candidate)
        yield None


def _route_row(speaker: Speaker, prefix: Prefix, family: Family, candidate: Candidate) -> Row:
    offer, labels = candidate
    return {
        "prefix": str(prefix),
        "family": family,
        "neighbor": offer.neighbor.name,
        "next_hop": str(offer.gateway.address),
        "labels": list(labels),
        "as_path": [asn for _, asns in offer.attributes.as_path for asn in asns],
        "status": _status(speaker, prefix, family, candidate),
        "stale": prefix not in offer.neighbor.current[family].routes,
        "elc": offer.elc,
        "note": offer.why_not if family.labelled and offer.why_not else None,
    }


def _status(speaker: Speaker, prefix: Prefix, family: Family, candidate: Candidate) -> str:
    if prefix in speaker.looped and speaker.would_loop(prefix, candidate):
        return "loop"
    if (reach := candidate.offer.gateway.reach) is not Reachability.LSP:
        return "no LSP" if reach else "unreachable"
    if family in speaker.deferred:
        return "deferred"
    if prefix in speaker.refused:
        return "no room"
    selection = speaker.selected[family].get(prefix)
    if selection is None or candidate not in selection.paths:
        return "unused"
    return "best" if candidate == selection.paths[0] else "multipath"


def metrics(
    speaker: Speaker, peers: Collection[Peer], strangers: int, uninstalled: int
) -> Iterator[Metric]:
    by, named = ["neighbor"], {(peer.neighbor.name,): peer for peer in peers}
    up = {name: peer.established is not None for name, peer in named.items()}
    yield gauge("bgp_session_up", "Whether the session is established.", by, up)
    sessions = {name: peer.sessions for name, peer in named.items()}
    yield counter("bgp_sessions", "Sessions established.", by, sessions)
    received = {name: peer.neighbor.received for name, peer in named.items()}
    yield gauge("bgp_routes_received", "Routes held from the neighbour.", by, received)
    advertised = {name: peer.neighbor.advertised for name, peer in named.items()}
    yield gauge("bgp_routes_advertised", "Routes advertised to the neighbour.", by, advertised)
    updates = {name: peer.neighbor.updates for name, peer in named.items()}
    yield counter("bgp_updates", "UPDATEs received.", by, updates)
    malformed = {
        (*name, action.value): count
        for name, peer in named.items()
        for action, count in peer.neighbor.malformed.items()
    }
    yield counter("bgp_malformed", "Faults, by what was done.", [*by, "action"], malformed)
    yield gauge("bgp_backlog", "Routes waiting for selection.", [], {(): len(speaker.undecided)})
    refused = {(): len(speaker.refused) + uninstalled}
    yield gauge("bgp_routes_refused", "Prefixes that the tables have no room for.", [], refused)
    yield counter("bgp_strangers", "Connections from no neighbour.", [], {(): strangers})
