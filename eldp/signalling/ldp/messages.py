"""LDP's messages as values (RFC 5036 section 3.5)."""

from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from eldp.model.prefix import Address, Prefix

PORT = 646
VERSION = 1
DEFAULT_MAX_PDU = 4096


class Kind(IntEnum):
    NOTIFICATION = 0x0001
    HELLO = 0x0100
    INITIALIZATION = 0x0200
    KEEPALIVE = 0x0201
    ADDRESS = 0x0300
    ADDRESS_WITHDRAW = 0x0301
    LABEL_MAPPING = 0x0400
    LABEL_REQUEST = 0x0401
    LABEL_WITHDRAW = 0x0402
    LABEL_RELEASE = 0x0403
    LABEL_ABORT = 0x0404


class Status(IntEnum):
    """Section 3.9."""

    BAD_LDP_IDENTIFIER = 0x01
    BAD_PROTOCOL_VERSION = 0x02
    BAD_PDU_LENGTH = 0x03
    UNKNOWN_MESSAGE_TYPE = 0x04
    BAD_MESSAGE_LENGTH = 0x05
    UNKNOWN_TLV = 0x06
    BAD_TLV_LENGTH = 0x07
    MALFORMED_TLV_VALUE = 0x08
    HOLD_TIMER_EXPIRED = 0x09
    SHUTDOWN = 0x0A
    LOOP_DETECTED = 0x0B
    UNKNOWN_FEC = 0x0C
    NO_ROUTE = 0x0D
    NO_LABEL_RESOURCES = 0x0E
    NO_HELLO = 0x10
    KEEPALIVE_TIMER_EXPIRED = 0x14
    MISSING_MESSAGE_PARAMETERS = 0x16
    UNSUPPORTED_ADDRESS_FAMILY = 0x17
    BAD_KEEPALIVE_TIME = 0x18
    INTERNAL_ERROR = 0x19

    @property
    def fatal(self) -> bool:
        return self not in _ADVISORY


_ADVISORY = {
    Status.UNKNOWN_MESSAGE_TYPE,
    Status.UNKNOWN_TLV,
    Status.LOOP_DETECTED,
    Status.UNKNOWN_FEC,
    Status.NO_ROUTE,
    Status.NO_LABEL_RESOURCES,
    Status.MISSING_MESSAGE_PARAMETERS,
    Status.UNSUPPORTED_ADDRESS_FAMILY,
}


def status_name(code: int) -> str:
    try:
        return Status(code).name.lower()
    except ValueError:
        return f"status {code:#x}"


class LdpId(NamedTuple):
    lsr: IPv4Address
    space: int = 0

    def __str__(self) -> str:
        return f"{self.lsr}:{self.space}"


class Tlv(NamedTuple):
    type: int
    """With its U and F bits."""
    value: bytes = b""


class Notification(NamedTuple):
    status: int
    fatal: bool
    message_id: int = 0
    message_type: int = 0
    """With `message_id`, the message that it is about."""


class Hello(NamedTuple):
    hold_time: int
    targeted: bool = False
    request: bool = False
    transport: Address | None = None


class Restart(NamedTuple):
    """How long a peer should keep the sender's labels without a session (RFC 3478 section 2)."""

    reconnect_ms: int
    recovery_ms: int
    """From the new session's start; 0 if the sender has lost its forwarding state."""


class Initialization(NamedTuple):
    keepalive_time: int
    receiver: LdpId
    max_pdu: int = DEFAULT_MAX_PDU
    restart: Restart | None = None


class KeepAlive(NamedTuple):
    pass


class Addresses(NamedTuple):
    addresses: tuple[Address, ...]
    withdraw: bool = False


class LabelMessage(NamedTuple):
    """A Label Mapping, Request, Withdraw, Release or Abort."""

    kind: Kind
    fecs: tuple[Prefix, ...]
    """Empty for the wildcard."""
    label: int | None = None
    elc: bool = False
    passed_on: tuple[Tlv, ...] = ()
    """The unknown TLVs that have U and F set."""
    request_id: int | None = None


Message = Notification | Hello | Initialization | KeepAlive | Addresses | LabelMessage
