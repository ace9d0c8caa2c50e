"""Carries packets between a VRF's own addresses and its remote sites, by way of a veth."""

import asyncio
import contextlib
import socket
from collections.abc import Mapping
from typing import NamedTuple

from eldp.features.vpn.addresses import is_ambiguous, subnets, tables_with
from eldp.kernel.veth import MAC, MTU, VethPair
from eldp.model.forwarding import Port, Punt, Role
from eldp.model.host import Link
from eldp.model.packet import (
    ICMP,
    ICMPV6,
    MORE_FRAGMENTS,
    Frame,
    IpPacket,
    checksum,
    ip_packet,
    transport_checksum,
)
from eldp.model.prefix import Address
from eldp.router.core import Core

_EVERY_TYPE = 3
_ECHOES = {(4, ICMP, 8): 0, (6, ICMPV6, 128): 129}
"""The type of the reply to each request."""


class _Listener(NamedTuple):
    socket: socket.socket
    reading: asyncio.Task[None]
    way: tuple[int, str | None]
    """The veth's interface index, and its VRF."""


class Relay:
    def __init__(self, node: Core) -> None:
        self._node = node
        self._listeners: dict[int, _Listener] = {}
        """By the index of the VRF device, or 0."""
        node.on_punt.connect(self._take)

    def close(self) -> None:
        self._node.on_punt.disconnect(self._take)
        self.listen_on({})

    def listen_on(self, veths: Mapping[VethPair, str | None]) -> None:
        links = self._node.host.links
        ends = {v.master: (links[v.far], vrf) for v, vrf in veths.items() if v.far in links}
        ways = {device: (far.index, vrf) for device, (far, vrf) in ends.items()}
        for device in [d for d, one in self._listeners.items() if one.way != ways.get(d)]:
            self._listeners.pop(device).reading.cancel()
        for device in ways.keys() - self._listeners.keys():
            far, vrf = ends[device]
            with contextlib.ExitStack() as undo:
                kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
                end = undo.enter_context(socket.socket(socket.AF_PACKET, kind, 0))
                end.bind((far.name, _EVERY_TYPE))
                undo.pop_all()
            reading = asyncio.create_task(self._read(end, vrf))
            self._listeners[device] = _Listener(end, reading, ways[device])

    # To the kernel

    def _take(self, punt: Punt) -> None:
        if punt.reason != "local":
            return
        node, frame = self._node, Frame.decode(punt.frame)
        bottom = node.rib.labels.best.get(frame.labels[-1]) if frame.stack else None
        vrf, packet = bottom.route.vrf if bottom else punt.port.vrf, frame.ip
        link = vrf and packet and self._owner(vrf, packet.destination)
        if not (vrf and packet and link):
            node.dataplane.count("DROP_NO_ROUTE")
        elif not is_ambiguous(node.host, link, packet.destination):
            self._deliver(link, frame.payload)
        elif reply := _echo_reply(packet):
            self._send(reply, Port("", Role.VRF, 0, MAC, vrf=vrf))
        else:
            node.dataplane.count("DROP_NO_ROUTE")

    def _owner(self, vrf: str, address: Address) -> Link | None:
        """A link-local address, like a broadcast, is not for the remote sites."""
        host = self._node.host
        names = host.links.addresses.get(address, ()) if not address.is_link_local else ()
        links = (host.links[name] for name in names if host.customers.vrf_of.get(name) == vrf)
        return next((link for link in links if address in dict(subnets(link))), None)

    def _deliver(self, link: Link, packet: bytes) -> None:
        device = self._node.host.links.vrf_device(link)
        try:
            listener = self._listeners[device.index if device else 0]
            listener.socket.send(Frame(MAC, bytes((2, 0, 0, 0, 0, 1)), (), packet).encode())
        except (KeyError, OSError):
            self._node.dataplane.count("DROP_SEND_FAILED")

    # From the kernel

    async def _read(self, end: socket.socket, vrf: str | None) -> None:
        with end:
            while True:
                with contextlib.suppress(OSError):  # the veth has been down
                    data = await asyncio.get_running_loop().sock_recv(end, MTU + 18)
                    await self._from_kernel(Frame.decode(data), vrf)
                await asyncio.sleep(0)  # a packet that is waiting gives the loop no turn

    async def _from_kernel(self, frame: Frame, vrf: str | None) -> None:
        if not (packet := frame.ip) or packet.destination.is_multicast:
            return
        await self._node.can_probe()
        tables = {vrf} if vrf else tables_with(self._node.host, packet.source)
        if len(tables) == 1 and (table := tables.pop()) and not packet.source.is_link_local:
            self._send(frame.payload, Port("", Role.HOST, 0, MAC, vrf=table))
        else:
            self._node.dataplane.count("DROP_NO_ROUTE")

    def _send(self, packet: bytes, port: Port) -> None:
        frame = Frame(b"", b"", (), packet)
        fate = self._node.packets.forward(frame, port)
        if fate.dropped:
            self._node.dataplane.count(f"DROP_{fate.verdict.upper()}")
            self._node.packets.hand_up(fate.verdict, frame, port, fate.excess)


def _echo_reply(request: IpPacket) -> bytes | None:
    own, peer, message = request.destination, request.source, request.payload

    def sum_of(data: bytes) -> bytes:
        return checksum(data) if own.version == 4 else transport_checksum(own, peer, ICMPV6, data)

    kind = _ECHOES.get((own.version, request.protocol, message[0])) if len(message) >= 8 else None
    in_pieces = own.version == 4 and int.from_bytes(request.header[6:8]) & MORE_FRAGMENTS
    if kind is None or in_pieces or request.later_fragment or any(sum_of(message)):
        return None
    start, rest = bytes((kind, 0)), message[4:]
    return ip_packet(own, peer, request.protocol, start + sum_of(start + b"\0\0" + rest) + rest)
