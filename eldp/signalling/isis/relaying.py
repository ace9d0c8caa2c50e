"""Passes TLVs with the S flag on between the levels (RFC 7981 2, RFC 8667 2.4.1)."""

from collections.abc import Mapping
from typing import NamedTuple

from eldp.signalling.isis.contents import Code
from eldp.signalling.isis.spf import Tree
from eldp.signalling.isis.wire import Tlv
from eldp.steps import Steps


class _Flags(NamedTuple):
    offset: int
    domain_wide: int
    """The S flag."""
    down: int
    """The D flag: it has come from level 2, and must never go back."""
    attached: int = 0
    """The A flag, which is true only of the level that it was set in."""


_FLAGS: dict[int, _Flags] = {
    Code.CAPABILITY: _Flags(4, 0x01, 0x02),
    Code.MAPPING: _Flags(0, 0x20, 0x10, 0x08),
    Code.MT_MAPPING: _Flags(2, 0x20, 0x10, 0x08),
}


def relayed(trees: Mapping[tuple[int, int], Tree]) -> Steps[dict[int, list[Tlv]]]:
    """By the level that they go into: each once, and only from routers that are reached."""
    into: dict[int, dict[Tlv, None]] = {1: {}, 2: {}}
    for (level, _), tree in sorted(trees.items()):
        for system, _, _ in tree.values():
            for tlv in (each for part in system.parts for each in part.relayable):
                offset, domain_wide, down, attached = _FLAGS[tlv.code]
                flags = tlv.value[offset] & ~attached
                plain = _with_flags(tlv, flags)
                if flags & domain_wide and level == 1 and not flags & down:
                    into[2][plain] = None
                elif flags & domain_wide and level == 2 and plain not in into[2]:
                    into[1][_with_flags(tlv, flags | down)] = None
                yield None
            yield None
    return {level: list(tlvs) for level, tlvs in into.items()}


def _with_flags(tlv: Tlv, flags: int) -> Tlv:
    offset = _FLAGS[tlv.code].offset
    return Tlv(tlv.code, tlv.value[:offset] + bytes((flags,)) + tlv.value[offset + 1 :])
