"""Copies of the routing tables of some VRF devices."""

from collections.abc import Callable, Iterable, Set
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from eldp.kernel.lookup import confinements, route_taken
from eldp.kernel.messages import FAMILIES, table_of
from eldp.kernel.netlink import HEADER, PROTOCOL
from eldp.kernel.policy import other_tables_events
from eldp.kernel.routes import RouteTable, Support, wait_for_link_changes
from eldp.kernel.watch import HostWatcher
from eldp.model.host import KernelRoute, Obstacle
from eldp.model.prefix import Prefix
from eldp.steps import Steps, blocking


class RouteType(Enum):
    LOCAL = auto()  # a VRF's own addresses are in its table, and not in the local one
    BLACKHOLE = auto()
    UNREACHABLE = auto()
    OTHER = auto()


_TYPES = {  # by RTN_*
    **dict.fromkeys((2, 3, 4), RouteType.LOCAL),
    6: RouteType.BLACKHOLE,
    **dict.fromkeys((7, 8), RouteType.UNREACHABLE),
}


class VrfRoute(NamedTuple):
    type: RouteType
    route: KernelRoute


class VrfTables:
    def __init__(
        self,
        watcher: HostWatcher,
        report: Callable[[int, Iterable[Prefix]], None],
        wake: Callable[[], None],
    ) -> None:
        """`report` gets a table's number and what has changed in it. `wake` asks for `catch_up`."""
        self.events = other_tables_events()
        self._watcher, self._report, self._wake = watcher, report, wake
        self._tables: dict[tuple[int, int], RouteTable] = {}
        """By family and number."""
        self._unread: set[RouteTable] = set()
        self._doubts: set[Support] = set()
        self._overruns = 0
        watcher.doubters.append(self._doubt)

    def close(self) -> None:
        self._watcher.doubters.remove(self._doubt)
        self.events.socket.close()
        self._tables = {}  # an audit may be under way

    def follow(self, numbers: Set[int]) -> None:
        """These tables and no others. A new one is empty until `catch_up`."""
        self._tables = {key: table for key, table in self._tables.items() if key[1] in numbers}
        skipped = self._watcher.host.skipped
        for number in numbers:
            for family in FAMILIES.values():
                if (family, number) not in self._tables:
                    report = partial(self._report, number)
                    table = RouteTable(family, number, self._take_events, report, skipped)
                    self._tables[family, number] = table
                    self._unread.add(table)

    def prefixes(self, number: int) -> list[Prefix]:
        return [p for family in FAMILIES.values() for p in self._tables[family, number].routes]

    def route(self, number: int, prefix: Prefix) -> VrfRoute | None:
        """The one that the kernel takes for this prefix, were eldp's own not there."""
        known = self._tables[FAMILIES[prefix.version], number].routes.get(prefix, ())
        candidates = [
            route for route in self._watcher.nexthops.resolved(known) if route.protocol != PROTOCOL
        ]
        if confinements(candidates, prefix):
            return VrfRoute(RouteType.OTHER, KernelRoute((), obstacle=Obstacle.CONFINED))
        if not (taken := route_taken(candidates, prefix, self._watcher.host.links)):
            return None
        best = next(route for route in candidates if not route.dead)
        return VrfRoute(_TYPES.get(best.kind, RouteType.OTHER), taken)

    def catch_up(self) -> Steps[None]:
        """Takes in the events, and reads what they leave in doubt."""
        yield from self._take_events()
        overruns = self.events.overruns + self._watcher.links.events.overruns
        if overruns != self._overruns:
            self._overruns = overruns
            self._unread.update(self._tables.values())
        unread, doubts = self._unread, self._doubts
        self._unread, self._doubts = set(), set()
        try:
            if unread or doubts:
                yield from blocking(wait_for_link_changes)
                for table in list(self._tables.values()):
                    yield from table.read(None if table in unread else doubts)
        except Exception:
            self._unread |= unread
            self._doubts |= doubts
            raise

    def audit(self) -> Steps[None]:
        for table in list(self._tables.values()):
            yield from table.read(audit=True)

    def _take_events(self) -> Steps[None]:
        while self._tables and (messages := self.events.take()):
            self._watcher.poll()  # for the names of their devices
            changed: dict[int, set[Prefix]] = {}
            for raw in messages:
                number = table_of(raw)
                if table := self._tables.get((raw[HEADER.size], number)):
                    changed.setdefault(number, set()).add(table.take(raw))
                    if table.guessed:
                        table.guessed = False
                        self._unread.add(table)
            for number, prefixes in changed.items():
                self._report(number, prefixes)
            yield None
        if self.events.lost:
            self.events.lost = False
            self._wake()

    def _doubt(self, supports: Iterable[Support]) -> None:
        self._doubts.update(supports)
        for table in self._tables.values():
            table.upsets += 1
        self._wake()
