"""Starts a node and its services, reloads them, and answers for them."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config, load_config
from eldp.daemon import views
from eldp.daemon.control import ControlServer, group_id
from eldp.daemon.explain import explain
from eldp.daemon.metrics import MetricsServer, node_metrics
from eldp.daemon.services import needed_by
from eldp.daemon.systemd import notify
from eldp.datapath.compiler import Compiled
from eldp.datapath.libbpf import require_privilege
from eldp.errors import EldpError
from eldp.router.core import Core
from eldp.router.metrics import counter, gauge
from eldp.router.service import Command, Service
from eldp.state import State

log = logging.getLogger(__name__)

_MANY_OBJECTS = 200_000

Services = dict[type[Service[Core]], Service[Core]]


def run(file: Path, state: State) -> None:
    """Runs until it is told to stop. What it has attached goes on forwarding."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    with _collector_paused():
        config = load_config(file.absolute())
    require_privilege()
    state.lock()
    asyncio.run(_serve(config, state))


async def _serve(config: Config, state: State) -> None:
    daemon = Daemon(state)
    try:
        await daemon.start(config)
        await daemon.work()
    finally:
        await daemon.close()


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """The garbage collector would walk a million prefixes as they are made, and ever after."""
    gc.disable()
    try:
        yield
    finally:
        if gc.get_count()[0] > _MANY_OBJECTS:
            gc.freeze()
        gc.enable()


class Daemon:
    def __init__(self, state: State) -> None:
        self.node = Core(state)
        self._services: Services = {}
        self._control = ControlServer(state.folder, self._commands)
        self._metrics = MetricsServer(self._collect)
        self._ready = False
        self._changing = asyncio.Lock()
        self._stopping = asyncio.Event()
        self._withdraw = False
        self._reloads = Counter({"ok": 0, "failed": 0})
        self._reload_error: str | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    async def start(self, config: Config) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stopping.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload_on_signal)
        async with self._changing:
            services, compiled = await self._check(config)
            await self._metrics.listen(config.metrics.listen)
            await self._control.start()
            self.node.state.save("namespace", os.stat("/proc/self/ns/net").st_ino)
            with _collector_paused():
                await self.node.prepare(config)
                await self._apply(config, services, compiled)
            await self.node.resolve_next_hops()
        self._ready = True
        notify("READY=1", "STATUS=forwarding")
        log.info("ready")

    async def work(self) -> None:
        while not self._stopping.is_set():
            notify("WATCHDOG=1")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), 1)
            try:
                self.node.tick()
            except (EldpError, OSError) as error:
                log.error("%s", error)

    async def close(self) -> None:
        notify("STOPPING=1")
        async with self._changing:
            self._control.close()
            for service in reversed(self._services.values()):
                await service.stop(withdraw=self._withdraw)
            self.node.close()
        if self._ready and not self._withdraw:
            log.info("stopped; forwarding goes on until `eldp detach`")

    async def reload(self) -> dict[str, Any]:
        """Applies the file again, whole or not at all."""
        async with self._changing:
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                with _collector_paused():
                    await self._reload()
            except (EldpError, OSError) as error:
                self._reloads["failed"] += 1
                self._reload_error = str(error)
                log.error("reload refused: %s", error)
                notify("READY=1", f"STATUS=forwarding; reload refused: {error}")
                raise error if isinstance(error, EldpError) else EldpError(str(error)) from None
            self._reloads["ok"] += 1
            self._reload_error = None
            await self.node.resolve_next_hops()
            notify("READY=1", "STATUS=forwarding")
            log.info("reloaded")
            return {"warnings": self.node.config.warnings}

    async def _reload(self) -> None:
        previous = self.node.config
        config = await asyncio.to_thread(load_config, previous.file)
        services, compiled = await self._check(config)
        try:
            await self._apply(config, services, compiled)
        except Exception:
            compiled = await self.node.compile(previous)
            await self._apply(previous, self._services_for(previous), compiled)
            raise

    def _reload_on_signal(self) -> None:
        async def reload() -> None:
            with contextlib.suppress(EldpError):  # it is in the log and in the metrics
                await self.reload()

        self._tasks.add(task := asyncio.create_task(reload()))
        task.add_done_callback(self._tasks.discard)

    def _services_for(self, config: Config) -> Services:
        return {kind: self._services.get(kind) or kind(self.node) for kind in needed_by(config)}

    async def _check(self, config: Config) -> tuple[Services, Compiled | None]:
        """All that can be found wrong before anything changes."""
        await self.node.check(config)
        group_id(config)
        services = self._services_for(config)
        with contextlib.ExitStack() as undo:
            self.node.labels.reserve(config, undo)
            for service in services.values():
                await service.acquire(config, undo)
            compiled = await self.node.compile(config)
            undo.pop_all()
        return services, compiled

    async def _apply(self, config: Config, services: Services, compiled: Compiled | None) -> None:
        await self._metrics.listen(config.metrics.listen)
        self._control.admit(group_id(config))
        self._services |= services
        for service in services.values():
            await service.prepare(config)
        await self.node.configure(config, compiled)
        for kind in reversed([kind for kind in self._services if kind not in services]):
            await self._services.pop(kind).stop(withdraw=True)
        for service in services.values():
            await service.configure(config)
        for warning in config.warnings:
            log.warning("%s", warning)

    def _commands(self) -> dict[str, Command]:
        commands: dict[str, Command] = {"show": self._show, "stop": self._stop}
        if self._ready:
            commands |= {"reload": self.reload, "explain": self._explain}
            for service in self._services.values():
                commands |= service.commands()
        return commands

    async def _stop(self) -> int:
        """For `eldp detach`. Returns the process id."""
        self._withdraw = True
        self._stopping.set()
        return os.getpid()

    async def _explain(self, **arguments: Any) -> Any:
        return explain(self.node, arguments)

    async def _show(self, table: str, prefix: str | None = None) -> Any:
        node = self.node
        if not self._ready:
            if table == "status":
                return {"ready": False, "interfaces": []}
            raise EldpError("the daemon is still starting")
        own = {"ready": True, "pid": os.getpid(), "reload_error": self._reload_error}
        core: dict[str, Callable[[], Any]] = {
            "status": lambda: own | views.status(node),
            "fecs": lambda: views.fecs(node, prefix),
            "labels": lambda: views.labels(node),
            "paths": lambda: views.paths(node),
            "bonds": lambda: views.bonds(node),
            "tables": lambda: views.tables(node),
            "drops": lambda: node.dataplane.verdicts("DROP"),
        }
        if view := core.get(str(table)):
            return view()
        return [
            row for service in self._services.values() for row in service.rows(str(table)) if row
        ]

    def _collect(self) -> Iterator[Metric]:
        yield gauge("ready", "Whether the routes are loaded.", [], {(): self._ready})
        if not self._ready:
            return
        results = {(result,): count for result, count in self._reloads.items()}
        yield counter("reloads", "Reloads of the configuration.", ["result"], results)
        succeeded = {(): self._reload_error is None}
        yield gauge("last_reload_successful", "Whether the last reload was applied.", [], succeeded)
        yield from node_metrics(self.node)
        for service in self._services.values():
            yield from filter(None, service.metrics())
