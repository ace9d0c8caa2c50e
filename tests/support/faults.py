"""Runs the real daemon with system calls that fail on demand: `python -m tests.support.faults`.

Its maps also grow in the smallest steps, so that few routes make them grow often.
"""

import errno
import os
import socket
import sys
import time
from pathlib import Path

from eldp.lab import wait_for

CALLS = {
    "map": ("bpf_map_create",),
    "program": ("bpf_prog_load",),
    "attach": ("swap_xdp", "bpf_tc_attach"),
    "entry": ("bpf_map_update_elem",),
    "kernel": ("netlink write",),
    "file": ("file write",),
}
"""The kinds of step, each with the calls that it makes."""
_PROJECT = Path(__file__).parents[2]


def make_fallible(router):
    """Its daemons get the command "fail"."""
    plain = router.eldp_command
    launcher = ["env", f"PYTHONPATH={_PROJECT}", sys.executable, "-m", "tests.support.faults"]
    router.eldp_command = lambda *argv: (
        [*launcher, *plain(*argv)[3:]] if argv[0] == "run" else plain(*argv)
    )


def fail(router, kind, *, after=0):
    """Lets `after` calls of that kind succeed, and no more."""
    router.request("fail", calls=CALLS[kind], after=after)


def step_clock(router, seconds):
    """Sets the time of day forward, as this daemon alone sees it."""
    router.request("step_clock", seconds=seconds)


def failures(router):
    """How many calls have failed since `fail`."""
    return router.request("failures")


def recover(router):
    """Ends the failures, and waits until the daemon has mended all. Returns how many there were."""
    count = router.request("fail", calls=[], after=0)
    wait_for(lambda: not router.show("status")["faults"], "the faults to be mended")
    return count


def _main():
    from eldp.cli.main import main
    from eldp.daemon.daemon import Daemon
    from eldp.datapath import attach, libbpf, maps, store
    from eldp.kernel import programs
    from eldp.state import State

    plan = {"calls": [], "after": 0, "failed": 0, "ahead": 0}

    def strike(name, code=errno.ENOMEM):
        if name in plan["calls"]:
            plan["after"] -= 1
            if plan["after"] < 0:
                plan["failed"] += 1
                raise OSError(code, os.strerror(code))

    def call(function, *arguments, real=libbpf.call):
        strike(function)
        return real(function, *arguments)

    def swap_xdp(*arguments, real=programs.swap_xdp):
        strike("swap_xdp")
        return real(*arguments)

    class Socket(socket.socket):
        def send(self, data, *flags):
            if self.family == socket.AF_NETLINK and self.proto == socket.NETLINK_ROUTE:
                strike("netlink write" if data[4] % 4 < 2 else "")  # RTM_NEW... and RTM_DEL...
            return super().send(data, *flags)

    def save_text(state, *arguments, real=State.save_text):
        strike("file write", errno.ENOSPC)
        return (yield from real(state, *arguments))

    async def arm(calls, after):
        failed = plan["failed"]
        plan.update(calls=calls, after=after, failed=0)
        return failed

    async def count():
        return plan["failed"]

    async def step(seconds):
        plan["ahead"] += seconds

    def commands(daemon, by_root, real=Daemon._commands):
        return real(daemon, by_root) | {"fail": arm, "failures": count, "step_clock": step}

    libbpf.call = maps.call = attach.call = call
    programs.swap_xdp = swap_xdp
    socket.socket, State.save_text, Daemon._commands, store._CHEAP = Socket, save_text, commands, 0
    time.time = lambda real=time.time: real() + plan["ahead"]
    time.time_ns = lambda real=time.time_ns: real() + plan["ahead"] * 10**9
    main()


if __name__ == "__main__":
    _main()
