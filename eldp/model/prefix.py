"""IP prefixes, small and quick enough to hold by the million."""

from __future__ import annotations

from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton

Address = IPv4Address | IPv6Address

V6 = 1 << 136
"""Set in every IPv6 prefix."""


class Prefix(int):
    """A prefix packed as `family | address << 8 | length`; it sorts before those that it holds.

    An `ipaddress` network takes ten times the memory, and is as much slower to parse and hash.
    """

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> Prefix:
        """Reads `ADDRESS/LENGTH`, or a bare address. A ValueError says what is wrong."""
        address, slash, digits = text.partition("/")
        family, bits, flag = (AF_INET6, 128, V6) if ":" in address else (AF_INET, 32, 0)
        try:
            value = int.from_bytes(inet_pton(family, address))
            length = _LENGTHS[digits] if slash else bits
            host = value & (1 << bits - length) - 1
        except (OSError, KeyError, ValueError):
            raise ValueError("not a prefix; write it like 198.18.9.0/24 or 2001:db8::/32") from None
        if host:
            network = cls(flag | (value ^ host) << 8 | length)
            raise ValueError(f"host bits are set; write {network} or {address}/{bits}")
        return cls(flag | value << 8 | length)

    @classmethod
    def of(cls, address: Address, length: int | None = None) -> Prefix:
        """The prefix of that length which holds `address`; by default, its host route."""
        bits = address.max_prefixlen
        spare = 0 if length is None else bits - length
        if not 0 <= spare <= bits:
            raise ValueError(f"/{length} is no length of an IPv{address.version} prefix")
        return cls((V6 if bits == 128 else 0) | int(address) >> spare << spare << 8 | bits - spare)

    @property
    def version(self) -> int:
        return 6 if self >= V6 else 4

    @property
    def bits(self) -> int:
        return 128 if self >= V6 else 32

    @property
    def length(self) -> int:
        return self & 0xFF

    @property
    def packed(self) -> bytes:
        return ((self & V6 - 1) >> 8).to_bytes(self.bits // 8)

    @property
    def address(self) -> Address:
        return IPv6Address(self.packed) if self >= V6 else IPv4Address(self.packed)

    @property
    def is_host(self) -> bool:
        return self.length == self.bits

    def shortened(self, length: int) -> Prefix:
        spare = self.bits - length + 8
        return Prefix(self >> spare << spare | length)

    def supernets(self) -> Iterator[Prefix]:
        """This prefix and each that holds it, longest first."""
        return map(self.shortened, range(self.length, -1, -1))

    def __contains__(self, other: Prefix | Address) -> bool:
        inner = other if isinstance(other, Prefix) else Prefix.of(other)
        return (
            inner.bits == self.bits
            and inner.length >= self.length
            and inner.shortened(self.length) == self
        )

    def __bool__(self) -> bool:
        return True  # 0.0.0.0/0 packs to zero

    def __str__(self) -> str:
        return f"{inet_ntop(AF_INET6 if self >= V6 else AF_INET, self.packed)}/{self.length}"

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    def __repr__(self) -> str:
        return f"Prefix({str(self)!r})"


_LENGTHS = {str(length): length for length in range(129)}

LOOPBACKS = (Prefix.parse("127.0.0.0/8"), Prefix.parse("::ffff:127.0.0.0/104"))
"""What LSP ping and BFD address their probes to (RFC 8029 section 2.1)."""

NEVER_FORWARDED = LOOPBACKS + tuple(
    map(
        Prefix.parse,
        ("0.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "::/127", "fe80::/10", "ff00::/8"),
    )
)
"""Destinations that belong to the kernel whatever the routes say."""

MULTICAST = (Prefix.parse("224.0.0.0/4"), Prefix.parse("ff00::/8"))
LINK_MULTICAST = tuple(map(Prefix.parse, ("224.0.0.0/24", "ff01::/16", "ff02::/16")))
