"""Steers the router's own packets into LSPs, by mirroring the FECs into a kernel table."""

import asyncio
import logging
import os
import socket
from collections import deque
from collections.abc import Iterator
from itertools import islice

from eldp.config.load import Config
from eldp.kernel.netlink import Netlink, refusal
from eldp.kernel.steering import MTU, THROW, SteeringTable
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.labels import depth
from eldp.model.prefix import Address, Prefix
from eldp.model.route import Action, Source
from eldp.rib.rib import Change
from eldp.rib.table import Entry
from eldp.router.core import Core
from eldp.router.service import Service
from eldp.router.settings import replicates
from eldp.state import State

log = logging.getLogger(__name__)

_CHUNK = 1000
"""Routes in one write. A table of this size is steered at once; a larger one in the background."""


class HostTraffic(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._table = SteeringTable(node.state.name)
        self._netlink = Netlink()
        self._ifindex = 0
        self._source: Address | None = None
        self._mtus: dict[Entry, int] = {}
        self._backlog: deque[Iterator[Prefix]] = deque()
        self._later: asyncio.Handle | None = None

    async def prepare(self, config: Config) -> None:
        self.node.set_host_port(self._table.far)

    async def configure(self, config: Config) -> None:
        self.node.on_routes.connect(self._follow_routes)
        self.node.on_host.connect(self._follow_host)
        try:
            self._ensure_device()
        except OSError as error:
            raise refusal("add the veth for node.host_traffic", error) from None
        self._follow_mtus(list(self._mtus))

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_routes.disconnect(self._follow_routes)
        self.node.on_host.disconnect(self._follow_host)
        if self._later:
            self._later.cancel()
        self._netlink.socket.close()
        if withdraw:
            self._table.remove()
            self.node.set_host_port(None)

    @classmethod
    def clean_up(cls, state: State) -> None:
        SteeringTable(state.name).remove()

    def _ensure_device(self) -> None:
        """Makes the veth once there is a FEC or a branch, so that a mere transit gets none."""
        node, links = self.node, self.node.host.links
        near, router_id = links.get(self._table.near), node.config.node.router_id
        source = router_id if router_id and node.host.owns(router_id) else None
        if near and near.up and (near.index, source) == (self._ifindex, self._source):
            return
        offers = node.rib.fecs.offers
        labelled = any(offers[s] for s in offers if s not in (Source.CONNECTED, Source.IP))
        if not (near or labelled or replicates(node.config)):
            self._ifindex = 0
            return
        self._table.create(self._netlink, node.host)
        self._ifindex, self._source = socket.if_nametoindex(self._table.near), source
        node.watcher.poll()
        best = node.rib.fecs.best
        # The kernel's own destinations come first: a FEC must not capture them even for a moment.
        kept = [p for s in (Source.CONNECTED, Source.IP) for p in offers.get(s, ())]
        self._backlog = deque([iter(kept), iter(list(best))])
        self._backlog.append(self._table.installed() if near else iter(()))
        self._flush()

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._ensure_device()
            self._follow_mtus(list(self._mtus))

    def _follow_routes(self, change: Change) -> None:
        fecs = change.fecs.get(None)
        if not self._ifindex:
            self._ensure_device()
        elif fecs:
            self._backlog.appendleft(iter(list(fecs)))
            self._flush()
        self._follow_mtus([entry for entry in change.entries if entry in self._mtus])

    def _follow_mtus(self, entries: list[Entry]) -> None:
        before = {entry: self._mtus.pop(entry) for entry in entries}
        changed = {
            entry for entry, mtu in before.items() if entry.selected and self._mtu(entry) != mtu
        }
        if changed and self._ifindex:
            best = self.node.rib.fecs.best
            self._backlog.append(
                iter([prefix for prefix, entry in best.items() if entry in changed])
            )
            self._flush()

    def _mtu(self, entry: Entry) -> int:
        """What fits every path of the route, up or down."""
        if entry not in self._mtus:
            found = ((find_interface(self.node.host, p.dev or ""), p.labels) for p in entry.paths)
            room = [
                interface.link.mtu - 4 * depth(labels) for interface, labels in found if interface
            ]
            steered = entry.route.action is Action.FORWARD and self.node.config.node.host_traffic
            self._mtus[entry] = min([MTU, *room]) if steered else THROW
        return self._mtus[entry]

    def _flush(self) -> None:
        if self._later:
            self._later.cancel()
        chunk: list[Prefix] = []
        while self._backlog and len(chunk) < _CHUNK:
            wanted = _CHUNK - len(chunk)
            chunk += (taken := list(islice(self._backlog[0], wanted)))
            if len(taken) < wanted:
                self._backlog.popleft()
        best = self.node.rib.fecs.best
        routes = [(p, self._mtu(best[p]) if p in best else None) for p in chunk]
        routes.sort(key=lambda route: route[1] != THROW)
        if routes and (
            errors := self._table.write(self._netlink, routes, self._ifindex, self._source)
        ):
            log.warning("cannot steer %d prefixes: %s", len(errors), os.strerror(errors[0]))
        if self._backlog:
            self._later = asyncio.get_running_loop().call_later(0.005, self._flush)
