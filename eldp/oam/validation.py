"""Checks a request's FECs against the routes (RFC 8029 section 4.4.1, RFC 8287 section 7.4)."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from eldp.model.forwarding import Role
from eldp.model.prefix import NEVER_FORWARDED, Prefix
from eldp.model.route import Action, RsvpLsp, Source
from eldp.model.topology import IGPS, Link, Router
from eldp.oam.echo.fec import ISIS, OSPF, AdjacencyFec, Fec, Kind, PrefixFec
from eldp.oam.echo.message import Code
from eldp.oam.sockets import addresses_on
from eldp.rib.table import Entry
from eldp.router.api import Node
from eldp.steps import Steps, pieces

T = TypeVar("T")

IGP_CODES = {Source.OSPF: OSPF, Source.ISIS: ISIS}
KINDS = {
    Source.LDP: Kind.LDP,
    Source.BGP: Kind.BGP,
    **dict.fromkeys((Source.SR, *IGP_CODES), Kind.SR),
}
"""Of a route from any other source, eldp does not know who signalled it."""
_IGPS = {code: source.value for source, code in IGP_CODES.items()}


def is_core(node: Node, dev: str | None) -> bool:
    return node.roles.get(dev or "") is Role.CORE


def is_edge(node: Node, dev: str | None) -> bool:
    return node.roles.get(dev or "") in (Role.EDGE, Role.VRF)


def binds(entry: Entry, fec: Fec) -> bool:
    """Whether a label was signalled for `fec`."""
    return entry.route.fec == (fec.prefix if isinstance(fec, PrefixFec) else fec)


def check_label(node: Node, fec: Fec, entry: Entry) -> Steps[Code | None]:
    """What is wrong with a label that the sender takes to be that of `fec`."""
    if entry.route.fec is None or not isinstance(fec, PrefixFec | RsvpLsp):
        return None
    if not binds(entry, fec):
        return Code.WRONG_LABEL if (yield from _is_known(node, fec)) else Code.NO_MAPPING
    if isinstance(fec, PrefixFec) and fec.kind is not Kind.GENERIC:
        other_igp = fec.igp in (OSPF, ISIS) and IGP_CODES.get(entry.source, fec.igp) != fec.igp
        if other_igp or KINDS.get(entry.source, fec.kind) is not fec.kind:
            return Code.WRONG_PROTOCOL
    return None


def check_egress(node: Node, fec: Fec, last: Entry | None, dev: str) -> Steps[Code | None]:
    """Why this router is not the end of `fec`. `last` is the innermost label, if any came."""
    if isinstance(fec, AdjacencyFec):
        elsewhere = fec.kind in (4, 6) and fec.remote not in addresses_on(node, dev)
        unknown = yield from _is_unknown_adjacency(node, fec)
        return Code.WRONG_INTERFACE if elsewhere or unknown else None
    if not isinstance(fec, PrefixFec | RsvpLsp):
        return None
    if last and binds(last, fec):
        return (yield from check_label(node, fec, last))
    if isinstance(fec, RsvpLsp):
        if last and isinstance(last.route.fec, RsvpLsp):
            return (yield from check_label(node, fec, last))
        return None if node.host.owns(fec.endpoint) else Code.NO_MAPPING
    return (yield from _check_prefix(node, fec.prefix, last.route.vrf if last else None))


def check_popped(node: Node, fec: Fec) -> Code | None:
    """For a probe that came with no label. This router may have asked that its SID stay on."""
    if not isinstance(fec, PrefixFec) or fec.kind is not Kind.SR:
        return None
    named = _IGPS.get(fec.igp)
    routers = filter(None, (_own_entry(node, igp) for igp in ((named,) if named else IGPS)))
    sids = [own for router in routers for own in router.prefixes if own.prefix == fec.prefix]
    return Code.WRONG_LABEL if sids and all(own.no_php for own in sids) else None


def _own_entry(node: Node, igp: str) -> Router | None:
    """In an IGP's database. eldp has none of an IGP that it knows only by the kernel's routes."""
    topology = node.topologies.get(igp)
    return topology.routers.get(topology.local or "") if topology else None


def _is_unknown_adjacency(node: Node, fec: AdjacencyFec) -> Steps[bool]:
    """Whether the IGP that it names has no adjacency SID from its advertiser to this router."""
    igp = _IGPS.get(fec.igp, "")
    if (own := _own_entry(node, igp)) is None:
        return False
    topology = node.topologies[igp]

    def advertises(link: Link) -> bool:
        inwards = link.target == own.name and (link.sid or link.set_sid)
        return bool(inwards) and _id_of(topology.routers[link.source], fec.igp) == fec.advertiser

    return _id_of(own, fec.igp) != fec.receiver or not (yield from _any(topology.links, advertises))


def _id_of(router: Router, igp: int) -> bytes:
    if igp == ISIS:
        return bytes.fromhex((router.system_id or "").replace(".", ""))
    return router.router_id.packed if router.router_id else b""


def _is_known(node: Node, fec: PrefixFec | RsvpLsp) -> Steps[bool]:
    if isinstance(fec, PrefixFec):
        return fec.prefix in node.rib.fecs.best
    for table in (node.rib.tunnels, node.rib.labels):
        signalled = table.offers.get(Source.RSVP, {}).values()
        if (yield from _any(signalled, lambda entry: entry.route.fec == fec)):
            return True
    return False


def _any(items: Iterable[T], test: Callable[[T], bool]) -> Steps[bool]:
    for piece in pieces(list(items), 512):
        if any(map(test, piece)):
            return True
        yield None
    return False


def _check_prefix(node: Node, prefix: Prefix, vrf: str | None) -> Steps[Code | None]:
    """An LSP ends well where its prefix, or a part of it, is local or lies outside the core."""
    found = None if _is_special(prefix) else node.rib.lookup(prefix, vrf)
    if found:
        key, entry = found
        inwards = any(is_core(node, path.dev) for path in entry.paths)
        if entry.source is Source.CONNECTED or (entry.paths and not inwards):
            return None
        if entry.route.action is Action.KERNEL and not _kernel_routes_inwards(node, key):
            return None
        if key == prefix and entry.route.action is Action.FORWARD:
            return Code.WRONG_LABEL
    table = node.rib.prefix_tables().get(vrf)
    own = table.offers.get(Source.CONNECTED, {}) if table else {}
    holds_own = yield from _any(own, lambda part: part in prefix and not _is_special(part))
    return None if holds_own else Code.NO_MAPPING


def _is_special(prefix: Prefix) -> bool:
    return any(prefix in special for special in NEVER_FORWARDED)


def _kernel_routes_inwards(node: Node, prefix: Prefix) -> bool:
    route = node.host.routes.get(prefix)
    return route is None or not route.paths or any(is_core(node, p.dev) for p in route.paths)
