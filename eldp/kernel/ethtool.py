"""Reads and sets a device's offloads, by the names that `ethtool -K` takes."""

import contextlib
import ctypes
import fcntl
import socket
import struct

_SIOCETHTOOL = 0x8946
_GET_FLAGS, _SET_FLAGS = 0x25, 0x26
_SWITCHES = {"tx": (0x16, 0x17), "gro": (0x2B, 0x2C)}
_FLAGS = {"txvlan": 1 << 7, "rxvlan": 1 << 8}


def _call(device: str, request: bytes) -> bytes:
    buffer = ctypes.create_string_buffer(request, len(request))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        ifreq = struct.pack("16sP16x", device.encode(), ctypes.addressof(buffer))
        fcntl.ioctl(handle, _SIOCETHTOOL, ifreq)
    return buffer.raw


def _value(device: str, command: int, value: int = 0) -> int:
    return int(struct.unpack("II", _call(device, struct.pack("II", command, value)))[1])


def offload(device: str, name: str) -> bool:
    if name in _FLAGS:
        return bool(_value(device, _GET_FLAGS) & _FLAGS[name])
    return bool(_value(device, _SWITCHES[name][0]))


def set_offload(device: str, name: str, on: bool) -> None:
    if name in _FLAGS:
        others = _value(device, _GET_FLAGS) & ~_FLAGS[name]
        _value(device, _SET_FLAGS, others | _FLAGS[name] * on)
    else:
        _value(device, _SWITCHES[name][1], on)


def driver(device: str) -> str:
    info = _call(device, struct.pack("I192x", 0x03))  # ETHTOOL_GDRVINFO
    return info[4:36].rstrip(b"\0").decode()


def has_carrier(device: str) -> bool:
    return bool(_value(device, 0x0A))  # ETHTOOL_GLINK


def settings(device: str) -> bytes:
    """Its offloads, channels and rings, to tell whether any has changed."""
    found = b""
    for command, words in ((0x3A, 4), (0x3C, 0), (0x10, 0)):  # GFEATURES, GCHANNELS, GRINGPARAM
        with contextlib.suppress(OSError):
            found += _call(device, struct.pack("II64x", command, words))
    return found
