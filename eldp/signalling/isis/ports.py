"""The packet sockets of one interface."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Callable

from eldp.model.host import Link
from eldp.signalling.isis import pdus

_ETH_802_2 = 4
"""What Linux calls a frame with a length in place of an EtherType."""
_SOL_PACKET, _ADD_MEMBERSHIP, _MULTICAST = 263, 1, 0
_SO_RCVBUFFORCE, _BUFFER = 33, 4 << 20
_CONTROL_PRIORITY = 7
_BATCH = 32
"""Frames read in one turn, so that a flood on one interface starves no other."""

Deliver = Callable[[str, list[tuple[bytes, bytes]]], None]
"""Takes an interface, and each PDU with the MAC address that it came from."""


class Port:
    """No neighbour notices it before it sends."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self._sockets: list[socket.socket] = []
        try:
            for protocol in (_ETH_802_2, pdus.ETH_JUMBO_LLC):
                self._open(protocol)
            for group in pdus.GROUPS:
                request = struct.pack("iHH8s", link.index, _MULTICAST, len(group), group)
                self._sockets[0].setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, request)
        except OSError:
            self.close()
            raise

    def listen(self, deliver: Deliver) -> None:
        for each in self._sockets:
            asyncio.get_running_loop().add_reader(each, self._read, each, deliver)

    def send(self, pdu: bytes, *, lan: bool) -> bool:
        """False if the kernel would not take it. The protocol makes up for that as for a loss."""
        try:
            self._sockets[0].send(pdus.frame(self.link.mac, pdu, lan=lan))
        except OSError:
            return False
        return True

    def close(self) -> None:
        for each in self._sockets:
            asyncio.get_running_loop().remove_reader(each)
            each.close()

    def _open(self, protocol: int) -> None:
        opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        self._sockets.append(opened)
        with contextlib.suppress(PermissionError):
            opened.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, _CONTROL_PRIORITY)
        opened.bind((self.link.name, protocol))

    def _read(self, source: socket.socket, deliver: Deliver) -> None:
        received = []
        with contextlib.suppress(OSError):  # no more, or the link went down
            for _ in range(_BATCH):
                frame, (dev, _, kind, _, mac) = source.recvfrom(1 << 16)
                # What is for a VLAN or a device stacked on this one also passes by here.
                if dev == self.link.name and kind != socket.PACKET_OTHERHOST:
                    received.append((pdus.unframe(int.from_bytes(frame[12:14]), frame[14:]), mac))
        deliver(self.link.name, [(pdu, mac) for pdu, mac in received if pdu])
