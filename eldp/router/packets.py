"""The daemon's own way to packets: those that the program hands up, and those that it sends."""

import asyncio
import logging
import socket
from dataclasses import replace

from eldp.datapath.dataplane import PROBE, Dataplane, short_name
from eldp.datapath.punts import PuntReader
from eldp.model.forwarding import Fate, Port, Punt, Role
from eldp.model.packet import Frame
from eldp.router.events import Signal
from eldp.router.scheduler import Priority, Scheduler
from eldp.steps import Steps

log = logging.getLogger(__name__)

UNFINISHED = "resolve", "fragment", "local"
"""The verdicts for a packet that the daemon still brings to its destination."""


class Packets:
    _dataplane: Dataplane
    _sender: socket.socket

    def __init__(self, scheduler: Scheduler) -> None:
        self.on_punt: Signal[Punt] = Signal()
        self.probing = False
        """Whether anything has needed the program's tracing copy, which is slow to load."""
        self._reader: PuntReader | None = None
        self._loading = scheduler.job("the program for probes", Priority.FORWARDING, self._load)

    def follow(self, dataplane: Dataplane, reader: PuntReader) -> None:
        if not self._reader:
            self._sender = socket.socket(
                socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0
            )
        self.close()
        self._dataplane, self._reader = dataplane, reader
        asyncio.get_running_loop().add_reader(reader.fd, self._read)

    def close(self) -> None:
        if reader := self._reader:
            asyncio.get_running_loop().remove_reader(reader.fd)
            self._hand_on(reader)
            reader.close()
        self._reader = None

    async def can_probe(self) -> None:
        if PROBE not in self._dataplane.programs:
            self._loading.wake()
            await self._loading.done()

    def probe(self, frame: Frame, port: Port | Role, entropy: int) -> Fate:
        if isinstance(port, Role):
            port = Port("", port, 0, bytes((2, 0, 0, 0, 0, 1)))
        frame = frame._replace(destination=port.mac, source=bytes((2, 0, 0, 0, 0, 2)), vlans=())
        return self._dataplane.probe(frame.encode(), port, entropy)

    def forward(self, frame: Frame, port: Port) -> Fate:
        """Sends a frame of the daemon's own making, or hands it to whoever finishes it."""
        fate = self.probe(frame, port, 0)
        if fate.verdict in UNFINISHED:
            self.hand_up(fate.verdict, frame, port, fate.excess)
        elif fate.verdict == "forward" and not self.transmit(fate):
            return replace(fate, verdict="send_failed", dropped=True)
        return fate

    def hand_up(self, reason: str, frame: Frame, port: Port, excess: int = 0) -> None:
        """As if the program had."""
        whole = frame._replace(destination=bytes(6), source=bytes(6)).encode()
        self.on_punt.emit(Punt(reason, port, whole, excess))

    def transmit(self, fate: Fate) -> bool:
        """Sends and counts a frame that a probe was given a path for."""
        sent = fate.verdict == "forward" and self.send(fate.ifindex, fate.frame, fate.priority)
        if sent:
            self._dataplane.count_sent(fate)
        return sent

    def send(self, ifindex: int, frame: bytes, priority: int = 0) -> bool:
        try:
            self._sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
            address = socket.if_indextoname(ifindex), int.from_bytes(frame[12:14])
            self._sender.sendto(frame, address)
        except OSError as error:
            log.debug("cannot send on interface %d: %s", ifindex, error)
            return False
        return True

    def _load(self) -> Steps[None]:
        self.probing = True
        yield from self._dataplane.load(PROBE)
        if self._reader:
            asyncio.get_running_loop().add_reader(self._reader.fd, self._read)

    def _read(self) -> None:
        """Packets wait in the ring until they can be probed."""
        assert self._reader
        if PROBE in self._dataplane.programs:
            self._hand_on(self._reader)
        else:
            asyncio.get_running_loop().remove_reader(self._reader.fd)
            self._loading.wake()

    def _hand_on(self, reader: PuntReader) -> None:
        ports = self._dataplane.ports.all
        for verdict, ifindex, excess, frame in reader.read():
            reason = short_name(self._dataplane.verdict_names[verdict])
            port = ports.get((ifindex, 0))
            if reason == "sample":  # it is the frame as it left, so its tag says nothing
                port = port or next((p for p in ports.values() if p.ifindex == ifindex), None)
            elif frame[12:14] == b"\x81\x00":
                vlan, frame = int.from_bytes(frame[14:16]) & 0xFFF, frame[:12] + frame[16:]
                port = ports.get((ifindex, vlan))
            if port and (port.role is not Role.CIRCUIT or reason == "sample"):
                self.on_punt.emit(Punt(reason, port, frame, excess))
