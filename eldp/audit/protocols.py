"""What IS-IS, LDP and RSVP-TE advertise."""

from collections.abc import Iterator

from eldp.audit.report import Advertisement, Finding, Problem
from eldp.model.cursor import DecodeError
from eldp.signalling.isis import pdus
from eldp.signalling.isis import wire as isis_wire
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.reachability import Attribute
from eldp.signalling.ldp import codec as ldp
from eldp.signalling.ldp.messages import FlowLabel, Kind, LabelMessage, PwFec, PwMessage, PwType
from eldp.signalling.rsvp import codec as rsvp
from eldp.signalling.rsvp.messages import Path, Resv, Sender, Session
from eldp.signalling.rsvp.objects import has_elc

_PW_TYPES: dict[int, str] = {PwType.ETHERNET: "Ethernet", PwType.ETHERNET_TAGGED: "tagged Ethernet"}


def read_isis(pdu: bytes) -> Iterator[Finding]:
    try:
        lsp = pdus.decode(pdu)
    except DecodeError as error:
        yield Problem("isis", str(error))
        return
    if not isinstance(lsp, pdus.Lsp) or not lsp.lifetime or lsp.lsp_id[6]:
        return
    contents, router = Contents.decode(lsp.tlvs), isis_wire.format_id(lsp.lsp_id[:6])
    yield from (Problem("isis", f"TLV {code} is malformed") for code in contents.malformed)
    stated = [c for c in contents.capabilities if (c.erld, c.msd) != (None, None)]
    node = f"node {contents.hostname or ''}".strip()
    for capability in stated:
        note = f"flooded for {capability.router_id}" if capability.flooded else None
        yield Advertisement("isis", router, node, (), None, capability.erld, capability.msd, note)
    if not stated and not lsp.lsp_id[7]:
        yield Advertisement("isis", router, node)
    for neighbor in contents.neighbors:
        if neighbor.msd is not None:
            far = isis_wire.format_id(neighbor.node.removesuffix(b"\0"))
            yield Advertisement("isis", router, f"link to {far}", msd=neighbor.msd)
    for reach in contents.prefixes:
        if reach.sid or reach.prefix.is_host or reach.has(Attribute.ELC):
            note = f"SID index {reach.sid.sid_index}" if reach.sid else None
            elc = reach.has(Attribute.ELC)
            yield Advertisement("isis", router, str(reach.prefix), elc=elc, note=note)


def read_ldp(buffer: bytearray, _: str) -> Iterator[Finding]:
    """Consumes the whole PDUs in a session's `buffer`."""
    try:
        while (size := ldp.pdu_size(bytes(buffer[:4]))) and size <= len(buffer):
            sender, envelopes = ldp.split_pdu(bytes(buffer[:size]))
            del buffer[:size]
            for envelope in envelopes:
                if envelope.type == Kind.LABEL_MAPPING:
                    yield from _read_mapping(envelope, str(sender.lsr))
    except DecodeError as error:
        buffer.clear()  # the next segment may start a PDU
        yield Problem("ldp", str(error))


def _read_mapping(envelope: ldp.Envelope, router: str) -> Iterator[Finding]:
    try:
        mapping = ldp.decode_message(envelope)
    except DecodeError as error:
        yield Problem("ldp", str(error))
        return
    if isinstance(mapping, LabelMessage):
        for fec in mapping.fecs:
            yield Advertisement("ldp", router, str(fec), _listed(mapping.label), mapping.elc)
    elif isinstance(mapping, PwMessage):
        subject, note = _pseudowire(mapping.fec), ", ".join(_pw_traits(mapping))
        yield Advertisement("ldp", router, subject, _listed(mapping.label), note=note)


def _pseudowire(fec: PwFec) -> str:
    names = [each.hex() or "-" for each in fec.identifiers] if fec.identifiers else [str(fec.id)]
    return " ".join(("pseudowire", *names))


def _pw_traits(mapping: PwMessage) -> Iterator[str]:
    fec = mapping.fec
    yield _PW_TYPES.get(fec.type, f"type {fec.type}")
    if fec.mtu is not None:
        yield f"MTU {fec.mtu}"
    if fec.control_word:
        yield "control word"
    if fec.flow_label & FlowLabel.TRANSMIT:
        yield "sends a flow label"
    if fec.flow_label & FlowLabel.RECEIVE:
        yield "takes a flow label"
    if mapping.pw_status:
        yield f"status {mapping.pw_status:#x}"


def read_rsvp(payload: bytes) -> Iterator[Finding]:
    try:
        message = rsvp.decode(payload)
        if isinstance(message, Resv):
            for flow in message.flows:
                subject = _lsp("Resv", message.session, flow.sender)
                router = str(message.hop.address)
                yield Advertisement("rsvp", router, subject, _listed(flow.label), flow.elc)
        elif isinstance(message, Path) and has_elc(message.others):
            note = None if message.elc else "the flag counts only on a bidirectional LSP"
            subject = _lsp("Path", message.session, message.sender)
            yield Advertisement(
                "rsvp", str(message.hop.address), subject, (), message.elc, note=note
            )
    except DecodeError as error:
        yield Problem("rsvp", str(error))


def _lsp(kind: str, session: Session, sender: Sender) -> str:
    return f"{kind} {sender.address} > {session.endpoint} tunnel {session.tunnel_id}"


def _listed(label: int | None) -> tuple[int, ...]:
    return () if label is None else (label,)
