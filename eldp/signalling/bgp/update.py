"""The UPDATE message (RFC 4271 section 4.3, RFC 4760)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from eldp.model.cursor import Cursor, DecodeError
from eldp.model.prefix import Address
from eldp.signalling.bgp import nlri
from eldp.signalling.bgp.attributes import (
    Attributes,
    Code,
    Raw,
    decode_attributes,
    split_attributes,
)
from eldp.signalling.bgp.messages import HEADER_SIZE, MAX_SIZE, Family, Fault, Kind, frame
from eldp.signalling.bgp.nlri import Dialect, Key, Labels

_ROOM = MAX_SIZE - HEADER_SIZE - 4
"""For attributes and NLRI together."""
_MP_OVERHEAD = 4 + 3 + 1 + 16 + 1


class Announcement(NamedTuple):
    """Routes that share their attributes."""

    family: Family
    next_hop: Address
    attributes: Attributes
    routes: Mapping[Key, Labels]

    def encode(self, dialect: Dialect) -> Iterator[bytes]:
        """As few messages as hold them. Each route must be no longer than `room_for_nlri`."""
        raws = self.attributes.to_wire(dialect)
        plain = self.family is Family.IPV4_UNICAST
        if plain:
            raws.append(Raw.of(Code.NEXT_HOP, self.next_hop.packed))
        shared = b"".join(raw.encode() for raw in sorted(raws))
        start = nlri.encode_next_hop(self.next_hop, self.family) + b"\0"
        routes = (nlri.encode_nlri(key, labels) for key, labels in self.routes.items())
        for run in _runs(routes, room_for_nlri(self.attributes, dialect)):
            if plain:
                yield _message(attributes=shared, reached=run)
            else:  # first, where it can be found whatever else is wrong (RFC 7606 section 5.1)
                yield _message(attributes=Raw.of(Code.MP_REACH, start + run).encode() + shared)


def room_for_nlri(attributes: Attributes, dialect: Dialect) -> int:
    return _ROOM - _MP_OVERHEAD - sum(len(raw.encode()) for raw in attributes.to_wire(dialect))


def encode_withdrawals(family: Family, keys: Iterable[Key]) -> Iterator[bytes]:
    for run in _runs((nlri.encode_withdrawal(key, family) for key in keys), _ROOM - _MP_OVERHEAD):
        yield _withdrawal(family, run)


def encode_end_of_rib(family: Family) -> bytes:
    """RFC 4724 section 2."""
    return _withdrawal(family, b"")


def _withdrawal(family: Family, run: bytes) -> bytes:
    if family is Family.IPV4_UNICAST:
        return _message(withdrawn=run)
    return _message(attributes=Raw.of(Code.MP_UNREACH, family.packed + run).encode())


def _message(withdrawn: bytes = b"", attributes: bytes = b"", reached: bytes = b"") -> bytes:
    sized = (len(field).to_bytes(2) + field for field in (withdrawn, attributes))
    return frame(Kind.UPDATE, b"".join(sized) + reached)


def _runs(items: Iterable[bytes], room: int) -> Iterator[bytes]:
    run = bytearray()
    for item in items:
        if run and len(run) + len(item) > room:
            yield bytes(run)
            run.clear()
        run += item
    if run:
        yield bytes(run)


class Update(NamedTuple):
    """A received UPDATE, less the families that eldp does not speak."""

    announced: tuple[Announcement, ...] = ()
    withdrawn: tuple[tuple[Family, tuple[Key, ...]], ...] = ()
    end_of_rib: Family | None = None
    discarded: tuple[str, ...] = ()
    """What was wrong with each attribute that was left out."""
    fatal: str = ""
    """Why the routes that it announced are among `withdrawn` instead (RFC 7606 section 2)."""
    body: bytes = b""
    """The message, for the log, if anything was wrong with it."""

    def explain(self, problem: str) -> str:
        """With the routes and the whole message, as RFC 7606 section 6 wants it logged."""
        groups = *(keys for _, keys in self.withdrawn), *(one.routes for one in self.announced)
        routes = " ".join(nlri.describe(key) for keys in groups for key in keys)
        return f"{problem}; routes: {routes or 'none'}; UPDATE: {self.body.hex()}"

    @classmethod
    def decode(cls, body: bytes, dialect: Dialect) -> Update:
        """Raises a BgpError only if it cannot be told which routes the message is about."""
        cursor = Cursor(body, Fault.MALFORMED_ATTRIBUTE_LIST.error)
        gone, listed = cursor.take(cursor.integer(2)), cursor.take(cursor.integer(2))
        plain = cursor.rest()
        if not (gone or listed or plain):
            return cls(end_of_rib=Family.IPV4_UNICAST)
        raws, fatal = _index(listed)
        reach, unreach = raws.pop(Code.MP_REACH, None), raws.pop(Code.MP_UNREACH, None)
        if not plain:
            raws.pop(Code.NEXT_HOP, None)  # RFC 4760 section 3
        decoded = decode_attributes(tuple(raws.values()), dialect)
        if (fatal := fatal or decoded.malformed) and not (plain or reach):
            raise Fault.MALFORMED_ATTRIBUTE_LIST.error(fatal)  # it may hide routes: RFC 7606 5.2
        lost = _read_nlri(gone, None, unreach, dialect)
        if lost and not (lost[0].routes or plain or reach):
            return cls(end_of_rib=lost[0].family)
        announced, withdrawn = [], [(one.family, tuple(one.routes)) for one in lost]
        for family, next_hop, routes in _read_nlri(plain, decoded.next_hop, reach, dialect):
            if not (fatal or (decoded.complete and next_hop)):
                fatal = "ORIGIN, AS_PATH or NEXT_HOP is missing"
            if next_hop and not fatal:
                announced.append(Announcement(family, next_hop, decoded.attributes, routes))
            else:
                withdrawn.append((family, tuple(routes)))
        kept = body if fatal or decoded.discarded else b""
        return cls(tuple(announced), tuple(withdrawn), None, decoded.discarded, fatal, kept)


class _Nlri(NamedTuple):
    family: Family
    next_hop: Address | None
    routes: dict[Key, Labels]


def _index(listed: bytes) -> tuple[dict[int, Raw], str]:
    """The first attribute of each code, and what is wrong if the list breaks off."""
    raws: dict[int, Raw] = {}
    for code, raw in split_attributes(listed):
        if code in (Code.MP_REACH, Code.MP_UNREACH) and (raw is None or code in raws):
            raise Fault.MALFORMED_ATTRIBUTE_LIST.error(f"attribute {code} is repeated or cut short")
        if raw is None:
            return raws, "an attribute runs past the end of the list"
        raws.setdefault(code, raw)
    return raws, ""


def _read_nlri(
    plain: bytes, next_hop: Address | None, multiprotocol: Raw | None, dialect: Dialect
) -> list[_Nlri]:
    """Those of the message's own field, and of its MP_REACH_NLRI or MP_UNREACH_NLRI."""
    found = []
    if plain:
        routes = nlri.decode_nlri(plain, Family.IPV4_UNICAST, dialect)
        found.append(_Nlri(Family.IPV4_UNICAST, next_hop, routes))
    if multiprotocol:
        try:
            found += _read_multiprotocol(multiprotocol, dialect)
        except DecodeError as error:  # RFC 4760 section 7
            raise Fault.OPTIONAL_ATTRIBUTE_ERROR.error(str(error), multiprotocol.encode()) from None
    return found


def _read_multiprotocol(raw: Raw, dialect: Dialect) -> Iterator[_Nlri]:
    raw.check_flags()
    cursor, withdrawal = Cursor(raw.value), raw.code == Code.MP_UNREACH
    family, packed = Family.of(cursor.integer(2), cursor.integer(1)), b""
    if not withdrawal:
        packed = cursor.take(cursor.integer(1) + 1)[:-1]  # a reserved byte follows it
    if family is None:
        return
    if packed and family.afi == (2 if len(packed) == 4 else 1) and not dialect.any_next_hop:
        raise DecodeError("the next hop is of the other IP version")  # RFC 7606 section 7.11
    next_hop = None if withdrawal else nlri.decode_next_hop(packed)
    routes = nlri.decode_nlri(cursor.rest(), family, dialect, withdrawal=withdrawal)
    yield _Nlri(family, next_hop, routes)
