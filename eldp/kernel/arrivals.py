"""What a device has received, and whether any of that has reached the kernel's stack."""

import socket
from pathlib import Path

_EVERY_PROTOCOL, _SOL_PACKET, _IGNORE_OUTGOING = 3, 263, 23


def received_frames() -> dict[str, int]:
    """By device."""
    lines = Path("/proc/thread-self/net/dev").read_text(errors="surrogateescape").splitlines()
    rows = (line.rpartition(":") for line in lines[2:])
    return {name.strip(): int(counts.split()[1]) for name, _, counts in rows}


class Tap:
    """Sees what XDP passes up, or never saw. Opening and closing it may be slow."""

    def __init__(self, device: str) -> None:
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        try:
            self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)  # room for a frame
            self._socket.bind((device, _EVERY_PROTOCOL))
        except OSError:
            self.close()
            raise

    def has_seen_a_frame(self) -> bool:
        try:
            return bool(self._socket.recv(1, socket.MSG_PEEK))
        except OSError:
            return False

    def close(self) -> None:
        self._socket.close()
