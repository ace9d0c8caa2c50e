"""LDP's messages as values (RFC 5036 section 3.5, RFC 8077 section 6)."""

from enum import IntEnum, IntFlag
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
    BAD_ADVERTISEMENT_MODE = 0x11
    BAD_MAX_PDU_LENGTH = 0x12
    BAD_LABEL_RANGE = 0x13
    KEEPALIVE_TIMER_EXPIRED = 0x14
    MISSING_MESSAGE_PARAMETERS = 0x16
    UNSUPPORTED_ADDRESS_FAMILY = 0x17
    BAD_KEEPALIVE_TIME = 0x18
    INTERNAL_ERROR = 0x19
    WRONG_C_BIT = 0x25
    PW_STATUS = 0x28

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
    Status.WRONG_C_BIT,
    Status.PW_STATUS,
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
    sequence: int | None = None
    """It changes with the sender's configuration."""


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


class PwType(IntEnum):
    ETHERNET_TAGGED = 4
    ETHERNET = 5


class PwStatus(IntFlag):
    """RFC 4446 section 3.5, and RFC 6870. None of them means that it forwards."""

    NOT_FORWARDING = 0x01
    CIRCUIT_RECEIVE = 0x02
    CIRCUIT_TRANSMIT = 0x04
    NETWORK_RECEIVE = 0x08
    NETWORK_TRANSMIT = 0x10
    STANDBY = 0x20

    @classmethod
    def of(cls, bits: int) -> "PwStatus":
        """The higher bits ask for a switchover, or are unassigned."""
        return cls(bits & 0x3F)


class FlowLabel(IntFlag):
    """RFC 6391 section 4.1."""

    TRANSMIT = 0x8000
    RECEIVE = 0x4000
    BOTH = TRANSMIT | RECEIVE


class PwKey(NamedTuple):
    type: int
    id: int

    @property
    def twin(self) -> "PwKey":
        """The same PW ID, for the other kind of Ethernet."""
        tagged = self.type == PwType.ETHERNET_TAGGED
        return PwKey(PwType.ETHERNET if tagged else PwType.ETHERNET_TAGGED, self.id)


class PwFec(NamedTuple):
    """A PWid element, with its interface parameters."""

    type: int
    id: int | None
    """None stands for all of `group`."""
    control_word: bool = False
    group: int = 0
    mtu: int | None = None
    vlan: int | None = None
    """The tag that the sender needs its frames to have (RFC 4448 section 4.3)."""
    flow_label: FlowLabel = FlowLabel(0)
    identifiers: tuple[bytes, ...] | None = None
    """The AGI, SAII and TAII, if it is a Generalized PWid element. Those are only decoded."""

    @property
    def key(self) -> PwKey:
        return PwKey(self.type, self.id or 0)

    @property
    def bare(self) -> "PwFec":
        """As all but a mapping have it."""
        return PwFec(self.type, self.id, self.control_word, self.group)


class PwMessage(NamedTuple):
    """A label message for a pseudowire, or a notification of its status."""

    kind: Kind
    fec: PwFec
    label: int | None = None
    pw_status: PwStatus | None = None
    status: int | None = None
    """Why a label is withdrawn or released."""
    request_id: int | None = None


Payload = Notification | Addresses | LabelMessage | PwMessage
"""What an operational session passes on."""
Message = Hello | Initialization | KeepAlive | Payload
