"""BFD control packets (RFC 5880 section 4.1)."""

import struct
from enum import IntEnum
from typing import NamedTuple

from eldp.model.cursor import DecodeError

PORT, MULTIHOP_PORT = 3784, 4784

_LAYOUT = struct.Struct("!BBBBIIIII")
_VERSION = 1
_POLL, _FINAL, _INDEPENDENT, _AUTHENTICATED, _DEMAND, _MULTIPOINT = 32, 16, 8, 4, 2, 1


class BfdError(DecodeError):
    """The packet must be discarded, whatever session it is for."""


class State(IntEnum):
    ADMIN_DOWN = 0
    DOWN = 1
    INIT = 2
    UP = 3


class Diagnostic(IntEnum):
    NONE = 0
    DETECTION_TIME_EXPIRED = 1
    NEIGHBOR_SIGNALED_DOWN = 3
    ADMINISTRATIVELY_DOWN = 7


class Control(NamedTuple):
    """Intervals are in microseconds."""

    state: State
    multiplier: int
    mine: int
    yours: int
    desired_tx: int
    required_rx: int
    diagnostic: int = Diagnostic.NONE
    poll: bool = False
    final: bool = False
    demand: bool = False
    independent: bool = False
    """Whether the sender's BFD outlives its control plane."""

    def encode(self) -> bytes:
        flags = self.state << 6 | _POLL * self.poll | _FINAL * self.final | _DEMAND * self.demand
        flags |= _INDEPENDENT * self.independent
        start = _VERSION << 5 | self.diagnostic, flags, self.multiplier, _LAYOUT.size
        return _LAYOUT.pack(*start, self.mine, self.yours, self.desired_tx, self.required_rx, 0)

    @classmethod
    def decode(cls, data: bytes) -> "Control":
        """Makes the checks of section 6.8.6 that need no session."""
        if len(data) < _LAYOUT.size:
            raise BfdError("cut short")
        first, flags, multiplier, size, mine, yours, tx, rx, _ = _LAYOUT.unpack_from(data)
        state = State(flags >> 6)
        if first >> 5 != _VERSION or not _LAYOUT.size <= size <= len(data):
            raise BfdError("wrong version or length")
        if not multiplier or not mine or (not yours and state > State.DOWN):
            raise BfdError("a field that must not be zero is")
        if flags & (_MULTIPOINT | _AUTHENTICATED):
            raise BfdError("multipoint and authentication are not in use")
        bits = (bool(flags & bit) for bit in (_POLL, _FINAL, _DEMAND, _INDEPENDENT))
        return cls(state, multiplier, mine, yours, tx, rx, first & 31, *bits)
