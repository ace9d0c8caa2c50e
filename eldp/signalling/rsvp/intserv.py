"""The contents of SENDER_TSPEC, FLOWSPEC and ADSPEC objects (RFC 2210 section 3)."""

import struct
from collections.abc import Iterable, Iterator
from math import inf
from typing import NamedTuple

from eldp.model.cursor import Cursor
from eldp.signalling.rsvp.objects import RsvpError

_HEADER = struct.Struct("!BBH")  # number; flags; length in words
_BUCKET = struct.Struct("!fffII")  # rate; depth; peak rate; least and greatest packet size
_GENERAL, _CONTROLLED_LOAD = 1, 5
_HOPS, _BANDWIDTH, _LATENCY, _MTU, _TOKEN_BUCKET = 4, 6, 8, 10, 127
_BREAK = 0x80
_MAX_WORD = 0xFFFFFFFF


class _Item(NamedTuple):
    """A whole specification, a service in it, or a parameter of that: all have one header."""

    number: int
    body: bytes
    flags: int = 0


def _split(data: bytes) -> Iterator[_Item]:
    cursor = Cursor(data, RsvpError)
    while cursor:
        number, flags, words = cursor.unpack(_HEADER)
        yield _Item(number, cursor.take(4 * words), flags)


def _join(items: Iterable[_Item]) -> bytes:
    return b"".join(_HEADER.pack(n, flags, len(body) // 4) + body for n, body, flags in items)


def _services(spec: bytes) -> list[_Item]:
    match list(_split(spec)):
        case [whole] if whole.number >> 4 == 0 and whole.body:
            return list(_split(whole.body))
    raise RsvpError("no IntServ data of version 0")


def _spec(services: Iterable[_Item]) -> bytes:
    return _join([_Item(0, _join(services))])


def _general(spec: bytes, number: int) -> bytes:
    """The value of a general parameter; empty if there is none."""
    first = _services(spec)[0]
    parameters = _split(first.body) if first.number == _GENERAL else ()
    return next((each.body for each in parameters if each.number == number), b"")


def _bucket_spec(service: int, bucket: bytes) -> bytes:
    return _spec([_Item(service, _join([_Item(_TOKEN_BUCKET, bucket)]))])


NO_BANDWIDTH = _bucket_spec(_GENERAL, _BUCKET.pack(0, 0, inf, 20, 1500))
"""A SENDER_TSPEC whose token bucket is empty."""

_NEUTRAL = (
    _Item(_HOPS, bytes(4)),
    _Item(_BANDWIDTH, struct.pack("!f", inf)),
    _Item(_LATENCY, bytes(4)),
    _Item(_MTU, _MAX_WORD.to_bytes(4)),
)
FIRST_ADSPEC = _spec([_Item(_GENERAL, _join(_NEUTRAL)), _Item(_CONTROLLED_LOAD, b"")])
"""Of a path that has no link yet."""


def is_sound(spec: bytes) -> bool:
    """The functions below take no other. Services that eldp does not know are skipped."""
    try:
        for service in _services(spec):
            if service.number in (_GENERAL, _CONTROLLED_LOAD):
                list(_split(service.body))
    except RsvpError:
        return False
    return True


def rate(spec: bytes) -> bytes:
    """Of a SENDER_TSPEC or a FLOWSPEC, whose token bucket comes first. It sorts as its value."""
    return spec[12:16]


def composed(adspec: bytes, mtu: int, tspec: bytes) -> bytes:
    """After one more link. eldp reserves nothing, so it can only serve a load of nothing."""

    def step(parameter: _Item) -> _Item:
        value = int.from_bytes(parameter.body)
        new = {_HOPS: min(value + 1, _MAX_WORD), _MTU: min(value, mtu)}.get(parameter.number)
        if new is None or len(parameter.body) != 4:
            return parameter
        return parameter._replace(body=new.to_bytes(4))

    served = (_GENERAL,) if any(rate(tspec)) else (_GENERAL, _CONTROLLED_LOAD)
    return _spec(
        service._replace(body=_join(map(step, _split(service.body))))
        if service.number in served
        else service._replace(flags=service.flags | _BREAK)
        for service in _services(adspec)
    )


def flowspec_for(tspec: bytes, adspec: bytes) -> bytes:
    """What the sender described, in packets that fit the path (RFC 2210 sections 2.3.2, 3.2.1)."""
    bucket = _general(tspec, _TOKEN_BUCKET)
    if len(bucket) != _BUCKET.size:
        return tspec  # such as the Null Service's, which has one form for both (RFC 2997)
    mtu = _general(adspec, _MTU) if adspec else b""
    largest = min(bucket[-4:], mtu) if len(mtu) == 4 and any(mtu) else bucket[-4:]
    return _bucket_spec(_CONTROLLED_LOAD, bucket[:-4] + largest)
