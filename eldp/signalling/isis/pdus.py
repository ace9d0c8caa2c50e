"""IS-IS PDUs (ISO 10589 section 9) and their Ethernet framing. TLVs stay as they came."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from eldp.signalling.isis.wire import (
    MAX_VALUE,
    IsisCursor,
    IsisError,
    LspId,
    NodeId,
    SystemId,
    Tlv,
    encode_tlvs,
)

ETH_JUMBO_LLC = 0x8870
LLC = b"\xfe\xfe\x03"
ALL_ISS = bytes.fromhex("09002b000005")
ALL_L1_ISS, ALL_L2_ISS = bytes.fromhex("0180c2000014"), bytes.fromhex("0180c2000015")
GROUPS = (ALL_ISS, ALL_L1_ISS, ALL_L2_ISS)
"""Where PDUs go: to all ISs, or on a LAN to all of one level."""

FIRST_LSP_ID, LAST_LSP_ID = bytes(8), b"\xff" * 8
NO_LAN_ID = bytes(7)
MAX_SEQUENCE = 0xFFFFFFFF
ATTACHED, OVERLOAD = 0x08, 0x04
LSP_HEADER_SIZE, CSNP_HEADER_SIZE = 27, 33

_MAX_802_3 = 1500
_DISCRIMINATOR = 0x83
_LAN_NEIGHBORS, _PADDING, _LSP_ENTRIES = 6, 8, 9
_LAN_HELLO, _P2P_HELLO, _LSP, _CSNP, _PSNP = (15, 16), 17, (18, 20), (24, 25), (26, 27)
_HEADER_SIZES = {15: 27, 16: 27, 17: 20, 18: 27, 20: 27, 24: 33, 25: 33, 26: 17, 27: 17}
_ENTRY = struct.Struct("!H8sIH")


@dataclass(frozen=True, slots=True)
class Hello:
    """Circuit type, source, holding time, length, then the circuit ID or a LAN's fields."""

    source: SystemId
    circuit_type: int
    """Bit 0 for level 1, bit 1 for level 2."""
    hold_time: int
    tlvs: tuple[Tlv, ...] = ()
    circuit_id: int = 0
    lan_level: int | None = None
    """None on a point-to-point circuit."""
    priority: int = 0
    lan_id: NodeId = NO_LAN_ID
    neighbors: tuple[bytes, ...] = ()
    """The MAC addresses that it hears on a LAN, which are not among `tlvs`."""

    def encode(self) -> bytes:
        before = struct.pack("!B6sH", self.circuit_type, self.source, self.hold_time)
        if self.lan_level is None:
            return _assemble(_P2P_HELLO, before, bytes((self.circuit_id,)), self.tlvs)
        after = bytes((self.priority,)) + self.lan_id
        tlvs = *self.tlvs, *listed(_LAN_NEIGHBORS, self.neighbors)
        return _assemble(_LAN_HELLO[self.lan_level - 1], before, after, tlvs)


class LspEntry(NamedTuple):
    """What a sequence numbers PDU says of an LSP."""

    lifetime: int
    lsp_id: LspId
    sequence: int
    checksum: int


@dataclass(frozen=True, slots=True)
class Lsp:
    """Length, remaining lifetime, LSP ID, sequence number, checksum, flags."""

    level: int
    lsp_id: LspId
    sequence: int
    lifetime: int
    flags: int = 3
    """ATTACHED, OVERLOAD, and the IS type in the low two bits."""
    tlvs: tuple[Tlv, ...] = ()
    checksum: int = 0
    """As it was received; `encode` works it out."""

    def encode(self) -> bytes:
        fields = _ENTRY.pack(self.lifetime, self.lsp_id, self.sequence, 0) + bytes((self.flags,))
        data = _assemble(_LSP[self.level - 1], b"", fields, self.tlvs)
        return data[:24] + _check_octets(data[12:], 12) + data[26:]


