"""Sets of addresses and labels that lead down a path (RFC 8029 3.4.1.1, RFC 8012 section 6)."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import islice

from eldp.model.labels import MAX_LABEL
from eldp.oam.echo.tlv import EchoError, Fields, padded

MAX_MEMBERS = 1024
"""A decoder keeps no more of a set. The RFC lets a receiver work on a subset."""


class Form(IntEnum):
    NONE = 0
    ADDRESSES = 2
    ADDRESS_RANGES = 4
    ADDRESS_MASK = 8
    LABEL_MASK = 9
    BOTH = 10


_ADDRESS_FORMS = (Form.ADDRESSES, Form.ADDRESS_RANGES, Form.ADDRESS_MASK)


@dataclass(frozen=True)
class Multipath:
    """Addresses are numbers here. Each set ascends."""

    form: Form = Form.NONE
    addresses: tuple[int, ...] = ()
    labels: tuple[int, ...] = ()
    associated: tuple[int, ...] = ()
    """The EL that the responder pushes for each address, or for each label."""
    address_form: Form = Form.NONE
    """How `addresses` are written, alone or within Form.BOTH."""

    def encode(self, version: int) -> bytes:
        """The Multipath Information, without its type and length."""
        addresses = _encode_addresses(self.address_form, self.addresses, version)
        labels = _encode_mask(self.labels, 4)
        if self.form is not Form.BOTH:
            return addresses + labels
        associated = b"".join((label << 4).to_bytes(3) for label in self.associated)
        return (
            section(self.address_form if addresses else Form.NONE, addresses)
            + section(Form.LABEL_MASK if labels else Form.NONE, labels)
            + struct.pack("!H2x", len(associated))
            + padded(associated)
        )

    @classmethod
    def decode(cls, form: int, data: bytes, version: int) -> "Multipath":
        if form == Form.LABEL_MASK:
            return cls(Form.LABEL_MASK, labels=_decode_labels(data))
        if form in _ADDRESS_FORMS:
            addresses = _decode_addresses(form, data, version)
            return cls(Form(form), addresses, address_form=Form(form))
        if form != Form.BOTH:
            return cls()  # a form that is unknown offers nothing
        fields = Fields(data, "multipath information of type 10")
        address_form, packed = read_section(fields)
        label_form, labels = read_section(fields)
        associated = fields.take(fields.read("H2x")[0])
        fields.finish()
        if address_form not in (Form.NONE, *_ADDRESS_FORMS):
            raise EchoError(f"multipath type {address_form} is no set of addresses")
        if label_form not in (Form.NONE, Form.LABEL_MASK):
            raise EchoError(f"multipath type {label_form} is no set of labels")
        starts = range(0, len(associated) - 2, 3)[:MAX_MEMBERS]
        return cls(
            Form.BOTH,
            _decode_addresses(address_form, packed, version) if address_form else (),
            _decode_labels(labels) if label_form else (),
            tuple(int.from_bytes(associated[at : at + 3]) >> 4 for at in starts),
            Form(address_form),
        )


def section(form: Form, information: bytes) -> bytes:
    return struct.pack("!BHx", form, len(information)) + information


def read_section(fields: Fields) -> tuple[int, bytes]:
    form, size = fields.read("BHx")
    return form, fields.take(size)


def _encode_mask(members: Sequence[int], size: int) -> bytes:
    """The smallest aligned block that holds them all, or failing that the span that they take."""
    if not members:
        return b""
    first, last = members[0], members[-1]
    bits = max(32, 1 << (first ^ last).bit_length())
    base = first & -bits
    if bits > 4 * (last - first) + MAX_MEMBERS:  # they came in a mask that was not aligned either
        base, bits = first, (last - first) // 32 * 32 + 32
    mask = sum(1 << bits - 1 - (member - base) for member in members)
    return base.to_bytes(size) + mask.to_bytes(bits // 8)


def _decode_mask(data: bytes, size: int, highest: int) -> tuple[int, ...]:
    if not data:
        return ()
    fields = Fields(data, "a bit-masked set")
    base = int.from_bytes(fields.take(size))
    members = (
        base + 8 * position + bit
        for position, byte in enumerate(fields.rest())
        if byte
        for bit in range(8)
        if byte & 0x80 >> bit
    )
    kept = tuple(islice(members, MAX_MEMBERS))
    if kept and kept[-1] > highest:
        raise EchoError("a bit-masked set runs past the highest value")
    return kept


def _decode_labels(data: bytes) -> tuple[int, ...]:
    return _decode_mask(data, 4, MAX_LABEL)


def _encode_addresses(form: Form, addresses: Sequence[int], version: int) -> bytes:
    size = 4 if version == 4 else 16
    if form is Form.ADDRESS_MASK:
        return _encode_mask(addresses, size)
    values = _range_ends(addresses) if form is Form.ADDRESS_RANGES else addresses
    return b"".join(value.to_bytes(size) for value in values)


def _range_ends(members: Sequence[int]) -> Iterator[int]:
    present = set(members)
    for member in members:
        yield from (member for neighbour in (member - 1, member + 1) if neighbour not in present)


def _decode_addresses(form: int, data: bytes, version: int) -> tuple[int, ...]:
    size = 4 if version == 4 else 16
    if form == Form.ADDRESS_MASK:
        return _decode_mask(data, size, (1 << 8 * size) - 1)
    if len(data) % (2 * size if form == Form.ADDRESS_RANGES else size):
        raise EchoError("a set of addresses is cut short")
    values = [int.from_bytes(data[at : at + size]) for at in range(0, len(data), size)]
    if form == Form.ADDRESS_RANGES:
        pairs = zip(values[::2], values[1::2], strict=True)
        values = list(islice((n for low, high in pairs for n in range(low, high + 1)), MAX_MEMBERS))
    return tuple(sorted(set(values[:MAX_MEMBERS])))
