"""Shows the pseudowires, and warns of a circuit whose frames may not fit."""

import logging
from collections.abc import Callable, Iterable

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.config.services import Pseudowire, ServicesConfig, SignalledPseudowire
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.labels import depth
from eldp.model.pseudowire import Encapsulation, PseudowireState
from eldp.model.route import CIRCUIT_ROUTE, Path, circuit_table, is_circuit_table, with_backups
from eldp.rib.rib import Change
from eldp.rib.table import Entry
from eldp.router.core import Core
from eldp.router.metrics import gauge
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps

log = logging.getLogger(__name__)

Wire = Pseudowire | SignalledPseudowire


class Circuits(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._pseudowires: tuple[Wire, ...] = ()
        self._warned: set[str] = set()
        self._warn: Callable[[str], None] = _log
        self._job: Job | None = None

    async def configure(self, config: Config) -> None:
        services = config.section(ServicesConfig)
        self._pseudowires = (*services.pseudowires, *services.signalled) if services else ()
        self._job = self._job or self.node.reconciler.keep(
            "the pseudowires' circuits", Priority.KERNEL, self._mend
        )
        self.node.on_host.connect(self._follow_host)
        self.node.on_routes.connect(self._follow_routes)
        self._warned, self._warn = set(), config.warnings.append
        self._job.wake()
        await self._job.done()
        self._warn = _log

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_host.disconnect(self._follow_host)
        self.node.on_routes.disconnect(self._follow_routes)
        if self._job:
            self.node.reconciler.release(self._job)

    def rows(self, table: str) -> Iterable[Row]:
        for wire in self._pseudowires if table == "pseudowires" else ():
            state, paths = self._state(wire), self._paths(wire)
            reason, signalled = self._reason(wire), isinstance(wire, SignalledPseudowire)
            yield {
                "dev": wire.dev,
                "peer": str(wire.peer) if isinstance(wire, SignalledPseudowire) else None,
                "pw_id": wire.pw_id if isinstance(wire, SignalledPseudowire) else None,
                "in": state.label,
                "remote_label": state.remote_label,
                **state.encapsulation._asdict(),
                "up": not reason if signalled else self._has_way(wire),
                "mtu": self._room(wire),
                "state": "down" if reason else "up",
                "reason": reason,
                "paths": [{"via": str(p.via), "dev": p.dev, "labels": p.labels} for p in paths],
            }

    def metrics(self) -> Iterable[Metric | None]:
        up = {}
        for wire in self._pseudowires:
            up[wire.dev,] = not self._reason(wire)
            yield None
        yield gauge("pseudowire_up", "Whether a pseudowire carries frames.", ["dev"], up)

    def _follow_host(self, change: HostChange) -> None:
        if change.links and self._job:
            self._job.wake()

    def _follow_routes(self, change: Change) -> None:
        if self._job and any(map(is_circuit_table, change.fecs)):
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

    def _state(self, wire: Wire) -> PseudowireState:
        if isinstance(wire, SignalledPseudowire):
            unknown = PseudowireState(reason="LDP has not started")
            return self.node.forwarder.ports.pseudowires.get(wire.dev, unknown)
        encapsulation = Encapsulation(wire.control_word, wire.flow_label)
        return PseudowireState(wire.label, int(wire.route.paths[0].labels[-1]), encapsulation)

    def _reason(self, wire: Wire) -> str:
        """Why it is down, if it is."""
        circuit, entry = find_interface(self.node.host, wire.dev), self._entry(wire)
        if not (circuit and circuit.link.up):
            return f"{wire.dev} is down"
        if (reason := self._state(wire).reason) or self._has_way(wire):
            return reason
        if not entry:
            return "it is being installed"
        return entry.problem or "no next hop is usable"

    def _has_way(self, wire: Wire) -> bool:
        rewrites, paths = self.node.dataplane.adjacencies.rewrites, with_backups(self._paths(wire))
        return any(rewrites[p.next_hop].usable for p in paths if p.next_hop in rewrites)

    def _entry(self, wire: Wire) -> Entry | None:
        table = self.node.rib.vrfs.get(circuit_table(wire.dev))
        return table.best.get(CIRCUIT_ROUTE) if table else None

    def _paths(self, wire: Wire) -> tuple[Path, ...]:
        entry = self._entry(wire)
        return entry.paths if entry else ()

    def _room(self, wire: Wire) -> int | None:
        """The largest payload of a customer's frame that fits every path."""
        circuit = find_interface(self.node.host, wire.dev)
        extra = 14 + 4 * (sum(self._state(wire).encapsulation) + bool(circuit and circuit.vlan))
        found = ((find_interface(self.node.host, p.dev or ""), p.labels) for p in self._paths(wire))
        return min(
            (i.link.mtu - extra - 4 * depth(labels) for i, labels in found if i), default=None
        )


def _log(problem: str) -> None:
    log.warning("%s", problem)
