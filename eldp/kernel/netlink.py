"""A netlink socket that speaks pyroute2's messages.

pyroute2's own sockets decode all that they receive, and cannot be called synchronously from an
event loop. This one lets a caller skip a message by its header, and send thousands in one write.
"""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterable, Iterator
from typing import Any, Self

from pyroute2.netlink import (
    NLM_F_ACK,
    NLM_F_DUMP,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
)

from eldp.errors import EldpError

PROTOCOL = 79
"""Marks eldp's routes and rules in the kernel."""

HEADER = struct.Struct("IHHII")
_SOL_NETLINK, _CAP_ACK, _STRICT_CHECK = 270, 10, 12
_SO_RCVBUFFORCE = 33


def encode(message: Any, kind: int, flags: int = 0) -> bytes:
    message["header"]["type"] = kind
    message["header"]["flags"] = NLM_F_REQUEST | flags
    message.encode()
    return bytes(message.data)


def build(message_class: Any, attrs: Iterable[tuple[str, Any]] = (), **fields: Any) -> Any:
    message = message_class()
    message.update(fields)
    message["attrs"] = [[name, value] for name, value in attrs if value is not None]
    return message


def decode(message_class: Any, raw: bytes) -> Any:
    message = message_class(raw)
    message.decode()
    return message


def kind_of(raw: bytes) -> int:
    return int(HEADER.unpack_from(raw)[1])


class Netlink:
    def __init__(self, groups: int = 0, protocol: int = socket.NETLINK_ROUTE) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.socket.setsockopt(_SOL_NETLINK, _CAP_ACK, 1)
        self.socket.setsockopt(_SOL_NETLINK, _STRICT_CHECK, 1)
        with contextlib.suppress(PermissionError):
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
        self.socket.bind((0, groups))
        self._buffer = memoryview(bytearray(1 << 16))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def receive(self, flags: int = 0) -> Iterator[bytes]:
        """The messages of one datagram."""
        data = bytes(self._buffer[: self.socket.recv_into(self._buffer, 0, flags)])
        offset = 0
        while offset < len(data):
            length = HEADER.unpack_from(data, offset)[0]
            yield data[offset : offset + length]
            offset += length + -length % 4

    def dump(self, message: Any, kind: int) -> list[bytes]:
        """Every object of a kind, undecoded."""
        return list(self.stream(message, kind))

    def stream(self, message: Any, kind: int) -> Iterator[bytes]:
        """Like `dump`, for very many. The socket is busy until the last one is read."""
        try:
            yield from self._exchange(encode(message, kind, NLM_F_DUMP))
        except OSError as error:  # a table that is still empty, or a family that the kernel lacks
            if error.errno not in (errno.ENOENT, errno.EAFNOSUPPORT, errno.EOPNOTSUPP):
                raise

    def request(self, message: Any, kind: int, flags: int = 0) -> list[bytes]:
        """Raises the kernel's refusal as an OSError."""
        return list(self._exchange(encode(message, kind, flags | NLM_F_ACK)))

    def send_many(self, requests: Iterable[bytes]) -> list[int]:
        """Sends encoded requests, up to 200 kB, in one write. Returns the failures' errnos."""
        self.socket.send(b"".join(requests))
        errors: list[int] = []
        try:
            while True:
                errors += map(_errno, self.receive(socket.MSG_DONTWAIT))
        except BlockingIOError:
            return errors

    def _exchange(self, request: bytes) -> Iterator[bytes]:
        self.socket.send(request)
        while True:
            for raw in self.receive():
                if kind_of(raw) not in (NLMSG_DONE, NLMSG_ERROR):
                    yield raw
                elif code := _errno(raw):
                    raise OSError(code, os.strerror(code))
                else:
                    return


def _errno(raw: bytes) -> int:
    return -int(struct.unpack_from("i", raw, HEADER.size)[0])


def refusal(doing: str, error: OSError) -> EldpError:
    return EldpError(f"the kernel refused to {doing}: {error.strerror}")
