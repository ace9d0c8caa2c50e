"""States each VRF's connected routes, from the addresses of its interfaces.

The kernel's routes would not do: it may have one table for all customers.
"""

from eldp.config.load import Config
from eldp.model.host import HostChange, InterfaceAddress
from eldp.model.prefix import MULTICAST, NEVER_FORWARDED, Prefix
from eldp.model.route import DROP, TO_KERNEL, Action, Path, Route, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.mirror import PROBES
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Service
from eldp.steps import Steps, pieces

_ON_LINK = (*MULTICAST, *map(Prefix.parse, ("255.255.255.255", "fe80::/10")))
# The kernel forwards to 0/8, 169.254/16 and 240/4 like to any other address.
_BUILT_IN = dict.fromkeys(NEVER_FORWARDED, DROP) | dict.fromkeys(_ON_LINK, TO_KERNEL) | PROBES

Addresses = dict[str, tuple[InterfaceAddress, ...]]
"""By interface."""


def connected_routes(addresses: Addresses) -> dict[Prefix, Route]:
    table = dict(_BUILT_IN) if addresses else {}
    for name, owned in addresses.items():
        for own in owned:
            if not own.is_link_local:
                subnet = Prefix.of(own.ip, own.network.prefixlen)
                table.setdefault(subnet, Route((Path(None, name),), Action.CONNECTED))
                table[Prefix.of(own.ip)] = TO_KERNEL
    return table


class ConnectedRoutes(Service[Node]):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._interfaces: dict[str, list[str]] = {}
        self._stated: dict[str, Addresses] = {}
        """What the routes of each VRF were made from."""
        self._job: Job | None = None

    async def prepare(self, config: Config) -> None:
        self._interfaces = {}
        for name, customer in config.routes.customers.items():
            if not customer.circuit:
                self._interfaces.setdefault(customer.table, []).append(name)
        self._job = self._job or self.node.scheduler.job(
            "the VRFs' connected routes", Priority.PROTOCOL, self._state_routes
        )
        self.node.on_host.connect(self._follow_host)
        self._job.wake()
        await self._job.done()

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_host.disconnect(self._follow_host)
        if self._job:
            if withdraw:
                self._interfaces = {}
                self._job.wake()
                await self._job.done()
            self._job.close()

    def _follow_host(self, change: HostChange) -> None:
        if change.links and self._job:
            self._job.wake()

    def _state_routes(self) -> Steps[None]:
        links = self.node.host.links
        for vrf in list(self._stated | self._interfaces):
            names = self._interfaces.get(vrf, ())
            addresses = {name: links[name].addresses if name in links else () for name in names}
            if addresses != (before := self._stated.get(vrf, {})):
                routes = dict.fromkeys(connected_routes(before)) | connected_routes(addresses)
                for piece in pieces(routes.items()):
                    self.node.announce(Source.CONNECTED, Update(vrfs={vrf: dict(piece)}))
                    yield None
                self._stated[vrf] = addresses
            if not addresses:
                self._stated.pop(vrf, None)
            yield None
