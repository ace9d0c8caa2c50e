"""The filters of bpf/monitor.h, and the packets that have passed them."""

import time
from typing import NamedTuple

from eldp.datapath.dataplane import Dataplane
from eldp.datapath.ring import Ring
from eldp.model.forwarding import PathKey, Port
from eldp.model.labels import MAX_LABEL
from eldp.model.packet import Frame
from eldp.model.prefix import Prefix

LEASE = 5
"""Seconds for which the program goes on looking if the daemon is gone."""
_ANY_LABEL = MAX_LABEL + 1
_DEVICE_BITS = 4096


class Filter(NamedTuple):
    rate: int
    """The most packets a second."""
    drops: bool = False
    dev: str | None = None
    label: int | None = None
    el: int | None = None
    prefix: Prefix | None = None


class Sighting(NamedTuple):
    serial: int
    """Of the monitor that wanted it."""
    time: float
    port: Port | None
    verdict: str
    dropped: bool
    path: PathKey | None
    length: int
    arrived: bytes
    sent: bytes
    """Empty if it has not left the program. Like `arrived`, it may be cut short."""


class Monitors(Ring):
    """For one data plane."""

    def __init__(self, dataplane: Dataplane) -> None:
        super().__init__(dataplane.store.maps["sightings"])
        self.dataplane = dataplane
        self._filters = dataplane.store.array("monitors")
        self._until = dataplane.store.array("monitored_until")
        self._missed = dataplane.store.counters["missed"]
        self._counted = [self._missed.total(slot)[0] for slot in range(len(self._filters))]

    def __len__(self) -> int:
        return len(self._filters)

    def close(self) -> None:
        self._until.set_word(0, 0)
        for slot in range(len(self)):
            self.clear(slot)
        super().close()

    def renew(self) -> None:
        self._until.set_word(0, time.monotonic_ns() + LEASE * 10**9)

    def set(self, slot: int, serial: int, wanted: Filter) -> None:
        ports = [port for port in self.dataplane.ports.all.values() if port.name == wanted.dev]
        devices = sum({1 << port.ifindex % _DEVICE_BITS for port in ports}) if wanted.dev else -1
        prefix = wanted.prefix
        address = prefix.packed.ljust(16, b"\0") if prefix else bytes(16)
        mask = ((1 << 128) - (1 << 128 - (prefix.length if prefix else 0))).to_bytes(16)
        self._filters.publish(
            slot,
            serial=serial,
            interval=10**9 // wanted.rate,
            due=self._filters.read(slot)["due"],
            drops_only=wanted.drops,
            label=_ANY_LABEL if wanted.label is None else wanted.label,
            el=_ANY_LABEL if wanted.el is None else wanted.el,
            version=prefix.version if prefix else 0,
            prefix=_words(address),
            mask=_words(mask),
            vlan=ports[0].vlan if ports else 0,
            devices=_words(devices.to_bytes(_DEVICE_BITS // 8, "little", signed=devices < 0)),
        )
        self.renew()

    def clear(self, slot: int) -> None:
        self._filters.set_word(slot * self._filters.stride // 8, 0)  # its serial goes first
        self._filters.write(slot)

    def take_missed(self, slot: int) -> int:
        """How many since the last call."""
        before, self._counted[slot] = self._counted[slot], self._missed.total(slot)[0]
        return self._counted[slot] - before

    def read(self) -> list[Sighting]:
        return list(map(self._decode, self.records()))

    def _decode(self, record: bytes) -> Sighting:
        dataplane = self.dataplane
        layout = dataplane.store.maps["sighting_buffer"].layout
        seen = layout.unpack(record.ljust(layout.size, b"\0"))
        arrived, sent = seen["arrived"][: seen["captured"][0]], seen["sent"][: seen["captured"][1]]
        path = dataplane.path_at(seen["path"], seen["inner"])
        vlan = next(iter(Frame.decode(arrived).vlans), 0)
        ports, ifindex = dataplane.ports.all, seen["ifindex"]
        verdict, dropped = dataplane.verdict_of(seen["verdict"])
        return Sighting(
            serial=seen["serial"],
            time=seen["time"] / 1e9 + time.time() - time.monotonic(),
            port=ports.get((ifindex, vlan)) or ports.get((ifindex, 0)),
            verdict="forward" if verdict == "replicate" and path else verdict,  # by way of TC
            dropped=dropped,
            path=path,
            length=seen["length"],
            arrived=arrived,
            sent=sent,
        )


def _words(data: bytes) -> list[int]:
    return memoryview(data).cast("Q").tolist()
