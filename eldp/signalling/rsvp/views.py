"""RSVP-TE's rows of `eldp show`."""

from collections import Counter
from collections.abc import Iterator

from eldp.router.service import Row
from eldp.signalling.backlog import sort
from eldp.signalling.rsvp.lsp import Lsp
from eldp.signalling.rsvp.routing import Neighbour


def state(lsp: Lsp) -> str:
    return "down" if lsp.up_since is None else "up"


def _uptime(lsp: Lsp, now: float) -> int:
    return 0 if lsp.up_since is None else max(int(now - lsp.up_since), 0)


def _numbers(lsp: Lsp) -> tuple[int, ...]:
    """They sort much faster than addresses."""
    (endpoint, tunnel_id, extended_id), (sender, lsp_id) = lsp.path.session, lsp.path.sender
    return int(endpoint), tunnel_id, int(extended_id), int(sender), lsp_id


def tunnels(lsps: list[Lsp], now: float) -> Iterator[Row | None]:
    keys = []
    for position, lsp in enumerate(lsps):
        keys.append((lsp.path.name, _numbers(lsp), position))
        yield None
    for *_, position in (yield from sort(keys)):
        lsp = lsps[position]
        path, route, flow = lsp.path, lsp.route(), lsp.flow or lsp.offer
        recorded = (step.address for step in (lsp.flow and lsp.flow.record) or ())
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
            "route": [str(address) for address in recorded if address],
            "note": lsp.trouble or (route.note if route else ""),
        }


def neighbours(lsps: list[Lsp], now: float) -> Iterator[Row | None]:
    """RSVP has no adjacencies: a neighbour is a router that some LSP passes."""
    counts, uptimes, heard = Counter[Neighbour](), Counter[Neighbour](), set[Neighbour]()
    troubles: dict[Neighbour, str] = {}
    for lsp in lsps:
        for neighbour in filter(None, (lsp.upstream, lsp.downstream)):
            counts[neighbour] += 1
            uptimes[neighbour] = max(uptimes[neighbour], _uptime(lsp, now))
            if lsp.upstream == neighbour or lsp.resv:
                heard.add(neighbour)
            else:
                troubles[neighbour] = lsp.trouble
        yield None
    for neighbour in sorted(counts):
        yield {
            "protocol": "rsvp",
            "neighbor": str(neighbour.address),
            "address": str(neighbour.address),
            "dev": neighbour.dev,
            "state": "up" if neighbour in heard else "down",
            "uptime": uptimes[neighbour],
            "lsps": counts[neighbour],
            "note": "" if neighbour in heard else troubles[neighbour],
        }
