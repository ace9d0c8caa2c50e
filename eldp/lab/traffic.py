"""Bounded test traffic between two nodes of a lab."""

import contextlib
import hashlib
import select
import socket
import struct
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Self

from eldp.lab.capture import enlarge_buffer
from eldp.lab.namespace import Namespace
from eldp.lab.waiting import PATIENCE
from eldp.model.packet import UDP, ip_packet, udp_datagram
from eldp.model.prefix import Address

FIRST_PORT = 20000
_WINDOW = 64


def _family(address: Address) -> int:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


class Flows:
    """Numbered UDP packets between one pair of addresses. A flow is a source port."""

    def __init__(
        self, sender: Namespace, source: Address, receiver: Namespace, destination: Address
    ) -> None:
        self.sent = 0
        self.arrivals: Counter[int] = Counter()
        """How often each number arrived."""
        self._source, self._destination = source, destination
        self._out = sender.socket(_family(source), socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._in = receiver.socket(_family(destination))
        enlarge_buffer(self._in)
        self._in.bind((str(destination), 0))
        self._in.setblocking(False)
        self.port: int = self._in.getsockname()[1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._out.close()
        self._in.close()

    @property
    def received(self) -> int:
        self._receive()
        return len(self.arrivals)

    @property
    def duplicates(self) -> int:
        return sum(self.arrivals.values()) - len(self.arrivals)

    def send_one(self, flow: int, *, size: int = 8, dscp: int = 0) -> None:
        """Does not wait. `size` is that of the UDP payload."""
        ends = self._source, self._destination
        payload = struct.pack("!Q", self.sent).ljust(size, b"\0")
        datagram = udp_datagram(*ends, FIRST_PORT + flow, self.port, payload)
        self._out.sendto(ip_packet(*ends, UDP, datagram, dscp=dscp), (str(self._destination), 0))
        self.sent += 1

    def send(
        self, flows: Iterable[int], *, size: int = 8, dscp: int = 0, timeout: float = 5
    ) -> int:
        """Sends a packet for each flow, a window at a time. Returns how many did not arrive."""
        lost_before = given_up = self.sent - self.received
        for flow in flows:
            self.send_one(flow, size=size, dscp=dscp)
            if self.sent - len(self.arrivals) - given_up >= _WINDOW and not self._wait(
                given_up, timeout
            ):
                given_up, timeout = self.sent - self.received, 0.002  # it is losing packets anyway
        self._wait(given_up, timeout)
        return self.sent - self.received - lost_before

    @contextlib.contextmanager
    def running(self, flows: int, *, rate: int = 1000, limit: float = 600) -> Iterator[None]:
        """Sends in the background, for at most `limit` seconds; then waits for the stragglers."""
        done = threading.Event()

        def pump() -> None:
            for _ in range(int(limit * rate / 10)):
                for _ in range(10):
                    self.send_one(self.sent % flows)
                self._receive()
                if done.wait(10 / rate):
                    return

        thread = threading.Thread(target=pump)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        self._wait(0, 2)

    def _wait(self, allowed: int, timeout: float) -> bool:
        """Until at most `allowed` packets are missing, or none has come for `timeout`."""
        while self.sent - self.received > allowed:
            if not select.select([self._in], [], [], timeout * PATIENCE)[0]:
                return False
        return True

    def _receive(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                self.arrivals[int.from_bytes(self._in.recv(16)[:8])] += 1


def tcp_transfer(
    sender: Namespace,
    receiver: Namespace,
    destination: Address,
    size: int,
    *,
    source: Address | None = None,
) -> float:
    """Sends `size` bytes over one connection. Returns the seconds taken; raises if any differ."""
    data = hashlib.shake_128(b"eldp").digest(size)
    family, timeout = _family(destination), 30 * PATIENCE
    with (
        receiver.socket(family, socket.SOCK_STREAM) as listener,
        sender.socket(family, socket.SOCK_STREAM) as client,
    ):
        listener.bind((str(destination), 0))
        listener.listen()
        if source:
            client.bind((str(source), 0))
        for end in (listener, client):
            end.settimeout(timeout)
        started = time.monotonic()
        client.connect(listener.getsockname())
        writer = threading.Thread(target=client.sendall, args=(data,))
        writer.start()
        with listener.accept()[0] as server, server.makefile("rb") as stream:
            server.settimeout(timeout)
            arrived = stream.read(size)
        writer.join()
    if arrived != data:
        raise ConnectionError(f"{len(arrived)} of {size} bytes arrived, or some were changed")
    return time.monotonic() - started
