"""The liveness process: carries out its daemon's plan, with or without that daemon."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import sys
from collections import defaultdict, deque

from eldp.kernel.limits import enlarge_buffers
from eldp.liveness import messages
from eldp.liveness.carrier import Carriers, Wanted
from eldp.liveness.messages import Greeting, Plan, Report, SessionReport
from eldp.liveness.neighbors import Neighbors
from eldp.liveness.udp import Listener
from eldp.liveness.words import Down, Words

_KEPT_LINES = 512
_LONGEST_REPORT = 100_000
"""Characters of the log, so that a report fits its socket."""


class _Log(logging.Handler):
    """Keeps the last lines until a daemon takes them. Writing them anywhere could block."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[tuple[int, str]] = deque(maxlen=_KEPT_LINES)

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.levelno, self.format(record)))
        while sum(len(text) for _, text in self.lines) > _LONGEST_REPORT:
            self.lines.popleft()


class Process:
    _words: Words

    def __init__(self, path: str, inode: int, server: socket.socket) -> None:
        self._path, self._inode, self._server = path, inode, server
        self._loop = loop = asyncio.get_running_loop()
        self._ended = asyncio.Event()
        self._log = _Log()
        self._carriers = Carriers(lambda index: loop.call_soon_threadsafe(self._follow, index))
        self._neighbors = Neighbors(self._report_soon)
        self._listeners: dict[int, Listener] = {}
        self._links: dict[int, list[list[int]]] = {}
        self._watches_of: dict[int, list[int]] = {}
        self._daemon: socket.socket | None = None
        self._hold_time = self._plans = self._changes = 0
        self._holding: asyncio.Handle | None = None
        self._reporting: asyncio.Handle | None = None

    async def run(self, daemon: socket.socket) -> None:
        logging.getLogger().addHandler(self._log)
        self._loop.add_signal_handler(signal.SIGTERM, self._ended.set)
        self._carriers.start()
        self._server.setblocking(False)
        self._server.listen()  # here, since whoever listens is the process id that clients see
        self._loop.add_reader(self._server, self._accept)
        self._daemon = daemon
        self._greet(daemon)
        while not self._ended.is_set() and self._has_its_socket():
            if not self._carriers.is_alive():
                return  # without a word to the neighbours, for the next process to resume
            self._report_soon()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._ended.wait(), 1)
        self._neighbors.close()

    def _has_its_socket(self) -> bool:
        """Without it, as when the state folder has gone, nobody could adopt or end this process."""
        try:
            return os.stat(self._path).st_ino == self._inode
        except OSError:
            return False

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            self._greet(self._server.accept()[0])

    def _greet(self, client: socket.socket) -> None:
        """A client becomes the daemon by sending a plan. `eldp check` only reads this."""
        enlarge_buffers(client)  # a report is one message
        client.setblocking(False)
        greeting = Greeting(
            version=messages.VERSION, namespace=messages.namespace(), ports=list(self._listeners)
        )
        with contextlib.suppress(OSError):
            messages.send(
                client, greeting, (one.socket.fileno() for one in self._listeners.values())
            )
        self._loop.add_reader(client, self._read, client)

    def _read(self, client: socket.socket) -> None:
        try:
            plan, fds = messages.receive(client)
        except BlockingIOError:
            return
        except (OSError, ValueError):
            self._drop(client)
            return
        if client is not self._daemon:
            if self._daemon:
                self._drop(self._daemon)
            self._daemon, self._plans = client, 0
        if self._holding:
            self._holding.cancel()
        self._carry_out(plan, fds)

    def _drop(self, client: socket.socket) -> None:
        self._loop.remove_reader(client)
        self._loop.remove_writer(client)
        client.close()
        if client is self._daemon:
            self._daemon = None
            self._holding = self._loop.call_later(self._hold_time, self._ended.set)

    def _carry_out(self, plan: Plan, fds: list[int]) -> None:
        self._hold_time = plan["hold_time"]
        logging.getLogger("eldp").setLevel(plan["log_level"])
        self._words = words = Words(fds[0], plan["layout"])
        os.close(fds[0])
        while self._listeners:
            self._listeners.popitem()[1].close()
        for version, udp in messages.ports_of(plan, fds[1:]).items():
            self._listeners[version] = Listener(udp, self._neighbors.take)
        self._neighbors.configure(plan["neighbors"], words)
        self._links, self._watches_of = dict(plan["links"]), defaultdict(list)
        for watch in self._links.keys() - {peer["watch"] for peer in plan["neighbors"]}:
            words.write(watch, up=False)
            words.mark(watch, Down.SILENT, False)
        for watch, sets in self._links.items():
            for index in set().union(*sets):
                self._watches_of[index].append(watch)
            self._judge(watch)
        interval = plan["poll_ms"] / 1000
        self._carriers.follow(Wanted(frozenset(self._watches_of), plan["polled"], interval))
        self._plans += 1
        self._report_soon(changed=True)

    def _follow(self, index: int) -> None:
        for watch in self._watches_of.get(index, ()):
            self._judge(watch)
        self._report_soon(changed=True)

    def _judge(self, watch: int) -> None:
        """The word stays as it is until the kernel has answered for each device."""
        up, sets = self._carriers.up, self._links[watch]
        if all(index in up for devices in sets for index in devices):
            carrier = all(any(up[index] for index in devices) for devices in sets)
            self._words.mark(watch, Down.NO_CARRIER, not carrier)

    def _report_soon(self, changed: bool = False) -> None:
        self._changes += changed
        self._reporting = self._reporting or self._loop.call_soon(self._report)

    def _report(self) -> None:
        self._reporting = None
        if self._daemon is None or not self._plans:
            return
        endpoints, up = self._neighbors.endpoints, self._carriers.up.copy()
        report = Report(
            plans=self._plans if up.keys() >= self._watches_of.keys() else 0,
            changes=self._changes,
            no_carrier=[index for index in up if not up[index]],
            sessions=[
                SessionReport(row=one.row(), status=one.status, failed=one.failed)
                for one in endpoints.all.values()
            ],
            failures=endpoints.failures["neighbor"],
            drops=endpoints.drops,
            log=list(self._log.lines),
        )
        self._loop.remove_writer(self._daemon)
        try:
            messages.send(self._daemon, report)
        except BlockingIOError:  # the daemon is stopped, and gets the state of when it goes on
            self._loop.add_writer(self._daemon, self._report)
        except OSError:
            pass  # it has gone, which `_read` is about to find
        else:
            self._log.lines.clear()


def main() -> None:
    path, inode, server, daemon = sys.argv[1], *map(int, sys.argv[2:])
    os.set_blocking(sys.stderr.fileno(), False)  # it is read only if this process fails to start

    async def run() -> None:
        await Process(path, inode, socket.socket(fileno=server)).run(socket.socket(fileno=daemon))

    asyncio.run(run())
