"""The entries of a Target FEC Stack (RFC 8029 3.2, RFC 8012 section 4, RFC 8287 section 5)."""

import struct
from dataclasses import dataclass
from enum import Enum
from ipaddress import ip_address

from eldp.model.labels import IPV4_EXPLICIT_NULL
from eldp.model.prefix import Address, Prefix
from eldp.model.route import RsvpLsp
from eldp.oam.echo.tlv import EchoError, Fields, NotUnderstood, Tlv

_RSVP_V4, _RSVP_V6, _NIL, _ENTROPY, _ADJACENCY = 3, 4, 16, 33, 36
ANY_IGP, OSPF, ISIS = 0, 1, 2


class Kind(Enum):
    """What signalled a prefix. The value is its IPv4 sub-type; that of IPv6 is the next."""

    LDP = 1
    BGP = 12
    GENERIC = 14
    SR = 34


@dataclass(frozen=True)
class PrefixFec:
    kind: Kind
    prefix: Prefix
    igp: int = ANY_IGP
    """Of a prefix SID."""


@dataclass(frozen=True)
class AdjacencyFec:
    """An adjacency SID. `kind` is 4 or 6 if it is numbered, 0 if not, and 1 if it is parallel."""

    kind: int
    igp: int
    local: Address
    remote: Address
    advertiser: bytes
    receiver: bytes


@dataclass(frozen=True)
class NilFec:
    """Stands for a reserved label, or on top of the stack for a tunnel that is not disclosed."""

    label: int = IPV4_EXPLICIT_NULL


@dataclass(frozen=True)
class EntropyFec:
    label: int


Fec = PrefixFec | RsvpLsp | AdjacencyFec | NilFec | EntropyFec

_PREFIX_TYPES = {kind.value + v6: (kind, 6 if v6 else 4) for kind in Kind for v6 in (0, 1)}


def encode_fec(fec: Fec) -> bytes:
    match fec:
        case PrefixFec(kind, prefix, igp):
            tail = struct.pack("!B2x", igp) if kind is Kind.SR else b""
            value = prefix.packed + bytes([prefix.length]) + tail
            return Tlv(kind.value + (prefix.version == 6), value).encode()
        case RsvpLsp(endpoint, tunnel_id, extended_id, sender, lsp_id):
            session = endpoint.packed + tunnel_id.to_bytes(4) + extended_id.packed
            value = session + sender.packed + lsp_id.to_bytes(4)
            return Tlv(_RSVP_V4 if endpoint.version == 4 else _RSVP_V6, value).encode()
        case AdjacencyFec(form, igp, local, remote, advertiser, receiver):
            ends = local.packed + remote.packed + advertiser + receiver
            return Tlv(_ADJACENCY, struct.pack("!BB2x", form, igp) + ends).encode()
        case _:
            number = _NIL if isinstance(fec, NilFec) else _ENTROPY
            return Tlv(number, (fec.label << 12).to_bytes(4)).encode()


def decode_fec(tlv: Tlv) -> Fec:
    fields = Fields(tlv.value, f"FEC of type {tlv.type}")
    fec: Fec
    if tlv.type in _PREFIX_TYPES:
        fec = _decode_prefix(fields, *_PREFIX_TYPES[tlv.type])
    elif tlv.type in (_RSVP_V4, _RSVP_V6):
        size = 4 if tlv.type == _RSVP_V4 else 16
        end, tunnel_id, extended, sender, lsp_id = fields.read(f"{size}s2xH{size}s{size}s2xH")
        fec = RsvpLsp(ip_address(end), tunnel_id, ip_address(extended), ip_address(sender), lsp_id)
    elif tlv.type == _ADJACENCY:
        form, igp = fields.read("BB2x")
        local, remote = (fields.address(6 if form == 6 else 4) for _ in range(2))
        fec = AdjacencyFec(
            form, igp, local, remote, *fields.read("6s6s" if igp == ISIS else "4s4s")
        )
    elif tlv.type in (_NIL, _ENTROPY):
        fec = (NilFec if tlv.type == _NIL else EntropyFec)(fields.read("I")[0] >> 12)
    else:
        raise NotUnderstood(tlv)
    fields.finish()
    return fec


def _decode_prefix(fields: Fields, kind: Kind, version: int) -> PrefixFec:
    address, (length,) = fields.address(version), fields.read("B")
    if length > address.max_prefixlen:
        raise EchoError(f"/{length} is no length of an IPv{version} prefix")
    igp = fields.read("B2x")[0] if kind is Kind.SR else ANY_IGP
    return PrefixFec(kind, Prefix.of(address, length), igp)


def lsp_positions(stack: tuple[Fec, ...]) -> list[int]:
    """Where the FECs are that stand for an LSP, and not for a reserved label or an EL."""
    hidden = next((n for n, fec in enumerate(stack) if fec != NilFec()), len(stack))
    return [
        position
        for position, fec in enumerate(stack)
        if position < hidden or not isinstance(fec, NilFec | EntropyFec)
    ]


def describe(fec: Fec) -> str:
    match fec:
        case PrefixFec(kind, prefix):
            return f"{kind.name.lower()} {prefix}"
        case RsvpLsp():
            return f"rsvp {fec.endpoint} tunnel {fec.tunnel_id} lsp {fec.lsp_id}"
        case AdjacencyFec():
            return f"adjacency {fec.local} to {fec.remote}"
        case _:
            return f"{'nil' if isinstance(fec, NilFec) else 'entropy'} {fec.label}"
