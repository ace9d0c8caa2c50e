"""Shows the pseudowires, and warns of a circuit whose frames may not fit."""

import logging
from collections.abc import Callable, Iterable

from eldp.config.load import Config
from eldp.config.services import Pseudowire, ServicesConfig
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.labels import depth
from eldp.model.route import Path, circuit_table
from eldp.router.core import Core
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps

log = logging.getLogger(__name__)


class Circuits(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._pseudowires: tuple[Pseudowire, ...] = ()
        self._warned: set[str] = set()
        self._warn: Callable[[str], None] = _log
        self._job: Job | None = None

    async def configure(self, config: Config) -> None:
        services = config.section(ServicesConfig)
        self._pseudowires = services.pseudowires if services else ()
        self._job = self._job or self.node.reconciler.keep(
            "the pseudowires' circuits", Priority.KERNEL, self._mend
        )
        self.node.on_host.connect(self._follow_host)
        self._warned, self._warn = set(), config.warnings.append
        self._job.wake()
        await self._job.done()
        self._warn = _log

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_host.disconnect(self._follow_host)
        if self._job:
            self.node.reconciler.release(self._job)

    def rows(self, table: str) -> Iterable[Row]:
        for wire in self._pseudowires if table == "pseudowires" else ():
            paths, rewrites = self._paths(wire), self.node.dataplane.adjacencies.rewrites
            yield {
                "dev": wire.dev,
                "in": wire.label,
                "control_word": wire.control_word,
                "flow_label": wire.flow_label,
                "up": any(rewrites[p.next_hop].usable for p in paths if p.next_hop in rewrites),
                "mtu": self._room(wire),
                "paths": [{"via": str(p.via), "dev": p.dev, "labels": p.labels} for p in paths],
            }

    def _follow_host(self, change: HostChange) -> None:
        if change.links and self._job:
            self._job.wake()

    def _mend(self) -> Steps[None]:
        misfits = set()
        for wire in self._pseudowires:
            circuit, room = find_interface(self.node.host, wire.dev), self._room(wire)
            if circuit and room is not None and circuit.link.mtu > room:
                misfits.add(
                    f"{wire.dev} has MTU {circuit.link.mtu}, but only {room} fits the "
                    f"pseudowire; raise the core's MTU by {circuit.link.mtu - room}"
                )
            yield None
        for problem in sorted(misfits - self._warned):
            self._warn(problem)
        self._warned = misfits

    def _paths(self, wire: Pseudowire) -> tuple[Path, ...]:
        table = self.node.rib.vrfs.get(circuit_table(wire.dev))
        return next((entry.paths for entry in table.best.values()), ()) if table else ()

    def _room(self, wire: Pseudowire) -> int | None:
        """The largest payload of a customer's frame that fits every path."""
        circuit = find_interface(self.node.host, wire.dev)
        extra = 14 + 4 * (wire.control_word + wire.flow_label + bool(circuit and circuit.vlan))
        found = ((find_interface(self.node.host, p.dev or ""), p.labels) for p in self._paths(wire))
        return min(
            (i.link.mtu - extra - 4 * depth(labels) for i, labels in found if i), default=None
        )


def _log(problem: str) -> None:
    log.warning("%s", problem)
