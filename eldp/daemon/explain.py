"""Answers `eldp explain` by running a made-up packet through the loaded program."""

from pathlib import Path
from typing import Any

from eldp.config import reader
from eldp.config.reader import Table, integer
from eldp.errors import ConfigError
from eldp.model.forwarding import Fate, Port, Role
from eldp.model.host import Obstacle
from eldp.model.labels import ELI, MAX_LABEL, StackEntry
from eldp.model.packet import Frame, ip_packet
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Route
from eldp.router.core import Core
from eldp.router.names import port_named
from eldp.router.service import Row

_KEYS = ("src", "dst", "protocol", "sport", "dport", "dscp", "flow_label", "ttl", "size")


def explain(node: Core, arguments: dict[str, Any]) -> Row:
    frame, dev = read_question(arguments)
    port = port_named(node, dev) if dev else Role.CORE if frame.stack else Role.EDGE
    outcome, packet = node.probe(frame, port), frame.ip
    vrf = port.vrf if isinstance(port, Port) else None
    match = node.rib.lookup(Prefix.of(packet.destination), vrf) if packet else None
    forwarded = outcome.verdict == "forward"
    return {
        "verdict": "drop" if outcome.dropped else outcome.verdict,
        "reason": outcome.verdict if outcome.dropped else None,
        "fec": str(match[0]) if match and not frame.stack else None,
        "entropy_label": outcome.entropy,
        "balanced_by": outcome.basis,
        "el_position": outcome.el_position,
        "bucket": outcome.bucket,
        "path": outcome.path and outcome.path.row(),
        "member": outcome.member and outcome.member.hop.dev,
        "core": outcome.core,
        "stack": Frame.decode(outcome.frame).labels if forwarded else None,
        "why": _why(node, outcome, match[1].route if match else None, bool(frame.stack)),
    }


def read_question(arguments: dict[str, Any]) -> tuple[Frame, str | None]:
    """The frame that is asked about, and the interface that it arrives on."""
    given = Table({k: v for k, v in arguments.items() if v is not None}, Path("explain"))
    given.only(*_KEYS, "labels", "el_ttl", "dev")
    return _frame(given), given.get("dev", reader.interface, None)


def _frame(given: Table) -> Frame:
    ttl = given.get("ttl", integer(0, 255), 64)
    stack: list[StackEntry] = []
    for label in given.each("labels", integer(0, MAX_LABEL)):
        is_el = bool(stack) and stack[-1].label == ELI
        stack.append(
            StackEntry(label, ttl=given.get("el_ttl", integer(0, 255), 0) if is_el else ttl)
        )
    source, destination = (given.get(key, reader.address, None) for key in ("src", "dst"))
    if source and destination and source.version == destination.version:
        ports = (given.get(key, integer(0, 65535), 0).to_bytes(2) for key in ("sport", "dport"))
        room = given.get("size", integer(68, 9000), 68) - (20 if source.version == 4 else 40)
        payload = ip_packet(
            source,
            destination,
            given.get("protocol", integer(0, 255), 17),
            b"".join(ports).ljust(room, b"\0"),
            ttl=ttl,
            dscp=given.get("dscp", integer(0, 63), 0),
            flow_label=given.get("flow_label", integer(0, MAX_LABEL), 0),
        )
    elif stack and not source and not destination:
        payload = b"\x40".ljust(46, b"\0")  # enough for a penultimate hop, but provably no flow
    else:
        raise ConfigError("give --src and --dst, of one IP version, or --labels, or both")
    return Frame(b"", b"", tuple(stack), payload)


def _why(node: Core, outcome: Fate, route: Route | None, labelled: bool) -> str:
    erld = node.config.node.erld
    if outcome.verdict == "kernel":
        if route and isinstance(route.note, Obstacle) and route.note is not Obstacle.INTERFACE:
            return f"the longest match is a route that {route.note}, so the kernel gets the packet"
        if (
            route
            and route.paths
            and node.forwarder.ports.selectors
            and (labelled or route.action is Action.FORWARD)
        ):
            return "the host's policy may concern the packet, so the kernel gets it"
        return "no labelled route is the longest match, so the kernel gets the packet"
    if outcome.basis is None:
        return f"{outcome.verdict.replace('_', ' ')}, before any path is chosen"
    source = {
        "flow": f"the flow hashes to {outcome.entropy}",
        "el": f"the EL {outcome.entropy} is read at position {outcome.el_position}",
        "labels": f"no EL is within the ERLD of {erld}, and the rest hashes to {outcome.entropy}",
    }[outcome.basis]
    return f"{source}, which this router's seed maps to bucket {outcome.bucket}"
