"""Keeps one liveness process running for the daemon, and takes in what it reports."""

import asyncio
import contextlib
import errno
import logging
import socket
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from eldp.liveness import handle, messages
from eldp.liveness.handle import Handle
from eldp.liveness.messages import Plan, Report
from eldp.liveness.packet import PORT
from eldp.liveness.udp import open_port, port_refusal
from eldp.model.bfd import LivenessStatus
from eldp.steps import Steps, blocking

log = logging.getLogger(__name__)

PATIENCE = 10
"""Seconds of the daemon's own running without a report, after which the process is replaced."""
_BATCH = 64


class Supervisor:
    def __init__(
        self,
        folder: Path,
        status: LivenessStatus,
        on_report: Callable[[Report], None],
        on_loss: Callable[[], None],
    ) -> None:
        self.restarts = 0
        self.in_step = asyncio.Event()
        """Set while the process has carried out the last plan."""
        self.ports: dict[int, socket.socket] = {}
        """BFD's, by IP version. The daemon holds them too, so they outlast a process that dies."""
        self._folder, self._status = folder, status
        self._on_report, self._on_loss = on_report, on_loss
        self._process: Handle | None = None
        self._lost: Handle | None = None
        self._plan: Plan | None = None
        self._plans = self._silence = self._failures_before = 0
        self._drops_before: Counter[str] = Counter()

    async def acquire(self, version: int, undo: ExitStack) -> None:
        """Opens BFD's port, or shares it with the process of an earlier daemon."""
        try:
            port = open_port(version, PORT)
        except OSError as error:
            survivor = handle.find(self._folder) if error.errno == errno.EADDRINUSE else None
            if survivor is None:
                raise port_refusal(version, PORT, "[[bfd.neighbor]]", error) from None
            with contextlib.closing(survivor):
                ports = await asyncio.to_thread(survivor.greeting)
            if ports is None:
                return  # it is going to be replaced, and the port is opened then
            for other in ports.keys() - {version}:
                ports[other].close()
            if version not in ports:
                raise port_refusal(version, PORT, "[[bfd.neighbor]]", error) from None
            port = ports[version]
        self.ports[version] = port
        undo.callback(self.release, version)

    def release(self, version: int) -> None:
        if port := self.ports.pop(version, None):
            port.close()

    def connect(self, versions: set[int]) -> Steps[None]:
        """Adopts the process of the state folder, or starts one."""
        if self._process:
            return
        if lost := self._lost:
            self._lost = None
            words = yield from blocking(lost.kill)
            log.warning(
                "the liveness process has ended%s; starting another", words and f": {words}"
            )
        process = handle.find(self._folder)
        ports = (yield from blocking(process.greeting)) if process else None
        if process and ports is not None:
            log.info("adopted the liveness process %d", process.pid)
            for version, port in ports.items():
                if version not in versions or self.ports.setdefault(version, port) is not port:
                    port.close()
        else:
            if process:
                log.warning("replacing the liveness process %d, which is of no use", process.pid)
                yield from blocking(process.kill)
            process = yield from blocking(partial(handle.start, self._folder))
            self.restarts += self._plans > 0
        self._process, self._plan, self._status.pid = process, None, process.pid
        self._plans = self._silence = 0
        self._failures_before, self._drops_before = self._status.failures, self._status.drops
        asyncio.get_running_loop().add_reader(process.connection, self._read, process)

    def instruct(self, plan: Plan, watches: int) -> None:
        if self._process and plan != self._plan:
            fds = watches, *(self.ports[version].fileno() for version in plan["ports"])
            try:
                messages.send(self._process.connection, plan, fds)
            except ConnectionError:
                self._lose()
                return
            self._plan, self._plans = plan, self._plans + 1
            self.in_step.clear()

    def tick(self) -> None:
        self._silence += 1
        if self._process and self._silence > PATIENCE:
            log.warning("the liveness process has not reported for %d seconds", PATIENCE)
            self._lose()

    async def close(self, *, end: bool) -> None:
        if process := self._disconnect() or self._lost:
            await asyncio.to_thread(process.end if end else process.close)
        for version in list(self.ports):
            self.release(version)

    def _disconnect(self) -> Handle | None:
        process, self._process, self._status.pid = self._process, None, None
        if process:
            asyncio.get_running_loop().remove_reader(process.connection)
        return process

    def _lose(self) -> None:
        self._lost = self._disconnect()
        self.in_step.clear()
        self._on_loss()

    def _read(self, process: Handle) -> None:
        """Of the reports that have piled up, only the last one still holds."""
        report: Report | None = None
        try:
            for _ in range(_BATCH):
                report = messages.receive(process.connection)[0]
                for level, text in report["log"] if report else ():
                    log.log(level, "%s", text)
        except BlockingIOError:
            pass
        except (OSError, ValueError):
            self._lose()
        if report:
            self._silence = 0
            self._status.failures = self._failures_before + report["failures"]
            self._status.drops = self._drops_before + Counter(report["drops"])
            self._on_report(report)
            if self._process and report["plans"] == self._plans:
                self.in_step.set()
