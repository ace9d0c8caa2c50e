"""Another vendor's router, as the neighbour of a real ospfd. It floods what it is handed."""

import select
import socket
import struct
import threading
import time
from itertools import islice

from tests.support.isis import loopback
from tests.support.ospf import OPTIONS, packed, packet

HELLO, DESCRIPTION, UPDATE, ACKNOWLEDGEMENT = 1, 2, 4, 5
INIT, MORE, MASTER = 4, 2, 1
ALL_ROUTERS = "224.0.0.5"
INTERFACE = """
    ip ospf network point-to-point
    ip ospf hello-interval 1
    ip ospf dead-interval 60
    ip ospf retransmit-interval 2
"""
"""What ospfd's end of the link must have."""


class Player:
    """Its router ID must be the higher of the two. It keeps no database but its own LSAs."""

    def __init__(self, end, number, area=0):
        self._id, self._area = loopback(number), area
        self._socket = end.node.socket(socket.AF_INET, socket.SOCK_RAW, 89)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, end.dev.encode())
        group = packed(ALL_ROUTERS) + end.address.packed
        self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        self._lsas, self._unacknowledged = {}, {}
        self._neighbor, self._sequence, self._adjacent, self._description = b"", 0, False, b""
        self._lock, self._done = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        self._socket.close()

    @property
    def flooding(self):
        return bool(self._unacknowledged)

    def flood(self, *lsas):
        """Each is the next instance of its LSA."""
        for lsa in lsas:
            with self._lock:
                sequence = self._lsas.get(lsa[:3], (0,))[0] + 1
                self._lsas[lsa[:3]] = sequence, (data := lsa._replace(sequence=sequence).encode())
                self._unacknowledged[data[3:12]] = data, 0

    def _run(self):
        hello_at = 0
        while not self._done.is_set():
            if time.monotonic() > hello_at:
                hello_at = time.monotonic() + 0.5
                self._send(HELLO, struct.pack("!4xHBBI8x", 1, 2, 1, 60) + self._neighbor)
                if self._description:
                    self._send(DESCRIPTION, self._description)
            with self._lock:
                if self._adjacent:
                    self._send_updates()
            wait = 0.02
            while select.select([self._socket], [], [], wait)[0]:
                data, wait = self._socket.recv(65535)[20:], 0
                with self._lock:
                    self._receive(data[1], data[4:8], data[24 : int.from_bytes(data[2:4])])

    def _receive(self, kind, sender, body):
        if kind == HELLO:
            self._neighbor = sender
        elif kind == DESCRIPTION:
            self._on_description(body[3], int.from_bytes(body[4:8]))
        elif kind == UPDATE:
            headers, rest = b"", body[4:]
            while rest:
                headers, rest = headers + rest[:20], rest[int.from_bytes(rest[18:20]) :]
            self._send(ACKNOWLEDGEMENT, headers)
        elif kind == ACKNOWLEDGEMENT:
            for header in (body[n : n + 20] for n in range(0, len(body), 20)):
                if self._unacknowledged.get(header[3:12], (b"",))[0][2:20] == header[2:]:
                    del self._unacknowledged[header[3:12]]

    def _on_description(self, flags, sequence):
        if flags & INIT:
            self._adjacent = False
            self._unacknowledged = {data[3:12]: (data, 0) for _, data in self._lsas.values()}
            self._describe(INIT | MORE | MASTER)
        elif self._description and sequence == self._sequence:
            if flags & MORE or self._description[3] & INIT:
                self._describe(MASTER)
            else:
                self._adjacent, self._description = True, b""

    def _describe(self, flags):
        self._sequence += 1
        self._description = struct.pack("!HBBI", 1500, OPTIONS, flags, self._sequence)
        self._send(DESCRIPTION, self._description)

    def _send_updates(self):
        now = time.monotonic()
        due = list(islice((data for data, at in self._unacknowledged.values() if at < now), 100))
        for start in range(0, len(due), 10):
            some = due[start : start + 10]
            self._unacknowledged.update((data[3:12], (data, now + 3)) for data in some)
            self._send(UPDATE, len(some).to_bytes(4) + b"".join(some))

    def _send(self, kind, body):
        self._socket.sendto(packet(kind, self._id, body, area=self._area), (ALL_ROUTERS, 0))
