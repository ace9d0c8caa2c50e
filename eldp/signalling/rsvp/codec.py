"""Between RSVP-TE's messages and their objects, for IPv4 LSP tunnels (RFC 3209 section 4)."""

from collections.abc import Iterator
from ipaddress import IPv4Address

from eldp.signalling.rsvp.layouts import CTYPES, Fields, fixed, opaque
from eldp.signalling.rsvp.messages import (
    Flow,
    Hop,
    Kind,
    Message,
    Path,
    PathErr,
    PathTear,
    Rejection,
    Resv,
    ResvErr,
    ResvTear,
    Sender,
    Session,
)
from eldp.signalling.rsvp.objects import (
    Class,
    Object,
    RsvpError,
    Subobject,
    join_message,
    join_route,
    message_size,
    split_message,
)

_ANSWERS = {
    Kind.PATH: (Kind.PATH_ERR, (Class.SENDER_TEMPLATE, Class.SENDER_TSPEC, Class.ADSPEC)),
    Kind.RESV: (Kind.RESV_ERR, (Class.STYLE, Class.FLOWSPEC, Class.FILTER_SPEC)),
}
"""The error that answers a message, and what it quotes besides the session."""
_IPV4_HOPS = (1, 3)  # the C-Types of RSVP_HOP that begin with an IPv4 address


class UnknownCType(RsvpError):
    """A Path or a Resv that cannot be read, but must be answered (RFC 2205 section 3.10)."""

    def __init__(
        self, culprit: Object, hop: IPv4Address, answer: Kind, quoted: tuple[Object, ...]
    ) -> None:
        super().__init__(f"a {Class(culprit.number).name} object of C-Type {culprit.ctype}")
        self.culprit, self.hop, self.answer, self.quoted = culprit, hop, answer, quoted


def decode(data: bytes) -> Message | None:
    """The message in an IP payload; None for a type that has no part in signalling an LSP."""
    kind, objects = split_message(data)
    if not Kind.PATH <= kind <= Kind.RESV_TEAR:
        return None
    try:
        if kind in (Kind.RESV, Kind.RESV_ERR, Kind.RESV_TEAR):
            return _decode_reservation(kind, objects)
        return _decode_path(kind, Fields(objects))
    except RsvpError as error:
        raise _unknown_ctype(Kind(kind), objects) or error from None


def _unknown_ctype(kind: Kind, objects: list[Object]) -> UnknownCType | None:
    first = {each.number: each for each in reversed(objects)}
    unknown = [each for each in objects if CTYPES.get(each.number, each.ctype) != each.ctype]
    hop = first.get(Class.RSVP_HOP)
    answerable = kind in _ANSWERS and Class.SESSION in first
    if not (unknown and answerable and hop and hop.ctype in _IPV4_HOPS and hop.body):
        return None
    answer, classes = _ANSWERS[kind]
    quoted = tuple(first[number] for number in (Class.SESSION, *classes) if number in first)
    return UnknownCType(unknown[0], IPv4Address(hop.body[:4]), answer, quoted)


def _decode_path(kind: int, found: Fields) -> Path | PathErr | PathTear:
    lsp = Session(*found.unpack(Class.SESSION)), Sender(*found.unpack(Class.SENDER_TEMPLATE))
    tspec = found.body(Class.SENDER_TSPEC, required=kind == Kind.PATH)
    others, adspec = found.others, found.body(Class.ADSPEC)
    route = found.route(Class.EXPLICIT_ROUTE)
    if kind == Kind.PATH_ERR:
        return PathErr(*lsp, found.error(), tspec, others, adspec, route)
    hop = Hop(*found.unpack(Class.RSVP_HOP))
    if kind == Kind.PATH_TEAR:
        return PathTear(*lsp, hop, tspec, others, adspec)
    record, l3pid = found.route(Class.RECORD_ROUTE), found.number(Class.LABEL_REQUEST)
    return Path(*lsp, hop, found.refresh_ms(), route, record, l3pid, tspec, others, adspec)


