"""Decides what to reply to a well-formed echo request (RFC 8029 section 4.4)."""

from dataclasses import replace

from eldp.model.labels import ELI, FIRST_UNRESERVED, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from eldp.model.route import Action
from eldp.oam.downstream import Downstream, Request
from eldp.oam.echo.fec import NilFec, lsp_positions
from eldp.oam.echo.mapping import ALL_ROUTERS, UNKNOWN_NEIGHBOUR, Arrival, Flag, Interface
from eldp.oam.echo.message import REPLY, VALIDATE, Code, Echo
from eldp.oam.sockets import addresses_on
from eldp.oam.stacks import el_positions, lsp_labels
from eldp.oam.validation import binds, check_egress, check_label, check_popped, is_edge
from eldp.rib.table import Entry
from eldp.router.api import Node
from eldp.steps import Steps

_ENDS_HERE = (Action.POP, Action.VRF, Action.PSEUDOWIRE)


def reply_to(request: Echo, code: Code, subcode: int = 0) -> Echo:
    kept = request.handle, request.sequence, request.sent
    return Echo(0, REPLY, request.reply_mode, code, min(subcode, 255), *kept)


def answer(node: Node, request: Request) -> Steps[Echo]:
    reply = yield from _walk_labels(node, request)
    wanted = request.mapping and request.mapping.flags & Flag.WANT_INTERFACE
    if wanted or reply.mappings or reply.code in (Code.MAPPING_MISMATCH, Code.UPSTREAM_UNKNOWN):
        reply = replace(reply, arrival=Arrival(_own_interface(node, request), request.frame.stack))
    return reply


def _walk_labels(node: Node, request: Request) -> Steps[Echo]:
    labels = request.frame.labels
    els = el_positions(labels)
    last = None
    for position, label in enumerate(labels):
        pair = label == ELI and node.config.node.elc and position + 1 in els
        if label <= IPV6_EXPLICIT_NULL or pair or position in els:
            continue
        entry = node.rib.labels.best.get(label)
        if entry is None or entry.route.action is Action.DROP:
            return reply_to(request.echo, Code.NO_LABEL, len(labels) - position)
        if entry.route.action not in _ENDS_HERE:
            return (yield from _switch(node, request, position, entry))
        last = entry
    return (yield from _end(node, request, last))


def _switch(node: Node, request: Request, position: int, entry: Entry) -> Steps[Echo]:
    echo, depth = request.echo, len(request.frame.stack) - position
    if not _arrived_as_expected(node, request):
        return reply_to(echo, Code.MAPPING_MISMATCH, depth)
    downstream = Downstream(node, request, position)
    if downstream.outcome.verdict == "echo":  # its last label is popped towards an edge port
        reply = yield from _end(node, request, entry)
        return (
            reply if reply.code == Code.EGRESS else reply_to(echo, Code.NO_MPLS_FORWARDING, depth)
        )
    paths = [path for path in entry.paths if node.locate(path.next_hop).usable]
    if entry.route.action is not Action.KERNEL and all(is_edge(node, path.dev) for path in paths):
        return reply_to(echo, Code.NO_MPLS_FORWARDING, depth)
    if request.mapping is None:
        return reply_to(echo, Code.SWITCHED, depth)
    mappings = yield from downstream.mappings(paths, entry.source)
    reply = reply_to(echo, Code.SWITCHED, depth)
    if request.mapping.interface.router in UNKNOWN_NEIGHBOUR.values():
        reply = reply_to(echo, Code.UPSTREAM_UNKNOWN, depth)
    elif any(mapping.changes for mapping in mappings):
        reply = reply_to(echo, Code.FEC_CHANGED)
    if echo.flags & VALIDATE and request.mapping.interface.router not in ALL_ROUTERS.values():
        reply = (yield from _check_switched(node, request, position, entry)) or reply
    return replace(reply, mappings=mappings, deprecated=echo.deprecated)


def _check_switched(
    node: Node, request: Request, position: int, entry: Entry
) -> Steps[Echo | None]:
    """FECs and labels are counted from the bottom, and outer labels may have no FEC."""
    fecs = request.echo.fecs
    lsps, level = lsp_positions(fecs), len(lsp_labels(request.frame.labels[position:]))
    if isinstance(fecs[0], NilFec) or level > len(lsps):
        return None
    # An inner LSP whose label is implicit null has a FEC, but adds no level.
    at = next((n for n in lsps[: len(lsps) - level + 1] if binds(entry, fecs[n])), lsps[-level])
    problem = yield from check_label(node, fecs[at], entry)
    return reply_to(request.echo, problem, len(fecs) - at) if problem else None


def _end(node: Node, request: Request, last: Entry | None) -> Steps[Echo]:
    echo, labels = request.echo, request.frame.labels
    if not _arrived_as_expected(node, request):
        return reply_to(echo, Code.MAPPING_MISMATCH, len(labels))
    if isinstance(echo.fecs[0], NilFec) or not (lsps := lsp_positions(echo.fecs)):
        return reply_to(echo, Code.EGRESS, 1)
    shim = echo.fecs[-1]
    if isinstance(shim, NilFec) and shim.label != ELI and labels and labels[-1] >= FIRST_UNRESERVED:
        return reply_to(echo, Code.WRONG_LABEL, 1)
    fec = echo.fecs[lsps[-1]]
    problem = yield from check_egress(node, fec, last, request.port.name)
    if not (problem or last or IPV4_EXPLICIT_NULL in labels or IPV6_EXPLICIT_NULL in labels):
        problem = check_popped(node, fec)
    return reply_to(echo, problem or Code.EGRESS, len(echo.fecs) - lsps[-1])


def _arrived_as_expected(node: Node, request: Request) -> bool:
    """On the interface and with the labels that the router before this one announced."""
    mapping = request.mapping
    if mapping is None or mapping.interface.router in ALL_ROUTERS.values():
        return True
    expected = [label.label for label in mapping.labels]
    if expected and lsp_labels(expected) != lsp_labels(request.frame.labels):
        return False
    router, local = mapping.interface
    if router in UNKNOWN_NEIGHBOUR.values():
        return True
    here = addresses_on(node, request.port.name) + addresses_on(node, "lo")
    named = router in here or router == node.config.node.router_id or node.host.owns(router)
    return named and (isinstance(local, int) or local in here)


def _own_interface(node: Node, request: Request) -> Interface:
    version = request.datagram.source.version
    addresses = [own for own in addresses_on(node, request.port.name) if not own.is_link_local]
    if own := min(addresses, key=lambda address: address.version != version, default=None):
        return Interface(own, own)
    return Interface(node.config.node.router_id or UNKNOWN_NEIGHBOUR[version], request.port.ifindex)
