"""Reads and sets a device's offloads, by the names that `ethtool -K` takes."""

import contextlib
import ctypes
import fcntl
import os
import socket
import struct
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

_SIOCETHTOOL, _SIOCGIFFLAGS = 0x8946, 0x8913
_GET_DRIVER, _GET_LINK, _GET_RINGS, _GET_STRINGS, _GET_SET_SIZE = 0x03, 0x0A, 0x10, 0x1B, 0x37
_GET_FEATURES, _SET_FEATURES, _GET_CHANNELS = 0x3A, 0x3B, 0x3C
_FEATURE_NAMES, _NAME_SIZE = 4, 32
_SHORT_NAMES = {
    "tx": [f"tx-checksum-{kind}" for kind in ("ipv4", "ip-generic", "ipv6", "fcoe-crc", "sctp")],
    "gro": ["rx-gro"],
    "lro": ["rx-lro"],
    "rxvlan": ["rx-vlan-hw-parse"],
    "txvlan": ["tx-vlan-hw-insert"],
}


class Features(NamedTuple):
    """By the kernel's names. A driver may keep one active, or inactive, against the request."""

    changeable: frozenset[str]
    requested: frozenset[str]
    active: frozenset[str]


def _ioctl(device: str, command: int, address: int = 0) -> bytes:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        return fcntl.ioctl(handle, command, struct.pack("16sP16x", os.fsencode(device), address))


def _call(device: str, request: bytes) -> bytes:
    buffer = ctypes.create_string_buffer(request, len(request))
    _ioctl(device, _SIOCETHTOOL, ctypes.addressof(buffer))
    return buffer.raw


@cache
def _feature_blocks() -> list[dict[str, int]]:
    """Each feature's bit, in blocks of 32. They are the same on every device."""
    sizes = _call("lo", struct.pack("I4xQ4x", _GET_SET_SIZE, 1 << _FEATURE_NAMES))
    (count,) = struct.unpack("16xI", sizes)
    text = _call(
        "lo", struct.pack(f"III{count * _NAME_SIZE}x", _GET_STRINGS, _FEATURE_NAMES, count)
    )
    names = [name.rstrip(b"\0").decode() for (name,) in struct.iter_unpack("32s", text[12:])]
    return [
        {name: 1 << bit for bit, name in enumerate(names[first : first + 32])}
        for first in range(0, count, 32)
    ]


def features_of(name: str) -> frozenset[str]:
    return frozenset(_SHORT_NAMES.get(name, [name]))


def features(device: str) -> Features:
    blocks = _feature_blocks()
    answer = _call(device, struct.pack(f"II{16 * len(blocks)}x", _GET_FEATURES, len(blocks)))
    masks = list(zip(blocks, struct.iter_unpack("III4x", answer[8:]), strict=True))

    def named(field: int) -> frozenset[str]:
        return frozenset(n for bits, mask in masks for n, bit in bits.items() if mask[field] & bit)

    return Features(*map(named, range(3)))


def set_features(device: str, names: Iterable[str], on: bool) -> None:
    """Passes over those that are fixed."""
    chosen, blocks = set(names), _feature_blocks()
    masks = [sum(bits.get(name, 0) for name in chosen) for bits in blocks]
    changes = b"".join(struct.pack("II", mask, mask * on) for mask in masks)
    _call(device, struct.pack("II", _SET_FEATURES, len(blocks)) + changes)


def offload(device: str, name: str) -> bool:
    return not features(device).active.isdisjoint(features_of(name))


def set_offload(device: str, name: str, on: bool) -> None:
    set_features(device, features_of(name), on)


def link_flags(device: str) -> int:
    return int(struct.unpack_from("16xH", _ioctl(device, _SIOCGIFFLAGS))[0])


def driver(device: str) -> str:
    return _call(device, struct.pack("I192x", _GET_DRIVER))[4:36].rstrip(b"\0").decode()


def has_carrier(device: str) -> bool:
    return any(_call(device, struct.pack("I4x", _GET_LINK))[4:])


def receive_queues(device: str) -> int:
    """One, if the driver does not say."""
    with contextlib.suppress(OSError):
        answer = _call(device, struct.pack("I32x", _GET_CHANNELS))
        return sum(struct.unpack("20xI8xI", answer)) or 1  # those that only receive, and combined
    return 1


def settings(device: str) -> bytes:
    """Its offloads, channels and rings, to tell whether any has changed."""
    found = b""
    for command, words in ((_GET_FEATURES, 4), (_GET_CHANNELS, 0), (_GET_RINGS, 0)):
        with contextlib.suppress(OSError):
            found += _call(device, struct.pack("II64x", command, words))
    return found
