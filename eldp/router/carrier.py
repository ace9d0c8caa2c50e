"""Polls the links that have an alternative, so that a failure costs milliseconds."""

import asyncio

from eldp.config.load import Config
from eldp.model.interface import find_interface
from eldp.router.core import Core
from eldp.router.service import Service


class CarrierWatch(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._devices: set[str] = set()
        self._timer: asyncio.TimerHandle | None = None

    async def configure(self, config: Config) -> None:
        self.node.on_tick.connect(self._choose)
        self._choose(None)

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_tick.disconnect(self._choose)
        if self._timer:
            self._timer.cancel()

    def _choose(self, _: None) -> None:
        names = {hop.dev for members in self.node.dataplane.groups.tables for hop, _ in members}
        found = filter(None, (find_interface(self.node.host, name) for name in names))
        self._devices = {device.name for interface in found for device in interface.devices}
        if not self._timer:
            self._poll()

    def _poll(self) -> None:
        self._timer = None
        for name in self._devices:
            if link := self.node.host.links.get(name):
                self.node.watcher.check_carrier(link)
        if self._devices:
            interval = self.node.config.node.carrier_poll_ms / 1000
            self._timer = asyncio.get_running_loop().call_later(interval, self._poll)
