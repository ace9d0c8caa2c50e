"""The control socket's server; eldp/control.py is its client."""

import asyncio
import contextlib
import grp
import inspect
import json
import logging
import os
import socket
import struct
from collections.abc import AsyncGenerator, Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from eldp.config.load import Config
from eldp.control import MAX_BODY, SOCKET_NAME, short_path
from eldp.errors import ConfigError, EldpError
from eldp.router.scheduler import Priority, Scheduler
from eldp.router.service import Command
from eldp.steps import Steps

log = logging.getLogger(__name__)

MAX_REQUEST = 64 << 10
MAX_CLIENTS = 64
_REQUEST_TIMEOUT, _READING_TIMEOUT = 10, 60
_PART = 256 << 10
_PEER, _CREDENTIALS = (socket.SOL_SOCKET, socket.SO_PEERCRED), struct.Struct("iII")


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
    def __init__(
        self, folder: Path, commands: Callable[[bool], Mapping[str, Command]], scheduler: Scheduler
    ) -> None:
        """`commands` is told whether the client is root."""
        self._scheduler = scheduler
        self._path = folder / SOCKET_NAME
        self._commands = commands
        self._server: asyncio.Server | None = None
        self._clients = 0

    async def start(self) -> None:
        self._path.unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        os.fchmod(listener.fileno(), 0o600)  # before it has a name, so it is never open to all
        with short_path(self._path.parent, SOCKET_NAME) as address:
            listener.bind(address)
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
                peer = writer.get_extra_info("socket").getsockopt(*_PEER, _CREDENTIALS.size)
                reply = await self._reply(reader, by_root=not _CREDENTIALS.unpack(peer)[1])
                async with contextlib.aclosing(self._texts(reply)) as texts:
                    async for text in texts:
                        writer.write(text.encode())
                        await asyncio.wait_for(writer.drain(), _READING_TIMEOUT)
        finally:
            self._clients -= 1
            writer.close()

    async def _texts(self, reply: dict[str, Any]) -> AsyncGenerator[str, None]:
        """An iterator is sent as one list; an asynchronous generator, as a line for each item."""
        match result := reply.get("result"):
            case Iterator():
                parts = _encoded(result)
                while text := await self._scheduler.run(Priority.ANSWER, _next_part(parts)):
                    yield text
            case AsyncGenerator():
                try:
                    async with contextlib.aclosing(result):
                        async for answer in result:
                            yield json.dumps({"result": answer}) + "\n"
                except Exception as error:
                    yield json.dumps(_failure(error)) + "\n"
            case _:
                yield json.dumps(reply) + "\n"

    async def _reply(self, reader: asyncio.StreamReader, by_root: bool) -> dict[str, Any]:
        try:
            command, arguments = parse_request(await self._read(reader), self._commands(by_root))
            if "body" in arguments:
                arguments["body"] = await _read_body(reader, arguments["body"])
            return {"result": await command(**arguments)}
        except Exception as error:
            return _failure(error)

    async def _read(self, reader: asyncio.StreamReader) -> bytes:
        if self._clients > MAX_CLIENTS:
            raise EldpError(f"the daemon is at its limit of {MAX_CLIENTS} clients")
        try:
            return await asyncio.wait_for(reader.readline(), _REQUEST_TIMEOUT)
        except ValueError:
            raise ConfigError(f"the request is over the limit of {MAX_REQUEST} bytes") from None
        except (TimeoutError, ConnectionError):
            raise ConfigError(f"no request within {_REQUEST_TIMEOUT} seconds") from None


async def _read_body(reader: asyncio.StreamReader, size: object) -> str:
    if not isinstance(size, int) or not 0 <= size <= MAX_BODY:
        raise ConfigError(f"body: must be its length, up to the limit of {MAX_BODY} bytes")
    try:
        return (await asyncio.wait_for(reader.readexactly(size), _READING_TIMEOUT)).decode()
    except (EOFError, TimeoutError, ValueError):
        raise ConfigError(f"body: {size} bytes of UTF-8 must follow the request") from None


def _failure(error: Exception) -> dict[str, Any]:
    if isinstance(error, EldpError):
        return {"error": str(error), "status": error.exit_status}
    if isinstance(error, OSError):
        return {"error": str(error), "status": 1}
    log.error("internal error in a control request", exc_info=error)
    return {"error": f"internal error: {error!r}; see the daemon's log", "status": 1}


def _encoded(rows: Iterator[object]) -> Iterator[str]:
    """One line of JSON, in parts, so that a table is never whole in memory. None is a pause."""
    yield '{"result": ['
    comma = ""
    try:
        for row in rows:
            yield "" if row is None else comma + json.dumps(row)
            comma = comma if row is None else ", "
    except Exception as error:
        yield f"], {json.dumps(_failure(error))[1:]}\n"
    else:
        yield "]}\n"


def _next_part(parts: Iterator[str]) -> Steps[str]:
    taken, size = [], 0
    for part in parts:
        taken.append(part)
        if (size := size + len(part)) > _PART:
            break
        yield None
    return "".join(taken)
