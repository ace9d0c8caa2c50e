"""RSVP-TE's rows of `eldp show`."""

from collections import defaultdict
from collections.abc import Iterator

from eldp.router.service import Row
from eldp.signalling.rsvp.lsp import Lsp
from eldp.signalling.rsvp.routing import Neighbour


def state(lsp: Lsp) -> str:
    return "down" if lsp.up_since is None else "up"


def _uptime(lsp: Lsp, now: float) -> int:
    return 0 if lsp.up_since is None else int(now - lsp.up_since)


def tunnels(lsps: list[Lsp], now: float) -> Iterator[Row]:
    for lsp in sorted(lsps, key=lambda lsp: (lsp.path.name, lsp.path.session, lsp.path.sender)):
        path, route, flow = lsp.path, lsp.route(), lsp.flow or lsp.offer
        recorded = (step.prefix for step in (lsp.flow and lsp.flow.record) or ())
        waiting = "no Resv from downstream" if lsp.up_since is None else ""
        yield {
            "name": path.name,
            "role": lsp.role,
            "from": str(path.sender.address),
            "to": str(path.session.endpoint),
            "id": path.session.tunnel_id,
            "lsp": path.sender.lsp_id,
            "state": state(lsp),
            "uptime": _uptime(lsp, now),
            "in": lsp.offer and lsp.offer.label,
            "via": lsp.downstream and str(lsp.downstream.address),
            "dev": lsp.downstream and lsp.downstream.dev,
            "labels": list(route.paths[0].labels) if route else [],
            "elc": bool(flow and flow.elc),
            "route": [str(node.address) for node in recorded if node],
            "note": str(lsp.error or waiting or (route.note if route else "")),
        }


def neighbours(lsps: list[Lsp], now: float) -> Iterator[Row]:
    """RSVP has no adjacencies: a neighbour is a router that some LSP passes."""
    shared: dict[Neighbour, list[Lsp]] = defaultdict(list)
    for lsp in lsps:
        for neighbour in filter(None, (lsp.upstream, lsp.downstream)):
            shared[neighbour].append(lsp)
    for neighbour, its in sorted(shared.items()):
        heard = any(lsp.upstream == neighbour or lsp.resv for lsp in its)
        yield {
            "protocol": "rsvp",
            "neighbor": str(neighbour.address),
            "address": str(neighbour.address),
            "dev": neighbour.dev,
            "state": "up" if heard else "down",
            "uptime": max(_uptime(lsp, now) for lsp in its),
            "lsps": len(its),
        }
