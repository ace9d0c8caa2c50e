"""Writes the pcap format, for Ethernet frames."""

import struct

PCAP_HEADER = struct.pack("IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1)


def pcap_record(time: float, frame: bytes, length: int = 0) -> bytes:
    """`length` is that on the wire, if `frame` was cut."""
    seconds, microseconds = divmod(round(time * 1e6), 10**6)
    return struct.pack("IIII", seconds, microseconds, len(frame), length or len(frame)) + frame
