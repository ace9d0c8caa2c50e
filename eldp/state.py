"""The state folder: what one daemon leaves for the next, and for `eldp detach`."""

import contextlib
import fcntl
import json
import logging
import os
import shutil
import zlib
from pathlib import Path
from typing import Any

from eldp.control import SOCKET_NAME
from eldp.errors import EldpError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_SUFFIX, _DAMAGED = ".state.json", ".damaged"


class Locked(EldpError):
    """Another process has the folder."""


class Damaged(ValueError):
    """The file is not as eldp wrote it."""


class Newer(ValueError):
    """The file is in a format of a later release."""


def encode(value: object) -> str:
    text = json.dumps(value)
    return f'{{"version": {FORMAT_VERSION}, "crc32": {zlib.crc32(text.encode())}, "value": {text}}}'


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
    def __init__(self, folder: str | Path) -> None:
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
        except Damaged:
            aside = file.replace(f"{file}{_DAMAGED}")
            log.warning(
                "%s is damaged; going on without it, and keeping it as %s", file, aside.name
            )
            return default
        except (OSError, Newer) as error:
            raise EldpError(f"{file}: {getattr(error, 'strerror', error)}") from None

    def save(self, name: str, value: object) -> None:
        """Replaces the file whole, so that a kill leaves the old content or the new."""
        draft = self.folder / f".{name}{_SUFFIX}"
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as stream:
            stream.write(encode(value))
        draft.replace(self.folder / f"{name}{_SUFFIX}")

    def erase(self) -> None:
        """Removes eldp's files, and the folder if that leaves it empty."""
        for file in (*self.folder.glob(f"*{_SUFFIX}*"), self.folder / SOCKET_NAME):
            file.unlink(missing_ok=True)
        shutil.rmtree(self.cache, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