@dataclass(frozen=True, slots=True)
class Snp:
    """Length, source, and in a complete one (CSNP) the first and last LSP ID that it covers."""

    level: int
    source: NodeId
    entries: tuple[LspEntry, ...] = ()
    span: tuple[LspId, LspId] | None = None
    """None in a partial one (PSNP)."""
    tlvs: tuple[Tlv, ...] = ()
    """Those other than the entries."""

    def encode(self) -> bytes:
        kind = (_CSNP if self.span else _PSNP)[self.level - 1]
        entries = listed(_LSP_ENTRIES, (_ENTRY.pack(*entry) for entry in self.entries))
        return _assemble(kind, b"", self.source + b"".join(self.span or ()), (*self.tlvs, *entries))


Pdu = Hello | Lsp | Snp


def listed(code: int, values: Iterable[bytes]) -> Iterator[Tlv]:
    """As few TLVs as hold all of `values`."""
    held = b""
    for value in values:
        if len(held) + len(value) > MAX_VALUE:
            yield Tlv(code, held)
            held = b""
        held += value
    if held:
        yield Tlv(code, held)


def entries_within(size: int) -> int:
    """How many LSP entries fit into `size` octets."""
    each = MAX_VALUE // _ENTRY.size
    full, rest = divmod(size, 2 + each * _ENTRY.size)
    return full * each + max(rest - 2, 0) // _ENTRY.size


def padding(size: int) -> Iterator[Tlv]:
    """TLVs that take `size` octets. A single octet cannot be filled."""
    while size >= 2:
        length = min(size - 2, MAX_VALUE)
        length -= size - 2 - length == 1
        yield Tlv(_PADDING, bytes(length))
        size -= 2 + length


def with_lifetime(lsp: bytes, lifetime: int) -> bytes:
    """Neither the checksum nor a digest covers the remaining lifetime."""
    return lsp[:10] + lifetime.to_bytes(2) + lsp[12:]


def kind_of(data: bytes) -> str:
    """The type of a PDU that `decode` accepts, without its level."""
    kind = data[4] & 0x1F
    names = {"lsp": _LSP, "csnp": _CSNP, "psnp": _PSNP}
    return next((name for name, kinds in names.items() if kind in kinds), "hello")


def hello_type(data: bytes) -> int | None:
    """Its PDU type if it is a hello, by its header alone, which may be damaged."""
    kind = int.from_bytes(data[4:5]) & 0x1F
    return kind if kind in (*_LAN_HELLO, _P2P_HELLO) else None


def trimmed(data: bytes) -> bytes:
    """A PDU that `decode` accepts, without what the link added to it."""
    return data[: _length(data)]


def decode(data: bytes) -> Pdu:
    """Reads a PDU from its discriminator on. Raises IsisError."""
    discriminator, size, version, id_length, kind, version2, _, areas = IsisCursor(data).take(8)
    kind &= 0x1F
    if discriminator != _DISCRIMINATOR or version != 1 or version2 != 1:
        raise IsisError("not IS-IS version 1", "version")
    if id_length not in (0, 6):
        raise IsisError(f"system IDs of {id_length} octets", "id_length")
    if areas not in (0, 3):
        raise IsisError(f"a maximum of {areas} area addresses", "max_areas")
    if kind not in _HEADER_SIZES:
        raise IsisError(f"unknown PDU type {kind}", "unknown_type")
    if size != _HEADER_SIZES[kind] or not size <= _length(data) <= len(data):
        raise IsisError("the header's lengths do not fit the PDU")
    data = trimmed(data)
    tlvs = tuple(IsisCursor(data[size:]).tlvs())
    if kind in _LSP:
        return _decode_lsp(_LSP.index(kind) + 1, data, tlvs)
    if kind in _CSNP + _PSNP:
        return _decode_snp(kind, data, tlvs)
    common = data[9:15], data[8] & 3, int.from_bytes(data[15:17])
    if kind == _P2P_HELLO:
        return Hello(*common, tlvs, circuit_id=data[19])
    macs, others = _unlisted(_LAN_NEIGHBORS, 6, tlvs)
    return Hello(*common, others, 0, _LAN_HELLO.index(kind) + 1, data[19] & 0x7F, data[20:27], macs)


