"""Starts, finds and ends the liveness process of a state folder. All of this may wait."""

import contextlib
import os
import select
import signal
import socket
import struct
import subprocess
import sys
from pathlib import Path

import eldp
from eldp.control import short_path
from eldp.errors import EldpError
from eldp.kernel.limits import enlarge_buffers
from eldp.liveness import messages

MODULE = "eldp.liveness"
SOCKET_NAME = "watches.sock"
_ANSWER_TIME, _START_TIME = 3, 30
_NICE = -10


class Handle:
    """A connection to the process, and a descriptor that names it even after it has ended."""

    def __init__(
        self, connection: socket.socket, pid: int, child: subprocess.Popen[bytes] | None = None
    ) -> None:
        self.connection, self.pid, self._child = connection, pid, child
        self._pidfd = os.pidfd_open(pid)
        enlarge_buffers(connection)  # a plan is one message

    def greeting(self, timeout: float = _ANSWER_TIME) -> dict[int, socket.socket] | None:
        """The process's BFD ports, by IP version. None if it cannot serve this daemon."""
        self.connection.settimeout(timeout)
        try:
            greeting, fds = messages.receive(self.connection)
        except (OSError, ValueError):
            return None
        finally:
            self.connection.setblocking(False)
        if (
            greeting["version"] == messages.VERSION
            and greeting["namespace"] == messages.namespace()
        ):
            return messages.ports_of(greeting, fds)
        for descriptor in fds:
            os.close(descriptor)
        return None

    def close(self) -> None:
        """Leaves the process running."""
        self.connection.close()
        os.close(self._pidfd)

    def kill(self) -> str:
        """Its neighbours are told nothing, so a successor can resume. Returns its last words."""
        self._signal(signal.SIGKILL)
        self.close()
        if self._child is None or self._child.poll() is None or not self._child.stderr:
            return ""
        said = b"" if self._child.stderr.closed else self._child.communicate()[1]
        return "".join(said.decode(errors="replace").splitlines()[-1:])

    def end(self) -> None:
        """It says AdminDown to its neighbours first."""
        self._signal(signal.SIGTERM, signal.SIGCONT)
        self.kill()

    def _signal(self, *numbers: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            for number in numbers:
                signal.pidfd_send_signal(self._pidfd, number)
        ended = select.poll()
        ended.register(self._pidfd, select.POLLIN)
        ended.poll(1000 * _ANSWER_TIME)


def find(folder: Path) -> Handle | None:
    """Needs no answer from the process, so it finds a stopped one, or one of any release."""
    with messages.unix_socket() as connection:
        connection.setblocking(False)
        try:
            with short_path(folder, SOCKET_NAME) as address:
                connection.connect(address)
            credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            pid, user, _ = struct.unpack("iII", credentials)
            return Handle(connection.dup(), pid) if user == os.geteuid() else None
        except PermissionError:
            raise
        except OSError:  # one that cannot be reached ends by itself, once its socket is replaced
            return None


def start(folder: Path) -> Handle:
    """In a session of its own, and with no descriptor of the daemon's or its caller's."""
    path = folder / SOCKET_NAME
    environment = os.environ | {"PYTHONPATH": str(Path(eldp.__file__).parents[1])}
    environment.pop("NOTIFY_SOCKET", None)
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, theirs, messages.unix_socket() as server:
        try:
            path.unlink(missing_ok=True)
            with short_path(folder, SOCKET_NAME) as address:
                server.bind(address)
            path.chmod(0o600)
            fds = server.fileno(), theirs.fileno()
            child = subprocess.Popen(
                [sys.executable, "-PSm", MODULE, path, *map(str, (path.stat().st_ino, *fds))],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                pass_fds=fds,
                cwd="/",
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise EldpError(f"cannot start it in {folder}: {error.strerror or error}") from None
        with contextlib.suppress(PermissionError):  # from here, so that it starts quickly too
            os.setpriority(os.PRIO_PROCESS, child.pid, _NICE)
        handle = Handle(ours.dup(), child.pid, child)
    if handle.greeting(_START_TIME) is None:
        raise EldpError(f"it does not start: {handle.kill() or 'no answer'}")
    assert child.stderr
    child.stderr.close()
    return handle


def end(folder: Path) -> None:
    if handle := find(folder):
        handle.end()
    (folder / SOCKET_NAME).unlink(missing_ok=True)
