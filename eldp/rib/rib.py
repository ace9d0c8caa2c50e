"""The RIB: what every source offers, what wins, and what changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from eldp.errors import EldpError
from eldp.model.host import Host
from eldp.model.prefix import Prefix
from eldp.model.route import Route, Source
from eldp.rib.resolve import Resolver
from eldp.rib.table import Entry, Table


@dataclass(frozen=True)
class Update:
    """Routes of one source. None withdraws a key."""

    fecs: Mapping[Prefix, Route | None] = field(default_factory=dict)
    labels: Mapping[int, Route | None] = field(default_factory=dict)
    tunnels: Mapping[str, Route | None] = field(default_factory=dict)
    """LSPs that forward nothing by themselves; routes name them in an `Over`."""
    vrfs: Mapping[str, Mapping[Prefix, Route | None]] = field(default_factory=dict)


@dataclass(frozen=True)
class Change:
    """What the data plane has to follow."""

    fecs: Mapping[str | None, Mapping[Prefix, Entry | None]]
    """By VRF; None is the global table."""
    labels: Mapping[int, Entry | None]
    entries: Mapping[Entry, Entry | None]
    """Each entry that came, went or has other paths, with one that it took a key from."""


class Rib:
    def __init__(self, host: Host) -> None:
        self._touched: dict[Entry, Entry | None] = {}
        self._entries: dict[tuple[Source, Route, bool], Entry] = {}
        self.fecs: Table[Prefix] = Table(self._touched)
        self.labels: Table[int] = Table(self._touched)
        self.tunnels: Table[str] = Table(self._touched)
        self.vrfs: dict[str, Table[Prefix]] = {}
        self._resolver = Resolver(host, self.fecs, self.tunnels)

    def update(self, source: Source, update: Update) -> Update:
        """Returns the update that would undo this one."""
        unswitched = partial(self._intern, source, False)
        for name in update.vrfs.keys() - self.vrfs.keys():
            self.vrfs[name] = Table(self._touched)
        return Update(
            self.fecs.update(source, update.fecs, unswitched),
            self.labels.update(source, update.labels, partial(self._intern, source, True)),
            self.tunnels.update(source, update.tunnels, unswitched),
            {
                name: self.vrfs[name].update(source, routes, unswitched)
                for name, routes in update.vrfs.items()
            },
        )

    def commit(self, source: Source, update: Update, apply: Callable[[Change], None]) -> Change:
        """Has `apply` follow an update. If that fails, it is given the way back as well."""
        undo = self.update(source, update)
        try:
            return self.flush(apply)
        except (EldpError, OSError):
            self.update(source, undo)
            self.flush(apply)
            raise

    def flush(self, apply: Callable[[Change], None], *, links_changed: bool = False) -> Change:
        """Resolves, and has `apply` follow all that has changed since the last flush."""
        self._touch(list(self._resolver.refresh(links_changed)))
        tables = self.prefix_tables()
        fecs = {name: table.changed for name, table in tables.items() if table.changed}
        change = Change(fecs, self.labels.changed, dict(self._touched))
        apply(change)
        self._settle()
        return change

    def completed(self, source: Source, update: Update) -> Update:
        """`update`, and the withdrawal of all else that `source` offers."""

        def complete(table: Table[Any] | None, routes: Mapping[Any, Route | None]) -> Any:
            gone = table and [key for key in table.offers.get(source, ()) if key not in routes]
            return {**routes, **dict.fromkeys(gone)} if gone else routes

        return Update(
            complete(self.fecs, update.fecs),
            complete(self.labels, update.labels),
            complete(self.tunnels, update.tunnels),
            {
                name: complete(self.vrfs.get(name), update.vrfs.get(name, {}))
                for name in {*self.vrfs, *update.vrfs}
            },
        )

    def set_msd(self, msd: int) -> None:
        if msd != self._resolver.msd:
            self._resolver.msd = msd
            self._touch([entry for entry in self.entries() if self._resolver.resolve(entry)])

    def prefix_tables(self) -> dict[str | None, Table[Prefix]]:
        """By VRF; None is the global table."""
        return dict([(None, self.fecs), *self.vrfs.items()])

    def entries(self) -> list[Entry]:
        return list(self._entries.values())

    def everything(self) -> Change:
        """The change that fills an empty data plane."""
        fecs = {name: table.best for name, table in self.prefix_tables().items()}
        return Change(fecs, self.labels.best, dict.fromkeys(self._entries.values()))

    def _settle(self) -> None:
        """Forgets the pending change, and the entries that no source offers any more."""
        for entry in self._touched:
            if not entry.offered:
                del self._entries[entry.source, entry.route, entry.switched]
                self._resolver.remove(entry)
        self._touched.clear()
        tables: list[Table[Any]] = [self.fecs, self.labels, self.tunnels, *self.vrfs.values()]
        for table in tables:
            table.changed = {}

    def lookup(self, prefix: Prefix, vrf: str | None = None) -> tuple[Prefix, Entry] | None:
        """The longest match."""
        table = self.fecs if vrf is None else self.vrfs.get(vrf)
        best = table.best if table else {}
        return next(((key, best[key]) for key in prefix.supernets() if key in best), None)

    def _touch(self, entries: list[Entry]) -> None:
        for entry in entries:
            self._touched.setdefault(entry)

    def _intern(self, source: Source, switched: bool, route: Route) -> Entry:
        if (entry := self._entries.get((source, route, switched))) is None:
            entry = self._entries[source, route, switched] = Entry(source, route, switched)
            self._resolver.add(entry)
        return entry
