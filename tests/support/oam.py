"""What the tests of LSP ping and BFD share."""

import socket
import struct

from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import Frame
from eldp.oam.datagram import Datagram, address_of, loopback_base
from eldp.oam.echo.message import PORT, Echo

PATIENT = 20
"""Seconds to wait for a reply that is sure to come."""


def read_pcap(file):
    data = file.read_bytes()
    order, at = "<" if data[0] in (0xD4, 0x4D) else ">", 24
    while at < len(data):
        (size,) = struct.unpack_from(f"{order}I", data, at + 8)
        yield data[at + 16 : at + 16 + size]
        at += 16 + size


def stack_of(*labels, ttl=1):
    """The label after an ELI gets a TTL field of 0."""
    above = (None, *labels)
    return tuple(
        StackEntry(n, ttl=0 if a == ELI else ttl) for a, n in zip(above, labels, strict=False)
    )


class Asker:
    """A neighbour of a router, which puts echo requests of its own making on their link."""

    def __init__(self, near, far, version=4):
        self.near, self.far, self.version = near, far, version
        self.address = near.address if version == 4 else near.address6
        self.socket = near.node.socket(socket.AF_INET if version == 4 else socket.AF_INET6)
        self.socket.bind((str(self.address), 0))
        self.socket.settimeout(PATIENT)

    def frame(self, request, stack=(), key=1):
        payload = request.encode(self.version) if isinstance(request, Echo) else request
        destination = address_of(loopback_base(self.version) + key, self.version)
        ports = self.socket.getsockname()[1], PORT
        datagram = Datagram(self.address, destination, *ports, payload, ttl=1, alert=True)
        return Frame(self.far.mac, self.near.mac, stack, datagram.encode()).encode()

    def send(self, request, stack=(), key=1):
        self.near.node.inject(self.near.dev, self.frame(request, stack, key))

    def receive(self):
        data, sender = self.socket.recvfrom(65535)
        assert sender[1] == PORT
        return Echo.decode(data, self.version)

    def ask(self, request, stack=(), key=1):
        self.send(request, stack, key)
        return self.receive()