def _decode_reservation(kind: int, objects: list[Object]) -> Resv | ResvErr | ResvTear:
    found = Fields(objects)
    start = Session(*found.unpack(Class.SESSION)), Hop(*found.unpack(Class.RSVP_HOP))
    style = found.number(Class.STYLE)
    flowspec = found.body(Class.FLOWSPEC, required=kind == Kind.RESV)
    common, *groups = _by_filter(objects)
    if kind == Kind.RESV:
        shared = tuple(each for each in common.others if each.number == Class.LSP_ATTRIBUTES)
        others = tuple(each for each in common.others if each not in shared)
        flows = tuple(_flows(common.body(Class.FLOWSPEC), groups, shared))
        return Resv(*start, found.refresh_ms(), style, flowspec, flows, others)
    senders = tuple(Sender(*group.unpack(Class.FILTER_SPEC)) for group in groups)
    if kind == Kind.RESV_TEAR:
        return ResvTear(*start, style, senders, flowspec, found.others)
    return ResvErr(*start, found.error(), style, flowspec, senders, found.others)


def _by_filter(objects: list[Object]) -> list[Fields]:
    """What precedes the first FILTER_SPEC; then each with the objects that follow it."""
    groups: list[list[Object]] = [[]]
    for each in objects:
        if each.number == Class.FILTER_SPEC:
            groups.append([])
        groups[-1].append(each)
    return list(map(Fields, groups))


def _flows(first: bytes, groups: list[Fields], shared: tuple[Object, ...]) -> Iterator[Flow]:
    """A FLOWSPEC holds for the filters after it, up to the next (RFC 2205 section 3.1.4)."""
    flowspec = first
    for found in groups:
        yield Flow(
            Sender(*found.unpack(Class.FILTER_SPEC)),
            found.number(Class.LABEL) if Class.LABEL in found else None,
            found.route(Class.RECORD_ROUTE),
            found.others + shared,
            b"" if flowspec == first else flowspec,
        )
        flowspec = found.body(Class.FLOWSPEC) or flowspec


def encode(message: Message | Rejection) -> bytes:
    return join_message(message.kind, _objects(message))


def size(message: Message) -> int:
    return message_size(_objects(message))


def _optional(number: Class, body: bytes) -> Iterator[Object]:
    if body:
        yield opaque(number, body)


def _route(number: Class, steps: tuple[Subobject, ...] | None) -> Iterator[Object]:
    if steps is not None:
        yield opaque(number, join_route(steps))


def _objects(message: Message | Rejection) -> Iterator[Object]:
    """In the order of RFC 3209 section 3 and RFC 5420 section 9."""
    if isinstance(message, Rejection):
        yield message.quoted[0]
    else:
        yield fixed(Class.SESSION, *message.session)
    if not isinstance(message, PathErr) and message.kind != Kind.PATH_ERR:
        yield fixed(Class.RSVP_HOP, *message.hop)
    if isinstance(message, Path | Resv):
        yield fixed(Class.TIME_VALUES, message.refresh_ms)
    if isinstance(message, PathErr | ResvErr | Rejection):
        node, code, value, flags = message.error
        yield fixed(Class.ERROR_SPEC, node, flags, code, value)
    if isinstance(message, Rejection):
        yield from message.quoted[1:]
    elif isinstance(message, Path | PathErr | PathTear):
        yield from _sender_objects(message)
    else:
        yield from _reservation_objects(message)


def _sender_objects(message: Path | PathErr | PathTear) -> Iterator[Object]:
    if not isinstance(message, PathTear):
        yield from _route(Class.EXPLICIT_ROUTE, message.route)
    if isinstance(message, Path):
        yield fixed(Class.LABEL_REQUEST, message.l3pid)
    yield from message.others
    yield fixed(Class.SENDER_TEMPLATE, *message.sender)
    yield from _optional(Class.SENDER_TSPEC, message.tspec)
    yield from _optional(Class.ADSPEC, message.adspec)
    if isinstance(message, Path):
        yield from _route(Class.RECORD_ROUTE, message.record)


def _reservation_objects(message: Resv | ResvErr | ResvTear) -> Iterator[Object]:
    yield from message.others
    yield fixed(Class.STYLE, message.style)
    yield from _optional(Class.FLOWSPEC, latest := message.flowspec)
    for flow in message.flows if isinstance(message, Resv) else map(Flow, message.senders):
        if (flowspec := flow.flowspec or message.flowspec) != latest:
            yield opaque(Class.FLOWSPEC, latest := flowspec)
        yield fixed(Class.FILTER_SPEC, *flow.sender)
        if flow.label is not None:
            yield fixed(Class.LABEL, flow.label)
        yield from flow.others
        yield from _route(Class.RECORD_ROUTE, flow.record)
