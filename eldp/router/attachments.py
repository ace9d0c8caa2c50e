"""Keeps the programs on the devices that need them."""

import contextlib
import errno
import logging
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from functools import partial

from eldp.datapath import attach, libbpf
from eldp.datapath.libbpf import Program
from eldp.datapath.manifest import Manifest, placeholder
from eldp.errors import EldpError
from eldp.kernel.devices import has_filters
from eldp.model.host import Host, Link
from eldp.state import State
from eldp.steps import Steps, blocking

log = logging.getLogger(__name__)

Wanted = Mapping[Link, str]
"""Devices, each with "native", "generic" or "auto"."""


class Attachments:
    """A driver may take long over a program, so each call to one is made in a thread."""

    def __init__(self, state: State, host: Host) -> None:
        self.modes: dict[int, str] = {}
        """How the program runs on each device, by index."""
        self._state, self._host = state, host
        self._running: dict[int, Program] = {}
        self._held: dict[int, str] = {}
        """The modes of the devices that have a placeholder."""
        self._hooks: dict[int, bool] = {
            int(ifindex): created for ifindex, created in state.load("queue-hooks", {}).items()
        }
        """The devices with the TC program, and whether eldp made their clsact qdisc."""
        self._hooked_with: dict[int, Program] = {}

    @property
    def hooked(self) -> bool:
        return bool(self._hooks)

    def check(self, devices: Collection[Link]) -> Steps[None]:
        """Raises if one of them runs someone else's program."""
        for device in devices:
            attach.own_program(device.index, device.name, self._state.name)
            yield None

    def find(self) -> Manifest | None:
        """Takes note of what an earlier daemon left attached, and returns its newest program."""
        found = []
        for link in self._host.links.values():
            if own := attach.own_program_if_any(link.index, self._state.name):
                self.modes[link.index], self._running[link.index] = own[0], own[1].program
                found += [own[1]] if own[1].forwards else []
        return max(found, key=lambda manifest: manifest.program.id, default=None)

    def acquire(self, wanted: Wanted, undo: ExitStack) -> Steps[None]:
        """Has each device accept a program in its mode, without a change to what it forwards."""
        name, passing = self._state.name, None
        for device, mode in wanted.items():
            if device.index not in self.modes:
                passing = passing or placeholder(name)
                hold = partial(attach.attach_xdp, device.index, device.name, passing, mode, name)
                self._held[device.index] = yield from blocking(hold)
                undo.callback(self._let_go, device.index)
        for device, mode in wanted.items():  # last, since a device cannot have both modes at once
            if (self.modes.get(device.index), mode) == ("generic", "native"):
                again = partial(self._attach, device, self._running[device.index])
                undo.callback(again, "generic")
                yield from blocking(partial(again, mode))

    def commit(self) -> None:
        for ifindex, mode in self._held.items():
            link = self._host.link_at(ifindex)
            log.info("%s: attached in %s mode", link.name if link else ifindex, mode)
        self.modes |= self._held

    def assigned(self) -> None:
        """The devices that were held are ports now."""
        self._held.clear()

    def abandon(self) -> None:
        """After a start that failed, no placeholder stays."""
        for ifindex in self.modes.keys() - self._running.keys():
            self._let_go(ifindex)

    def install(self, wanted: Wanted, program: Program) -> Steps[list[str]]:
        """Returns why devices refused."""
        refusals = []
        for device, mode in wanted.items():
            known = self.modes.get(device.index)
            if self._running.get(device.index) is not program or mode not in (known, "auto"):
                try:
                    yield from blocking(partial(self._attach, device, program, mode))
                except EldpError as error:
                    refusals.append(str(error))
                    if not attach.own_program_if_any(device.index, self._state.name):
                        self.modes.pop(device.index, None)
                        self._running.pop(device.index, None)
                else:
                    if not known:
                        log.info("%s: attached in %s mode", device.name, self.modes[device.index])
        return refusals

    def swap(self, program: Program) -> None:
        """On every device or on none: an old program must never see maps that have moved on."""
        before = dict(self._running)
        try:
            for ifindex in before:
                self._replace(ifindex, program)
        except EldpError:
            for ifindex, old in before.items():
                with contextlib.suppress(EldpError):
                    self._replace(ifindex, old)
            raise

    def hook_queues(self, program: Program) -> Steps[None]:
        """Puts the TC program beside each XDP program, or replaces it."""
        for ifindex in [n for n in self._running if self._hooked_with.get(n) is not program]:
            created = yield from blocking(partial(attach.attach_tc, ifindex, program))
            self._hooked_with[ifindex] = program
            if created or ifindex not in self._hooks:
                self._hooks[ifindex] = created
                self._state.keep("queue-hooks", self._hooks)

    def keep_only(self, wanted: Collection[int]) -> Steps[None]:
        for ifindex in self._hooks.keys() - wanted:  # first: alone, it would trust the wire
            yield from blocking(partial(_unhook, ifindex, self._hooks[ifindex]))
            del self._hooks[ifindex]
            self._hooked_with.pop(ifindex, None)
            self._state.keep("queue-hooks", self._hooks)
        for ifindex in self.modes.keys() - wanted - self._held.keys():
            yield from blocking(partial(attach.detach_xdp, ifindex, self._state.name))
            del self.modes[ifindex]
            self._running.pop(ifindex, None)

    def audit(self) -> Steps[bool]:
        """Forgets the programs that someone has removed or replaced, and says if any were."""
        amiss = False
        for ifindex, program in list(self._running.items()):
            if link := self._host.link_at(ifindex):
                hook = self._hooked_with.get(ifindex)
                if libbpf.attached_xdp(ifindex) != (self.modes[ifindex], program.id):
                    del self._running[ifindex], self.modes[ifindex]
                elif hook and attach.attached_tc(ifindex) != hook.id:
                    del self._hooked_with[ifindex]
                else:
                    continue
                log.warning("%s: someone has removed or replaced eldp's program", link.name)
                amiss = True
            yield None
        return amiss

    def _attach(self, device: Link, program: Program, mode: str) -> None:
        mode = attach.attach_xdp(device.index, device.name, program, mode, self._state.name)
        self.modes[device.index], self._running[device.index] = mode, program

    def _replace(self, ifindex: int, program: Program) -> None:
        if (old := self._running[ifindex]) is program:
            return
        try:
            libbpf.set_xdp(ifindex, self.modes[ifindex], program, old)
            self._running[ifindex] = program
        except OSError as error:
            if error.errno not in (errno.ENODEV, errno.EEXIST):  # then it has no program of ours
                link = self._host.link_at(ifindex)
                raise attach.refusal(link.name if link else str(ifindex), error) from None

    def _let_go(self, ifindex: int) -> None:
        self._held.pop(ifindex, None)
        with contextlib.suppress(OSError):
            attach.detach_xdp(ifindex, self._state.name)


def _unhook(ifindex: int, created: bool) -> None:
    attach.detach_tc(ifindex)
    if created and not has_filters(ifindex):
        attach.remove_clsact(ifindex)
