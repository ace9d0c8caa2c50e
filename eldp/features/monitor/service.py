"""Keeps the program's filters for as long as their clients are connected."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncGenerator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table, integer
from eldp.datapath.monitors import Filter, Monitors, Sighting
from eldp.errors import EldpError
from eldp.model.labels import ELI, MAX_LABEL
from eldp.model.packet import Frame
from eldp.router.core import Core
from eldp.router.names import port_named
from eldp.router.service import Command, Row, Service

DEFAULT_RATE, MAX_RATE = 1000, 10_000
_BACKLOG = 4096
_HEARTBEAT = 0.2
"""Seconds. Only a write shows that a client is gone."""


@dataclass
class _Client:
    slot: int
    wanted: Filter
    packets: list[Row] = field(default_factory=list)
    missed: int = 0
    news: asyncio.Event = field(default_factory=asyncio.Event)


class Monitor(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._clients: dict[int, _Client] = {}
        """By serial number."""
        self._serials = itertools.count(1)
        self._monitors: Monitors | None = None

    async def configure(self, config: Config) -> None:
        self._follow()

    async def stop(self, *, withdraw: bool) -> None:
        self._clients.clear()
        self._follow()

    def commands(self) -> dict[str, Command]:
        return {"monitor": self._monitor}

    async def _monitor(self, **arguments: Any) -> AsyncGenerator[Row, None]:
        return self._serve(self._read_filter(arguments))

    def _read_filter(self, arguments: dict[str, Any]) -> Filter:
        given = Table({k: v for k, v in arguments.items() if v is not None}, Path("monitor"))
        given.only(*Filter._fields)
        dev = given.get("dev", reader.interface, None)
        return Filter(
            rate=given.get("rate", integer(1, MAX_RATE), DEFAULT_RATE),
            drops=given.get("drops", reader.boolean, False),
            dev=dev and port_named(self.node, dev).name,
            label=given.get("label", integer(0, MAX_LABEL), None),
            el=given.get("el", integer(0, MAX_LABEL), None),
            prefix=given.get("prefix", reader.prefix, None),
        )

    async def _serve(self, wanted: Filter) -> AsyncGenerator[Row, None]:
        """The first answer comes at once, and says that the filter is in place."""
        serial, client = next(self._serials), _Client(self._free_slot(), wanted)
        self._clients[serial] = client
        try:
            self._follow()
            while serial in self._clients:
                packets, client.packets = client.packets, []
                client.news.clear()
                yield {"packets": packets, "missed": client.missed}
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(client.news.wait(), _HEARTBEAT)
                self._count_missed()
        finally:
            if self._clients.pop(serial, None) and self._monitors:
                self._monitors.clear(client.slot)
                self._monitors.take_missed(client.slot)
            self._follow()

    def _free_slot(self) -> int:
        slots = range(len(self.node.dataplane.store.array("monitors")))
        taken = {client.slot for client in self._clients.values()}
        if len(taken) == len(slots):
            raise EldpError(f"{len(slots)} monitors are running, which is the limit")
        return min(set(slots) - taken)

    def _follow(self, _: object = None) -> None:
        """Renews the lease, in the data plane and with the ports as they are now."""
        loop, old = asyncio.get_running_loop(), self._monitors
        if old and not (self._clients and old.dataplane is self.node.dataplane):
            self._read()
            self._count_missed()
            loop.remove_reader(old.fd)
            old.close()
            self._monitors = None
        if not self._clients:
            return self.node.on_tick.disconnect(self._follow)
        if not self._monitors:
            self._monitors = Monitors(self.node.dataplane)
            loop.add_reader(self._monitors.fd, self._read)
        for serial, client in self._clients.items():
            self._monitors.set(client.slot, serial, client.wanted)
        return self.node.on_tick.connect(self._follow)

    def _count_missed(self) -> None:
        for client in self._clients.values():
            client.missed += self._monitors.take_missed(client.slot) if self._monitors else 0

    def _read(self) -> None:
        for seen in self._monitors.read() if self._monitors else ():
            client = self._clients.get(seen.serial)
            # The program cannot tell an untagged port from the VLANs on it.
            if client is None or client.wanted.dev not in (None, seen.port and seen.port.name):
                continue
            if len(client.packets) < _BACKLOG:
                client.packets.append(_row(seen))
                client.news.set()
            else:
                client.missed += 1


def _row(seen: Sighting) -> Row:
    arrived, path = Frame.decode(seen.arrived), seen.path
    packet, stack = arrived.ip, Frame.decode(seen.sent).labels if seen.sent else None
    return {
        "time": seen.time,
        "dev": seen.port and seen.port.name,
        "verdict": "drop" if seen.dropped else seen.verdict,
        "reason": seen.verdict if seen.dropped else None,
        "labels": arrived.labels,
        "entropy_label": _first_el(arrived.labels) or _first_el(stack or []),
        "path": path and path.row(),
        "stack": stack if seen.verdict == "forward" else None,
        "src": packet and str(packet.source),
        "dst": packet and str(packet.destination),
        "protocol": packet and packet.protocol,
        "length": seen.length,
        "frame": seen.arrived.hex(),
    }


def _first_el(labels: list[int]) -> int | None:
    return next((label for above, label in itertools.pairwise(labels) if above == ELI), None)
