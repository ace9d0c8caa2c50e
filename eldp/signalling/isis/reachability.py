"""The entries of an LSP that carry SIDs: neighbours, prefixes and mappings."""

from dataclasses import dataclass, replace
from enum import IntFlag
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple, Self

from eldp.model.advertised import BASE_MSD, decode_msds, encode_msds
from eldp.model.labels import MAX_LABEL
from eldp.model.prefix import V6, Prefix
from eldp.signalling.isis.families import STANDARD
from eldp.signalling.isis.wire import (
    IsisCursor,
    IsisError,
    NodeId,
    SystemId,
    Tlv,
    counted,
    encode_tlvs,
)

MAX_LINK_METRIC = 0xFFFFFF
"""A link with this metric is left out of SPF (RFC 5305 section 3)."""
MAX_PATH_METRIC = 0xFE000000

_LINK_IDS, _LOCAL_ADDRESS, _REMOTE_ADDRESS, _LINK_MSD, _ADJ_SID, _LAN_ADJ_SID = 4, 6, 8, 15, 31, 32
_PREFIX_SID, _ATTRIBUTES, _SOURCE_V4, _SOURCE_V6 = 3, 4, 11, 12


class Attribute(IntFlag):
    """Prefix attribute flags (RFC 7794 section 2.1, RFC 9088 section 3)."""

    EXTERNAL = 0x80
    READVERTISED = 0x40
    NODE = 0x20
    ELC = 0x10


class SidFlag(IntFlag):
    """RFC 8667 section 2.1.1."""

    READVERTISED = 0x80
    NODE = 0x40
    NO_PHP = 0x20
    EXPLICIT_NULL = 0x10
    VALUE = 0x08
    LOCAL = 0x04


class AdjacencyFlag(IntFlag):
    """RFC 8667 section 2.2.1."""

    IPV6 = 0x80
    BACKUP = 0x40
    VALUE = 0x20
    LOCAL = 0x10
    SET = 0x08
    PERSISTENT = 0x04


class PrefixSid(NamedTuple):
    """Sub-TLV 3: flags, algorithm, index."""

    sid_index: int
    flags: SidFlag = SidFlag(0)

    def encode(self) -> Tlv:
        return Tlv(_PREFIX_SID, bytes((self.flags, 0)) + self.sid_index.to_bytes(4))

    @classmethod
    def decode(cls, value: bytes) -> "PrefixSid | None":
        """None unless it is an index for plain shortest paths."""
        if len(value) != 6 or value[0] & (SidFlag.VALUE | SidFlag.LOCAL) or value[1]:
            return None
        return cls(int.from_bytes(value[2:]), SidFlag(value[0]))


class AdjacencySid(NamedTuple):
    """Sub-TLVs 31 and 32: flags, weight, on a LAN the neighbour, then a label or an index."""

    value: int
    flags: AdjacencyFlag = AdjacencyFlag.VALUE | AdjacencyFlag.LOCAL
    weight: int = 0
    lan_neighbor: SystemId = b""

    def encode(self) -> Tlv:
        value = self.value.to_bytes(3 if self.flags & AdjacencyFlag.VALUE else 4)
        code = _LAN_ADJ_SID if self.lan_neighbor else _ADJ_SID
        return Tlv(code, bytes((self.flags, self.weight)) + self.lan_neighbor + value)

    @classmethod
    def decode(cls, tlv: Tlv) -> "AdjacencySid | None":
        start = 8 if tlv.code == _LAN_ADJ_SID else 2
        flags, value = AdjacencyFlag(int.from_bytes(tlv.value[:1])), tlv.value[start:]
        is_label = AdjacencyFlag.VALUE in flags
        if is_label != (AdjacencyFlag.LOCAL in flags) or len(value) != (3 if is_label else 4):
            return None
        number = int.from_bytes(value) & MAX_LABEL if is_label else int.from_bytes(value)
        return cls(number, flags, tlv.value[1], tlv.value[2:start])


