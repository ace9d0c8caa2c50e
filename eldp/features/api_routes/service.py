"""Applies a program's changes to the routes, all of them or none."""

import asyncio
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

from eldp.config.load import Config
from eldp.config.route_changes import RouteChanges
from eldp.datapath import room
from eldp.errors import ConfigError, EldpError
from eldp.features.api_routes.journal import Journal
from eldp.model.route import Route, Source
from eldp.rib.rib import Routes, Update
from eldp.rib.table import Table
from eldp.router.core import Core, Phase
from eldp.router.interfaces import check_against_host
from eldp.router.scheduler import Priority
from eldp.router.service import Command, Row, Service
from eldp.steps import Steps, pieces

T = TypeVar("T")


class ApiRoutes(Service[Core]):
    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._journal = Journal(node.state)
        self._applying = asyncio.Lock()

    async def prepare(self, config: Config) -> None:
        if self.node.phase is Phase.STARTING:
            await self._run(self._restore())

    def commands(self) -> dict[str, Command]:
        return {"route": self._apply}

    async def _apply(self, source: str, body: str) -> Row:
        """`body` has the lines, and `source` is its name in messages."""
        node = self.node
        async with self._applying:
            changes = RouteChanges(node.config, str(source))
            await self._run(changes.read(str(body), node.host.own_names()))
            vrfs = {name: fecs for name, fecs in changes.fecs.items() if name}
            update = Update(changes.fecs[None], changes.labels, vrfs=vrfs)
            before = await self._run(self._present(update))
            with ExitStack() as reserved:
                expecting = replace(node.config, routes=changes.expected)
                node.labels.reserve(expecting, reserved)
                await self._run(check_against_host(expecting, node.host, None))
                await self._make_room(update)
                try:
                    await self._commit(update)
                except (EldpError, OSError) as error:
                    await self._run(self._announce(before))
                    await node.installed()
                    raise EldpError(f"nothing was changed: {error}") from None
            return {"changes": len(changes), "warnings": await self._run(self._overridden(update))}

    def _run(self, steps: Steps[T]) -> asyncio.Future[T]:
        return self.node.scheduler.run(Priority.PROTOCOL, steps)

    def _present(self, update: Update) -> Steps[Update]:
        """What these keys have now. Raises if one is to be deleted that is not there."""
        rib, vrfs = self.node.rib, {}
        for name, fecs in update.vrfs.items():
            vrfs[name] = yield from _offered(rib.vrfs.get(name), fecs, f" in the VRF {name}")
        labels = yield from _offered(rib.labels, update.labels)
        return Update((yield from _offered(rib.fecs, update.fecs)), labels, vrfs=vrfs)

    async def _make_room(self, update: Update) -> None:
        node = self.node
        await self._run(room.check_limits(update, prefixes=True))
        if needs := await self._run(room.needs_for(node.dataplane, node.rib, update, Source.API)):
            await node.forwarder.exclusively(node.forwarder.make_room(needs))

    async def _commit(self, update: Update) -> None:
        """It is saved last, so a daemon that is killed on the way starts with none of it."""
        node = self.node
        failing = node.uninstalled(Source.API)
        await self._run(self._announce(update))
        await node.installed()
        if node.uninstalled(Source.API) > failing:
            raise EldpError(str(node.dataplane.fib.error))
        await self._run(self._save(update))

    def _announce(self, update: Update) -> Steps[None]:
        for piece in update.pieces():
            self.node.announce(Source.API, piece)
            yield None

    def _save(self, update: Update) -> Steps[None]:
        if not self._journal.is_long:
            return (yield from self._journal.append(update))
        rib, vrfs = self.node.rib, {}
        for name, table in list(rib.vrfs.items()):
            vrfs[name] = yield from _all_offered(table)
        fecs, labels = (yield from _all_offered(rib.fecs)), (yield from _all_offered(rib.labels))
        return (yield from self._journal.append(Update(fecs, labels, vrfs=vrfs), whole=True))

    def _restore(self) -> Steps[None]:
        for piece in self._journal.replay():
            self.node.announce(Source.API, piece)
            yield None

    def _overridden(self, update: Update) -> Steps[list[str]]:
        """A warning for each source that keeps an added route out of use."""
        rib, first = self.node.rib, dict[Source, object]()
        for name, fecs in ((None, update.fecs), *update.vrfs.items()):
            best = rib.prefix_tables()[name].best if fecs else {}
            for piece in pieces(fecs.items(), 1024):
                added = (key for key, route in piece if route and key in best)
                first = {best[key].source: key for key in added} | first
                yield None
        first.pop(Source.API, None)
        return [f"for {key}, the {source} route wins" for source, key in first.items()]


def _offers(table: Table[Any] | None) -> Mapping[Any, Any]:
    return table.offers.get(Source.API, {}) if table else {}


def _offered(table: Table[Any] | None, wanted: Routes, place: str = "") -> Steps[Routes]:
    offers, found = _offers(table), dict[Any, Route | None]()
    for piece in pieces(wanted.items(), 1024):
        for key, route in piece:
            if (entry := offers.get(key)) is None and route is None:
                raise ConfigError(f"{key}: `eldp route` has added no such route{place}")
            found[key] = entry and entry.route
        yield None
    return found


def _all_offered(table: Table[Any]) -> Steps[Routes]:
    offers, found = _offers(table), {}
    for piece in pieces(list(offers), 1024):
        found.update({key: offers[key].route for key in piece})
        yield None
    return found
