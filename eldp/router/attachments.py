"""Keeps the programs on the devices that need them."""

import contextlib
import errno
import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack
from functools import partial

from eldp.datapath import attach
from eldp.datapath.libbpf import Program
from eldp.datapath.manifest import Manifest, placeholder
from eldp.errors import EldpError
from eldp.kernel.programs import attached_xdp
from eldp.model.host import Host, Link
from eldp.model.notice import Level, Notice
from eldp.router import queue_hook, xdp
from eldp.router.queue_hook import Hook
from eldp.router.refusals import Refusals
from eldp.router.restraint import Restraint, giving_way
from eldp.state import State
from eldp.steps import Steps, blocking, finish

log = logging.getLogger(__name__)

Wanted = Mapping[Link, str]
"""Devices, each with "native", "generic" or "auto"."""

_GRACE = 0.5
"""Seconds that another tool gets between removing eldp's program and adding its own."""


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
        self._chains: dict[int, list[Hook]] = {}
        """What TC ran on each of them when eldp last looked."""
        self.suspects: set[int] = set()
        """The devices that `install` is to look at again."""
        self.refusals = Refusals(state, host)
        self._restraint: Restraint[tuple[int, str]] = Restraint()

    @property
    def hooked(self) -> bool:
        return bool(self._hooks)

    def check(self, devices: Collection[Link]) -> Steps[None]:
        """Raises if one of them runs someone else's program."""
        for device in devices:
            xdp.own_program(device.index, device.name, self._state.name)
            yield None

    def find(self) -> Manifest | None:
        """Takes note of what an earlier daemon left attached, and returns its newest program."""
        found = []
        for link in self._host.links.values():
            if own := xdp.own_program_if_any(link.index, self._state.name):
                self.modes[link.index], self._running[link.index] = own[0], own[1].program
                found += [own[1]] if own[1].forwards else []
        return max(found, key=lambda manifest: manifest.program.id, default=None)

    def acquire(self, wanted: Wanted, undo: ExitStack) -> Steps[None]:
        """Has each device accept a program in its mode, without a change to what it forwards."""
        passing = None
        for device, mode in wanted.items():
            if device.index not in self.modes:
                passing = passing or placeholder(self._state.name)
                self._held[device.index] = yield from self._put(device, passing, mode)
                undo.callback(self._let_go, device.index)
        for device, mode in wanted.items():  # last, since a device cannot have both modes at once
            if (self.modes.get(device.index), mode) == ("generic", "native"):
                program = self._running[device.index]
                undo.callback(finish, self._attach(device, program, "generic"))
                yield from self._attach(device, program, mode)

    def commit(self) -> None:
        """A start or a reload is the operator's word that all is worth another try."""
        self._restraint.forgive()
        self.refusals.doubt(self.modes.keys() - self._held.keys())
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
        yield from self._review()
        refusals = []
        for device, asked in wanted.items():
            known = self.modes.get(device.index)
            stays = (asked, known) == ("auto", "generic") and not self.refusals.is_due(device)
            mode = "generic" if stays else asked
            if self._restraint.holds((device.index, "XDP")) or (
                self._running.get(device.index) is program
                and known == ("native" if mode == "auto" else mode)
            ):
                continue
            try:
                yield from self._attach(device, program, mode)
            except EldpError as error:
                refusals.append(str(error))
                if not xdp.own_program_if_any(device.index, self._state.name):
                    self.modes.pop(device.index, None)
                    self._running.pop(device.index, None)
            else:
                if known != self.modes[device.index]:
                    log.info("%s: attached in %s mode", device.name, self.modes[device.index])
        free = {device.index for device, mode in wanted.items() if mode == "auto"}
        self.refusals.keep_only(free | self._held.keys())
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

    def hook_queues(self, program: Program) -> Steps[list[str]]:
        """Puts the TC program beside each XDP program. Returns why devices refused."""
        refusals = []
        for ifindex in self._hooks.keys() - self._running.keys():  # alone, it would trust the wire
            yield from self._unhook(ifindex)
        for ifindex in [n for n in self._running if self._hooked_with.get(n) is not program]:
            if (link := self._host.link_at(ifindex)) and not self._restraint.holds((ifindex, "TC")):
                try:
                    yield from self._hook(ifindex, program)
                except OSError as error:
                    refusals.append(f"{link.name}: cannot attach the TC program: {error.strerror}")
        return refusals

    def keep_only(self, wanted: Collection[int]) -> Steps[None]:
        for ifindex in self._hooks.keys() - wanted:
            yield from self._unhook(ifindex)
        for ifindex in self.modes.keys() - wanted - self._held.keys():
            yield from blocking(partial(xdp.detach, ifindex, self._state.name))
            del self.modes[ifindex]
            self._running.pop(ifindex, None)

    def is_as_left(self, ifindex: int) -> bool:
        """Whether no other tool has been at the device. It only reads, so any job may ask."""
        chain = self._chains.get(ifindex)
        return self._runs_xdp(ifindex) and (chain is None or chain == queue_hook.read(ifindex))

    def tick(self) -> bool:
        """Whether `install` has something to try again."""
        return self._restraint.tick() | self.refusals.tick()

    def notices(self) -> Iterator[Notice]:
        yield from self.refusals.notices()
        effects = {"XDP": "its packets go to the kernel", "TC": "what it would queue is lost"}
        for ifindex, kind in self._restraint.given_way():
            if link := self._host.link_at(ifindex):
                yield giving_way(link.name, f"the {kind} program", effects[kind])
        for ifindex, chain in list(self._chains.items()):
            ahead = chain and not chain[0].own and any(hook.own for hook in chain)
            if ahead and (link := self._host.link_at(ifindex)):
                text = "a tc filter runs before eldp's, so queued frames that it matches are lost"
                yield Notice(Level.ERROR, link.name, text, "give that filter a `pref` above 1")

    def _runs_xdp(self, ifindex: int) -> bool:
        mode, program = self.modes.get(ifindex), self._running.get(ifindex)
        try:
            return not program or attached_xdp(ifindex) == (mode, program.id)
        except OSError as error:
            if error.errno != errno.ENODEV:
                raise
            return True  # the host's own events tell of that

    def _review(self) -> Steps[None]:
        """Forgets the programs that someone has removed, replaced or hidden."""
        while self.suspects:
            if not (link := self._host.link_at(ifindex := self.suspects.pop())):
                continue
            if not (yield from blocking(partial(self._runs_xdp, ifindex))):
                log.warning("%s: someone has removed or replaced eldp's program", link.name)
                del self._running[ifindex], self.modes[ifindex]
                self._restraint.note((ifindex, "XDP"), _GRACE)
            elif ifindex in self._chains:
                self._review_chain(link, (yield from blocking(partial(queue_hook.read, ifindex))))

    def _review_chain(self, link: Link, chain: list[Hook]) -> None:
        before, self._chains[link.index] = self._chains[link.index], chain
        if chain == before or not (program := self._hooked_with.pop(link.index, None)):
            return
        if not any(hook.own and hook.program == program.id for hook in chain):
            log.warning("%s: someone has removed or replaced eldp's program for TC", link.name)
            self._hooks[link.index] = False  # a qdisc that is there now may be theirs
            self._state.keep("queue-hooks", self._hooks)
            self._restraint.note((link.index, "TC"), _GRACE)
        elif before[0].own and not chain[0].own:
            log.warning("%s: someone has put a tc filter before eldp's", link.name)
            self._restraint.note((link.index, "TC"))

    def _hook(self, ifindex: int, program: Program) -> Steps[None]:
        created = yield from blocking(partial(attach.add_clsact, ifindex))
        if created or ifindex not in self._hooks:
            self._hooks[ifindex] = created
            self._state.keep("queue-hooks", self._hooks)
        self._chains[ifindex] = yield from blocking(partial(queue_hook.install, ifindex, program))
        self._hooked_with[ifindex] = program

    def _unhook(self, ifindex: int) -> Steps[None]:
        self._chains.pop(ifindex, None)
        self._hooked_with.pop(ifindex, None)
        yield from blocking(partial(queue_hook.remove, ifindex, with_qdisc=self._hooks[ifindex]))
        del self._hooks[ifindex]
        self._state.keep("queue-hooks", self._hooks)

    def _put(self, device: Link, program: Program, mode: str) -> Steps[str]:
        attached = yield from blocking(partial(xdp.attach, device, program, mode, self._state.name))
        if mode != "generic":
            self.refusals.note(device, attached.refusal)
        return attached.mode

    def _attach(self, device: Link, program: Program, mode: str) -> Steps[None]:
        self.modes[device.index] = yield from self._put(device, program, mode)
        self._running[device.index] = program

    def _replace(self, ifindex: int, program: Program) -> None:
        try:
            xdp.replace(ifindex, self.modes[ifindex], self._running[ifindex], program)
            self._running[ifindex] = program
        except OSError as error:
            if error.errno not in (errno.ENODEV, errno.EEXIST):  # then it has no program of ours
                link = self._host.link_at(ifindex)
                raise xdp.refusal(link.name if link else str(ifindex), error.strerror) from None

    def _let_go(self, ifindex: int) -> None:
        self._held.pop(ifindex, None)
        with contextlib.suppress(OSError):
            xdp.detach(ifindex, self._state.name)
