"""The rows of `eldp show policies` and `eldp show topology`. None is just a pause."""

import heapq
from collections.abc import Callable, Iterator
from itertools import chain

from eldp.model.topology import Link, Topology
from eldp.placement.head_end import Placements
from eldp.router.service import Row
from eldp.steps import pieces


def title(key: str | int) -> str:
    return key if isinstance(key, str) else f"binding SID {key}"


def policies(placements: Placements, is_kept: Callable[[str | int], bool]) -> Iterator[Row | None]:
    refused, runs = placements.refused, []
    for piece in pieces(chain(placements.placed, refused), 1024):
        runs.append(sorted(piece, key=str))
        yield None
    for key in heapq.merge(*runs, key=str):
        placed = placements.placed.get(key)
        yield {
            "policy": title(key),
            "state": "up" if placed else "kept" if is_kept(key) else "down",
            "stack": placed.stack if placed else [],
            "covered": placed.covered if placed else [],
            "uncovered": placed.uncovered if placed else [],
            "note": str(refused.get(key) or (placed and placed.route.note)),
        }


def routers(topology: Topology) -> Iterator[Row | None]:
    links: dict[str, list[Row]] = {name: [] for name in topology.routers}
    for piece in pieces(topology.links):
        for link in piece:
            links[link.source].append(_link(link))
        yield None
    for name in sorted(topology.routers):
        router, prefixes = topology.routers[name], []
        for some in pieces(router.prefixes):
            prefixes += [
                {"prefix": str(r.prefix), "index": r.index, "elc": r.elc, "php": not r.no_php}
                for r in some
                if r.index is not None or r.elc
            ]
            yield None
        yield {
            "name": name,
            "router_id": router.router_id and str(router.router_id),
            "system_id": router.system_id,
            "elc": router.elc,
            "erld": router.erld,
            "msd": router.msd,
            "index": router.node_index,
            "srgb": [f"{block.start}-{block.stop - 1}" for block in router.srgb],
            "overload": router.overload,
            "origin": router.origin,
            "neighbors": list(dict.fromkeys(link["to"] for link in links[name])),
            "prefixes": prefixes,
            "links": links[name],
        }


def _link(link: Link) -> Row:
    return {
        "to": link.target,
        "name": link.name or None,
        "metric": link.metric,
        "sid": link.sid,
        "set_sid": link.set_sid,
        "msd": link.msd,
        "via": link.remote_address and str(link.remote_address),
        "lag": link.lag,
    }
