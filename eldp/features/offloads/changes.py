"""Turns offloads off, and notes each in the state folder, so that any later process can undo it."""

import contextlib
import logging
import socket
from collections.abc import Collection, Iterable, Iterator
from functools import partial

from eldp.errors import EldpError
from eldp.features.offloads.needs import Finding
from eldp.kernel import offloads
from eldp.kernel.netlink import refusal
from eldp.router.claims import Claims
from eldp.state import State
from eldp.steps import Steps, blocking, finish

log = logging.getLogger(__name__)

Change = tuple[int, str]
"""A device's index, and the feature that was on."""

_FORMER_FILE = "promiscuous"
"""Where an older eldp lists the circuits that it made promiscuous."""


class Changes:
    def __init__(self, state: State) -> None:
        self._state = state
        self._claims = Claims[Change](state, "offloads", tuple)
        self._former: list[int] | None = None

    def __iter__(self) -> Iterator[Change]:
        return iter(self._claims)

    def load(self) -> Steps[None]:
        yield from self._claims.load()
        if self._former is None:
            self._former = self._state.load(_FORMER_FILE, [])
            for ifindex in self._former:
                self._claims.add((ifindex, "promisc"))

    def save(self) -> Steps[None]:
        yield from self._claims.save()
        if self._former:
            self._state.save(_FORMER_FILE, [])
            self._former = []

    def make(self, findings: Iterable[Finding]) -> Steps[list[EldpError]]:
        """Returns the kernel's refusals."""
        by_device: dict[str, dict[frozenset[str], Finding]] = {}
        for finding in findings:
            by_device.setdefault(finding.need.device.name, {})[finding.switchable] = finding
            for feature in finding.switchable:
                self._claims.add((finding.need.device.index, feature))
        yield from self._claims.try_to_save()
        refusals = []
        for device, found in by_device.items():
            features = frozenset().union(*found)
            try:
                yield from blocking(partial(offloads.switch, device, features, on=False))
            except OSError as error:
                commands = ", ".join(f"`{finding.command}`" for finding in found.values())
                refusals.append(refusal(f"do {commands}", error))
            else:
                for finding in found.values():
                    log.info("%s: %s; did `%s`", device, finding.problem, finding.command)
        return refusals

    def undo(self, changes: Collection[Change]) -> Steps[list[EldpError]]:
        """Likewise."""
        by_device: dict[int, list[str]] = {}
        for ifindex, feature in sorted(changes):
            by_device.setdefault(ifindex, []).append(feature)
        refusals, names = [], dict(socket.if_nameindex()) if changes else {}
        for ifindex, features in by_device.items():
            if device := names.get(ifindex):
                commands = ", ".join(f"`{offloads.command(device, f, on=True)}`" for f in features)
                try:
                    yield from blocking(partial(offloads.switch, device, features, on=True))
                except OSError as error:
                    refusals.append(refusal(f"do {commands}", error))
                    continue
                log.info("%s: put back as it was; did %s", device, commands)
            for feature in features:
                self._claims.discard((ifindex, feature))
        return refusals

    def undo_now(self, changes: Collection[Change]) -> None:
        """For a process that may not get another try."""
        for error in finish(self.undo(changes)):
            log.warning("%s", error)
        with contextlib.suppress(OSError):
            finish(self.save())


def restore_offloads(state: State) -> None:
    """The programs must be gone, or a driver may refuse."""
    changes = Changes(state)
    finish(changes.load())
    changes.undo_now(list(changes))
