"""Carries out what is agreed for the signalled pseudowires, and keeps it over a restart."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable
from ipaddress import IPv4Address
from typing import Any

from eldp.config.services import SignalledPseudowire
from eldp.errors import CapacityError
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.pseudowire import PseudowireState
from eldp.model.route import CIRCUIT_ROUTE, Route, Source, circuit_table
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.messages import FlowLabel, PwFec, PwStatus
from eldp.signalling.ldp.pw_exchange import PwBinding
from eldp.signalling.ldp.wire import Agreement, FarEnd, Wire
from eldp.steps import Steps, finish

log = logging.getLogger(__name__)

_FILE = "pseudowires"


class Pseudowires:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._wires: dict[IPv4Address, dict[int, Wire]] = {}
        """By peer and PW ID."""
        self._far: dict[IPv4Address, FarEnd] = {}
        self._agreed: dict[Wire, Agreement] = {}
        self._dirty: set[Wire] = set()
        self._settling: dict[Wire, asyncio.Task[None]] = {}
        """Those whose circuits are being given another encapsulation."""
        self._held_until = 0.0
        self._job = node.scheduler.job("LDP's pseudowires", Priority.PROTOCOL, self._mend)
        self._saving = node.reconciler.keep(
            "the saved pseudowires", Priority.SAVING, self._save, share=0.2
        )
        node.on_host.connect(self._follow_host)

    @property
    def holding(self) -> bool:
        """Whether any may still forward by what was agreed before the restart."""
        return bool(self._held_until)

    async def configure(self, configs: Iterable[SignalledPseudowire]) -> None:
        """Comes before the ports change hands, so no old label leads to a new customer."""
        wanted = {(each.peer, each.pw_id): each for each in configs}
        for wire in self._all():
            new = wanted.get((wire.config.peer, wire.config.pw_id))
            if new and new.dev == wire.config.dev:
                wire.config = new
            else:
                self._remove(wire)
        for (peer, pw_id), config in wanted.items():
            self._wires.setdefault(peer, {}).setdefault(pw_id, Wire(config))
        if self._node.taking_over:
            self._resume()
        self._saving.wake()
        self._reconsider(self._all())
        await self._job.done()

    def follow(self, bindings: Bindings, now: float) -> None:
        """Looks at each peer's session, labels and LSP."""
        if self._held_until and now > self._held_until:
            self._held_until = 0
            for wire in self._all():
                wire.held = None
            self._reconsider(self._all())
        for address, wires in self._wires.items():
            peer, far = bindings.peer_named(address), FarEnd(has_lsp=self._has_lsp(address))
            if peer:
                far = far._replace(exchange=peer.pseudowires, complete=peer.complete)
            if far != self._far.get(address):
                self._retract(wires.values(), far)
                self._far[address] = far
                self._reconsider(wires.values())
            if peer and (changed := peer.pseudowires.changed):
                self._reconsider(wires[key.id] for key in changed if key.id in wires)
                changed.clear()

    def close(self, *, withdraw: bool) -> None:
        node, unsaved = self._node, self._saving.busy or self._saving.fault
        for wire in self._all() if withdraw else ():
            self._remove(wire)
        node.on_host.disconnect(self._follow_host)
        node.reconciler.release(self._saving)
        self._job.close()
        for task in self._settling.values():
            task.cancel()
        try:
            if withdraw or unsaved:
                finish(self._save())
        except OSError as error:
            log.warning("cannot write the saved pseudowires: %s", error.strerror)

    def _all(self) -> list[Wire]:
        return [wire for wires in self._wires.values() for wire in wires.values()]

    def _reconsider(self, wires: Iterable[Wire]) -> None:
        self._dirty.update(wires)
        self._job.wake()

    def _follow_host(self, change: HostChange) -> None:
        if change.links:
            self._reconsider(self._all())

    def _has_lsp(self, peer: IPv4Address) -> bool:
        """A neighbour needs none."""
        found = self._node.rib.lsp_to(peer)
        return bool(found[1].paths if found else self._node.host.link_towards(peer))

    def _retract(self, wires: Iterable[Wire], new: FarEnd) -> None:
        """Takes back their offers, unless they stay with the same session."""
        for wire in wires:
            old = self._far.get(wire.config.peer, new).exchange
            if old and old is not new.exchange:
                old.offer(wire.fec.key, None)

    def _remove(self, wire: Wire) -> None:
        peer = wire.config.peer
        self._retract([wire], FarEnd())
        self._announce(wire, None, None)
        self._node.set_pseudowire(wire.config.dev, None)
        self._node.labels.release(_owner(wire))
        self._agreed.pop(wire, None)
        self._dirty.discard(wire)
        if task := self._settling.pop(wire, None):
            task.cancel()
        del self._wires[peer][wire.config.pw_id]
        if not self._wires[peer]:
            del self._wires[peer]
            self._far.pop(peer, None)

    def _mend(self) -> Steps[None]:
        while self._dirty:
            self._update(self._dirty.pop())
            yield None

    def _update(self, wire: Wire) -> None:
        node, config = self._node, wire.config
        with contextlib.suppress(CapacityError):  # its state says so
            wire.label = node.labels.allocate(_owner(wire))
        far = self._far.get(config.peer) or FarEnd(has_lsp=self._has_lsp(config.peer))
        before, circuit = self._agreed.get(wire), find_interface(node.host, config.dev)
        state, theirs = self._agreed[wire] = wire.negotiate(circuit, far)
        node.set_pseudowire(config.dev, state)
        written = before and before.state.encapsulation == state.encapsulation
        if not (written or node.taking_over):  # the first maps forward only once they are whole
            self._settle(wire)
        sends = theirs and not theirs.status and wire not in self._settling
        ingress = wire.ingress(theirs) if theirs and sends else None
        self._announce(wire, ingress, wire.egress(theirs) if theirs else None)
        if theirs != (before and before.theirs):
            self._saving.wake()
        if before:
            _log_change(config.dev, before.state, state)

    def _announce(self, wire: Wire, ingress: Route | None, egress: Route | None) -> None:
        labels = {} if wire.label is None else {wire.label: egress}
        vrfs = {circuit_table(wire.config.dev): {CIRCUIT_ROUTE: ingress}}
        self._node.announce(Source.LDP, Update(labels=labels, vrfs=vrfs))

    def _settle(self, wire: Wire) -> None:
        """The port says what goes below the label, so no frame may leave before it is written."""

        async def wait() -> None:
            await self._node.installed()
            del self._settling[wire]
            self._reconsider([wire])

        if earlier := self._settling.get(wire):
            earlier.cancel()
        self._settling[wire] = asyncio.create_task(wait())

    def _resume(self) -> None:
        saved = self._node.state.load(_FILE, {})
        for wire in self._all():
            if stored := saved.get(_name(wire)):
                wire.held = _decode(stored)
                self._held_until = time.monotonic() + self._node.config.node.hold_time

    def _save(self) -> Steps[None]:
        saved = {}
        for wire, (_, theirs) in list(self._agreed.items()):
            if theirs:
                saved[_name(wire)] = theirs._asdict() | {"fec": theirs.fec._asdict()}
            yield None
        self._node.state.save(_FILE, saved)


def _owner(wire: Wire) -> str:
    return f"pseudowire {wire.config.peer} {wire.config.pw_id}"


def _name(wire: Wire) -> str:
    return f"{wire.config.dev} {wire.config.peer} {wire.config.pw_id}"


def _decode(stored: dict[str, Any]) -> PwBinding:
    fec = PwFec(**stored["fec"] | {"flow_label": FlowLabel(stored["fec"]["flow_label"])})
    status = None if stored["status"] is None else PwStatus(stored["status"])
    return PwBinding(fec, stored["label"], status)


def _log_change(dev: str, old: PseudowireState, new: PseudowireState) -> None:
    if new.reason != old.reason:
        level = logging.INFO if old.reason else logging.WARNING
        state = f"down: {new.reason}" if new.reason else "up"
        log.log(level, "the pseudowire of %s is %s", dev, state)
