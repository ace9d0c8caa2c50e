"""Looks after the pseudowires' attachment circuits."""

import contextlib
import logging
from collections.abc import Iterable, Iterator

from eldp.config.load import Config
from eldp.config.services import Pseudowire, ServicesConfig
from eldp.kernel.devices import set_promiscuous
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.labels import depth
from eldp.model.route import Path, circuit_table
from eldp.router.core import Core
from eldp.router.service import Row, Service
from eldp.state import State

log = logging.getLogger(__name__)


class Circuits(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._pseudowires: tuple[Pseudowire, ...] = ()
        self._promiscuous: set[int] = set(node.state.load("promiscuous", []))
        """The devices that eldp made so."""
        self._warned: set[str] = set()

    async def configure(self, config: Config) -> None:
        services = config.section(ServicesConfig)
        self._pseudowires = services.pseudowires if services else ()
        self.node.on_host.connect(self._follow_host)
        self._listen_to_all()
        self._warned = set(self._misfits())
        config.warnings += sorted(self._warned)

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_host.disconnect(self._follow_host)
        if withdraw:
            self.clean_up(self.node.state)

    @classmethod
    def clean_up(cls, state: State) -> None:
        for ifindex in state.load("promiscuous", []):
            with contextlib.suppress(OSError):
                set_promiscuous(ifindex, False)
            state.save("promiscuous", [])

    def rows(self, table: str) -> Iterable[Row]:
        rewrites = self.node.dataplane.adjacencies.rewrites
        for wire in self._pseudowires if table == "pseudowires" else ():
            paths = self._paths(wire)
            yield {
                "dev": wire.dev,
                "in": wire.label,
                "control_word": wire.control_word,
                "flow_label": wire.flow_label,
                "up": any(rewrites[path.next_hop].usable for path in paths),
                "mtu": self._room(wire),
                "paths": [{"via": str(p.via), "dev": p.dev, "labels": p.labels} for p in paths],
            }

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._listen_to_all()
            misfits = set(self._misfits())
            for problem in misfits - self._warned:
                log.warning("%s", problem)
            self._warned = misfits

    def _listen_to_all(self) -> None:
        """A circuit's frames are addressed to other hosts, which a NIC would filter out."""
        found = (find_interface(self.node.host, wire.dev) for wire in self._pseudowires)
        trunks = {interface.trunk.index: interface.trunk for interface in found if interface}
        added = {index for index, link in trunks.items() if not link.promiscuous}
        if (ours := (self._promiscuous & trunks.keys()) | added) != self._promiscuous or added:
            self.node.state.save("promiscuous", sorted(ours))
            for ifindex in (self._promiscuous - ours) | added:
                with contextlib.suppress(OSError):  # it has just gone
                    set_promiscuous(ifindex, ifindex in ours)
            self._promiscuous = ours

    def _paths(self, wire: Pseudowire) -> tuple[Path, ...]:
        return next(iter(self.node.rib.vrfs[circuit_table(wire.dev)].best.values())).paths

    def _room(self, wire: Pseudowire) -> int | None:
        """The largest payload of a customer's frame that fits every path."""
        circuit = find_interface(self.node.host, wire.dev)
        extra = 14 + 4 * (wire.control_word + wire.flow_label + bool(circuit and circuit.vlan))
        found = ((find_interface(self.node.host, p.dev or ""), p.labels) for p in self._paths(wire))
        return min(
            (i.link.mtu - extra - 4 * depth(labels) for i, labels in found if i), default=None
        )

    def _misfits(self) -> Iterator[str]:
        for wire in self._pseudowires:
            circuit, room = find_interface(self.node.host, wire.dev), self._room(wire)
            if circuit and room is not None and circuit.link.mtu > room:
                yield (
                    f"{wire.dev} has MTU {circuit.link.mtu}, but only {room} fits the pseudowire; "
                    f"raise the core's MTU by {circuit.link.mtu - room}"
                )
