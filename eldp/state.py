"""The state folder: what one daemon leaves for the next, and for `eldp detach`."""

import contextlib
import fcntl
import json
import logging
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from eldp.control import SOCKET_NAME
from eldp.errors import EldpError
from eldp.steps import Steps, finish

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
_SUFFIX, _DAMAGED = ".state.json", ".damaged"


class Locked(EldpError):
    """Another process has the folder."""


class Damaged(ValueError):
    """The file is not as eldp wrote it."""


class Newer(ValueError):
    """The file is in a format of a later release."""


def encode(value: object) -> str:
    return "".join(_enveloped([json.dumps(value)]))


def _enveloped(parts: Iterable[str]) -> Iterator[str]:
    yield f'{{"version": {FORMAT_VERSION}, "value": '
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part.encode(), checksum)
        yield part
    yield f', "crc32": {checksum}}}'


def decode(data: bytes) -> Any:
    """Only a value that `encode` wrote comes out, so no reader has to check its shape."""
    try:
        stored = json.loads(data)
        if (version := stored["version"]) <= FORMAT_VERSION:
            if zlib.crc32(json.dumps(stored["value"]).encode()) != stored["crc32"]:
                raise Damaged
            return stored["value"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Damaged from None
    raise Newer(f"has format {version}, which takes a newer eldp")


class State:
    def __init__(self, folder: str | Path, *, read_only: bool = False) -> None:
        """With `read_only`, a file that cannot be read counts as missing, and stays as it is."""
        self.read_only = read_only
        self.on_unsaved: Callable[[], None] = lambda: None
        self._unsaved: dict[str, object] = {}
        self.folder = Path(folder).resolve()
        self.name = str(self.folder)
        """What the programs of this daemon are known by."""
        self.cache = self.folder / "compiled"

    def lock(self) -> None:
        """Holds the folder until this process ends."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            handle = os.open(self.folder, os.O_RDONLY)
        except OSError as error:
            raise EldpError(
                f"cannot use the state folder {self.folder}: {error.strerror}"
            ) from None
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(handle)
            raise Locked(
                f"another eldp is running on the state folder {self.folder}; "
                "stop it, or give this one its own --state-dir"
            ) from None

    def load(self, name: str, default: Any = None) -> Any:
        file = self.folder / f"{name}{_SUFFIX}"
        try:
            return decode(file.read_bytes())
        except FileNotFoundError:
            return default
        except (OSError, Damaged, Newer) as error:
            if self.read_only:
                return default
            if not isinstance(error, Damaged | IsADirectoryError):
                raise EldpError(f"{file}: {getattr(error, 'strerror', error)}") from None
        aside = Path(f"{file}{_DAMAGED}")
        with contextlib.suppress(OSError):
            file.replace(aside)
        log.warning("%s is damaged; going on without it, and keeping it as %s", file, aside.name)
        return default

    def names(self, start: str) -> list[str]:
        """Of the files that begin so."""
        return [file.name.removesuffix(_SUFFIX) for file in self.folder.glob(f"{start}*{_SUFFIX}")]

    def remove(self, name: str) -> None:
        (self.folder / f"{name}{_SUFFIX}").unlink(missing_ok=True)

    def save(self, name: str, value: object) -> None:
        """Replaces the file whole, so that a kill leaves the old content or the new."""
        finish(self.save_text(name, [json.dumps(value)]))

    def save_text(self, name: str, parts: Iterable[str]) -> Steps[None]:
        """Likewise, for a large value: `parts` make up what `json.dumps` would."""
        draft = self.folder / f".{name}{_SUFFIX}"
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as stream:
                for part in _enveloped(parts):
                    stream.write(part)
                    yield None
        except OSError:
            with contextlib.suppress(OSError):  # or it would take up what room there is
                draft.unlink()
            raise
        draft.replace(self.folder / f"{name}{_SUFFIX}")

    def keep(self, name: str, value: object) -> None:
        """Like `save`, but what cannot be written now is left to `save_kept`."""
        try:
            self.save(name, value)
            self._unsaved.pop(name, None)
        except OSError:
            self._unsaved[name] = value
            self.on_unsaved()

    def save_kept(self) -> Steps[None]:
        while self._unsaved:
            name = next(iter(self._unsaved))
            self.save(name, self._unsaved[name])
            del self._unsaved[name]
            yield None

    def erase(self) -> None:
        """Removes eldp's files, and the folder if that leaves it empty."""
        for file in (*self.folder.glob(f"*{_SUFFIX}*"), self.folder / SOCKET_NAME):
            file.unlink(missing_ok=True)
        shutil.rmtree(self.cache, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
