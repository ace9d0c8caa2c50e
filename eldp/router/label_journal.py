"""Keeps each owner's label in the state folder, at a cost in proportion to what changes."""

import contextlib
import logging
import os
from collections.abc import Mapping
from pathlib import Path

from eldp.errors import EldpError
from eldp.state import Damaged, Newer, State, decode, encode
from eldp.steps import Steps

log = logging.getLogger(__name__)

_RECORD = 256
"""The most changes in one record."""
_SLACK = 4096
"""Outdated changes that are never worth a rewrite."""


class LabelJournal:
    """Each line is a checksummed record of owners, each with its label, or null once it has none.

    Earlier releases wrote the whole table to `labels.state.json`. A rewrite removes that file, so
    one that is there is the newer of the two.
    """

    def __init__(self, state: State, labels: Mapping[str, int]) -> None:
        self._state, self._labels = state, labels
        self._table_file = state.folder / "labels.state.json"
        self._file = state.folder / "labels.state.json.journal"
        self._draft = state.folder / ".labels.state.json.journal"
        self._unsaved: list[str] = []
        self._uncopied: list[str] | None = None
        """The owners that a rewrite has yet to copy."""
        self._behind = False
        """Whether the file lacks a change, so that only a rewrite can mend it."""
        self._changes = self._size = 0

    @property
    def needs_rewrite(self) -> bool:
        return self._behind or self._changes > 2 * len(self._labels) + _SLACK

    def load(self) -> dict[str, int]:
        if self._table_file.exists():
            self._behind = True
            return dict(self._state.load("labels", {}))
        try:
            data = self._file.read_bytes()
            *lines, torn = data.split(b"\n")
            records = list(map(decode, lines))
        except FileNotFoundError:
            return {}
        except Damaged:  # without its later changes, it could give a label to its former owner
            self._set_aside("going on without it")
            return {}
        except (OSError, Newer) as error:
            raise EldpError(f"{self._file}: {getattr(error, 'strerror', error)}") from None
        if torn:
            self._set_aside("going on without its last record")
        self._changes, self._size = sum(map(len, records)), len(data)
        latest = {owner: label for record in records for owner, label in record.items()}
        return {owner: label for owner, label in latest.items() if label is not None}

    def note(self, owner: str) -> None:
        """Its label has changed."""
        self._unsaved.append(owner)
        if self._uncopied is not None:
            self._uncopied.append(owner)
        if len(self._unsaved) >= _RECORD:
            self.append()

    def append(self) -> None:
        owners, self._unsaved = self._unsaved, []
        if owners and not self._behind:
            try:
                self._size += self._write(self._file, owners)
                self._changes += len(owners)
            except OSError:
                self._behind = True
                with contextlib.suppress(OSError):
                    os.truncate(self._file, self._size)

    def audit(self) -> None:
        """Notices a file that something else has removed or cut."""
        try:
            self._behind |= self._file.stat().st_size != self._size
        except OSError:
            self._behind |= bool(self._size)

    def rewrite(self) -> Steps[None]:
        """Leaves out what is outdated. Until it is done, changes go to the old file as well."""
        self._uncopied = owners = list(self._labels)
        try:
            self._draft.unlink(missing_ok=True)
            changes, size = 0, self._write(self._draft, [])
            while owners:
                piece, owners[-_RECORD:] = owners[-_RECORD:], []
                changes, size = changes + len(piece), size + self._write(self._draft, piece)
                yield None
            self._draft.replace(self._file)
            self._table_file.unlink(missing_ok=True)
            self._changes, self._size, self._unsaved, self._behind = changes, size, [], False
        finally:
            self._uncopied = None
            with contextlib.suppress(OSError):
                self._draft.unlink()

    def _write(self, file: Path, owners: list[str]) -> int:
        record = encode({owner: self._labels.get(owner) for owner in owners})
        with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "wb") as stream:
            return stream.write(f"{record}\n".encode())

    def _set_aside(self, outcome: str) -> None:
        self._behind, aside = True, f"{self._file.name}.damaged"
        with contextlib.suppress(OSError):
            self._file.replace(self._file.with_name(aside))
        log.warning("%s is damaged; %s, and keeping it as %s", self._file, outcome, aside)
