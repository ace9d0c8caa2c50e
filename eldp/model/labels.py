"""Labels and label stacks (RFC 3032, RFC 6790)."""

import struct
from collections.abc import Iterable, Sequence
from typing import Final, Literal, NamedTuple

IPV4_EXPLICIT_NULL: Final = 0
ROUTER_ALERT: Final = 1
IPV6_EXPLICIT_NULL: Final = 2
IMPLICIT_NULL: Final = 3
ELI: Final = 7
FIRST_UNRESERVED: Final = 16
MAX_LABEL: Final = (1 << 20) - 1
MAX_DEPTH: Final = 32
"""The most labels that one path can push."""

CLASS_SELECTORS: Final = tuple(dscp >> 3 for dscp in range(64))
"""The default TC for each DSCP."""

EL: Final = "EL"
"""Stands for one ELI/EL pair in a stack."""

Stack = tuple[int | Literal["EL"], ...]
"""Labels as the configuration writes them, from the top."""


def depth(stack: Stack) -> int:
    """How many entries `stack` takes on the wire."""
    return len(stack) + stack.count(EL)


def without_pairs(stack: Stack) -> Stack:
    return tuple(label for label in stack if label != EL)


def hole(number: int) -> int:
    """Stands in a shared stack for that one of a route's own labels. It is its own inverse."""
    return ~number


def filled(stack: Stack, inner: Sequence[int]) -> Stack:
    return tuple(inner[hole(label)] if label != EL and label < 0 else label for label in stack)


def shown(stack: Stack) -> tuple[int | str, ...]:
    """With a star for each hole."""
    return tuple("*" if label != EL and label < 0 else label for label in stack)


def outgoing(label: int, *, pair: bool = False) -> Stack:
    """The stack for a label that a neighbour advertised; implicit null pushes nothing."""
    stack: Stack = () if label == IMPLICIT_NULL else (label,)
    return (*stack, EL) if pair else stack


def format_stack(stack: Iterable[int | str]) -> str:
    return "/".join(map(str, stack))


class StackEntry(NamedTuple):
    """One label stack entry as it is on the wire."""

    label: int
    tc: int = 0
    bottom: bool = False
    ttl: int = 64

    def encode(self) -> bytes:
        return struct.pack("!I", self.label << 12 | self.tc << 9 | self.bottom << 8 | self.ttl)


def encode_stack(entries: Iterable[StackEntry]) -> bytes:
    """The wire form of `entries`, with the bottom-of-stack bit on the last and on no other."""
    stack = list(entries)
    return b"".join(
        entry._replace(bottom=position == len(stack)).encode()
        for position, entry in enumerate(stack, 1)
    )


def decode_stack(data: bytes) -> tuple[list[StackEntry], bytes]:
    """Splits `data` into its stack and what follows. A cut-off stack has no bottom entry."""
    entries = []
    for offset in range(0, len(data) - 3, 4):
        (word,) = struct.unpack_from("!I", data, offset)
        entries.append(StackEntry(word >> 12, word >> 9 & 7, bool(word & 0x100), word & 0xFF))
        if entries[-1].bottom:
            break
    return entries, data[4 * len(entries) :]


def is_assignable(label: int) -> bool:
    """Whether a neighbour may ask to be sent `label`. The ELI, for one, it may not."""
    nulls = IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, IMPLICIT_NULL
    return FIRST_UNRESERVED <= label <= MAX_LABEL or label in nulls
