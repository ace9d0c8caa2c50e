"""The client of a daemon's control socket: one line of JSON each way."""

import contextlib
import json
import os
import socket

from eldp.errors import ConfigError, EldpError

TYPE_CHECKING = False  # `eldp show` starts faster without typing and pathlib
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

SOCKET_NAME = "control.sock"
TIMEOUT = 600
MAX_BODY = 128 << 20


class Unreachable(EldpError):
    """No daemon answers."""


def request(state_dir: str | os.PathLike[str], command: str, /, **arguments: object) -> "Any":
    """Returns the daemon's answer, or raises its error."""
    return next(answers(state_dir, command, **arguments))


def answers(
    state_dir: str | os.PathLike[str], command: str, /, **arguments: object
) -> "Iterator[Any]":
    """For a command that goes on answering until its client leaves."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(5 if arguments.get("table") == "status" else TIMEOUT)
            with short_path(state_dir, SOCKET_NAME) as address:
                connection.connect(address)
            connection.sendall(_encoded(command, arguments))
            with connection.makefile("rb") as stream:
                while (line := stream.readline()).endswith(b"\n"):
                    reply = json.loads(line)
                    if "error" in reply:
                        raise (ConfigError if reply["status"] == 2 else EldpError)(reply["error"])
                    yield reply["result"]
    except PermissionError:
        raise EldpError(
            f"not allowed to use the control socket in {state_dir}; "
            "be root, or a member of control.group"
        ) from None
    except TimeoutError:
        raise Unreachable(f"the daemon in {state_dir} is busy, and did not answer") from None
    except OSError:
        pass
    raise Unreachable(f"no daemon answers in {state_dir}; start one with `eldp run`")


def _encoded(command: str, arguments: dict[str, object]) -> bytes:
    """The argument `body` may be long. The line has its length, and its text follows."""
    body = str(arguments.get("body", "")).encode()
    length = {"body": len(body)} if "body" in arguments else {}
    return json.dumps({"command": command, **arguments, **length}).encode() + b"\n" + body


@contextlib.contextmanager
def short_path(folder: str | os.PathLike[str], name: str) -> "Iterator[str]":
    """Names a socket in a folder whose own path may be too long for a socket address."""
    handle = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{handle}/{name}"
    finally:
        os.close(handle)
