"""One host of a lab: commands, processes and sockets inside its network namespace."""

import contextlib
import ctypes
import os
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eldp.errors import EldpError
from eldp.lab.capture import Capture
from eldp.lab.ledger import Ledger
from eldp.lab.waiting import PATIENCE

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


class Namespace:
    def __init__(self, ledger: Ledger, name: str, netns: str) -> None:
        self.name = name
        self.netns = netns
        """Its name to `ip netns`."""
        self.folder = ledger.folder / netns.rpartition("-")[2]
        """For its files; removed with the lab."""
        self.processes: list[subprocess.Popen[Any]] = []
        self._ledger = ledger

    def command(self, *argv: object) -> list[str]:
        return ["ip", "netns", "exec", self.netns, *map(str, argv)]

    def run(
        self, *argv: object, check: bool = True, timeout: float = 120, stdin: str = ""
    ) -> subprocess.CompletedProcess[str]:
        result = subprocess.run(
            self.command(*argv),
            input=stdin,
            capture_output=True,
            text=True,
            timeout=timeout * PATIENCE,
        )
        if check and result.returncode:
            words = " ".join(map(str, argv))
            raise EldpError(f"{self.name}: {words} failed: {result.stderr or result.stdout}")
        return result

    def ip(self, *lines: str) -> str:
        """Runs `ip` commands, such as "route add default via 198.18.0.1", in one batch."""
        return self.run("ip", "-batch", "-", stdin="\n".join(lines) + "\n").stdout

    def spawn(self, *argv: object, **options: Any) -> subprocess.Popen[Any]:
        """Starts a process, which must stay in the foreground. The lab ends it and its group."""
        options.setdefault("stdin", subprocess.DEVNULL)
        process = subprocess.Popen(self.command(*argv), start_new_session=True, **options)
        self._ledger.note_process(process.pid)
        self.processes.append(process)
        return process

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Moves the calling thread inside. Sockets opened there stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.netns}") as inside:
            _set_namespace(inside.fileno())
            try:
                yield
            finally:
                _set_namespace(home.fileno())

    def socket(
        self, family: int = socket.AF_INET, kind: int = socket.SOCK_DGRAM, protocol: int = 0
    ) -> socket.socket:
        with self.entered():
            return socket.socket(family, kind, protocol)

    def sysctl(self, name: str, value: object) -> None:
        """Sets a value below /proc/sys/net, named like "ipv4/ip_forward"."""
        with self.entered():
            Path("/proc/sys/net", name).write_text(str(value))

    def capture(self, device: str) -> Capture:
        with self.entered():
            return Capture(device)

    def inject(self, device: str, *frames: bytes) -> None:
        """Sends whole Ethernet frames out of `device`."""
        with self.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
            sender.bind((device, 0))
            for frame in frames:
                sender.send(frame)


def _set_namespace(handle: int) -> None:
    if _libc.setns(handle, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
