"""Lets a configured FEC give way to the next best route: always if its segment lists are invalid
(RFC 9256 section 8.1), and if its links are all down and the host has a route.

A protocol withdraws such a FEC by itself.
"""

from collections.abc import Iterable

from eldp.config.load import Config
from eldp.kernel import ip_routes
from eldp.kernel.netlink import PROTOCOL
from eldp.model.host import HostChange
from eldp.model.interface import find_interface
from eldp.model.notice import Level, Notice
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Over, Path, Source, with_backups
from eldp.rib.rib import Change
from eldp.rib.table import Entry
from eldp.router.core import Core
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, pieces, snapshot

_CONFIGURED = Source.STATIC, Source.API, Source.SR


class BackupRoutes(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._job: Job | None = None
        self._entries: set[Entry] = set()
        """The configured routes; of those over an LSP, the pathlists."""
        self._dead: set[Entry] = set()
        self._stale = False
        """Whether the prefixes need a look, though the same entries are dead."""

    async def configure(self, config: Config) -> None:
        node = self.node
        if not self._job:
            self._job = node.scheduler.job(
                "the host's backup routes", Priority.PROTOCOL, self._mend, share=0.2
            )
            node.on_routes.connect(self._follow_routes)
            node.on_host.connect(self._follow_host)
            await node.scheduler.run(Priority.PROTOCOL, self._find_entries())
        self._job.wake()
        await self._job.done()

    def rows(self, table: str) -> Iterable[Row | None]:
        if table == "notices" and self.node.rib.fecs.dormant:
            text = (
                "some give way to the host's routes, as their links are down or their lists invalid"
            )
            yield Notice(Level.WARNING, "FECs", text, "`eldp show fecs` says which").row()

    def _find_entries(self) -> Steps[None]:
        for piece in pieces(self.node.rib.entries(), 1024):
            self._note(piece)
            yield None

    def _note(self, entries: Iterable[Entry]) -> bool:
        """Returns whether any of them is configured."""
        found = {e.pathlist or e for e in entries if e.source in _CONFIGURED and not e.switched}
        self._entries |= found
        return bool(found)

    def _follow_routes(self, change: Change) -> None:
        configured = self._note(change.entries)
        self._stale |= bool(self._dead and (configured or change.fecs.get(None)))
        if self._job and (configured or self._stale):
            self._job.wake()

    def _follow_host(self, change: HostChange) -> None:
        self._stale |= bool(self._dead and (change.routes or change.links))
        if self._job and (change.links or self._stale):
            self._job.wake()

    def _mend(self) -> Steps[None]:
        dead = set()
        for entry in list(self._entries):
            if not entry.offered:
                self._entries.discard(entry)
            elif self._is_dead(entry):
                dead.add(entry)
            yield None
        if self._stale or dead != self._dead:
            self._dead, self._stale = dead, False
            yield from self._review_prefixes()

    def _review_prefixes(self) -> Steps[None]:
        fecs = self.node.rib.fecs
        offers = [fecs.offers.get(source, {}) for source in _CONFIGURED]
        for table in (fecs.dormant, *(offers if self._dead else ())):
            for piece in pieces(snapshot(table)):
                for prefix in piece:
                    entry = next((one[prefix] for one in offers if prefix in one), None)
                    dead = entry and (entry.pathlist or entry) in self._dead
                    yields = (
                        entry and dead and (self._is_invalid(entry) or self._has_backup(prefix))
                    )
                    dormant = entry if yields else None
                    if dormant is not fecs.dormant.get(prefix):
                        fecs.set_dormant(prefix, dormant)
                        self.node.forwarder.job.wake()
                yield None

    def _is_dead(self, entry: Entry) -> bool:
        """A route over an LSP loses its paths when that has given way."""
        if entry.resolved:
            return entry.route.action is Action.FORWARD and not any(
                map(self._is_up, with_backups(entry.resolved))
            )
        if self._is_invalid(entry):
            return True
        ends = (path.lsp for path in entry.route.paths if isinstance(path, Over))
        holders = (
            p for end in ends if not isinstance(end, str) for p in Prefix.of(end).supernets()
        )
        return any(prefix in self.node.rib.fecs.dormant for prefix in holders)

    def _is_invalid(self, entry: Entry) -> bool:
        """Whether it rests on segment lists alone, none of which is in force."""
        policies, tunnels = self.node.config.routes.policies, self.node.rib.tunnels.best
        paths = entry.route.paths
        return bool(paths) and all(
            isinstance(p, Over) and p.lsp in policies and p.lsp not in tunnels for p in paths
        )

    def _is_up(self, path: Path) -> bool:
        interface = find_interface(self.node.host, path.dev or "")
        return bool(interface and interface.link.up)

    def _has_backup(self, prefix: Prefix) -> bool:
        """Without one, the FEC stays, and its packets are counted as `path_down`."""
        known = self.node.host.routes
        routes = ((p, known[p]) for p in prefix.supernets() if p in known)
        unexported = (r for p, r in routes if r.protocol != PROTOCOL or ip_routes.is_ours(p, r))
        route = next(unexported, None)
        return bool(route and (not route.paths or any(map(self._is_up, route.paths))))
