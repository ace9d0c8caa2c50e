"""`eldp check`: the first half of a reload, by the daemon if it can, or else here."""

import asyncio
import errno
import os
from collections.abc import Awaitable
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

from eldp.config.load import Config
from eldp.control import Unreachable, request
from eldp.daemon.control import group_id
from eldp.daemon.metrics import MetricsServer
from eldp.daemon.services import needed_by
from eldp.errors import EldpError
from eldp.features.offloads.needs import left_to_the_operator, needs_of, survey
from eldp.features.offloads.via_tc import hidden_tags
from eldp.kernel.watch import read_links
from eldp.router.core import Core
from eldp.state import State


def check_on_host(config: Config, folder: Path) -> None:
    """Raises what a reload or a start would, and adds to the warnings."""
    host = read_links()
    config.warnings += map(str, left_to_the_operator(survey(needs_of(host, config))))
    config.warnings += map(str, filter(None, hidden_tags(host, config)))
    running = _listens(folder)
    if running and os.geteuid() == 0:
        file = config.file.absolute()
        try:
            if request(folder, "check", file=str(file), identity=identity(file)):
                return
        except EldpError as error:
            if 'for "check"' not in str(error):  # an older daemon does not know the command
                raise
    asyncio.run(_check_here(config, State(folder, read_only=True), running))


def identity(file: Path) -> list[int] | None:
    """The daemon may have another /tmp, and has no way to the caller's pipes."""
    try:
        found = file.stat()
    except (OSError, ValueError):
        return None
    return [found.st_dev, found.st_ino] if file.is_file() else None


def _listens(folder: Path) -> bool:
    try:
        return bool(request(folder, "show", table="status")["ready"])
    except Unreachable:
        return False
    except EldpError:  # not to this user
        return True


async def _check_here(config: Config, state: State, running: bool) -> None:
    async def attempt(step: Awaitable[None]) -> None:
        """Passes over what this user may not do, and the ports that the daemon has."""
        try:
            await step
        except (EldpError, OSError) as error:
            cause = error if isinstance(error, OSError) else error.__context__
            code = cause.errno if isinstance(cause, OSError) else None
            if code not in (errno.EPERM, errno.EACCES, running and errno.EADDRINUSE):
                raise

    core = Core(state)
    async with AsyncExitStack() as stack:
        stack.callback(core.close)
        undo = stack.enter_context(ExitStack())
        group_id(config)
        await attempt(core.check(config, undo))
        await attempt(
            MetricsServer(core.scheduler, lambda: iter(())).acquire(config.metrics.listen, stack)
        )
        for kind in needed_by(config):
            await attempt(kind(core).acquire(config, undo))
