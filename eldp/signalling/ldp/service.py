"""LDP as a service of the daemon: its life cycle, and the answers for its state."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

from prometheus_client.metrics_core import Metric

from eldp.config.isis import IsisConfig
from eldp.config.ldp import LdpConfig
from eldp.config.load import Config
from eldp.config.services import ServicesConfig
from eldp.errors import EldpError
from eldp.model.prefix import Address
from eldp.model.route import Source
from eldp.router.api import Node
from eldp.router.metrics import counter, gauge
from eldp.router.service import Row, Service
from eldp.signalling.ldp import sockets, views
from eldp.signalling.ldp.instance import Instance
from eldp.signalling.ldp.pseudowires import Pseudowires
from eldp.signalling.ldp.session import Counts
from eldp.signalling.ldp.sync import Sync


def _section(config: Config) -> LdpConfig:
    section = config.section(LdpConfig)
    assert section
    return section


class Ldp(Service[Node]):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._counts = Counts()
        self._instance: Instance | None = None
        self._sync = Sync(node)
        self._pseudowires: Pseudowires | None = None
        self._reserved = ExitStack()

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        ldp = _section(config)
        if not self.node.host.owns(ldp.transport_address):
            address = ldp.transport_address
            raise EldpError(
                f"LDP's transport address {address} is not an address of this host; "
                f"add it with `ip address add {address}/32 dev lo`"
            )
        running = self._instance.discovery.config if self._instance else None
        self._reserved = undo.enter_context(sockets.reserve(ldp, running))

    async def prepare(self, config: Config) -> None:
        """IS-IS needs the links to avoid before it starts, and the maps need the pseudowires."""
        node, interfaces = self.node, _section(config).interfaces
        if self._instance is None:
            node.expect(Source.LDP)
            if node.taking_over:
                self._sync.resume(interfaces, time.monotonic() + config.node.hold_time)
        self._sync.report(interfaces)
        services = config.section(ServicesConfig)
        self._pseudowires = self._pseudowires or Pseudowires(node)
        await self._pseudowires.configure(services.signalled if services else ())

    async def configure(self, config: Config) -> None:
        ldp = _section(config)
        if self._instance and not self._instance.can_become(ldp):
            old, self._instance = self._instance, None
            await old.stop(withdraw=True)
        assert self._pseudowires
        self._instance = self._instance or Instance(
            self.node, ldp, self._counts, self._sync, self._pseudowires
        )
        await self._instance.configure(ldp, self._reserved)

    async def stop(self, *, withdraw: bool) -> None:
        self._reserved.close()
        instance, self._instance = self._instance, None
        if self._pseudowires:
            self._pseudowires.close(withdraw=withdraw)
        if instance:
            await instance.stop(withdraw)
        if withdraw:
            self.node.converged(Source.LDP)
            self._sync.report(())

    def rows(self, table: str) -> Iterable[Row | None]:
        if self._instance and table == "neighbors":
            return views.neighbours(self._instance.speaker, self._instance.discovery)
        if self._instance and table == "bindings":
            return views.bindings(self._instance.bindings)
        if table == "notices":
            isis = self.node.config.section(IsisConfig)
            avoided = {each.name for each in (isis.interfaces if isis else ()) if each.ldp_sync}
            return [notice.row() for notice in self._sync.notices(avoided, time.monotonic())]
        return ()

    def reset_neighbor(self, address: Address) -> Iterable[str]:
        peers = self._instance.speaker.reset(address) if self._instance else ()
        return [f"LDP with {peer.lsr}" for peer in peers]

    def metrics(self) -> Iterator[Metric]:
        ldp, counts = self._instance, self._counts
        found = views.neighbours(ldp.speaker, ldp.discovery, count_elc=False) if ldp else ()
        rows = list(filter(None, found))
        states = Counter((row["state"],) for row in rows)
        states.setdefault(("operational",), 0)
        yield gauge("ldp_neighbors", "LDP neighbours by state.", ["state"], states)
        mappings = {(way,): sum(row[way] for row in rows) for way in ("received", "advertised")}
        yield gauge("ldp_mappings", "Label mappings, over all peers.", ["direction"], mappings)
        interfaces = ldp.discovery.config.interfaces if ldp else ()
        ready = {(dev,): dev in self._sync.ready for dev in interfaces}
        yield gauge("ldp_synchronized", "Whether LDP is fully operational.", ["dev"], ready)
        yield counter("ldp_messages", "LDP messages.", ["direction", "type"], counts.messages)
        errors = {(reason,): count for reason, count in counts.errors.items()}
        yield counter("ldp_errors", "LDP input that was refused.", ["reason"], errors)
