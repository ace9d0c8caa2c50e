"""The socket on which an FRR daemon answers vtysh. Its calls block, and so run in a thread."""

import contextlib
import socket
import time
from collections.abc import Sequence
from pathlib import Path

from eldp.errors import EldpError

SLOW, PATIENCE = 3.0, 30.0
"""Seconds for one exchange, after which it counts as slow, and after which it is given up."""
MAX_ANSWER = 64 << 20

_END = bytes(3)
"""Follows each answer, before its status."""
_REMEDIES = {
    FileNotFoundError: "start ospfd, or set frr.vty_socket to the folder of FRR's sockets",
    ConnectionRefusedError: "start ospfd",
    PermissionError: "give eldp CAP_DAC_OVERRIDE, or the group frrvty",
}


class Nonsense(EldpError):
    def __init__(self, problem: object) -> None:
        super().__init__(f"ospfd's answer makes no sense: {problem}")


class Vty:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._asked_at: float | None = None
        """While an answer is awaited."""
        self._socket: socket.socket | None = None

    @property
    def is_slow(self) -> bool:
        asked_at = self._asked_at
        return asked_at is not None and time.monotonic() - asked_at > SLOW

    def ask(self, commands: Sequence[str]) -> list[str]:
        """Each command's output. The daemon does nothing else between a few short commands."""
        self._asked_at = time.monotonic()
        try:
            connection = self._socket or self._connect()
            connection.settimeout(PATIENCE)
            connection.sendall(b"".join(command.encode() + b"\0" for command in commands))
            return _receive(connection, commands, self._asked_at + PATIENCE)
        except TimeoutError:
            raise EldpError(f"ospfd has not answered within {PATIENCE:.0f} seconds") from None
        except OSError as error:
            remedy = _REMEDIES.get(type(error), "see whether ospfd is running")
            raise EldpError(f"cannot read {self.path}: {error.strerror}; {remedy}") from None
        finally:
            self._asked_at = None

    def close(self) -> None:
        """Ends an exchange in another thread too. The next one connects anew."""
        connection, self._socket = self._socket, None
        if connection:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            connection.close()

    def _connect(self) -> socket.socket:
        self._socket = connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(PATIENCE)
        connection.connect(str(self.path))
        return connection


def _receive(connection: socket.socket, commands: Sequence[str], deadline: float) -> list[str]:
    buffer, searched, answers = bytearray(), 0, list[str]()
    while len(answers) < len(commands):
        end = buffer.find(_END, searched)
        if 0 <= end < len(buffer) - len(_END):
            if buffer[end + len(_END)]:
                raise EldpError(f"ospfd refuses `{commands[len(answers)]}`")
            answers.append(buffer[:end].decode(errors="replace"))
            del buffer[: end + len(_END) + 1]
            searched = 0
            continue
        searched = max(len(buffer) - len(_END), 0)
        connection.settimeout(max(deadline - time.monotonic(), 1e-3))
        if not (received := connection.recv(1 << 20)):
            raise EldpError("ospfd has closed the connection")
        buffer += received
        if len(buffer) > MAX_ANSWER:
            raise Nonsense(f"it is longer than {MAX_ANSWER >> 20} MB")
        if time.monotonic() > deadline:
            raise TimeoutError
    if buffer:
        raise Nonsense("there is more of it than was asked for")
    return answers