def frame(source: bytes, pdu: bytes, *, lan: bool = False) -> bytes:
    """An 802.3 length reaches only 1500; a longer PDU takes an EtherType in its place."""
    size, kind, group = len(LLC) + len(pdu), int.from_bytes(pdu[4:5]), ALL_ISS
    if kind in _LAN_HELLO or (lan and kind != _P2P_HELLO):
        group = ALL_L1_ISS if kind in (_LAN_HELLO[0], _LSP[0], _CSNP[0], _PSNP[0]) else ALL_L2_ISS
    return group + source + (size if size <= _MAX_802_3 else ETH_JUMBO_LLC).to_bytes(2) + LLC + pdu


def unframe(ethertype: int, payload: bytes) -> bytes | None:
    """The PDU in a frame with that EtherType or length. None if it is not IS-IS."""
    if ethertype <= _MAX_802_3:
        payload = payload[:ethertype]
    elif ethertype != ETH_JUMBO_LLC:
        return None
    return payload[len(LLC) :] if payload.startswith(LLC + bytes((_DISCRIMINATOR,))) else None


def _decode_lsp(level: int, data: bytes, tlvs: tuple[Tlv, ...]) -> Lsp:
    lifetime, lsp_id, sequence, checksum = _ENTRY.unpack_from(data, 10)
    # Some systems leave a purge's checksum as it was before they removed the body.
    if lifetime and (not checksum or any(_fletcher(data[12:]))):
        raise IsisError("the LSP's checksum is wrong", "checksum")
    return Lsp(level, lsp_id, sequence, lifetime, data[26], tlvs, checksum)


def _decode_snp(kind: int, data: bytes, tlvs: tuple[Tlv, ...]) -> Snp:
    span = (data[17:25], data[25:33]) if kind in _CSNP else None
    records, others = _unlisted(_LSP_ENTRIES, _ENTRY.size, tlvs)
    entries = tuple(LspEntry(*_ENTRY.unpack(record)) for record in records)
    return Snp(kind % 2 + 1, data[10:17], entries, span, others)


def _unlisted(
    code: int, size: int, tlvs: tuple[Tlv, ...]
) -> tuple[tuple[bytes, ...], tuple[Tlv, ...]]:
    """The values that `listed` has packed, and the other TLVs."""
    lists = (IsisCursor(tlv.value) for tlv in tlvs if tlv.code == code)
    values = tuple(value for each in lists for value in each.records(size))
    return values, tuple(tlv for tlv in tlvs if tlv.code != code)


def _length(data: bytes) -> int:
    offset = 17 if data[4] & 0x1F <= _P2P_HELLO else 8
    return int.from_bytes(data[offset : offset + 2])


def _assemble(kind: int, before: bytes, after: bytes, tlvs: Iterable[Tlv]) -> bytes:
    """`before` and `after` are the fixed fields on either side of the PDU length."""
    size, body = _HEADER_SIZES[kind], encode_tlvs(tlvs)
    common = bytes((_DISCRIMINATOR, size, 1, 0, kind, 1, 0, 0))
    return common + before + (size + len(body)).to_bytes(2) + after + body


def _fletcher(data: bytes) -> tuple[int, int]:
    return sum(data) % 255, sum(accumulate(data)) % 255


def _check_octets(data: bytes, offset: int) -> bytes:
    """The two octets that, at `offset`, bring both sums to zero (RFC 905 annex B)."""
    first, second = _fletcher(data)
    x = ((len(data) - offset - 1) * first - second) % 255
    return bytes((x or 255, (-first - x) % 255 or 255))
