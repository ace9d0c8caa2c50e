"""The kernel's MPLS settings, changed only so far that they can be put back."""

import contextlib
import socket
from collections.abc import Callable, Collection
from pathlib import Path

from eldp.model.labels import MAX_LABEL

_MPLS = Path("/proc/sys/net/mpls")
_SIZE = _MPLS / "platform_labels"

Changes = dict[str, list[int]]
"""`size` holds the table's size as found and as set; `input`, the devices that were opened."""


def has_mpls() -> bool:
    return _SIZE.exists()


class Sysctls:
    """Has each change saved before it is made, if it can be, so that a kill loses none."""

    def __init__(self, changes: Changes, save: Callable[[Changes], None]) -> None:
        self.unsaved = False
        self._changes = changes
        self._save = save

    def save(self) -> None:
        if self.unsaved:
            self._save(self._changes)
            self.unsaved = False

    def make_room(self, label: int) -> None:
        if (size := int(_SIZE.read_text())) > label:
            return
        found, ours = self._changes.get("size", (size, size))
        wanted = min(1 << label.bit_length(), MAX_LABEL)
        self._note("size", [found if size == ours else size, wanted])
        _SIZE.write_text(str(wanted))

    def accept_on(self, devices: Collection[int]) -> None:
        """Opens these devices to labelled packets, and closes the others that it had opened."""
        opened = set(self._changes.get("input", ()))
        for ifindex in opened.difference(devices):
            with contextlib.suppress(OSError):  # the device is gone
                _input(ifindex).write_text("0")
        closed = [ifindex for ifindex in devices if not int(_input(ifindex).read_text())]
        self._note("input", sorted(opened.intersection(devices).union(closed)))
        for ifindex in closed:
            _input(ifindex).write_text("1")

    def restore(self, labels_in_use: Collection[int]) -> None:
        """A smaller table loses the routes past its end, so it stays large enough for them all."""
        self.accept_on(())
        if "size" in self._changes:
            found, ours = self._changes["size"]
            if int(_SIZE.read_text()) == ours:
                _SIZE.write_text(str(max(found, max(labels_in_use, default=-1) + 1)))
            self._note("size", [])

    def _note(self, name: str, values: list[int]) -> None:
        changes = {key: kept for key, kept in (self._changes | {name: values}).items() if kept}
        if changes != self._changes:
            self._changes, self.unsaved = changes, True
            with contextlib.suppress(OSError):
                self.save()


def _input(ifindex: int) -> Path:
    return _MPLS / "conf" / socket.if_indextoname(ifindex) / "input"
