"""Between RSVP-TE's messages and their objects, for IPv4 LSP tunnels (RFC 3209 section 4)."""

import struct
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import Any

from eldp.signalling.rsvp.messages import (
    NO_BANDWIDTH,
    Error,
    Flow,
    Hop,
    Kind,
    Message,
    Path,
    PathErr,
    PathTear,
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
    split_message,
    split_route,
)

_FIXED = {
    Class.SESSION: (7, struct.Struct("!4sxxH4s")),  # end point; tunnel id; extended tunnel id
    Class.RSVP_HOP: (1, struct.Struct("!4sI")),  # address; logical interface handle
    Class.TIME_VALUES: (1, struct.Struct("!I")),  # refresh period in ms
    Class.ERROR_SPEC: (1, struct.Struct("!4sBBH")),  # node; flags; code; value
    Class.STYLE: (1, struct.Struct("!xxxB")),
    Class.FILTER_SPEC: (7, struct.Struct("!4sxxH")),  # sender; LSP id
    Class.SENDER_TEMPLATE: (7, struct.Struct("!4sxxH")),
    Class.LABEL: (1, struct.Struct("!I")),
    Class.LABEL_REQUEST: (1, struct.Struct("!xxH")),  # the payload's EtherType
}
"""The C-Type and the layout of each object of a fixed size."""

_INTSERV = 2
_CTYPES = {number: ctype for number, (ctype, _) in _FIXED.items()} | {
    Class.FLOWSPEC: _INTSERV,
    Class.SENDER_TSPEC: _INTSERV,
    Class.EXPLICIT_ROUTE: 1,
    Class.RECORD_ROUTE: 1,
}
INTERPRETED = frozenset(_CTYPES)
"""The classes that become fields. One is among a message's `others` only if its C-Type is new."""


class _Objects:
    def __init__(self, objects: list[Object]) -> None:
        self.bodies: dict[int, bytes] = {}
        others = []
        for each in objects:
            if (each.number, each.ctype) in _CTYPES.items():
                self.bodies.setdefault(each.number, each.body)
            elif each.number != Class.NULL:
                others.append(each)
        self.others = tuple(others)

    def fields(self, number: Class) -> tuple[Any, ...]:
        body, layout = self.bodies.get(number), _FIXED[number][1]
        if body is None or len(body) != layout.size:
            raise RsvpError(f"no usable {number.name} object")
        return tuple(IPv4Address(f) if isinstance(f, bytes) else f for f in layout.unpack(body))

    def number(self, number: Class) -> int:
        return int(self.fields(number)[0])

    def route(self, number: Class) -> tuple[Subobject, ...] | None:
        return split_route(self.bodies[number]) if number in self.bodies else None

    def refresh_ms(self) -> int:
        if not (period := self.number(Class.TIME_VALUES)):
            raise RsvpError("a refresh period of 0")
        return period

    def error(self) -> Error:
        node, flags, code, value = self.fields(Class.ERROR_SPEC)
        return Error(node, code, value, flags)


def decode(data: bytes) -> Message | None:
    """The message in an IP payload; None for a type that has no part in signalling an LSP."""
    kind, objects = split_message(data)
    if not Kind.PATH <= kind <= Kind.RESV_TEAR:
        return None
    found = _Objects(objects)
    session = Session(*found.fields(Class.SESSION))
    if kind in (Kind.RESV, Kind.RESV_ERR, Kind.RESV_TEAR):
        return _decode_reservation(kind, session, found, _flows(objects))
    sender = Sender(*found.fields(Class.SENDER_TEMPLATE))
    tspec = found.bodies.get(Class.SENDER_TSPEC, b"" if kind == Kind.PATH else NO_BANDWIDTH)
    if kind == Kind.PATH_ERR:
        return PathErr(session, sender, found.error(), tspec)
    hop = Hop(*found.fields(Class.RSVP_HOP))
    if kind == Kind.PATH_TEAR:
        return PathTear(session, sender, hop, tspec)
    if len(tspec) < len(NO_BANDWIDTH):
        raise RsvpError("no usable SENDER_TSPEC object")
    route, record = found.route(Class.EXPLICIT_ROUTE), found.route(Class.RECORD_ROUTE)
    l3pid = found.number(Class.LABEL_REQUEST)
    return Path(session, sender, hop, found.refresh_ms(), route, record, l3pid, tspec, found.others)


