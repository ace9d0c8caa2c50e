"""A netlink socket that speaks pyroute2's messages.

pyroute2's own sockets decode all that they receive, and cannot be called synchronously from an
event loop. This one lets a caller skip a message by its header, and send thousands in one write.
"""

import contextlib
import ctypes
import errno
import os
import socket
import struct
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import Any, Self

from pyroute2.netlink import (
    NLM_F_ACK,
    NLM_F_DUMP,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
)

from eldp.errors import EldpError
from eldp.steps import Steps, blocking, pieces

PROTOCOL = 79
"""Marks eldp's routes and rules in the kernel."""

HEADER = struct.Struct("IHHII")
_SOL_NETLINK, _CAP_ACK, _EXTENDED_ACK, _STRICT_CHECK = 270, 10, 11, 12
_HAS_REASON, _REASON = 0x200, 1
_SO_ATTACH_FILTER, _SO_RCVBUFFORCE = 26, 33
_LOAD_BYTE, _JUMP_IF_EQUAL, _GIVE = 0x30, 0x15, 0x06
_ATTRIBUTE = struct.Struct("HH")
_NOTHING_THERE = errno.ENOENT, errno.ENODEV, errno.EAFNOSUPPORT, errno.EOPNOTSUPP
"""A table that is still empty, a device that is gone, or a family that the kernel lacks."""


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


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(4 + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(raw: bytes, offset: int = 0) -> dict[int, bytes]:
    """By their numbers. This takes a hundredth of the time of `decode`."""
    found = {}
    while offset < len(raw):
        length, kind = _ATTRIBUTE.unpack_from(raw, offset)
        found[kind & 0x3FFF] = raw[offset + 4 : offset + length]
        offset += max(length + -length % 4, 4)
    return found


def each_attribute(raw: bytes, offset: int = 0) -> Iterator[tuple[int, bytes]]:
    """For a list, in which a number comes more than once."""
    while offset < len(raw):
        length, kind = _ATTRIBUTE.unpack_from(raw, offset)
        yield kind & 0x3FFF, raw[offset + 4 : offset + length]
        offset += max(length + -length % 4, 4)


def number(value: bytes | None) -> int:
    return int.from_bytes(value or b"", sys.byteorder)


def u32(value: int) -> bytes:
    return value.to_bytes(4, sys.byteorder)


def packed(kind: int, body: bytes, flags: int = 0, sequence: int = 0) -> bytes:
    return HEADER.pack(HEADER.size + len(body), kind, NLM_F_REQUEST | flags, sequence, 0) + body


def dump_in_steps(kind: int, body: bytes, take: Callable[[bytes], object]) -> Steps[None]:
    """The kernel may walk a large table, or wait for a lock, before it has anything to say."""
    with Netlink() as netlink:
        yield from blocking(partial(netlink.socket.send, packed(kind, body, NLM_F_DUMP)))
        while True:
            for piece in pieces((yield from blocking(netlink.receive))):
                for raw in piece:
                    if kind_of(raw) not in (NLMSG_DONE, NLMSG_ERROR):
                        # A kernel that lacks the family answers for all that it has.
                        if body[0] in (socket.AF_UNSPEC, raw[HEADER.size]):
                            take(raw)
                    elif (code := _errno(raw)) and code not in _NOTHING_THERE:
                        raise OSError(code, os.strerror(code))
                    else:
                        return
                yield None


def ask(protocol: int, kind: int, body: bytes, *, dump: bool = False) -> Steps[list[bytes]]:
    """The answers of a part of the kernel. There are none if it was built without that."""

    def exchange() -> list[bytes]:
        with Netlink(protocol=protocol) as netlink:
            return netlink.send(kind, body, NLM_F_DUMP * dump)

    try:
        return (yield from blocking(exchange))
    except OSError as error:
        if error.errno not in (*_NOTHING_THERE, errno.EPROTONOSUPPORT, errno.EINVAL):
            raise
        return []


def send_all(
    kind: int, flags: int, bodies: Iterable[bytes], harmless: Collection[int] = ()
) -> Steps[None]:
    """Makes every request, and then raises the first refusal."""
    codes = []
    for piece in pieces(bodies):
        with Netlink() as netlink:
            requests = [packed(kind, body, flags) for body in piece]
            refusals = yield from blocking(partial(netlink.refusals, requests))
        codes += [code for _, code in refusals if code not in harmless]
    if codes:
        raise OSError(codes[0], os.strerror(codes[0]))


class Netlink:
    def __init__(self, groups: int = 0, protocol: int = socket.NETLINK_ROUTE) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        for option in (_CAP_ACK, _EXTENDED_ACK, _STRICT_CHECK):
            self.socket.setsockopt(_SOL_NETLINK, option, 1)
        with contextlib.suppress(PermissionError):
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
        self.socket.bind((0, groups))
        self._buffer = memoryview(bytearray(1 << 16))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def receive(self, flags: int = 0) -> list[bytes]:
        """The messages of one datagram."""
        data = bytes(self._buffer[: self.socket.recv_into(self._buffer, 0, flags)])
        messages, offset = [], 0
        while offset < len(data):
            length = HEADER.unpack_from(data, offset)[0]
            messages.append(data[offset : offset + length])
            offset += length + -length % 4
        return messages

    def dump(self, message: Any, kind: int) -> list[bytes]:
        """Every object of a kind, undecoded."""
        return list(self.stream(message, kind))

    def stream(self, message: Any, kind: int) -> Iterator[bytes]:
        """Like `dump`, for very many. The socket is busy until the last one is read."""
        try:
            yield from self._exchange(encode(message, kind, NLM_F_DUMP))
        except OSError as error:
            if error.errno not in _NOTHING_THERE:
                raise

    def request(self, message: Any, kind: int, flags: int = 0) -> list[bytes]:
        """Raises the kernel's refusal as an OSError."""
        return list(self._exchange(encode(message, kind, flags | NLM_F_ACK)))

    def send(self, kind: int, body: bytes, flags: int = 0) -> list[bytes]:
        """Like `request`, for a message that is packed already."""
        return list(self._exchange(packed(kind, body, flags | NLM_F_ACK)))

    def refusals(self, requests: Iterable[bytes]) -> list[tuple[int, int]]:
        """Sends up to 200 kB in one write. Returns the failures' sequence numbers and errnos."""
        self.socket.send(b"".join(requests))
        answers: list[bytes] = []
        with contextlib.suppress(BlockingIOError):
            while True:
                answers += self.receive(socket.MSG_DONTWAIT)
        return [(HEADER.unpack_from(raw)[3], _errno(raw)) for raw in answers]

    def _exchange(self, request: bytes) -> Iterator[bytes]:
        self.socket.send(request)
        while True:
            for raw in self.receive():
                if kind_of(raw) not in (NLMSG_DONE, NLMSG_ERROR):
                    yield raw
                elif error := error_in(raw):
                    raise error
                else:
                    return


class Events(Netlink):
    """A subscription. Make it before a dump, so that nothing is missed."""

    def __init__(self, groups: int, protocol: int = socket.NETLINK_ROUTE) -> None:
        super().__init__(groups, protocol)
        self.overruns = 0
        self.lost = False
        """Set at an overrun, for whoever then reads everything again to clear."""
        self._filter: list[tuple[int, int, int, int]] = []

    def take(self, most: int = 128) -> list[bytes]:
        """Empty only if none waits. After an overrun the kernel queues no more until then."""
        messages: list[bytes] = []
        while len(messages) < most:
            try:
                messages += self.receive(socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self.overruns, self.lost = self.overruns + 1, True
        return messages

    def keep_only(self, offset: int, values: Collection[int]) -> None:
        """Has the kernel drop the events whose byte at `offset` is none of these. It adds up."""
        tests = [(_JUMP_IF_EQUAL, len(values) - n, 0, value) for n, value in enumerate(values)]
        self._drop_after(offset, tests)

    def leave_out(self, offset: int, value: int) -> None:
        """Likewise for the events whose byte at `offset` is this."""
        self._drop_after(offset, [(_JUMP_IF_EQUAL, 0, 1, value)])

    def _drop_after(self, offset: int, tests: list[tuple[int, int, int, int]]) -> None:
        self._filter += [(_LOAD_BYTE, 0, 0, offset), *tests, (_GIVE, 0, 0, 0)]
        program = [*self._filter, (_GIVE, 0, 0, 0xFFFFFFFF)]
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in program))
        where = struct.pack("HP", len(program), ctypes.addressof(code))
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, where)


def error_in(raw: bytes) -> OSError | None:
    """What an acknowledgement says, in the words of the kernel or the driver if it has any."""
    if not (code := _errno(raw)):
        return None
    _, kind, flags, _, _ = HEADER.unpack_from(raw)
    start = HEADER.size + 4 + HEADER.size * (kind == NLMSG_ERROR)  # it quotes the request's header
    words = attributes(raw, start).get(_REASON, b"") if flags & _HAS_REASON else b""
    return OSError(code, words.rstrip(b"\0.").decode(errors="replace") or os.strerror(code))


def _errno(raw: bytes) -> int:
    return -int(struct.unpack_from("i", raw, HEADER.size)[0])


def refusal(doing: str, error: OSError) -> EldpError:
    return EldpError(f"the kernel refused to {doing}: {error.strerror}")
