"""Runs the daemon with a gauge on its event loop: `python -m bench.gauged`.

The command "longest" gives the most CPU time between two polls of its sockets since last asked.
"""

import selectors
import sys
import time
from typing import Any

from eldp.cli.main import main
from eldp.daemon.daemon import Daemon
from eldp.lab import Router

_select, _commands = selectors.EpollSelector.select, Daemon._commands
_turn = {"began": 0.0, "longest": 0.0}


def gauge(router: Router) -> None:
    """Has it start its daemon this way."""
    plain = router.eldp_command
    router.eldp_command = lambda *argv: [sys.executable, "-m", "bench.gauged", *plain(*argv)[3:]]


def _gauged_select(selector: selectors.EpollSelector, timeout: float | None = None) -> Any:
    _turn["longest"] = max(_turn["longest"], time.thread_time() - _turn["began"])
    ready = _select(selector, timeout)
    _turn["began"] = time.thread_time()
    return ready


async def _longest() -> float:
    longest, _turn["longest"] = _turn["longest"], 0.0
    return longest


if __name__ == "__main__":
    selectors.EpollSelector.select = _gauged_select
    Daemon._commands = lambda daemon, root: _commands(daemon, root) | {"longest": _longest}
    main()
