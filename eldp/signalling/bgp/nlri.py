"""What an UPDATE reaches: prefixes with their labels (RFC 8277 section 2), and next hops."""

from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from eldp.model.cursor import Cursor, DecodeError
from eldp.model.prefix import V6, Address, Prefix
from eldp.signalling.bgp.messages import Family, Fault

Key = Prefix | bytes
"""What names a route in its family: a prefix, or a whole link-state NLRI."""
Labels = tuple[int, ...]

_WITHDRAWN = b"\x80\0\0"
_NO_LABEL = 0x800000, 0
"""What withdrawals have in place of one, unless they repeat the route's labels."""
_RESERVED = 0x0E
_MAPPED = bytes(10) + b"\xff\xff"
_invalid = Fault.INVALID_NETWORK_FIELD.error


class Dialect(NamedTuple):
    """What the two OPENs settled about the form of UPDATEs."""

    four_byte_as: bool = True
    external: bool = False
    multiple_labels: frozenset[Family] = frozenset()
    path_ids: bool = False
    """ADD-PATH (RFC 7911), which eldp meets only in captures."""
    any_next_hop: bool = False
    """Likewise next hops of the other IP version (RFC 8950)."""


def describe(key: Key) -> str:
    return key.hex() if isinstance(key, bytes) else str(key)


def decode_nlri(
    data: bytes, family: Family, dialect: Dialect, *, withdrawal: bool = False
) -> dict[Key, Labels]:
    if family is not Family.LINK_STATE:
        return _decode_prefixes(data, family, dialect, withdrawal)
    cursor = Cursor(data, _invalid)
    routes: dict[Key, Labels] = {}
    while cursor:
        header = cursor.take(4 + 4 * dialect.path_ids)[-4:]
        routes[header + cursor.take(int.from_bytes(header[2:]))] = ()
    return routes


def _decode_prefixes(
    data: bytes, family: Family, dialect: Dialect, withdrawal: bool
) -> dict[Key, Labels]:
    """By offsets, as a `Cursor` would be a fifth of all that a route costs."""
    bits, flag = (32, 0) if family.afi == 1 else (128, V6)
    agreed = family in dialect.multiple_labels and not withdrawal
    labelled, path_id = family.labelled, 4 * dialect.path_ids
    routes: dict[Key, Labels] = {}
    at, end = 0, len(data)
    while at < end:
        if (at := at + path_id + 1) > end:
            break
        length, more = data[at - 1], labelled
        labels: Labels = ()
        stacked = agreed
        while more and length >= 24:
            field = int.from_bytes(data[at : at + 3])
            labels, length, at = (*labels, field >> 4), length - 24, at + 3
            if more := not (field & 1 or (withdrawal and field in _NO_LABEL)):
                stacked = more = stacked or _looks_stacked(
                    data[at : at + length // 8], length, bits
                )
        if more or length > bits:
            raise _invalid("a prefix has an impossible length")
        size = (length + 7) // 8
        address = int.from_bytes(data[at : at + size]) >> 8 * size - length << bits - length
        routes[Prefix(flag | address << 8 | length)] = () if withdrawal else labels
        at += size
    if at > end:
        raise _invalid("a prefix is cut short")
    return routes


def _looks_stacked(rest: bytes, length: int, bits: int) -> bool:
    """Whether `length` bits after a label without its S bit are more labels, and then a prefix.

    Without the capability there is one label whatever that bit says (RFC 8277 section 2.2). Yet
    BIRD and others stack labels as RFC 3107 did, so the reading that gives a real prefix is taken.
    """
    if length > bits:
        return True
    for end in range(3, len(rest) + 1, 3):
        if rest[end - 1] & _RESERVED:
            break
        if rest[end - 1] & 1:
            return not _is_routable(rest, bits) or (bits == 128 and _is_routable(rest[end:], bits))
    return False


def _is_routable(address: bytes, bits: int) -> bool:
    """By its first byte: IPv4 unicast, or IPv6 that is global or unique local."""
    first = address[0] if address else 0
    return 0 < first < 224 if bits == 32 else first >> 5 == 1 or first >> 1 == 0x7E


def encode_nlri(key: Key, labels: Labels = ()) -> bytes:
    if isinstance(key, bytes):
        return key
    fields = (label << 4 | (n == len(labels)) for n, label in enumerate(labels, 1))
    return _encode_prefix(key, b"".join(field.to_bytes(3) for field in fields))


def encode_withdrawal(key: Key, family: Family) -> bytes:
    if isinstance(key, bytes):
        return key
    return _encode_prefix(key, _WITHDRAWN if family.labelled else b"")


def _encode_prefix(prefix: Prefix, labels: bytes) -> bytes:
    length = prefix.length
    return bytes((8 * len(labels) + length,)) + labels + prefix.packed[: (length + 7) // 8]


def decode_next_hop(data: bytes) -> Address:
    """Leaves out a link-local address that follows, and unmaps an IPv4 one (RFC 4798)."""
    if len(data) not in (4, 16, 32):
        raise DecodeError(f"a next hop of {len(data)} bytes")
    data = data[:16]
    return IPv4Address(data[-4:]) if data[:-4] in (b"", _MAPPED) else IPv6Address(data)


def encode_next_hop(address: Address, family: Family) -> bytes:
    """With its family and length before it, as attributes 14 and 39 both begin."""
    packed = _MAPPED * (family.afi == 2 and address.version == 4) + address.packed
    return family.packed + bytes((len(packed),)) + packed


def tlvs(data: bytes, error: type[DecodeError] = DecodeError) -> list[tuple[int, bytes]]:
    """Splits TLVs of two-byte type and length, which attribute 39 and BGP-LS share."""
    cursor, found = Cursor(data, error), []
    while cursor:
        found.append((cursor.integer(2), cursor.take(cursor.integer(2))))
    return found


def tlv(kind: int, value: bytes = b"") -> bytes:
    return kind.to_bytes(2) + len(value).to_bytes(2) + value
