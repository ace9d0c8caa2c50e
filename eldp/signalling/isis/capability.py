"""The router capability TLV."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Any, Self

from eldp.model.advertised import BASE_MSD, ERLD_MSD, decode_msds, encode_msds
from eldp.model.labels import FIRST_UNRESERVED, MAX_LABEL
from eldp.model.topology import Srgb
from eldp.signalling.isis.wire import IsisCursor, Tlv, encode_tlvs

_SID_LABEL = 1
_SR_CAPABILITIES, _ROUTER_ID_V6, _SR_ALGORITHMS, _NODE_MSD, _SRMS_PREFERENCE = 2, 12, 19, 23, 24
_DOMAIN_WIDE, _LEAKED_DOWN = 0x01, 0x02


@dataclass(frozen=True, slots=True)
class Capability:
    """TLV 242 (RFC 7981): router ID, flags, and the sub-TLVs of RFC 8667, 8491 and 9088."""

    router_id: IPv4Address
    srgb: Srgb | None = None
    """None without segment routing; empty if what it advertises is invalid."""
    mpls_versions: frozenset[int] = frozenset()
    """The IP versions that it takes labelled packets for."""
    msd: int | None = None
    erld: int | None = None
    mapping_preference: int | None = None
    flooded: bool = False
    """The S flag: it crosses levels, so it may be another router's."""
    down: bool = False
    """The D flag: it has come from level 2, so it is another router's."""
    router_id_v6: IPv6Address | None = None
    shortest_paths: bool = True
    """False if it lists its algorithms, and plain shortest paths are not among them."""

    def encode(self) -> bytes:
        subs = []
        if self.srgb:
            flags = (4 in self.mpls_versions) << 7 | (6 in self.mpls_versions) << 6
            blocks = b"".join(
                len(block).to_bytes(3) + Tlv(_SID_LABEL, block.start.to_bytes(3)).encode()
                for block in self.srgb
            )
            subs += [Tlv(_SR_CAPABILITIES, bytes((flags,)) + blocks), Tlv(_SR_ALGORITHMS, b"\0")]
        if msds := encode_msds(self.msd, self.erld):
            subs.append(Tlv(_NODE_MSD, msds))
        if self.mapping_preference is not None:
            subs.append(Tlv(_SRMS_PREFERENCE, bytes((self.mapping_preference,))))
        if self.router_id_v6:
            subs.append(Tlv(_ROUTER_ID_V6, self.router_id_v6.packed))
        scope = _DOMAIN_WIDE * self.flooded | _LEAKED_DOWN * self.down
        return self.router_id.packed + bytes((scope,)) + encode_tlvs(subs)

    @classmethod
    def decode(cls, cursor: IsisCursor) -> Self:
        """Of two sub-TLVs of one kind, the first counts."""
        router_id, scope = IPv4Address(cursor.take(4)), cursor.integer()
        found: dict[str, Any] = {}
        msds: dict[int, int] = {}
        for code, value in cursor.tlvs():
            if code == _SR_CAPABILITIES and value and "srgb" not in found:
                versions = frozenset(v for v, bit in ((4, 0x80), (6, 0x40)) if value[0] & bit)
                found |= {"srgb": _decode_srgb(IsisCursor(value[1:])), "mpls_versions": versions}
            elif code == _SR_ALGORITHMS and value:
                found.setdefault("shortest_paths", 0 in value)
            elif code == _NODE_MSD and not len(value) % 2:
                msds = decode_msds(value) | msds
            elif code == _SRMS_PREFERENCE and len(value) == 1:
                found.setdefault("mapping_preference", value[0])
            elif code == _ROUTER_ID_V6 and len(value) == 16:
                found.setdefault("router_id_v6", IPv6Address(value))
        found |= {"flooded": bool(scope & _DOMAIN_WIDE), "down": bool(scope & _LEAKED_DOWN)}
        return cls(router_id, msd=msds.get(BASE_MSD), erld=msds.get(ERLD_MSD), **found)


def _decode_srgb(cursor: IsisCursor) -> Srgb:
    """Empty if any range is unusable or two overlap (RFC 8660 section 2.3)."""
    blocks: list[range] = []
    while cursor:
        size, code, value = cursor.integer(3), cursor.integer(), cursor.counted()
        first = int.from_bytes(value) & MAX_LABEL
        if (
            (code, len(value)) != (_SID_LABEL, 3)
            or not FIRST_UNRESERVED <= first < first + size <= MAX_LABEL + 1
            or any(first < other.stop and other.start < first + size for other in blocks)
        ):
            return ()
        blocks.append(range(first, first + size))
    return tuple(blocks)
