"""AS paths, with numbers of two or four bytes (RFC 4271 section 5.1.2, RFC 6793)."""

from collections.abc import Container
from typing import NamedTuple

from eldp.model.cursor import Cursor, DecodeError
from eldp.signalling.bgp.messages import AS_TRANS

AS_SET, AS_SEQUENCE = 1, 2
CONFEDERATION = 3, 4
"""The kinds of segment of RFC 5065."""


class Segment(NamedTuple):
    kind: int
    asns: tuple[int, ...]


AsPath = tuple[Segment, ...]


def path_length(path: AsPath) -> int:
    return sum(len(asns) if kind == AS_SEQUENCE else 1 for kind, asns in path)


def prepended(asn: int, path: AsPath) -> AsPath:
    if path and path[0].kind == AS_SEQUENCE and len(path[0].asns) < 255:
        return (Segment(AS_SEQUENCE, (asn, *path[0].asns)), *path[1:])
    return (Segment(AS_SEQUENCE, (asn,)), *path)


def decode_path(cursor: Cursor, width: int, *, skipped: Container[int] = ()) -> AsPath:
    segments = []
    while cursor:
        kind, count = cursor.take(2)
        asns = tuple(decode_asn(cursor, width) for _ in range(count))
        if asns and kind in (AS_SET, AS_SEQUENCE):
            segments.append(Segment(kind, asns))
        elif not asns or kind not in skipped:
            raise DecodeError(f"a segment of type {kind} and length {count}")
    return tuple(segments)


def decode_asn(cursor: Cursor, width: int) -> int:
    if not (asn := cursor.integer(width)):
        raise DecodeError("it names AS 0")  # RFC 7607
    return asn


def merged(path: AsPath, tail: AsPath) -> AsPath:
    """Puts AS4_PATH in place of the end of a two-byte path (RFC 6793 section 4.2.3)."""
    spare = path_length(path) - path_length(tail)
    if spare < 0:
        return path
    head = []
    for kind, asns in path:
        if spare > 0:
            head.append(Segment(kind, asns[:spare] if kind == AS_SEQUENCE else asns))
            spare -= path_length((head[-1],))
    return (*head, *tail)


def encode_path(path: AsPath, width: int) -> bytes:
    return b"".join(
        bytes((kind, len(asns))) + b"".join(encode_asn(asn, width) for asn in asns)
        for kind, asns in path
    )


def encode_asn(asn: int, width: int) -> bytes:
    return (AS_TRANS if asn >> 8 * width else asn).to_bytes(width)
