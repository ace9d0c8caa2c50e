"""Frames to feed the program, and a reader of capture files."""

import struct
import subprocess
from ipaddress import ip_address

from eldp.lab.standalone import MAC
from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import UDP, Frame, ip_packet

PEER = bytes.fromhex("020000000002")
ENDS = {4: ("198.18.0.1", "198.18.9.1"), 6: ("2001:db8::1", "2001:db8:9::1")}


def ip(
    version=4,
    protocol=UDP,
    payload=None,
    *,
    src=None,
    dst=None,
    sport=1000,
    dport=2000,
    size=40,
    **fields,
):
    """By default a UDP packet with `size` bytes after the IP header."""
    if payload is None:
        payload = struct.pack("!HH", sport, dport).ljust(size, b"\0")
    source, destination = ip_address(src or ENDS[version][0]), ip_address(dst or ENDS[version][1])
    return ip_packet(source, destination, protocol, payload, **fields)


def pair(el, ttl=64, el_ttl=0):
    return StackEntry(ELI, ttl=ttl), StackEntry(el, ttl=el_ttl)


def frame(*parts, **fields):
    """Labels (numbers or entries) from the top, then the payload."""
    *labels, payload = parts
    stack = tuple(e if isinstance(e, StackEntry) else StackEntry(e) for e in labels)
    return Frame(MAC, PEER, stack, payload)._replace(**fields)


def written(labels):
    """A stack from the wire as a configuration writes it, with "EL" for each pair."""
    if ELI not in labels:
        return tuple(labels)
    at = labels.index(ELI)
    return (*labels[:at], "EL", *written(labels[at + 2 :]))


def read_capture(file):
    """The link type, and each frame with its length on the wire."""
    data = subprocess.run(
        ["editcap", "-F", "pcap", str(file), "-"], capture_output=True, check=True
    ).stdout
    frames, offset = [], 24
    while offset < len(data):
        _, _, captured, length = struct.unpack_from("IIII", data, offset)
        frames.append((data[offset + 16 : offset + 16 + captured], length))
        offset += 16 + captured
    return struct.unpack_from("I", data, 20)[0] & 0xFFFF, frames
