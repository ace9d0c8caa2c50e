"""`top`: live rates and shares."""

import contextlib
import math
import os
import select
import sys
import termios
import time
import tty
from collections.abc import Callable, Iterator

import click

from eldp.cli.common import ask, exit_on_termination, json_option, print_json, state_dir_option
from eldp.cli.rates import Snapshot, rates_between
from eldp.errors import EldpError


@click.command()
@click.option(
    "-i",
    "--interval",
    type=click.FloatRange(0.1, 3600),
    default=1.0,
    show_default=True,
    help="Seconds over which rates are measured.",
)
@click.option("-1", "--once", is_flag=True, help="Print one measurement, as --json and pipes do.")
@json_option
@state_dir_option
def top(interval: float, once: bool, as_json: bool) -> None:
    """Watch rates and shares by path, group and slice. q quits."""
    if math.isnan(interval):
        raise click.BadParameter("must be a number of seconds", param_hint="--interval")
    first = _snapshot()
    if not (once or as_json) and sys.stdout.isatty():
        with contextlib.suppress(KeyboardInterrupt):
            _watch(first, interval)
        return
    time.sleep(interval)
    rates = rates_between(first, _snapshot())
    if as_json:
        print_json(rates)
    else:
        from eldp.cli.top_screen import print_once

        print_once(rates)


def _snapshot() -> Snapshot:
    return Snapshot.take(lambda table: ask("show", table=table))


def _watch(previous: Snapshot, interval: float) -> None:
    from rich.live import Live

    from eldp.cli.top_screen import message, screen

    exit_on_termination()
    waiting = message("measuring")
    with _keyboard() as quits_within, Live(waiting, screen=True, auto_refresh=False) as live:
        live.refresh()
        while not quits_within(interval):
            try:
                current = _snapshot()
            except EldpError as error:  # forwarding goes on, and the daemon may be back soon
                live.update(message(str(error)), refresh=True)
                continue
            live.update(screen(rates_between(previous, current), *live.console.size), refresh=True)
            previous = current


@contextlib.contextmanager
def _keyboard() -> Iterator[Callable[[float], bool]]:
    """Yields a wait that ends early, and is true, on q."""
    terminal = [sys.stdin.fileno()] if sys.stdin.isatty() else []

    def quits_within(seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while select.select(terminal, [], [], max(0, deadline - time.monotonic()))[0]:
            if os.read(terminal[0], 1) in (b"q", b"Q", b""):
                return True
        return False

    with contextlib.ExitStack() as stack:
        for handle in terminal:
            stack.callback(termios.tcsetattr, handle, termios.TCSANOW, termios.tcgetattr(handle))
            tty.setcbreak(handle)
        yield quits_within
