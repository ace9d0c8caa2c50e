"""eldp's own routing rules. Each has its protocol, and names a table that tells whose it is."""

import errno
import os
import struct
from collections.abc import Collection, Iterable
from enum import IntEnum
from functools import partial
from ipaddress import ip_address
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, rtnl

from eldp.kernel.messages import ATTRIBUTES_AT, FAMILIES, ROUTE
from eldp.kernel.netlink import (
    HEADER,
    PROTOCOL,
    attribute,
    attributes,
    dump_in_steps,
    number,
    send_all,
    u32,
)
from eldp.model.prefix import Prefix
from eldp.steps import Steps

_DESTINATION, _SOURCE, _IIF, _GOTO, _PRIORITY, _MARK, _TABLE, _MASK = 1, 2, 3, 4, 6, 10, 15, 16
_OIF, _PROTOCOL, _IP_PROTOCOL, _PORTS = 17, 21, 22, 24
_RANGE = struct.Struct("HH")


class Then(IntEnum):
    LOOK_UP = 1
    GO_TO = 2
    GO_ON = 3
    DISCARD = 6


class OwnRule(NamedTuple):
    version: int
    priority: int
    table: int
    then: Then = Then.LOOK_UP
    target: int = 0
    """The priority to go to."""
    iif: str = ""
    oif: str = ""
    source: Prefix | None = None
    destination: Prefix | None = None
    unmarked: int = 0
    """Bits that the packet's mark must not have."""
    ip_protocol: int = 0
    ports: tuple[int, int] | None = None
    """The first and the last destination port."""

    def encode(self) -> bytes:
        lengths = (prefix.length if prefix else 0 for prefix in (self.destination, self.source))
        values = {
            _PRIORITY: u32(self.priority),
            _TABLE: u32(self.table),
            _PROTOCOL: bytes([PROTOCOL]),
            _GOTO: self.target and u32(self.target),
            _IIF: self.iif and os.fsencode(self.iif) + b"\0",
            _OIF: self.oif and os.fsencode(self.oif) + b"\0",
            _SOURCE: self.source and self.source.packed,
            _DESTINATION: self.destination and self.destination.packed,
            _MARK: self.unmarked and u32(0),
            _MASK: self.unmarked and u32(self.unmarked),
            _IP_PROTOCOL: self.ip_protocol and bytes([self.ip_protocol]),
            _PORTS: self.ports and _RANGE.pack(*self.ports),
        }
        head = ROUTE.pack(FAMILIES[self.version], *lengths, 0, 0, 0, 0, self.then, 0)
        return head + b"".join(attribute(kind, value) for kind, value in values.items() if value)

    @classmethod
    def decode(cls, version: int, raw: bytes, found: dict[int, bytes]) -> "OwnRule":
        def name(kind: int) -> str:
            return os.fsdecode(found.get(kind, b"").rstrip(b"\0"))

        def prefix(kind: int, length: int) -> Prefix | None:
            return Prefix.of(ip_address(found[kind]), length) if length else None

        _, to_length, from_length, _, _, _, _, then, _ = ROUTE.unpack_from(raw, HEADER.size)
        return cls(
            version,
            number(found.get(_PRIORITY)),
            number(found.get(_TABLE)),
            then,
            number(found.get(_GOTO)),
            name(_IIF),
            name(_OIF),
            prefix(_SOURCE, from_length),
            prefix(_DESTINATION, to_length),
            number(found.get(_MASK)),
            number(found.get(_IP_PROTOCOL)),
            _RANGE.unpack(found[_PORTS]) if _PORTS in found else None,
        )


class OwnRules(NamedTuple):
    """Those that the kernel has for some of eldp's tables."""

    present: set[OwnRule]
    versions: set[int]
    """The IP versions that it has rules for at all."""

    @classmethod
    def read(cls, tables: Collection[int]) -> Steps["OwnRules"]:
        rules = cls(set(), set())

        def take(version: int, raw: bytes) -> None:
            found = attributes(raw, ATTRIBUTES_AT)
            rules.versions.add(version)
            if number(found.get(_PROTOCOL)) == PROTOCOL and number(found.get(_TABLE)) in tables:
                rules.present.add(OwnRule.decode(version, raw, found))

        for version, family in FAMILIES.items():
            request = bytes([family]).ljust(ROUTE.size, b"\0")
            yield from dump_in_steps(rtnl.RTM_GETRULE, request, partial(take, version))
        return rules

    def missing(self, wanted: Iterable[OwnRule]) -> list[OwnRule]:
        return [r for r in wanted if r.version in self.versions and r not in self.present]


def add_rules(rules: Iterable[OwnRule]) -> Steps[None]:
    """Not exclusively: the kernel would take a rule for the same as any that has more selectors."""
    return send_all(rtnl.RTM_NEWRULE, NLM_F_CREATE, map(OwnRule.encode, rules))


def delete_rules(rules: Iterable[OwnRule]) -> Steps[None]:
    return send_all(rtnl.RTM_DELRULE, 0, map(OwnRule.encode, rules), harmless=(errno.ENOENT,))
