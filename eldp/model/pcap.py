"""Writes the pcap and pcapng formats, for Ethernet frames."""

import struct
from typing import IO

PCAP_HEADER = struct.pack("IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1)


def pcap_record(time: float, frame: bytes, length: int = 0) -> bytes:
    """`length` is that on the wire, if `frame` was cut."""
    seconds, microseconds = divmod(round(time * 1e6), 10**6)
    return struct.pack("IIII", seconds, microseconds, len(frame), length or len(frame)) + frame


class Pcapng:
    """Each packet is flushed, so that Wireshark can follow a pipe."""

    _SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
    _COMMENT, _NAME = 1, 2

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._interfaces: dict[str, int] = {}
        self._write(self._SECTION, struct.pack("=IHHq", 0x1A2B3C4D, 1, 0, -1))

    def add(self, time: float, interface: str, frame: bytes, length: int, comment: str) -> None:
        if interface not in self._interfaces:
            self._interfaces[interface] = len(self._interfaces)
            ethernet = struct.pack("=HHI", 1, 0, 0)
            self._write(self._INTERFACE, ethernet + _only_option(self._NAME, interface))
        stamp = divmod(round(time * 1e6), 1 << 32)
        header = struct.pack("=5I", self._interfaces[interface], *stamp, len(frame), length)
        self._write(self._PACKET, header + _padded(frame) + _only_option(self._COMMENT, comment))

    def _write(self, kind: int, body: bytes) -> None:
        size = struct.pack("=I", len(body) + 12)
        self._file.write(struct.pack("=I", kind) + size + body + size)
        self._file.flush()


def _only_option(code: int, text: str) -> bytes:
    return struct.pack("=HH", code, len(data := text.encode())) + _padded(data) + bytes(4)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
