"""The control socket's server; eldp/control.py is its client."""

import asyncio
import contextlib
import grp
import inspect
import json
import logging
import os
import socket
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from eldp.config.load import Config
from eldp.control import SOCKET_NAME, short_path
from eldp.errors import ConfigError, EldpError
from eldp.router.service import Command

log = logging.getLogger(__name__)

MAX_REQUEST = 64 << 10
MAX_CLIENTS = 64
_REQUEST_TIMEOUT = 10


def group_id(config: Config) -> int | None:
    if config.control_group is None:
        return None
    try:
        return grp.getgrnam(config.control_group).gr_gid
    except KeyError:
        problem = "no such group; add it with `groupadd`, or remove this key"
        raise config.root.table("control").error("group", problem) from None


def parse_request(line: bytes, commands: Mapping[str, Command]) -> tuple[Command, dict[str, Any]]:
    """The command checks the values of its arguments."""
    try:
        arguments = json.loads(line)
        name = str(arguments.pop("command"))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ConfigError('a request is one line of JSON: {"command": ...}') from None
    if (command := commands.get(name)) is None:
        raise EldpError(f'the daemon is not ready, or not configured, for "{name[:40]}"')
    try:
        inspect.signature(command).bind(**arguments)
    except TypeError as error:
        raise ConfigError(f"{name}: {error}") from None
    return command, arguments


class ControlServer:
    def __init__(self, folder: Path, commands: Callable[[], Mapping[str, Command]]) -> None:
        self._path = folder / SOCKET_NAME
        self._commands = commands
        self._server: asyncio.Server | None = None
        self._clients = 0

    async def start(self) -> None:
        self._path.unlink(missing_ok=True)
        listener, folder = socket.socket(socket.AF_UNIX), os.open(self._path.parent, os.O_PATH)
        os.fchmod(listener.fileno(), 0o600)  # before it has a name, so it is never open to all
        try:
            listener.bind(short_path(folder))
        finally:
            os.close(folder)
        self._server = await asyncio.start_unix_server(
            self._serve, sock=listener, limit=MAX_REQUEST
        )

    def admit(self, group: int | None) -> None:
        if group is not None:
            os.chown(self._path, -1, group)
        self._path.chmod(0o600 if group is None else 0o660)

    def close(self) -> None:
        if self._server:
            self._server.close()
            self._path.unlink(missing_ok=True)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients += 1
        try:
            with contextlib.suppress(ConnectionError, TimeoutError, asyncio.CancelledError):
                writer.write(json.dumps(await self._reply(reader)).encode() + b"\n")
                await asyncio.wait_for(writer.drain(), 60)
        finally:
            self._clients -= 1
            writer.close()

    async def _reply(self, reader: asyncio.StreamReader) -> dict[str, Any]:
        try:
            command, arguments = await self._read_request(reader)
            return {"result": await command(**arguments)}
        except EldpError as error:
            return {"error": str(error), "status": error.exit_status}
        except Exception as error:
            log.exception("internal error in a control request")
            return {"error": f"internal error: {error!r}; see the daemon's log", "status": 1}

    async def _read_request(self, reader: asyncio.StreamReader) -> tuple[Command, dict[str, Any]]:
        if self._clients > MAX_CLIENTS:
            raise EldpError(f"the daemon is at its limit of {MAX_CLIENTS} clients")
        try:
            line = await asyncio.wait_for(reader.readline(), _REQUEST_TIMEOUT)
        except ValueError:
            raise ConfigError(f"the request is over the limit of {MAX_REQUEST} bytes") from None
        except (TimeoutError, ConnectionError):
            raise ConfigError(f"no request within {_REQUEST_TIMEOUT} seconds") from None
        return parse_request(line, self._commands())
