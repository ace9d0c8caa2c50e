"""HMAC-MD5 (RFC 5304) and HMAC-SHA (RFC 5310) over whole PDUs."""

import hashlib
import hmac
from dataclasses import replace

from eldp.config.isis import Key, Keys
from eldp.signalling.isis.contents import Code
from eldp.signalling.isis.pdus import Lsp, Pdu, with_lifetime
from eldp.signalling.isis.wire import Tlv

_HMAC_MD5, _CRYPTOGRAPHIC = 54, 3
_APAD = bytes.fromhex("878fe1f3")
_ALLOWED_IN_PURGE = frozenset({Code.AUTHENTICATION, Code.PURGE_ORIGINATOR, Code.HOSTNAME})


def overhead(keys: Keys) -> int:
    """How many octets `sign` adds."""
    return len(_blank(keys[0]).encode()) if keys else 0


def sign(pdu: Pdu, keys: Keys) -> bytes:
    """Encodes `pdu`, with the digest of the first key if there is one."""
    if not keys:
        return pdu.encode()
    key = keys[0]
    draft = replace(pdu, tlvs=(_blank(key), *pdu.tlvs)).encode()
    signature = Tlv(Code.AUTHENTICATION, _lead(key) + _digest(key, pdu, draft))
    return replace(pdu, tlvs=(signature, *pdu.tlvs)).encode()


def is_signed(pdu: Pdu) -> bool:
    return any(tlv.code == Code.AUTHENTICATION for tlv in pdu.tlvs)


def verify(pdu: Pdu, data: bytes, keys: Keys) -> bool:
    """Whether `data`, which decoded to `pdu`, is signed by one of `keys`, or there are none."""
    if not keys:
        return True
    # The digest leaves the lifetime out, so anyone could make a purge of a signed LSP.
    purge = isinstance(pdu, Lsp) and not pdu.lifetime
    if purge and any(tlv.code not in _ALLOWED_IN_PURGE for tlv in pdu.tlvs):
        return False
    signature = next((tlv for tlv in pdu.tlvs if tlv.code == Code.AUTHENTICATION), None)
    if signature is None:
        return False
    for key in keys:
        lead, blank = _lead(key), _blank(key)
        if signature.value.startswith(lead) and len(signature.value) == len(blank.value):
            draft = data.replace(signature.encode(), blank.encode(), 1)
            if hmac.compare_digest(signature.value[len(lead) :], _digest(key, pdu, draft)):
                return True
    return False


def _hash_name(key: Key) -> str:
    return key.algorithm.removeprefix("hmac-")


def _lead(key: Key) -> bytes:
    """What stands before the digest."""
    if _hash_name(key) == "md5":
        return bytes((_HMAC_MD5,))
    return bytes((_CRYPTOGRAPHIC,)) + key.id.to_bytes(2)


def _blank(key: Key) -> Tlv:
    """The TLV as it is while the digest is worked out."""
    words = hashlib.new(_hash_name(key)).digest_size // len(_APAD)
    filler = bytes(len(_APAD)) if _hash_name(key) == "md5" else _APAD
    return Tlv(Code.AUTHENTICATION, _lead(key) + filler * words)


def _digest(key: Key, pdu: Pdu, draft: bytes) -> bytes:
    name, secret = _hash_name(key), key.secret.reveal()
    if isinstance(pdu, Lsp):
        draft = with_lifetime(draft[:24], 0) + bytes(2) + draft[26:]
    # RFC 5310 section 3.3 hashes a key longer than the digest; HMAC only one longer than a block.
    if name != "md5" and len(secret) > hashlib.new(name).digest_size:
        secret = hashlib.new(name, secret).digest()
    return hmac.digest(secret, draft, name)
