"""One IS-IS system at work: which event wakes which job.

Transport   an adjacency changes   -> Local
            an LSP changes         -> Decision
Local       has surveyed           -> own LSPs, and Decision if anything differs
Decision    its routes forward     -> own LSPs, kernel routes, topology
own LSPs    are packed             -> Transport, saved state
"""

import time
from collections.abc import Callable, Iterable
from ipaddress import IPv4Address

from eldp.config.isis import IsisConfig
from eldp.model.prefix import Prefix
from eldp.model.route import Source
from eldp.router.announcer import Announcer
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.isis import advertising, saving
from eldp.signalling.isis.decision import Decision
from eldp.signalling.isis.local import Local
from eldp.signalling.isis.ports import Port
from eldp.signalling.isis.reachability import Reach
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.transport import Transport
from eldp.steps import Steps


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
        self.redistributed: dict[Prefix, Reach] | None = None
        """None until it first advertises."""
        self._node, self._tell_installed, self._tell_advertised = node, on_installed, on_advertised
        self._held: dict[Prefix, Reach] = {}
        """What was redistributed before the restart, while LDP has yet to learn it again."""
        self._own_lsps = node.scheduler.job("IS-IS origination", Priority.PROTOCOL, self._advertise)

    def configure(
        self, config: IsisConfig, ports: Iterable[Port], saved: saving.Saved | None = None
    ) -> None:
        speaker = self.speaker
        for dev in speaker.circuits.keys() - {each.name for each in config.interfaces}:
            self.transport.send(speaker.close(dev, time.monotonic()))
        self._configure_speaker(config)
        if saved:  # it gives up in time to install its routes before the held ones are released
            self._held = saving.resume(speaker, saved, self._node.config.node.hold_time / 2)
        self.transport.follow_links(ports)
        self.decision.schedule()

    def on_links(self) -> None:
        self._configure_speaker(self.speaker.config)
        self.transport.follow_links()

    def close(self, *, leave: bool) -> None:
        """Without `leave`, the neighbours are asked to wait for the next daemon."""
        self.transport.send((self.speaker.leave if leave else self.speaker.pause)(time.monotonic()))
        self.transport.close()
        self.decision.close()
        self.local.job.close()
        self._own_lsps.close()

    def _configure_speaker(self, config: IsisConfig) -> None:
        router_id = self._node.config.node.router_id
        unnumbered = router_id if isinstance(router_id, IPv4Address) else None
        self.speaker.configure(config, self._node.host.links, time.monotonic(), unnumbered)
        self.speaker.adjacencies_changed = True

    def _on_surveyed(self) -> None:
        self.decision.follow_local()
        self._own_lsps.wake()

    def _on_installed(self) -> None:
        self._own_lsps.wake()
        self._tell_installed()

    def _advertise(self) -> Steps[None]:
        """Says nothing before the first SPF: a restart would take back what is leaked."""
        config, table, node = self.speaker.config, self.decision.table, self._node.config.node
        if not table.trees:
            return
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
            exits = self.local.exits
            contents = advertising.contents_of(level, config, node, exits, prefixes.values())
            yield from originator.say(contents, attached=level == 1 and table.attached)
            self.transport.wake()
