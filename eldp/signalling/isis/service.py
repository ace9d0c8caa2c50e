"""Runs the IS-IS speaker on the host's interfaces, and carries its routes to the RIB and kernel."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from ipaddress import IPv4Address

from prometheus_client.metrics_core import Metric

from eldp.config.isis import IsisConfig
from eldp.config.load import Config
from eldp.errors import CapacityError, EldpError
from eldp.kernel import ip_routes
from eldp.model.host import HostChange
from eldp.model.prefix import Prefix
from eldp.model.route import Route, Source
from eldp.model.topology import Topology
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.service import Row, Service
from eldp.signalling.isis import advertising, reporting
from eldp.signalling.isis.installing import install
from eldp.signalling.isis.pdus import LLC
from eldp.signalling.isis.ports import Port
from eldp.signalling.isis.reachability import Attribute, Reach
from eldp.signalling.isis.routing import Outcome, Snapshot, compute
from eldp.signalling.isis.speaker import Sent, Speaker
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.topology import topology_of
from eldp.state import State
from eldp.steps import finish

log = logging.getLogger(__name__)

_QUIET, _LONGEST_WAIT = 0.03, 1.0
"""SPF starts once nothing has changed for the first of these times, or else after the second."""


def _section(config: Config) -> IsisConfig:
    section = config.section(IsisConfig)
    assert section
    return section


class Isis(Service[Node]):
    _speaker: Speaker
    _kernel: ip_routes.IpRoutes

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._ports: dict[str, Port] = {}
        self._exits: list[Exit] = []
        self._own: dict[Prefix, Reach] = {}
        self._outcome = Outcome()
        self._uninstalled = 0
        self._held: dict[Prefix, Reach] = {}
        """What was redistributed before the restart, while LDP has yet to learn it again."""
        self._label_owners: set[str] = set()
        self._saved: object = None
        self._stale = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._worker: asyncio.Task[None] | None = None

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        isis, table = _section(config), config.root.table("isis")
        for interface in isis.interfaces:
            name, link = interface.name, self.node.host.links.get(interface.name)
            if (
                link is None
                and "." in name
                and not (self._worker and name in self._speaker.circuits)
            ):
                raise table.error("interfaces", "IS-IS needs a VLAN device; create it", name)
            if link and link.mtu - len(LLC) < isis.lsp_mtu:
                remedy = f"raise it, or set lsp_mtu = {link.mtu - len(LLC)} on every router"
                raise table.error("interfaces", f"its MTU is too small for LSPs; {remedy}", name)

    async def configure(self, config: Config) -> None:
        isis = _section(config)
        if self._worker:
            old = self._speaker.config
            if (old.system_id, old.levels) != (isis.system_id, isis.levels):
                self._send(self._speaker.leave(time.monotonic()))
                self._speaker, self._outcome = Speaker(isis), Outcome()
            for dev in self._speaker.circuits.keys() - {each.name for each in isis.interfaces}:
                self._send(self._speaker.close(dev, time.monotonic()))
            self._follow_links(isis)
        else:
            self._start(isis)
        self._run()

    async def stop(self, *, withdraw: bool) -> None:
        node = self.node
        if not self._worker:
            return
        node.on_host.disconnect(self._follow_host)
        node.on_tick.disconnect(self._tick)
        node.on_announce.disconnect(self._follow_routes)
        self._worker.cancel()
        self._worker = None
        if self._timer:
            self._timer.cancel()
        self._send((self._speaker.leave if withdraw else self._speaker.pause)(time.monotonic()))
        for port in self._ports.values():
            port.close()
        self._kernel.close()
        if withdraw:
            finish(node.announce_all(Source.ISIS, Update()))
            node.set_topology("isis", None)
            node.converged(Source.ISIS)
            for owner in self._label_owners:
                node.labels.release(owner)
            self.clean_up(node.state)
            node.state.save("isis", None)

    @classmethod
    def clean_up(cls, state: State) -> None:
        if state.load("isis"):
            ip_routes.remove_all()

    def rows(self, table: str) -> Iterable[Row]:
        view = {"neighbors": reporting.neighbors, "lsps": reporting.lsps}.get(table)
        return view(self._speaker, time.monotonic()) if view and self._worker else ()

    def metrics(self) -> Iterable[Metric]:
        if not self._worker:
            return ()
        return reporting.metrics(self._speaker, self._outcome, self._uninstalled)

    def _start(self, isis: IsisConfig) -> None:
        node = self.node
        self._speaker, self._kernel = Speaker(isis), ip_routes.IpRoutes(node.host)
        self._worker = asyncio.create_task(self._work())
        node.expect(Source.ISIS)
        node.on_host.connect(self._follow_host)
        node.on_tick.connect(self._tick)
        node.on_announce.connect(self._follow_routes)
        self._follow_links(isis)
        saved = node.state.load("isis")
        if not saved:
            self._save()  # so that `clean_up` knows to look for routes
        elif saved["system_id"] == isis.system_id.hex():
            known = {dev: (bytes.fromhex(who), at) for dev, (who, at) in saved["neighbors"].items()}
            # It gives up in time to install its routes before the held ones are released.
            self._speaker.resume(known, time.monotonic(), node.config.node.hold_time / 2)
            for text, (metric, elc) in saved["redistributed"].items():
                if how := isis.redistribute.get(prefix := Prefix.parse(text)):
                    self._held[prefix] = advertising.redistributed(prefix, how, metric, elc)

    def _save(self) -> None:
        """What the next daemon needs to carry on where this one stops, however it stops."""
        value = {
            "system_id": self._speaker.config.system_id.hex(),
            "neighbors": {
                dev: [circuit.up.system_id.hex(), circuit.up.circuit_id]
                for dev, circuit in self._speaker.circuits.items()
                if circuit.up
            },
            "redistributed": {
                str(prefix): [reach.metric, reach.has(Attribute.ELC)]
                for prefix, reach in self._redistributed().items()
            },
        }
        try:
            self.node.labels.save()
            if value != self._saved:
                self.node.state.save("isis", value)
                self._saved = value
        except OSError as error:
            log.error("cannot save the IS-IS state: %s", error.strerror)

    def _follow_links(self, isis: IsisConfig) -> None:
        links, router_id = self.node.host.links, self.node.config.node.router_id
        wanted = {each.name: links[each.name] for each in isis.interfaces if each.name in links}
        for dev, port in list(self._ports.items()):
            if dev in wanted and wanted[dev].index == port.link.index:
                port.link = wanted[dev]
            else:
                self._ports.pop(dev).close()
        for dev in wanted.keys() - self._ports.keys():
            try:
                self._ports[dev] = Port(wanted[dev], self._receive)
            except OSError as error:
                log.error("cannot run IS-IS on %s: %s", dev, error.strerror)
        unnumbered = router_id if isinstance(router_id, IPv4Address) else None
        self._speaker.configure(isis, wanted, time.monotonic(), unnumbered)
        self._own = advertising.own_prefixes(isis, links)
        self._speaker.adjacencies_changed = True

    def _follow_host(self, change: HostChange) -> None:
        self._kernel.follow(change)
        if change.links:
            self._follow_links(self._speaker.config)
            self._run()
        elif not change.routes.isdisjoint(self._speaker.config.redistribute):
            self._stale.set()

    def _tick(self, _: None) -> None:
        self._kernel.audit()

    def _follow_routes(self, event: tuple[Source, Update]) -> None:
        source, update = event
        if source in (Source.LDP, Source.HELD):
            redistribute, stitched = self._speaker.config.redistribute, self._outcome.wants_ldp
            if any(prefix in redistribute or prefix in stitched for prefix in update.fecs):
                self._stale.set()

    def _receive(self, dev: str, pdus: list[bytes]) -> None:
        for pdu in pdus:
            self._speaker.receive(dev, pdu, time.monotonic())
        self._run()

    def _send(self, pdus: Iterator[Sent]) -> None:
        for dev, pdu in pdus:
            if dev not in self._ports or not self._ports[dev].send(pdu):
                self._speaker.events["send_failure"] += 1

    def _run(self) -> None:
        """Lets the speaker do what is due, and follows what it has changed."""
        speaker, loop = self._speaker, asyncio.get_running_loop()
        if self._timer:
            self._timer.cancel()
        try:
            self._send(speaker.poll(time.monotonic()))
            if speaker.adjacencies_changed and not speaker.restarting:
                speaker.adjacencies_changed = False
                self._find_exits()
                self._advertise()
                self._stale.set()
            for database in speaker.databases.values():
                if database.changed:
                    database.changed = False
                    self._stale.set()
        finally:
            self._timer = loop.call_later(max(speaker.due - time.monotonic(), 0.001), self._run)

    def _find_exits(self) -> None:
        labels, owners = self.node.labels, set()
        self._exits = []
        for dev, circuit in self._speaker.circuits.items():
            owners |= {f"isis {dev} ipv4", f"isis {dev} ipv6"}
            if not circuit.up or not circuit.link:
                continue
            gateways = {v: address for v in (4, 6) if (address := circuit.next_hop(v))}
            sids = {}
            if self._speaker.config.srgb and dev in self.node.config.node.core:
                try:
                    sids = {v: labels.allocate(f"isis {dev} ipv{v}") for v in gateways}
                except CapacityError as error:
                    log.error("%s gets no adjacency SID: %s", dev, error)
            up, ids = circuit.up, (circuit.link.index, circuit.up.circuit_id or 0)
            metric, address = circuit.interface.metric, circuit.address(4)
            self._exits.append(
                Exit(dev, up.system_id + b"\0", up.levels, metric, gateways, ids, address, sids)
            )
        for owner in self._label_owners - owners:
            labels.release(owner)
        self._label_owners = owners

    def _redistributed(self) -> dict[Prefix, Reach]:
        held, fresh = self.node.rib.fecs.offers.get(Source.HELD, {}), self._outcome.redistributed
        self._held = {p: reach for p, reach in self._held.items() if p in held and p not in fresh}
        return self._held | fresh

    def _advertise(self) -> None:
        """Says nothing before the first SPF: a restart would take back what is leaked."""
        speaker, outcome, node = self._speaker, self._outcome, self.node.config.node
        if not outcome.trees:
            return
        self._save()
        redistributed = self._redistributed()
        if not node.elc:
            redistributed = {p: advertising.without_elc(r) for p, r in redistributed.items()}
        for level, originator in speaker.originators.items():
            leaked = {reach.prefix: reach for reach in outcome.leaked.get(level, ())}
            # What it passes on would draw transit traffic, whatever the overload bit says.
            passed_on = {} if speaker.config.overload else leaked | redistributed
            prefixes = (passed_on | self._own).values()
            contents = advertising.contents_of(level, speaker.config, node, self._exits, prefixes)
            originator.say(contents, attached=level == 1 and outcome.attached)

    async def _work(self) -> None:
        while True:
            await self._stale.wait()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_WAIT):
                    while self._stale.is_set():
                        self._stale.clear()
                        await asyncio.sleep(_QUIET)
            if self._speaker.restarting:
                continue
            started = time.monotonic()
            try:
                await self._recompute()
            except (EldpError, OSError) as error:
                log.error("cannot install the IS-IS routes: %s", error)
            except Exception:
                log.exception("internal error in the IS-IS route computation")
            if self._stale.is_set():  # while changes keep coming, leave half the time to flooding
                await asyncio.sleep(min(time.monotonic() - started, _LONGEST_WAIT))

    async def _recompute(self) -> None:
        node, speaker, snapshot = self.node, self._speaker, self._snapshot()
        settings = node.config.node

        def think() -> tuple[Outcome, Topology]:
            outcome = compute(snapshot)
            return outcome, topology_of(snapshot, outcome, settings)

        outcome, topology = await asyncio.to_thread(think)
        if speaker is not self._speaker:
            return
        speaker.events["spf"] += 1
        for prefix in list(outcome.conflicts.keys() - self._outcome.conflicts.keys())[:10]:
            log.warning(
                "%s and %s have one SID; the latter keeps it", prefix, outcome.conflicts[prefix]
            )
        if outcome.refused and not self._outcome.refused:
            log.error("IS-IS has more prefixes than isis.max_prefixes; the farthest get no route")
        self._outcome = outcome
        if outcome.wants_ldp and snapshot.ldp != self._ldp_routes():  # it changed meanwhile
            self._stale.set()
        self._kernel.set(outcome.ip)
        self._uninstalled = await install(node, outcome)
        self._advertise()
        self._run()
        if topology != node.topologies.get("isis"):
            node.set_topology("isis", topology)
        node.converged(Source.ISIS)

    def _snapshot(self) -> Snapshot:
        config, routes = self._speaker.config, self.node.host.routes
        return Snapshot(
            config,
            self.node.config.node.name,
            {level: list(db.records.values()) for level, db in self._speaker.databases.items()},
            self._exits,
            self._own,
            self._ldp_routes(),
            frozenset(
                prefix
                for prefix in config.redistribute
                if prefix in routes and not ip_routes.is_ours(routes[prefix])
            ),
        )

    def _ldp_routes(self) -> dict[Prefix, Route]:
        offers = self.node.rib.fecs.offers.get(Source.LDP, {})
        return {prefix: entry.route for prefix, entry in offers.items()}
