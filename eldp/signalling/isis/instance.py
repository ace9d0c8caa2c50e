"""One IS-IS system at work: which event wakes which job.

Transport   an adjacency changes   -> Local
            an LSP changes         -> Decision
Local       has surveyed           -> own LSPs, BFD, and Decision if anything differs
Decision    its routes forward     -> own LSPs, kernel routes, topology
own LSPs    are packed             -> Transport, saved state
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from ipaddress import IPv4Address

from eldp.config.isis import IsisConfig
from eldp.model.prefix import Address, Prefix
from eldp.model.route import NextHop, Source
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.scheduler import Job, Priority
from eldp.signalling.isis import advertising, ldp_sync, saving
from eldp.signalling.isis.bfd import AdjacencyBfd
from eldp.signalling.isis.decision import Decision
from eldp.signalling.isis.local import Local
from eldp.signalling.isis.ports import Port
from eldp.signalling.isis.reachability import Reach
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.transport import Transport
from eldp.steps import Steps

_RESOLUTION = 4
"""Seconds that a boot waits for a new neighbour's MAC address."""


class Instance:
    """Lives for as long as the system ID and the levels stay the same."""

    def __init__(
        self,
        node: Node,
        config: IsisConfig,
        announcer: Announcer,
        on_installed: Callable[[], None],
        on_advertised: Callable[[], None],
    ) -> None:
        self.speaker = speaker = Speaker(config)
        self.local = Local(node, speaker, self._on_surveyed)
        self.decision = Decision(node, speaker, self.local, announcer, self._on_installed)
        self.transport = Transport(node, speaker, self.local.job.wake, self.decision.schedule)
        self._bfd = AdjacencyBfd(node, speaker, self._on_bfd)
        self.redistributed: dict[Prefix, Reach] | None = None
        """None until it first advertises."""
        self._node, self._tell_installed, self._tell_advertised = node, on_installed, on_advertised
        self._held: dict[Prefix, Reach] = {}
        """What was redistributed before the restart, while LDP has yet to learn it again."""
        self._routed = self.local.exits
        """The exits as they were when the last routes were installed."""
        self._own_lsps = node.scheduler.job("IS-IS origination", Priority.PROTOCOL, self._advertise)
        node.ldp_sync.on_change.connect(self._on_ldp_sync)

    def start(self, ports: Iterable[Port], saved: saving.Saved | None, kernel_routes: Job) -> None:
        """It carries on from what is `saved`, which is only for a router that still forwards."""
        speaker = self.speaker
        self._configure_speaker(speaker.config)
        if saved:  # it gives up in time to install its routes before the held ones are released
            patience = self._node.config.node.hold_time / 2
            self._held = saving.resume(speaker, saved, time.monotonic(), patience)
        if not speaker.restarting:
            speaker.startup.boot(lambda: self._can_forward() and not kernel_routes.busy)
        self.configure(speaker.config, ports)

    def configure(self, config: IsisConfig, ports: Iterable[Port]) -> None:
        speaker = self.speaker
        for dev in speaker.circuits.keys() - {each.name for each in config.interfaces}:
            self.transport.send(speaker.close(dev, time.monotonic()))
        self._configure_speaker(config)
        self.transport.follow_links(ports)
        self.decision.schedule()

    def on_links(self) -> None:
        self._configure_speaker(self.speaker.config)
        self.transport.follow_links()

    def reset_neighbor(self, address: Address) -> list[str]:
        ended = self.speaker.reset(address, time.monotonic())
        self.transport.follow_adjacencies()
        return ended

    def close(self, *, leave: bool) -> None:
        """Without `leave`, the neighbours are asked to wait for the next daemon."""
        self.transport.send((self.speaker.leave if leave else self.speaker.pause)(time.monotonic()))
        self._node.ldp_sync.on_change.disconnect(self._on_ldp_sync)
        self._bfd.close(withdraw=leave)
        self.transport.close()
        self.decision.close()
        self.local.job.close()
        self._own_lsps.close()

    def _configure_speaker(self, config: IsisConfig) -> None:
        router_id = self._node.config.node.router_id
        unnumbered = router_id if isinstance(router_id, IPv4Address) else None
        self.speaker.configure(config, self._node.host.links, time.monotonic(), unnumbered)
        self.speaker.adjacencies_changed = True

    def _on_ldp_sync(self, _: None) -> None:
        self.local.job.wake()

    def _can_forward(self) -> bool:
        """Whether all that is known is in the maps, with next hops that packets can be sent to."""
        speaker = self.speaker
        news = speaker.adjacencies_changed or any(db.changed for db in speaker.databases.values())
        if news or self.local.job.busy or not self.decision.settled:
            return False
        if speaker.config.wait_for_bgp and self._node.is_converging(Source.BGP):
            return False
        return all(
            self._node.locate(NextHop(dev, via)).usable
            for dev, circuit in speaker.circuits.items()
            for adjacency in circuit.up
            if time.monotonic() < adjacency.since + _RESOLUTION
            for via in circuit.gateways(adjacency).values()
        )

    def _on_bfd(self) -> None:
        self.speaker.adjacencies_changed = True
        self.transport.follow_adjacencies()

    def _on_surveyed(self) -> None:
        self._bfd.follow_adjacencies()
        self.decision.follow_local()
        self._own_lsps.wake()

    def _on_installed(self) -> None:
        self._routed = self.local.exits
        self._own_lsps.wake()
        self._tell_installed()

    def _advertise(self) -> Steps[None]:
        """After a restart it waits for the first SPF, or it would take back what is leaked."""
        config, table, node = self.speaker.config, self.decision.table, self._node.config.node
        if not table.trees and not self.speaker.booting:
            return
        config = replace(config, overload=True) if self.speaker.booting else config
        held, fresh = self._node.rib.fecs.offers.get(Source.HELD, {}), table.redistributed
        self._held = {p: reach for p, reach in self._held.items() if p in held and p not in fresh}
        self.redistributed = redistributed = self._held | fresh
        self._tell_advertised()
        for level, originator in self.speaker.originators.items():
            prefixes = {}
            # What it passes on would draw transit traffic, whatever the overload bit says.
            for reach in () if config.overload else table.leaked.get(level, ()):
                prefixes[reach.prefix] = reach
                yield None
            for reach in () if config.overload else redistributed.values():
                prefixes[reach.prefix] = reach if node.elc else advertising.without_elc(reach)
                yield None
            prefixes |= self.local.prefixes
            tree, attached = table.trees.get((level, 4), {}), table.attached if level == 1 else ()
            exits = ldp_sync.advertised(self.local.exits, level, tree, self._routed)
            contents = advertising.contents_of(
                level, config, node, exits, prefixes.values(), attached
            )
            contents.relayed = table.relayed.get(level, [])
            flag = advertising.is_attached(config, attached)
            yield from originator.say(contents, attached=flag, overload=config.overload)
            self.transport.wake()
