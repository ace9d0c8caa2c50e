"""FEC elements: prefixes (RFC 5036 section 3.4.1) and pseudowires (RFC 8077 section 6)."""

import struct
from collections.abc import Iterator

from eldp.model.cursor import Cursor
from eldp.model.prefix import V6, Prefix
from eldp.signalling.ldp.messages import FlowLabel, PwFec, Status
from eldp.signalling.ldp.tlvs import FAMILIES, LdpError, address_size, malformed

_WILDCARD, _PREFIX, _PW_ID, _GENERALIZED_PW_ID = 0x01, 0x02, 0x80, 0x81
_PW_HEADER = struct.Struct("!BHB")  # element type; C and PW type; the length of the PW's part
_CONTROL_WORD = 0x8000
_PARAMETER = struct.Struct("!BBH")  # type; length, with this header; value
_MTU, _REQUESTED_VLAN, _FLOW_LABEL = 0x01, 0x06, 0x17


def is_pseudowire(value: bytes) -> bool:
    return bool(value) and value[0] in (_PW_ID, _GENERALIZED_PW_ID)


def decode_prefixes(value: bytes) -> tuple[Prefix, ...]:
    """Each is a type, a family, a length and its leading bytes. None at all is the wildcard."""
    if value == bytes([_WILDCARD]):
        return ()
    cursor, fecs = Cursor(value, malformed), list[Prefix]()
    while cursor or not fecs:
        if (element := cursor.integer(1)) == _WILDCARD:
            raise malformed("a wildcard beside other FEC elements")
        if element != _PREFIX:
            raise LdpError(Status.UNKNOWN_FEC, f"element type {element}")
        size, length = address_size(cursor), cursor.integer(1)
        if length > 8 * size:
            raise malformed(f"prefix length {length}")
        address = int.from_bytes(cursor.take((length + 7) // 8).ljust(size, b"\0"))
        fecs.append(Prefix((V6 if size == 16 else 0) | address << 8).shortened(length))
    return tuple(fecs)


def encode_prefixes(fecs: tuple[Prefix, ...]) -> bytes:
    elements = (
        bytes((_PREFIX, 0, FAMILIES[fec.version], fec.length)) + fec.packed[: (fec.length + 7) // 8]
        for fec in fecs
    )
    return b"".join(elements) or bytes([_WILDCARD])


def decode_pseudowire(value: bytes) -> PwFec:
    """It is the only element of its TLV."""
    cursor = Cursor(value, malformed)
    element, word, length = cursor.unpack(_PW_HEADER)
    group = cursor.integer(4) if element == _PW_ID else 0
    own = Cursor(cursor.take(length), malformed)
    cursor.finish()
    fec = PwFec(word & ~_CONTROL_WORD, None, bool(word & _CONTROL_WORD), group)
    if element == _GENERALIZED_PW_ID:
        return fec._replace(identifiers=tuple(_identifiers(own)))
    if not own:
        return fec
    pw_id, numbers = own.integer(4), dict(_parameters(own))
    return fec._replace(
        id=pw_id,
        mtu=numbers.get(_MTU),
        vlan=numbers.get(_REQUESTED_VLAN),
        flow_label=FlowLabel(numbers.get(_FLOW_LABEL, 0) & FlowLabel.BOTH),
    )


def encode_pseudowire(fec: PwFec) -> bytes:
    numbers = {_MTU: fec.mtu, _REQUESTED_VLAN: fec.vlan, _FLOW_LABEL: fec.flow_label or None}
    parameters = (
        _PARAMETER.pack(k, _PARAMETER.size, n) for k, n in numbers.items() if n is not None
    )
    own = b"" if fec.id is None else fec.id.to_bytes(4) + b"".join(parameters)
    word = fec.type | _CONTROL_WORD * fec.control_word
    return _PW_HEADER.pack(_PW_ID, word, len(own)) + fec.group.to_bytes(4) + own


def _identifiers(cursor: Cursor) -> Iterator[bytes]:
    while cursor:
        _, length = cursor.take(2)
        yield cursor.take(length)


def _parameters(cursor: Cursor) -> Iterator[tuple[int, int]]:
    """Unknown ones are ignored (section 6.4), also with a wrong length, as some routers send."""
    while len(cursor) >= 2:
        kind, length = cursor.take(2)
        if kind in (_MTU, _REQUESTED_VLAN, _FLOW_LABEL):
            if length != _PARAMETER.size:
                raise malformed(f"interface parameter {kind} of {length} bytes")
            yield kind, cursor.integer(2)
        elif 0 <= length - 2 <= len(cursor):
            cursor.take(length - 2)
        else:
            return
