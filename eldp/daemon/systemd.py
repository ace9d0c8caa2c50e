"""The service manager's notification protocol, and log lines that suit the journal."""

import contextlib
import logging
import os
import socket
import sys

from eldp.daemon.floods import FloodFilter


def notify(*assignments: str) -> None:
    """Does nothing unless systemd, or something like it, is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            message = "\n".join(line.replace("\n", " ") for line in assignments)
            abstract = "\0" + address[1:] if address[0] == "@" else address
            out.sendto(message.encode(errors="replace"), socket.MSG_DONTWAIT, abstract)


class _Formatter(logging.Formatter):
    """The journal adds the time itself, and reads a syslog priority from the start of each line."""

    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        # A name from a file or from a neighbour must not forge a line or steer a terminal.
        message = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in record.getMessage())
        trace = self.formatException(record.exc_info).splitlines() if record.exc_info else []
        if self._journal:
            priority = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3}.get(record.levelname, 2)
            return "\n".join(f"<{priority}>{line}" for line in (message, *trace))
        return "\n".join(
            (f"{self.formatTime(record)} {record.levelname.lower()}: {message}", *trace)
        )


def set_up_logging(verbose: bool) -> None:
    stream = os.fstat(sys.stderr.fileno())
    handler = logging.StreamHandler()
    journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    handler.setFormatter(_Formatter(journal))
    handler.addFilter(FloodFilter(handler))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("eldp").setLevel(logging.DEBUG if verbose else logging.INFO)
