"""Makes a VRF of each VRF device that has edge ports, and offers the RIB its table's routes."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from itertools import chain

from eldp.config.kernel import KernelConfig
from eldp.config.load import Config
from eldp.features.kernel_mpls.transports import Transports
from eldp.features.kernel_mpls.vrf_devices import VrfDevice, followed_devices
from eldp.features.kernel_mpls.vrf_translation import VrfTranslator
from eldp.kernel.vrf_tables import VrfTables
from eldp.model.forwarding import Role
from eldp.model.host import HostChange
from eldp.model.prefix import Prefix
from eldp.model.route import Source
from eldp.rib.rib import Change, Update
from eldp.router.core import Core, Phase
from eldp.router.interfaces import Assignment, assignments
from eldp.router.mirror import VRF_BUILT_IN
from eldp.router.scheduler import Priority
from eldp.steps import Steps, pieces, snapshot

_SOURCES = Source.KERNEL, Source.IP


class VrfImport:
    def __init__(self, node: Core, lead_into: Callable[[Mapping[int, str]], Steps[None]]) -> None:
        """`lead_into` has the labels of these devices, and of no others, end in their VRFs."""
        self.job = node.reconciler.keep(
            "the imported VRFs", Priority.PROTOCOL, self._import, self._audit
        )
        self._node, self._lead_into = node, lead_into
        self._kernel = KernelConfig()
        self._assigned: Mapping[str, Assignment] = {}
        self._vrfs: dict[str, VrfDevice] = {}
        """Those whose routes may be in the RIB."""
        self._translator: VrfTranslator | None = None
        self._tables: VrfTables | None = None
        """Open only while there is a VRF, and only then is the main table indexed."""
        self._transports = Transports(self._is_capable)
        self._backlog: deque[tuple[str, Iterable[Prefix]]] = deque()
        self._main: deque[Iterable[Prefix]] = deque()
        self._names: dict[int, list[str]] = {}
        """By table."""
        self._devices_doubted = self._egresses_doubted = self._unreviewed = False
        node.on_host.connect(self._follow_host)
        node.on_routes.connect(self._follow_routes)
        node.on_topology.connect(self._doubt_egresses)

    def close(self) -> None:
        self._node.on_host.disconnect(self._follow_host)
        self._node.on_routes.disconnect(self._follow_routes)
        self._node.on_topology.disconnect(self._doubt_egresses)
        self._node.reconciler.release(self.job)
        self._close_tables()

    async def configure(self, config: Config, *, committed: bool) -> None:
        """Until it is `committed`, the old configuration's ports still forward, and stay in."""
        self._kernel = config.section(KernelConfig) or KernelConfig()
        assigned = assignments(config) if self._kernel.import_routes else {}
        self._unreviewed |= not committed or assigned != self._assigned
        self._assigned = assigned if committed else {**self._assigned, **assigned}
        self._devices_doubted = True
        self.job.wake()
        await self.job.done()

    # Events

    def _follow_host(self, change: HostChange) -> None:
        if change.links and self._assigned:
            self._devices_doubted = True
            self.job.wake()
        if change.routes and self._tables:
            self._main.append(change.routes)
            self.job.wake()

    def _follow_routes(self, change: Change) -> None:
        if not self._transports.consulted.isdisjoint(change.fecs.get(None, ())):
            self._doubt_egresses()

    def _doubt_egresses(self, _: object = None) -> None:
        if self._tables:
            self._egresses_doubted = True
            self.job.wake()

    def _follow_table(self, number: int, prefixes: Iterable[Prefix]) -> None:
        if prefixes:
            self._backlog.extend((name, prefixes) for name in self._names.get(number, ()))
            self.job.wake()

    # The job

    def _import(self) -> Steps[None]:
        try:
            yield from self._follow_devices()
            yield from self._catch_up()
        except Exception:
            self._devices_doubted = self._unreviewed = True
            raise

    def _audit(self) -> Steps[None]:
        if self._tables:
            yield from self._tables.audit()

    def _follow_devices(self) -> Steps[None]:
        """A VRF has its routes before a label leads into it, and until none does."""
        if not self._devices_doubted:
            return
        self._devices_doubted = False
        node, before = self._node, self._vrfs
        wanted = followed_devices(node.host, self._assigned)
        if wanted == before and not self._unreviewed:
            return
        self._hold(before | wanted)
        changed = (name for name in wanted if self._unreviewed or wanted[name] != before.get(name))
        for name in changed:
            assert self._tables
            self._announce(name, VRF_BUILT_IN)
            self._backlog.append((name, self._offered(name, *_SOURCES)))
            self._backlog.append((name, self._tables.prefixes(wanted[name].table)))
        self._unreviewed, self._egresses_doubted = False, True
        ports = {port: name for name, device in wanted.items() for port in device.ports}
        if node.phase is Phase.RUNNING:  # they have moved already, and must leave the global table
            node.set_vrf_ports(ports)
        yield from self._catch_up()
        node.set_vrf_ports(ports)
        yield from self._lead_into({device.ifindex: name for name, device in wanted.items()})
        for name in before.keys() - wanted.keys():
            for piece in pieces(self._offered(name, *_SOURCES)):
                for source in _SOURCES:
                    node.announce(source, Update(vrfs={name: dict.fromkeys(piece)}))
                yield None
        self._hold(wanted)

    def _hold(self, vrfs: dict[str, VrfDevice]) -> None:
        """Follows the tables of just these."""
        node = self._node
        self._vrfs, self._names = vrfs, {}
        for name, device in vrfs.items():
            self._names.setdefault(device.table, []).append(name)
        if not vrfs:
            return self._close_tables()
        if not self._tables:
            self._tables = VrfTables(node.watcher, self._follow_table, self.job.wake)
            asyncio.get_running_loop().add_reader(self._tables.events.socket, self.job.wake)
            self._main.append(snapshot(node.host.routes))
        self._tables.follow(self._names.keys())
        ports = frozenset(
            name for name, one in self._assigned.items() if one.role is not Role.CIRCUIT
        )
        self._translator = VrfTranslator(node.host, node.config.node, ports, self._transports)
        return None

    def _close_tables(self) -> None:
        if self._tables:
            asyncio.get_running_loop().remove_reader(self._tables.events.socket)
            self._tables.close()
        self._tables = self._translator = None
        self._transports = Transports(self._is_capable)
        self._backlog.clear()
        self._main.clear()

    def _catch_up(self) -> Steps[None]:
        if not self._tables:
            return
        yield from self._tables.catch_up()
        routes, transports = self._node.host.routes, self._transports
        while self._main:
            for piece in pieces(self._main.popleft()):
                for prefix in piece:
                    self._egresses_doubted |= transports.set(prefix, routes.get(prefix))
                yield None
        if self._egresses_doubted:
            self._egresses_doubted = False
            if (yield from transports.review()):
                self._backlog.extend((n, self._offered(n, Source.KERNEL)) for n in self._vrfs)
        for _ in range(len(self._backlog)):
            name, prefixes = self._backlog.popleft()
            for piece in pieces(prefixes if name in self._vrfs else (), 32):
                self._announce(name, piece)
                yield None

    def _announce(self, name: str, prefixes: Iterable[Prefix]) -> None:
        assert self._tables and self._translator
        number = self._vrfs[name].table
        routes = {prefix: self._tables.route(number, prefix) for prefix in prefixes}
        for source, offers in self._translator.offers(routes).items():
            self._node.announce(source, Update(vrfs={name: offers}))

    def _offered(self, name: str, *sources: Source) -> list[Prefix]:
        offers = self._node.rib.vrfs[name].offers
        return list(chain.from_iterable(offers.get(source, ()) for source in sources))

    def _is_capable(self, fec: Prefix) -> bool:
        node = self._node
        return (
            self._kernel.is_capable(fec)
            or any(fec in topology.capable for topology in node.topologies.values())
            or (fec in node.rib.fecs.best and node.rib.fecs.best[fec].route.elc)
        )
