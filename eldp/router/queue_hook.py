"""Keeps the TC program first at a device's ingress, among other tools' filters.

TC stops at the first verdict, so a filter that is ahead of the program can take the frames that XDP
has passed up for it. The program gives no verdict on any other frame, and so hides nothing itself.
"""

import contextlib
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from eldp.datapath import attach
from eldp.datapath.libbpf import Program
from eldp.kernel import programs

TCX, USUAL = 0, 6790
"""Priorities. What is attached with tcx runs before any filter."""
_PROGRAM_NAME = "eldp_queue"


class Hook(NamedTuple):
    priority: int
    program: int
    own: bool


def read(ifindex: int) -> list[Hook]:
    """In the order in which they run."""
    hooks = []
    for program in attach.tcx_programs(ifindex):
        with contextlib.suppress(FileNotFoundError):  # it has just gone
            hooks.append(Hook(TCX, program, Program.open(program).name == _PROGRAM_NAME))
    return hooks + [
        Hook(one.priority, one.program, one.handle == attach.HANDLE and one.program != 0)
        for one in programs.filters(ifindex)
    ]


def install(ifindex: int, program: Program) -> list[Hook]:
    """As near to the front as it can be. Returns what the device has then."""
    hooks = read(ifindex)
    *better, last = _places(hooks)
    for priority in better:
        with contextlib.suppress(OSError):
            return _take(ifindex, priority, program, hooks)
    return _take(ifindex, last, program, hooks)


def remove(ifindex: int, *, with_qdisc: bool) -> None:
    """The qdisc stays if anything else hangs on it."""
    with contextlib.suppress(OSError):
        for hook in read(ifindex):
            if hook.own:
                _remove(ifindex, hook)
        if with_qdisc and not programs.has_filters(ifindex):
            attach.remove_clsact(ifindex)


def _places(hooks: list[Hook]) -> Iterator[int]:
    """The best first. Filters of two kinds cannot share a priority, so some may be refused."""
    taken = {hook.priority for hook in hooks if not hook.own}
    if hooks and hooks[0].own:
        yield hooks[0].priority
        return
    if (first := min(taken, default=USUAL + 1)) > USUAL:
        yield USUAL
    yield TCX
    if first != TCX:
        yield max(first - 1, 1)
    yield next(priority for priority in count(USUAL) if priority not in taken)


def _take(ifindex: int, priority: int, program: Program, hooks: list[Hook]) -> list[Hook]:
    old = next((hook for hook in hooks if hook.own and hook.priority == priority), None)
    if priority != TCX:
        attach.set_filter(ifindex, priority, program)
    elif old and old is hooks[0]:
        if old.program != program.id:
            attach.set_tcx(ifindex, program, Program.open(old.program))
    else:
        if old and old.program == program.id:  # tcx takes a program once, and cannot move it
            attach.remove_tcx(ifindex, program)
        attach.set_tcx(ifindex, program, None)
    for hook in read(ifindex):
        if hook.own and hook != (priority, program.id, True):
            _remove(ifindex, hook)
    return read(ifindex)


def _remove(ifindex: int, hook: Hook) -> None:
    if hook.priority == TCX:
        attach.remove_tcx(ifindex, Program.open(hook.program))
    else:
        attach.remove_filter(ifindex, hook.priority)
