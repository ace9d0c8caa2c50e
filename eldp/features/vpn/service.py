"""States each VRF's connected routes, and keeps the kernel from mixing up its tables."""

from collections.abc import Iterator

from eldp.config.kernel import KernelConfig
from eldp.config.load import Config
from eldp.features.vpn.addresses import connected_routes, is_ambiguous, subnets
from eldp.features.vpn.kernel_side import KernelSide, remove_all
from eldp.features.vpn.plan import Names
from eldp.kernel.watch import read_links
from eldp.model.host import HostChange
from eldp.model.notice import Level, Notice
from eldp.model.prefix import Prefix
from eldp.model.route import Route, Source
from eldp.rib.rib import Update
from eldp.router.core import Core, Phase
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.state import State
from eldp.steps import Steps, finish, pieces


class Vrfs(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._names: frozenset[str] = frozenset()
        self._stated: dict[str, dict[Prefix, Route]] = {}
        self._notices: list[Notice] = []
        self._job: Job | None = None
        self._kernel: KernelSide | None = None

    async def prepare(self, config: Config) -> None:
        customers = config.routes.customers.values()
        self._names = frozenset(one.table for one in customers if not one.circuit)
        self._job = self._job or self.node.scheduler.job(
            "the VRFs' connected routes", Priority.PROTOCOL, self._state_routes
        )
        self.node.on_host.connect(self._follow_host)
        self._job.wake()
        await self._job.done()

    async def configure(self, config: Config) -> None:
        """With no customer, it still removes what an earlier daemon has left."""
        kernel = config.section(KernelConfig)
        active = bool(config.routes.customers or (kernel and kernel.import_routes))
        if active or self._kernel or self.node.phase is Phase.STARTING:
            assert self._job
            self._job.wake()
            await self._job.done()
            await self.node.installed()
            await self._keep_apart(active=active)

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_host.disconnect(self._follow_host)
        if withdraw:
            self._names = frozenset()
        if withdraw and self._kernel:
            await self._keep_apart(active=False)
        if self._kernel:
            await self._kernel.close()
        if self._job:
            if withdraw:
                self._job.wake()
                await self._job.done()
            self._job.close()

    def rows(self, table: str) -> Iterator[Row]:
        return (notice.row() for notice in self._notices if table == "notices")

    @classmethod
    def clean_up(cls, state: State) -> None:
        finish(remove_all(read_links(), Names(state.name)))

    async def _keep_apart(self, *, active: bool) -> None:
        self._kernel = kernel = self._kernel or KernelSide(self.node)
        kernel.vrfs, kernel.active = self._names, active
        kernel.job.wake()
        await kernel.job.done()
        if not (active or kernel.job.fault):
            self._kernel = None
            await kernel.close()

    def _follow_host(self, change: HostChange) -> None:
        if change.links and self._job:
            self._job.wake()

    def _state_routes(self) -> Steps[None]:
        host, notices = self.node.host, dict[Notice, None]()
        for vrf in self._stated.keys() | self._names | host.customers.imported:
            every = (host.links[name] for name in host.customers.links.get(vrf, ()))
            links = [link for link in every if not host.is_imported(link)]
            before = self._stated.get(vrf, {})
            wanted = vrf in self._names or (links and vrf in host.customers.imported)
            routes = connected_routes(host, links) if wanted else {}
            for link in links:
                shared = (own for own, _ in subnets(link) if is_ambiguous(host, link, own))
                notices |= dict.fromkeys(_ambiguous(link.name, own) for own in shared)
            for piece in pieces(
                (dict.fromkeys(before) | routes).items() if routes != before else ()
            ):
                self.node.announce(Source.CONNECTED, Update(vrfs={vrf: dict(piece)}))
                yield None
            self._stated[vrf] = routes
            if not routes:
                del self._stated[vrf]
            yield None
        self._notices = [*notices, *(_sealed(*pair) for pair in host.customers.sealed.items())]


def _ambiguous(name: str, address: object) -> Notice:
    text = f"another table has {address} too, so the host's services do not answer there"
    return Notice(Level.WARNING, name, text, "put each VRF's ports under a VRF device")


def _sealed(name: str, port: str) -> Notice:
    text = f"is stacked on {port}, a customer's port, so nothing is routed to it or from it"
    remedy = "name it in the configuration, or put it under a VRF device of its own"
    return Notice(Level.WARNING, name, text, remedy)
