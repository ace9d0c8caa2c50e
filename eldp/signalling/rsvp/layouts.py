"""The objects that become the fields of a message, and the one C-Type that eldp knows of each."""

import struct
from collections.abc import Iterable
from ipaddress import IPv4Address
from typing import Any

from eldp.signalling.rsvp.messages import Error
from eldp.signalling.rsvp.objects import Class, Object, RsvpError, Subobject, split_route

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
CTYPES: dict[int, int] = {number: ctype for number, (ctype, _) in _FIXED.items()} | {
    Class.FLOWSPEC: _INTSERV,
    Class.SENDER_TSPEC: _INTSERV,
    Class.ADSPEC: _INTSERV,
    Class.EXPLICIT_ROUTE: 1,
    Class.RECORD_ROUTE: 1,
}
"""An object of these classes is among a message's `others` only if its C-Type is new."""


def opaque(number: Class, body: bytes) -> Object:
    return Object(number, CTYPES[number], body)


def fixed(number: Class, *fields: int | IPv4Address) -> Object:
    values = (field.packed if isinstance(field, IPv4Address) else field for field in fields)
    return opaque(number, _FIXED[number][1].pack(*values))


class Fields:
    """Of several objects of one class, the first counts."""

    def __init__(self, objects: Iterable[Object]) -> None:
        self._bodies: dict[int, bytes] = {}
        others = []
        for each in objects:
            if CTYPES.get(each.number) == each.ctype:
                self._bodies.setdefault(each.number, each.body)
            elif each.number != Class.NULL:
                others.append(each)
        self.others = tuple(others)

    def __contains__(self, number: Class) -> bool:
        return number in self._bodies

    def body(self, number: Class, *, required: bool = False) -> bytes:
        if not (body := self._bodies.get(number, b"")) and required:
            raise RsvpError(f"no usable {number.name} object")
        return body

    def unpack(self, number: Class) -> tuple[Any, ...]:
        body, layout = self.body(number), _FIXED[number][1]
        if len(body) != layout.size:
            raise RsvpError(f"no usable {number.name} object")
        return tuple(IPv4Address(f) if isinstance(f, bytes) else f for f in layout.unpack(body))

    def number(self, number: Class) -> int:
        return int(self.unpack(number)[0])

    def route(self, number: Class) -> tuple[Subobject, ...] | None:
        return split_route(self.body(number)) if number in self else None

    def refresh_ms(self) -> int:
        if not (period := self.number(Class.TIME_VALUES)):
            raise RsvpError("a refresh period of 0")
        return period

    def error(self) -> Error:
        node, flags, code, value = self.unpack(Class.ERROR_SPEC)
        return Error(node, code, value, flags)
