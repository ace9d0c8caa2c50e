"""Follows the carrier of devices: by the kernel's events, and by asking, since it delays them."""

import contextlib
import errno
import os
import select
import socket
import struct
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from eldp.kernel.ethtool import has_carrier

_LINK = struct.Struct("IHHII BxHiII")
"""A netlink header and a `struct ifinfomsg`."""
_NLMSG_ERROR, _RTM_NEWLINK, _RTM_DELLINK, _RTM_GETLINK = 2, 16, 17, 18
_RTMGRP_LINK = _NLM_F_REQUEST = 1
_UP = 0x1 | 0x10000  # IFF_UP and IFF_LOWER_UP


class Wanted(NamedTuple):
    devices: frozenset[int]
    polled: list[tuple[int, str]]
    interval: float


class Carriers(threading.Thread):
    """A thread, because each question waits for the kernel's RTNL lock, and BFD must not."""

    def __init__(self, changed: Callable[[int], object]) -> None:
        super().__init__(daemon=True)
        self.up: dict[int, bool] = {}
        """By index. A device is missing until the kernel has answered for it."""
        self._changed = changed
        self._wanted = Wanted(frozenset(), [], 0)
        self._doubtful: set[int] = set()
        self._news = os.eventfd(0)
        # Answers and events share a socket, so an older word never follows a newer one.
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._netlink = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
        self._netlink.bind((0, _RTMGRP_LINK))

    def follow(self, wanted: Wanted) -> None:
        self._wanted = wanted
        os.eventfd_write(self._news, 1)

    def run(self) -> None:
        wanted, due = self._wanted, 0.0
        while True:
            pause = max(due - time.monotonic(), 0) if wanted.polled else None
            ready = select.select([self._news, self._netlink.fileno()], [], [], pause)[0]
            if self._news in ready:
                os.eventfd_read(self._news)
                wanted, due = self._wanted, 0
                self.up = {index: up for index, up in self.up.items() if index in wanted.devices}
                self._doubtful |= wanted.devices - self.up.keys()
            if time.monotonic() >= due:
                due = time.monotonic() + wanted.interval
                self._poll(wanted)
            self._read(wanted)
            while self._doubtful:  # one at a time, or the answers would overrun the socket
                index = self._doubtful.pop()
                header = _LINK.size, _RTM_GETLINK, _NLM_F_REQUEST, index, 0
                self._netlink.send(_LINK.pack(*header, socket.AF_UNSPEC, 0, index, 0, 0))
                self._read(wanted)

    def _poll(self, wanted: Wanted) -> None:
        for index, name in wanted.polled:
            with contextlib.suppress(OSError):  # it has gone, or its driver does not say
                if self.up.get(index) and not has_carrier(name):
                    self._doubtful.add(index)

    def _read(self, wanted: Wanted) -> None:
        while True:
            try:
                message = self._netlink.recv(_LINK.size)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._doubtful |= wanted.devices
                continue
            _, kind, _, asked, _, family, _, index, flags, _ = _LINK.unpack(message)
            if kind == _NLMSG_ERROR:
                index = asked
            elif kind not in (_RTM_NEWLINK, _RTM_DELLINK) or family != socket.AF_UNSPEC:
                continue
            up = kind == _RTM_NEWLINK and flags & _UP == _UP
            if index in wanted.devices and self.up.get(index) != up:
                self.up[index] = up
                self._changed(index)