def _decode_reservation(
    kind: int, session: Session, found: _Objects, flows: tuple[Flow, ...]
) -> Resv | ResvErr | ResvTear:
    hop, style = Hop(*found.fields(Class.RSVP_HOP)), found.number(Class.STYLE)
    senders, flowspec = tuple(flow.sender for flow in flows), found.bodies.get(Class.FLOWSPEC, b"")
    if kind == Kind.RESV_TEAR:
        return ResvTear(session, hop, style, senders)
    if kind == Kind.RESV_ERR:
        return ResvErr(session, hop, found.error(), style, flowspec, senders)
    if not flowspec or not flows or any(flow.label is None for flow in flows):
        raise RsvpError("a Resv without a FLOWSPEC, a FILTER_SPEC or a LABEL")
    return Resv(session, hop, found.refresh_ms(), style, flowspec, flows)


def _flows(objects: list[Object]) -> tuple[Flow, ...]:
    """An object belongs to the FILTER_SPEC before it; one that precedes them all, to each."""
    groups: list[list[Object]] = [[]]
    for each in objects:
        if each.number == Class.FILTER_SPEC:
            groups.append([])
        groups[-1].append(each)
    common, *own = map(_Objects, groups)
    return tuple(
        Flow(
            Sender(*found.fields(Class.FILTER_SPEC)),
            found.number(Class.LABEL) if Class.LABEL in found.bodies else None,
            found.route(Class.RECORD_ROUTE),
            found.others + common.others,
        )
        for found in own
    )


_KINDS = {
    Path: Kind.PATH,
    Resv: Kind.RESV,
    PathErr: Kind.PATH_ERR,
    ResvErr: Kind.RESV_ERR,
    PathTear: Kind.PATH_TEAR,
    ResvTear: Kind.RESV_TEAR,
}


def kind_of(message: Message) -> Kind:
    return _KINDS[type(message)]


def encode(message: Message) -> bytes:
    return join_message(kind_of(message), _objects(message))


def _fixed(number: Class, *fields: int | IPv4Address) -> Object:
    ctype, layout = _FIXED[number]
    values = (field.packed if isinstance(field, IPv4Address) else field for field in fields)
    return Object(number, ctype, layout.pack(*values))


def _route(number: Class, steps: tuple[Subobject, ...] | None) -> Iterator[Object]:
    if steps is not None:
        yield Object(number, 1, join_route(steps))


def _objects(message: Message) -> Iterator[Object]:
    """In the order of RFC 3209 section 3 and RFC 5420 section 9."""
    yield _fixed(Class.SESSION, *message.session)
    if not isinstance(message, PathErr):
        yield _fixed(Class.RSVP_HOP, *message.hop)
    if isinstance(message, Path | Resv):
        yield _fixed(Class.TIME_VALUES, message.refresh_ms)
    if isinstance(message, PathErr | ResvErr):
        node, code, value, flags = message.error
        yield _fixed(Class.ERROR_SPEC, node, flags, code, value)
    if isinstance(message, Path | PathErr | PathTear):
        yield from _sender_objects(message)
    else:
        yield from _reservation_objects(message)


def _sender_objects(message: Path | PathErr | PathTear) -> Iterator[Object]:
    if isinstance(message, Path):
        yield from _route(Class.EXPLICIT_ROUTE, message.route)
        yield _fixed(Class.LABEL_REQUEST, message.l3pid)
        yield from (each for each in message.others if each.number != Class.ADSPEC)
    yield _fixed(Class.SENDER_TEMPLATE, *message.sender)
    yield Object(Class.SENDER_TSPEC, _INTSERV, message.tspec)
    if isinstance(message, Path):
        yield from (each for each in message.others if each.number == Class.ADSPEC)
        yield from _route(Class.RECORD_ROUTE, message.record)


def _reservation_objects(message: Resv | ResvErr | ResvTear) -> Iterator[Object]:
    yield _fixed(Class.STYLE, message.style)
    if not isinstance(message, ResvTear) and message.flowspec:
        yield Object(Class.FLOWSPEC, _INTSERV, message.flowspec)
    for flow in message.flows if isinstance(message, Resv) else map(Flow, message.senders):
        yield _fixed(Class.FILTER_SPEC, *flow.sender)
        if flow.label is not None:
            yield _fixed(Class.LABEL, flow.label)
        yield from flow.others
        yield from _route(Class.RECORD_ROUTE, flow.record)
