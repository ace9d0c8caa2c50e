"""Starts a node and its services, reloads them, and answers for them."""

import asyncio
import contextlib
import logging
import os
import signal
import time
import traceback
from collections import Counter
from collections.abc import Awaitable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config, load_config
from eldp.daemon import check, views
from eldp.daemon.control import ControlServer, group_id
from eldp.daemon.explain import explain
from eldp.daemon.memory import collector_paused, limit_pauses
from eldp.daemon.metrics import MetricsServer, core_metrics
from eldp.daemon.notices import Notices
from eldp.daemon.services import needed_by
from eldp.daemon.systemd import notify
from eldp.daemon.tables import Tables
from eldp.datapath.libbpf import require_privilege
from eldp.datapath.manifest import this_namespace
from eldp.errors import EldpError
from eldp.kernel.watch import read_links
from eldp.router.core import Core, Phase
from eldp.router.metrics import counter, gauge
from eldp.router.scheduler import Priority
from eldp.router.service import Command, Service
from eldp.state import State

log = logging.getLogger(__name__)

Services = dict[type[Service[Core]], Service[Core]]

_TAKES = {"ping": "node.router_id", "trace": "node.router_id", "samples": "slicing.sample_bit"}
"""The key without which no service has that command."""


def run(file: Path, state: State) -> None:
    """Runs until it is told to stop. What it has attached goes on forwarding."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    with collector_paused():
        config = load_config(file.absolute(), read_links().own_names())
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


class Daemon:
    def __init__(self, state: State) -> None:
        self.core = core = Core(state)
        self._services: Services = {}
        self._control = ControlServer(state.folder, self._commands, core.scheduler)
        self._metrics = MetricsServer(core.scheduler, self._collect)
        self._tables = Tables(core, lambda: list(self._services.values()))
        self._notices = Notices(core.scheduler, lambda: self._tables.rows("notices"))
        self._changing = asyncio.Lock()
        self._ending: asyncio.Future[Phase] = asyncio.get_running_loop().create_future()
        self._reloads = Counter({"ok": 0, "failed": 0})
        self._reload_error: str | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    @property
    def _ready(self) -> bool:
        return self.core.phase in (Phase.RUNNING, Phase.RELOADING)

    async def start(self, config: Config) -> None:
        loop, core = asyncio.get_running_loop(), self.core
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._end, Phase.STOPPING)
        loop.add_signal_handler(signal.SIGHUP, self._reload_on_signal)
        async with self._changing:
            await self._control.start()
            with collector_paused():
                await self._change_to(config)
            core.state.keep("namespace", this_namespace())
            await core.resolve_next_hops()
            await self._notices.read()
            limit_pauses()
            core.phase = Phase.RUNNING
        notify("READY=1", "STATUS=forwarding")
        log.info("ready")

    async def work(self) -> None:
        while not self._ending.done():
            notify("WATCHDOG=1")
            await asyncio.wait([self._ending], timeout=1)
            self.core.tick()
            self._notices.job.wake()

    async def close(self) -> None:
        notify("STOPPING=1")
        async with self._changing:
            was_ready, core = self._ready, self.core
            core.phase = self._ending.result() if self._ending.done() else Phase.STOPPING
            self._control.close()
            for service in reversed(self._services.values()):
                await service.stop(withdraw=core.phase is Phase.DETACHING)
            await core.forwarder.job.done()  # a thread may be attaching a program
            core.close()
        if was_ready and core.phase is Phase.STOPPING:
            log.info("stopped; forwarding goes on until `eldp detach`")

    async def reload(self, cause: str) -> dict[str, Any]:
        """Applies the file again, whole or not at all."""
        async with self._changing:
            core = self.core
            if not self._ready:
                raise EldpError(f"the daemon is {core.phase}")
            core.phase, before = Phase.RELOADING, core.config
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                await self._change_to(await _read(core.config.file, core))
                self._reloads["ok"] += 1
                self._reload_error = None
                await core.resolve_next_hops()
                await self._notices.read()
            except (EldpError, OSError) as error:
                self._reloads["failed"] += 1
                _release_frames(error)
                self._reload_error = str(error)
                log.error("reload refused: %s", error)
                notify("READY=1", f"STATUS=forwarding; reload refused: {error}")
                raise error if isinstance(error, EldpError) else EldpError(str(error)) from None
            finally:
                core.phase = Phase.RUNNING
            notify("READY=1", "STATUS=forwarding")
            log.info("reloaded %s; %s", cause, await asyncio.to_thread(_news, before, core.config))
            faults = [f"{row['what']}: {row['error']}; trying again" for row in views.faults(core)]
            return {"warnings": core.config.warnings + faults}

    async def _change_to(self, config: Config) -> None:
        """Acquires all that can fail, and then commits."""
        core = self.core
        async with contextlib.AsyncExitStack() as stack:
            undo = stack.enter_context(contextlib.ExitStack())
            services = await self._acquire(config, stack, undo)
            for service in services.values():
                await service.take(config, undo)
            successor = await core.acquire(config, undo)
            stack.pop_all()
        await core.begin(config, successor)
        await self._metrics.commit()
        self._control.admit(group_id(config))
        self._services |= services
        for service in services.values():
            await self._survive(service, service.prepare(config))
        await core.commit()
        for kind in reversed([kind for kind in self._services if kind not in services]):
            gone = self._services.pop(kind)
            await self._survive(gone, gone.stop(withdraw=True))
        for service in services.values():
            await self._survive(service, service.configure(config))
        for warning in config.warnings:
            log.warning("%s", warning)

    async def _acquire(
        self, config: Config, stack: contextlib.AsyncExitStack, undo: contextlib.ExitStack
    ) -> Services:
        """All of the first half but memory, programs and devices."""
        await self.core.check(config, undo, starting=self.core.phase is Phase.STARTING)
        group_id(config)
        await self._metrics.acquire(config.metrics.listen, stack)
        services = {kind: self._services.get(kind) or kind(self.core) for kind in needed_by(config)}
        for service in services.values():
            await service.acquire(config, undo)
        return services

    async def _survive(self, service: Service[Core], step: Awaitable[None]) -> None:
        """A reload that is committed has no way back, so one service's bug must not end it."""
        try:
            await step
        except Exception:
            if self.core.phase is Phase.STARTING:
                raise
            log.exception("internal error in %s", type(service).__name__)

    async def _check(self, file: str, identity: object) -> bool:
        """For `eldp check`. False if the daemon does not see the same file under that name."""
        if identity is None or check.identity(Path(str(file))) != identity:
            return False
        async with self._changing, contextlib.AsyncExitStack() as stack:
            undo = stack.enter_context(contextlib.ExitStack())
            await self._acquire(await _read(Path(file), self.core), stack, undo)
        return True

    def _reload_on_signal(self) -> None:
        async def reload() -> None:
            with contextlib.suppress(EldpError):  # it is in the log and in the metrics
                await self.reload("on SIGHUP")

        self._tasks.add(task := asyncio.create_task(reload()))
        task.add_done_callback(self._tasks.discard)

    def _end(self, phase: Phase) -> None:
        if not self._ending.done():
            self._ending.set_result(phase)

    def _commands(self, by_root: bool) -> dict[str, Command]:
        commands: dict[str, Command] = {"show": self._show, "stop": self._stop}
        if self._ready:
            commands |= {name: partial(_lacks, key) for name, key in _TAKES.items()}
            commands |= {
                "reload": lambda: self.reload("on command"),
                "explain": self._explain,
                "clear_counters": self._tables.clear_counters,
                "clear_neighbor": self._tables.clear_neighbor,
            }
            commands |= {"check": self._check} if by_root else {}  # it reads any file
            for service in self._services.values():
                commands |= service.commands()
        return commands

    async def _stop(self) -> int:
        """For `eldp detach`. Returns the process id."""
        self._end(Phase.DETACHING)
        return os.getpid()

    async def _explain(self, **arguments: Any) -> Any:
        await self.core.can_probe()
        await self.core.catch_up()
        return explain(self.core, arguments)

    async def _show(self, table: str, prefix: str | None = None, label: int | None = None) -> Any:
        core = self.core
        if not self._ready:
            if table == "status":
                return {"ready": False, "phase": core.phase, "interfaces": []}
            raise EldpError("the daemon is still starting")
        if table not in ("tables", "drops"):
            await core.catch_up()
        if table == "status":
            status = await core.scheduler.run(Priority.PROTOCOL, views.status(core))
            status["notices"] = await self._notices.read()
            return {"ready": True, "pid": os.getpid(), "reload_error": self._reload_error} | status
        return await self._tables.show(str(table), prefix, label)

    def _collect(self) -> Iterator[Metric | None]:
        yield gauge("ready", "Whether the routes are loaded.", [], {(): self._ready})
        if not self._ready:
            return
        results = {(result,): count for result, count in self._reloads.items()}
        yield counter("reloads", "Reloads of the configuration.", ["result"], results)
        succeeded = {(): self._reload_error is None}
        yield gauge("last_reload_successful", "Whether the last reload was applied.", [], succeeded)
        yield from core_metrics(self.core)
        for service in list(self._services.values()):
            yield from service.metrics()


async def _lacks(key: str, /, **arguments: object) -> None:
    raise EldpError(f"this needs {key}; set it in the configuration, and reload")


def _news(old: Config, new: Config) -> str:
    before, after = old.root.values, new.root.values
    changed = ", ".join(key for key in before | after if before.get(key) != after.get(key))
    return f"changed: {changed}" if changed else "the file itself is as it was"


async def _read(file: Path, core: Core) -> Config:
    """In a thread, since the TOML parser cannot pause; the interpreter takes turns for it."""
    core.watcher.poll()
    with collector_paused():
        return await asyncio.to_thread(load_config, file, core.host.own_names())


def _release_frames(error: BaseException | None) -> None:
    """They are in a cycle with it, and would keep the maps that they name open."""
    while error:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__
