"""Says which of the host's routes and links eldp leaves alone, and counts what it skips."""

from collections.abc import Iterable, Iterator

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.model.forwarding import Role
from eldp.model.host import Host, Obstacle
from eldp.model.interface import find_interface
from eldp.model.notice import Level, Notice
from eldp.model.prefix import Address
from eldp.model.route import Source
from eldp.router.core import Core
from eldp.router.metrics import counter
from eldp.router.mirror import LEFT
from eldp.router.scheduler import Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, pieces

_ORDINARY = Obstacle.TYPE, Obstacle.INTERFACE
"""Nobody expects XDP to forward by these."""
_SEEN_THROUGH = "bond", "vrf"


def enslaved(host: Host, names: Iterable[str]) -> Iterator[Notice]:
    for name in names:
        interface = find_interface(host, name)
        master = interface and host.link_at(interface.link.master)
        if master and master.kind not in _SEEN_THROUGH and master.name not in host.private:
            text = (
                f"it is a port of the {master.kind or 'device'} {master.name}, "
                f"and eldp does not take the frames that are addressed to {master.name}"
            )
            yield Notice(Level.WARNING, name, text, f"name {master.name} instead")


def _mixed(host: Host, edges: Iterable[str]) -> Iterator[Notice]:
    for name in edges:
        interface = find_interface(host, name)
        if device := interface and host.links.vrf_device(interface.link):
            text = f"it is under the VRF device {device.name}, but eldp gives it the global FECs"
            remedy = "set kernel.import = true and load mpls_router, or name it in a [[vrf]]"
            yield Notice(Level.WARNING, name, text, remedy)


class ForeignThings(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._unplaced: list[Address] = []
        """The next hops that were on no subnet when the configuration was loaded."""

    async def configure(self, config: Config) -> None:
        self._unplaced = await self.node.scheduler.run(Priority.PROTOCOL, self._gateways(config))

    def rows(self, table: str) -> Iterable[Row | None]:
        return (notice.row() for notice in self._notices()) if table == "notices" else ()

    def metrics(self) -> Iterable[Metric]:
        skipped = {(kind,): count for kind, count in self.node.host.skipped.items()}
        yield counter("host_skipped", "Kernel messages not understood.", ["kind"], skipped)

    def _gateways(self, config: Config) -> Steps[list[Address]]:
        gateways: dict[Address, None] = {}
        for piece in pieces(config.routes.gateways):
            gateways |= {path.via: None for _, path in piece if path.via}
            yield None
        unplaced = []
        for via in gateways:
            unplaced += [] if self.node.host.link_towards(via) else [via]
            yield None
        return unplaced

    def _notices(self) -> Iterator[Notice]:
        node = self.node
        yield from enslaved(node.host, list(node.roles))
        yield from _mixed(node.host, [n for n, role in node.roles.items() if role is Role.EDGE])
        for via in self._unplaced:
            if not node.host.link_towards(via):
                text = "this next hop is on no connected subnet, so its paths are down"
                yield Notice(
                    Level.WARNING, str(via), text, "give its link an address, or correct it"
                )
        for obstacle, route in LEFT.items():
            sources = Source.IP, Source.CONNECTED
            if obstacle not in _ORDINARY and any(node.rib.is_selected(s, route) for s in sources):
                text = f"the kernel forwards by each route that {obstacle}, off the fast path"
                yield Notice(Level.NOTE, "routes", text)