@dataclass(frozen=True, slots=True)
class Neighbor:
    """An entry of TLV 22 (RFC 5305 section 3) or 222: node ID, metric, sub-TLVs."""

    node: NodeId
    metric: int
    link_ids: tuple[int, int] | None = None
    local_address: IPv4Address | None = None
    remote_address: IPv4Address | None = None
    msd: int | None = None
    """The base MSD. An ERLD in a link's MSD is ignored (RFC 9088 section 4)."""
    sids: tuple[AdjacencySid, ...] = ()
    topology: int = STANDARD

    def encode(self) -> bytes:
        values = {
            _LINK_IDS: self.link_ids and b"".join(n.to_bytes(4) for n in self.link_ids),
            _LOCAL_ADDRESS: self.local_address and self.local_address.packed,
            _REMOTE_ADDRESS: self.remote_address and self.remote_address.packed,
            _LINK_MSD: encode_msds(self.msd),
        }
        subs = [Tlv(code, value) for code, value in values.items() if value]
        subs += [sid.encode() for sid in self.sids]
        return self.node + self.metric.to_bytes(3) + counted(encode_tlvs(subs))

    @classmethod
    def decode(cls, cursor: IsisCursor, topology: int = STANDARD) -> Self:
        node, metric = cursor.take(7), cursor.integer(3)
        found: dict[str, Any] = {}
        sids = []
        for sub in cursor.sub_tlvs():
            code, value = sub
            if code == _LINK_IDS and len(value) == 8:
                found["link_ids"] = int.from_bytes(value[:4]), int.from_bytes(value[4:])
            elif code == _LOCAL_ADDRESS and len(value) == 4:
                found.setdefault("local_address", IPv4Address(value))
            elif code == _REMOTE_ADDRESS and len(value) == 4:
                found.setdefault("remote_address", IPv4Address(value))
            elif code == _LINK_MSD and not len(value) % 2:
                found["msd"] = decode_msds(value).get(BASE_MSD, found.get("msd"))
            elif code in (_ADJ_SID, _LAN_ADJ_SID) and (sid := AdjacencySid.decode(sub)):
                sids.append(sid)
        return cls(node, metric, sids=tuple(sids), topology=topology, **found)


