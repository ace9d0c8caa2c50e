"""Looks after the pseudowires' attachment circuits."""

import contextlib
import logging
from collections.abc import Callable, Iterable

from eldp.config.load import Config
from eldp.config.services import Pseudowire, ServicesConfig
from eldp.kernel.devices import set_promiscuous
from eldp.kernel.netlink import refusal
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.labels import depth
from eldp.model.route import Path, circuit_table
from eldp.router.claims import Claims
from eldp.router.core import Core
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.state import State
from eldp.steps import Steps

log = logging.getLogger(__name__)

_CLAIMS = "promiscuous"


class Circuits(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._pseudowires: tuple[Pseudowire, ...] = ()
        self._claims = Claims(node.state, _CLAIMS, int)
        """The devices that eldp made promiscuous."""
        self._warned: set[str] = set()
        self._warn: Callable[[str], None] = _log
        self._job: Job | None = None

    async def configure(self, config: Config) -> None:
        services = config.section(ServicesConfig)
        self._pseudowires = services.pseudowires if services else ()
        # The audit of the host's links serves for this too.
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
            if withdraw:
                self._pseudowires = ()
                self._job.wake()
                await self._job.done()
            self.node.reconciler.release(self._job)

    @classmethod
    def clean_up(cls, state: State) -> None:
        for ifindex in state.load(_CLAIMS, []):
            with contextlib.suppress(OSError):
                set_promiscuous(ifindex, False)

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
        trunks, misfits = set(), set()
        for wire in self._pseudowires:
            if circuit := find_interface(self.node.host, wire.dev):
                trunks.add(circuit.trunk.index)
                if (room := self._room(wire)) is not None and circuit.link.mtu > room:
                    misfits.add(
                        f"{wire.dev} has MTU {circuit.link.mtu}, but only {room} fits the "
                        f"pseudowire; raise the core's MTU by {circuit.link.mtu - room}"
                    )
            yield None
        for problem in sorted(misfits - self._warned):
            self._warn(problem)
        self._warned = misfits
        yield from self._listen_to_all(trunks)

    def _listen_to_all(self, trunks: set[int]) -> Steps[None]:
        """A circuit's frames are addressed to other hosts, which a NIC would filter out."""
        claims, host, failure = self._claims, self.node.host, None
        yield from claims.load()
        for ifindex in trunks:
            if (link := host.link_at(ifindex)) and not link.promiscuous:
                claims.add(ifindex)
        yield from claims.try_to_save()
        for ifindex in claims:
            link, wanted = host.link_at(ifindex), ifindex in trunks
            try:
                if link and not (wanted and link.promiscuous):
                    set_promiscuous(ifindex, wanted)
                if not wanted:
                    claims.discard(ifindex)
            except OSError as error:
                failure = refusal(f"set the promiscuous mode of {link and link.name}", error)
            yield None
        yield from claims.save()
        if failure:
            raise failure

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
