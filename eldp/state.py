"""The state folder: what one daemon leaves for the next, and for `eldp detach`."""

import contextlib
import fcntl
import json
import logging
import os
import shutil
from pathlib import Path
from typing import Any

from eldp.control import SOCKET_NAME
from eldp.errors import EldpError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_SUFFIX = ".state.json"


class Locked(EldpError):
    """Another process has the folder."""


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
            stored = json.loads(file.read_text())
            version, value = stored["version"], stored["value"]
        except FileNotFoundError:
            return default
        except (ValueError, KeyError, TypeError):
            log.warning("%s is damaged; starting without it", file)
            return default
        if version > FORMAT_VERSION:
            raise EldpError(f"{file} has format {version}, which takes a newer eldp")
        return value

    def save(self, name: str, value: object) -> None:
        """Replaces the file whole, so that a kill leaves the old content or the new."""
        draft = self.folder / f".{name}{_SUFFIX}"
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as stream:
            stream.write(json.dumps({"version": FORMAT_VERSION, "value": value}))
        draft.replace(self.folder / f"{name}{_SUFFIX}")

    def erase(self) -> None:
        """Removes eldp's files, and the folder if that leaves it empty."""
        for file in (*self.folder.glob(f"*{_SUFFIX}"), self.folder / SOCKET_NAME):
            file.unlink(missing_ok=True)
        shutil.rmtree(self.cache, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