@dataclass(frozen=True, slots=True)
class Reach:
    """An entry of TLV 135 (RFC 5305 section 4), 236 (RFC 5308 section 2), 235 or 237."""

    prefix: Prefix
    metric: int
    sid: PrefixSid | None = None
    attributes: Attribute | None = None
    """None if there is no such sub-TLV. IPv6's own external bit shows here as well."""
    down: bool = False
    """Leaked from level 2 to level 1, and so never to go back (RFC 5302)."""
    source_v4: IPv4Address | None = None
    source_v6: IPv6Address | None = None
    topology: int = STANDARD

    def has(self, attribute: Attribute) -> bool:
        return self.attributes is not None and attribute in self.attributes

    @property
    def is_node(self) -> bool:
        """Whether it stands for a router: the N flag, which only a host prefix can have."""
        return self.prefix.is_host and self._says(Attribute.NODE, SidFlag.NODE)

    @property
    def is_readvertised(self) -> bool:
        return self._says(Attribute.READVERTISED, SidFlag.READVERTISED)

    def without_sid(self) -> Self:
        return replace(self, sid=None)

    def _says(self, attribute: Attribute, flag: SidFlag) -> bool:
        """The attributes outrank the SID's flags (RFC 8667 section 2.1.1.2)."""
        if self.attributes is None:
            return bool(self.sid and flag in self.sid.flags)
        return attribute in self.attributes

    def encode(self) -> bytes:
        v6, subs = self.prefix.version == 6, [self.sid.encode()] if self.sid else []
        if self.attributes is not None:
            subs.append(Tlv(_ATTRIBUTES, bytes((self.attributes & (0x7F if v6 else 0xFF),))))
        sources = (_SOURCE_V4, self.source_v4), (_SOURCE_V6, self.source_v6)
        subs += [Tlv(code, address.packed) for code, address in sources if address]
        if v6:
            flags = self.down << 7 | self.has(Attribute.EXTERNAL) << 6 | bool(subs) << 5
            control = bytes((flags, self.prefix.length))
        else:
            control = bytes((self.down << 7 | bool(subs) << 6 | self.prefix.length,))
        tail = counted(encode_tlvs(subs)) if subs else b""
        return self.metric.to_bytes(4) + control + _significant(self.prefix) + tail

    @classmethod
    def decode(cls, cursor: IsisCursor, version: int, topology: int = STANDARD) -> Self:
        metric, control = cursor.integer(4), cursor.integer()
        prefix = _read_prefix(cursor, version, control & 0x3F if version == 4 else cursor.integer())
        sid = flags = source_v4 = source_v6 = None
        if control & (0x40 if version == 4 else 0x20):
            for code, value in cursor.sub_tlvs():
                if code == _PREFIX_SID:
                    sid = sid or PrefixSid.decode(value)
                elif code == _ATTRIBUTES:
                    flags = int.from_bytes(value[:1]) & (0xF0 if version == 4 else 0x70)
                elif code == _SOURCE_V4 and len(value) == 4:
                    source_v4 = IPv4Address(value)
                elif code == _SOURCE_V6 and len(value) == 16:
                    source_v6 = IPv6Address(value)
        if version == 6 and control & 0x40:
            if flags is None and sid:  # with no sub-TLV to outrank them, the SID's flags hold
                flags = Attribute.NODE * (SidFlag.NODE in sid.flags)
                flags |= Attribute.READVERTISED * (SidFlag.READVERTISED in sid.flags)
            flags = (flags or 0) | Attribute.EXTERNAL
        attributes = None if flags is None else Attribute(flags)
        down = bool(control & 0x80)
        return cls(prefix, metric, sid, attributes, down, source_v4, source_v6, topology)


@dataclass(frozen=True, slots=True)
class Mapping:
    """TLV 149 or 150 (RFC 8667 section 2.4): SIDs for `count` consecutive prefixes."""

    prefix: Prefix
    count: int
    sid_index: int
    attached: bool = False
    """The A flag: whoever advertises these prefixes owns them."""
    topology: int = STANDARD

    def encode(self) -> bytes:
        flags = (self.prefix.version == 6) << 7 | self.attached << 3
        head = bytes((flags, 0)) + self.count.to_bytes(2) + bytes((self.prefix.length,))
        return head + _significant(self.prefix) + PrefixSid(self.sid_index).encode().encode()

    @classmethod
    def decode(cls, cursor: IsisCursor, topology: int = STANDARD) -> Self | None:
        """None for a mirror context, and for one without a usable prefix SID."""
        flags, _ = cursor.take(2)
        count = cursor.integer(2)
        prefix = _read_prefix(cursor, 6 if flags & 0x80 else 4, cursor.integer())
        sids = [PrefixSid.decode(value) for code, value in cursor.tlvs() if code == _PREFIX_SID]
        sid = next(filter(None, sids), None)
        if sid is None or flags & 0x40:
            return None
        attached = flags & 0x18 == 0x08  # not with the D flag: it is from another level
        return cls(prefix, count, sid.sid_index, attached, topology)


def _significant(prefix: Prefix) -> bytes:
    return prefix.packed[: (prefix.length + 7) // 8]


def _read_prefix(cursor: IsisCursor, version: int, length: int) -> Prefix:
    bits, flag = (32, 0) if version == 4 else (128, V6)
    if length > bits:
        raise IsisError(f"an IPv{version} prefix of {length} bits")
    network = cursor.integer((length + 7) // 8) >> -length % 8
    return Prefix(flag | network << bits - length + 8 | length)
