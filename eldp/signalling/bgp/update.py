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
        withdrawals = [(Family.IPV4_UNICAST, gone)] if gone else []
        if unreach and (family := _family(cursor := _cursor(unreach))):
            if not (cursor or gone or plain or reach or fatal):
                return cls(end_of_rib=family)
            withdrawals.append((family, cursor.rest()))
        withdrawn = [
            (family, tuple(nlri.decode_nlri(data, family, dialect, withdrawal=True)))
            for family, data in withdrawals
        ]
        if not plain:
            raws.pop(Code.NEXT_HOP, None)  # RFC 4760 section 3
        decoded = decode_attributes(tuple(raws.values()), dialect)
        reached: list[tuple[Family, Address | None, bytes]] = []
        if plain:
            reached.append((Family.IPV4_UNICAST, decoded.next_hop, plain))
        if reach and (family := _family(cursor := _cursor(reach))):
            address = nlri.decode_next_hop(cursor.take(cursor.integer(1)))
            cursor.take(1)
            reached.append((family, address, cursor.rest()))
        announced = []
        for family, next_hop, data in reached:
            routes = nlri.decode_nlri(data, family, dialect)
            fatal = fatal or decoded.fatal or ("" if next_hop else "NEXT_HOP is missing")
            if next_hop and not fatal:
                announced.append(Announcement(family, next_hop, decoded.attributes, routes))
            else:
                withdrawn.append((family, tuple(routes)))
        return cls(tuple(announced), tuple(withdrawn), None, decoded.discarded, fatal)


def _index(listed: bytes) -> tuple[dict[int, Raw], str]:
    """The first attribute of each code, and what is wrong if the list breaks off."""
    raws: dict[int, Raw] = {}
    repeated, problem = set(), ""
    try:
        for raw in split_attributes(listed):
            if raws.setdefault(raw.code, raw) is not raw:
                repeated.add(raw.code)
    except DecodeError:
        problem = "an attribute runs past the end of the list"
    if repeated & {Code.MP_REACH, Code.MP_UNREACH}:
        raise Fault.MALFORMED_ATTRIBUTE_LIST.error("a multiprotocol attribute is repeated")
    return raws, problem


def _cursor(raw: Raw) -> Cursor:
    return Cursor(raw.value, Fault.OPTIONAL_ATTRIBUTE_ERROR.error)


def _family(cursor: Cursor) -> Family | None:
    return Family.of(cursor.integer(2), cursor.integer(1))
