"""RSVP-TE's messages as values (RFC 2205 section 3.1, RFC 3209 section 3)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, IntEnum
from ipaddress import IPv4Address
from typing import ClassVar, NamedTuple

from eldp.model.packet import ETH_IPV4
from eldp.signalling.rsvp.intserv import NO_BANDWIDTH
from eldp.signalling.rsvp.objects import Class, Object, Subobject, has_elc

FIXED_FILTER, SHARED_EXPLICIT = 0x0A, 0x12
RECORD_LABELS, SHARED_STYLE_DESIRED = 0x02, 0x04


class Kind(IntEnum):
    PATH = 1
    RESV = 2
    PATH_ERR = 3
    RESV_ERR = 4
    PATH_TEAR = 5
    RESV_TEAR = 6


class Session(NamedTuple):
    endpoint: IPv4Address
    tunnel_id: int
    extended_id: IPv4Address


class Sender(NamedTuple):
    address: IPv4Address
    lsp_id: int


class Hop(NamedTuple):
    address: IPv4Address
    handle: int = 0


class Problem(Enum):
    """An error's code and value (RFC 2205 appendix B, RFC 3209 section 4.5, RFC 5420).

    Where the value is None, it names the object, TLV or bit at fault.
    """

    NO_PATH_INFORMATION = 3, 0
    NO_SENDER_INFORMATION = 4, 0
    UNKNOWN_RESERVATION_STYLE = 6, 0
    UNKNOWN_OBJECT_CLASS = 13, None
    UNKNOWN_OBJECT_CTYPE = 14, None
    BAD_TSPEC = 21, 4
    BAD_ADSPEC = 21, 5
    OUT_OF_MEMORY = 23, 1
    BAD_EXPLICIT_ROUTE = 24, 1
    BAD_STRICT_NODE = 24, 2
    BAD_LOOSE_NODE = 24, 3
    BAD_INITIAL_SUBOBJECT = 24, 4
    NO_ROUTE = 24, 5
    UNACCEPTABLE_LABEL = 24, 6
    ROUTING_LOOP = 24, 7
    NON_RSVP_ROUTER = 24, 8
    LABEL_ALLOCATION_FAILURE = 24, 9
    UNSUPPORTED_L3PID = 24, 10
    RRO_TOO_LARGE = 25, 1
    RRO_NOTIFICATION = 25, 2
    UNKNOWN_ATTRIBUTES_TLV = 29, None
    UNKNOWN_ATTRIBUTES_BIT = 30, None

    def at(self, node: IPv4Address, culprit: int = 0) -> "Error":
        code, value = self.value
        return Error(node, code, culprit if value is None else value)


class Error(NamedTuple):
    node: IPv4Address
    code: int
    value: int
    flags: int = 0

    def tells(self, *problems: Problem) -> bool:
        return any(each.value in ((self.code, self.value), (self.code, None)) for each in problems)

    def __str__(self) -> str:
        names = (each.name.lower().replace("_", " ") for each in Problem if self.tells(each))
        return f"{next(names, 'error')} ({self.code}/{self.value}) at {self.node}"


@dataclass(frozen=True, slots=True)
class Path:
    kind: ClassVar = Kind.PATH
    session: Session
    sender: Sender
    hop: Hop
    refresh_ms: int
    route: tuple[Subobject, ...] | None = None
    record: tuple[Subobject, ...] | None = None
    l3pid: int = ETH_IPV4
    tspec: bytes = NO_BANDWIDTH
    others: tuple[Object, ...] = ()
    """Such as the session's and the LSP's attributes, as they arrived."""
    adspec: bytes = b""

    @property
    def bidirectional(self) -> bool:
        return any(each.number == Class.UPSTREAM_LABEL for each in self.others)

    @property
    def elc(self) -> bool:
        """Of the head end; it means nothing on a one-way LSP (RFC 6790 section 5.3)."""
        return self.bidirectional and has_elc(self.others)

    @property
    def flags(self) -> int:
        return int.from_bytes(self._session_attribute()[2:3])

    @property
    def name(self) -> str:
        body = self._session_attribute()
        return body[4:][: int.from_bytes(body[3:4])].rstrip(b"\0").decode(errors="replace")

    def _session_attribute(self) -> bytes:
        """Priorities, flags, length and name. C-Type 1 has three affinity masks before them."""
        found = (each for each in self.others if each.number == Class.SESSION_ATTRIBUTE)
        return next((each.body[12 * (each.ctype == 1) :] for each in found), b"")


def session_attribute(name: str) -> Object:
    """Preempts nothing and cannot be preempted."""
    text = name.encode()[:255]
    body = bytes((7, 0, SHARED_STYLE_DESIRED, len(text))) + text + bytes(-len(text) % 4)
    return Object(Class.SESSION_ATTRIBUTE, 7, body)


@dataclass(frozen=True, slots=True)
class Flow:
    """The part of a Resv that is about one LSP."""

    sender: Sender
    label: int | None = None
    record: tuple[Subobject, ...] | None = None
    others: tuple[Object, ...] = ()
    flowspec: bytes = b""
    """Where it is not the Resv's own."""

    @property
    def elc(self) -> bool:
        return has_elc(self.others)


@dataclass(frozen=True, slots=True)
class Resv:
    kind: ClassVar = Kind.RESV
    session: Session
    hop: Hop
    refresh_ms: int
    style: int
    flowspec: bytes
    flows: tuple[Flow, ...]
    others: tuple[Object, ...] = ()

    def split(self) -> Iterator["Resv"]:
        """Each flow in a Resv of its own."""
        for flow in self.flows:
            flowspec = flow.flowspec or self.flowspec
            yield replace(self, flowspec=flowspec, flows=(replace(flow, flowspec=b""),))


@dataclass(frozen=True, slots=True)
class PathErr:
    kind: ClassVar = Kind.PATH_ERR
    session: Session
    sender: Sender
    error: Error
    tspec: bytes = NO_BANDWIDTH
    others: tuple[Object, ...] = ()
    adspec: bytes = b""
    route: tuple[Subobject, ...] | None = None
    """From the subobject at fault on (RFC 3209 section 4.3.6)."""


@dataclass(frozen=True, slots=True)
class ResvErr:
    kind: ClassVar = Kind.RESV_ERR
    session: Session
    hop: Hop
    error: Error
    style: int
    flowspec: bytes
    senders: tuple[Sender, ...]
    others: tuple[Object, ...] = ()


@dataclass(frozen=True, slots=True)
class PathTear:
    kind: ClassVar = Kind.PATH_TEAR
    session: Session
    sender: Sender
    hop: Hop
    tspec: bytes = NO_BANDWIDTH
    others: tuple[Object, ...] = ()
    adspec: bytes = b""


@dataclass(frozen=True, slots=True)
class ResvTear:
    kind: ClassVar = Kind.RESV_TEAR
    session: Session
    hop: Hop
    style: int
    senders: tuple[Sender, ...]
    flowspec: bytes = b""
    others: tuple[Object, ...] = ()


@dataclass(frozen=True, slots=True)
class Rejection:
    """A PathErr or a ResvErr about a message that could only be read as objects."""

    kind: Kind
    hop: Hop
    error: Error
    quoted: tuple[Object, ...]
    """The SESSION, and then the sender's or the flow's descriptor."""


Message = Path | Resv | PathErr | ResvErr | PathTear | ResvTear
