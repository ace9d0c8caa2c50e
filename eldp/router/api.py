"""All that a protocol sees of the router."""

from collections.abc import Callable, Mapping
from typing import Protocol

from eldp.config.load import Config
from eldp.model.bfd import LivenessStatus
from eldp.model.forwarding import Fate, L2Rewrite, Port, Punt, Role
from eldp.model.host import Host, HostChange
from eldp.model.packet import Frame
from eldp.model.pseudowire import PseudowireState
from eldp.model.route import NextHop, Source
from eldp.model.topology import Topology
from eldp.rib.rib import Change, Rib, Update
from eldp.router.bfd import BfdSessions
from eldp.router.events import Signal
from eldp.router.labels import LabelManager
from eldp.router.ldp_sync import LdpSync
from eldp.router.reconciler import Reconciler
from eldp.router.scheduler import Scheduler
from eldp.state import State
from eldp.steps import Steps


class Node(Protocol):
    config: Config
    host: Host
    rib: Rib
    """To look routes up in. It shows an announcement at once, and what rests on that soon."""
    labels: LabelManager
    state: State
    scheduler: Scheduler
    reconciler: Reconciler
    liveness: LivenessStatus
    bfd: BfdSessions
    ldp_sync: LdpSync
    took_over: bool
    """Whether an earlier daemon's program was still forwarding at the start."""
    topologies: dict[str, Topology]
    """What each of its sources, such as "isis" and "bgp-ls", knows of the network."""
    protection: dict[Source, Callable[[str, int], str | None]]
    """For `show`: what a source's backup for a key of "fecs" or "labels" protects, or why not."""

    on_host: Signal[HostChange]
    on_announce: Signal[tuple[Source, Update]]
    """Every source's changes, whether or not they won."""
    on_routes: Signal[Change]
    """The best routes that have changed, once the data plane has followed."""
    on_topology: Signal[str]
    on_punt: Signal[Punt]
    on_tick: Signal[None]
    """Once a second."""

    def announce(self, source: Source, update: Update) -> None:
        """States a few hundred routes at most. The reconciler takes them to the maps."""

    def announce_all(self, source: Source, update: Update) -> Steps[None]:
        """States any number of routes, and then withdraws all others of that source."""

    @property
    def installing(self) -> bool:
        """Whether routes are on their way to the maps. Advertise no new label meanwhile."""

    async def installed(self) -> None:
        """Waits until what was announced so far is in the maps, or has failed to get there."""

    def uninstalled(self, source: Source) -> int:
        """How many of its routes the reconciler is still trying to get into the maps."""

    @property
    def taking_over(self) -> bool:
        """While services prepare: whether an earlier daemon's routes are still forwarding."""

    def expect(self, source: Source) -> None:
        """A protocol says at its start that routes from before the restart must wait for it."""

    def converged(self, source: Source) -> None:
        """It has learnt again all that it is going to."""

    def is_converging(self, source: Source) -> bool:
        """Whether it is between `expect` and `converged`."""

    def set_topology(self, source: str, topology: Topology | None) -> None: ...

    def set_pseudowire(self, dev: str, state: PseudowireState | None) -> None:
        """Of a signalled one. Its circuit has the encapsulation once `installed` returns."""

    @property
    def roles(self) -> Mapping[str, Role]:
        """Of the configured interfaces."""

    def locate(self, hop: NextHop) -> L2Rewrite:
        """The state of a next hop."""

    async def can_probe(self) -> None:
        """Loads what `probe` runs, which would otherwise hold the first call up. Punts imply it."""

    def probe(self, frame: Frame, port: Port | Role = Role.HOST, *, entropy: int = 0) -> Fate:
        """What the loaded program does with `frame`, whose MAC addresses and tags do not matter.

        Role.HOST stands for the router's own packets, whose TTL is not decremented. An IP packet
        is given `entropy` as its EL, if that is set, in place of its flow's.
        """

    def send(self, frame: Frame, port: Port | Role = Role.HOST) -> bool:
        """Forwards `frame` as the program would. False if it would not."""

    def send_frame(self, ifindex: int, frame: bytes, priority: int = 0) -> bool:
        """Sends a finished frame."""
