"""The frames of a pcap or pcapng file, which may be gzipped, read as a stream."""

import gzip
import struct
import zlib
from collections.abc import Callable, Iterator
from io import BufferedReader
from typing import NamedTuple

from eldp.errors import ConfigError

MAX_RECORD = 16 << 20

_PCAP_MAGICS = 0xA1B2C3D4, 0xA1B23C4D  # for microseconds, and for nanoseconds
_PCAP_ORDERS = {struct.pack(f"{order}I", magic): order for magic in _PCAP_MAGICS for order in "<>"}
_SECTION = b"\n\r\r\n"
_SECTION_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_MAX_INTERFACES = 1 << 16

Read = Callable[[int], bytes]


class NotACapture(ConfigError):
    pass


class Damaged(Exception):
    """The rest of the file cannot be read."""


class Record(NamedTuple):
    link_type: int
    data: bytes


def read_records(stream: BufferedReader) -> Iterator[Record]:
    read = gzip.GzipFile(fileobj=stream).read if stream.peek(2)[:2] == b"\x1f\x8b" else stream.read
    try:
        magic = read(4)
        if magic in _PCAP_ORDERS:
            yield from _pcap(read, _PCAP_ORDERS[magic])
        elif magic == _SECTION:
            yield from _pcapng(read)
        else:
            raise NotACapture("not a pcap or pcapng file; make one with `tcpdump -w FILE`")
    except (struct.error, EOFError, zlib.error, gzip.BadGzipFile):
        raise Damaged("the file is cut off or damaged here") from None


def _exactly(read: Read, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD:
        raise Damaged(f"the file is damaged here: a record of {size:,} bytes")
    if len(data := read(size)) < size:
        raise EOFError
    return data


def _pcap(read: Read, order: str) -> Iterator[Record]:
    (link_type,) = struct.unpack(f"{order}16xI", read(20))
    while header := read(16):
        (size,) = struct.unpack(f"{order}8xI4x", header)
        yield Record(link_type & 0xFFFF, _exactly(read, size))


def _pcapng(read: Read) -> Iterator[Record]:
    link_types: list[int] = []
    for order, kind, body in _blocks(read):
        if kind == int.from_bytes(_SECTION):
            link_types = []
        elif kind == _INTERFACE and len(link_types) < _MAX_INTERFACES:
            link_types += struct.unpack_from(f"{order}H", body)
        elif kind in (_OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET):
            if kind == _SIMPLE_PACKET:
                interface, (size,), start = 0, struct.unpack_from(f"{order}I", body), 4
            else:
                layout = "I8xI" if kind == _ENHANCED_PACKET else "H10xI"
                (interface, size), start = struct.unpack_from(order + layout, body), 20
            if interface >= len(link_types):
                raise Damaged("the file is damaged here: a packet of no interface")
            yield Record(link_types[interface], body[start : start + size])


def _blocks(read: Read) -> Iterator[tuple[str, int, bytes]]:
    """Each block's byte order, type and body. The first one's type has been read."""
    start, order = _SECTION, ""
    while start:
        header = start + read(4)
        body = read(4) if start == _SECTION else b""
        if start == _SECTION and not (order := _SECTION_ORDERS.get(body, "")):
            raise Damaged("the file is damaged here: a section in no byte order")
        kind, size = struct.unpack(f"{order}II", header)
        body += _exactly(read, size - 12 - len(body))
        if read(4) != header[4:]:
            raise EOFError
        yield order, kind, body
        start = read(4)
