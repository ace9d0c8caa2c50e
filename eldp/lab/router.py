"""A host of a lab that runs the real daemon."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

import tomli_w

from eldp.control import Unreachable, request
from eldp.errors import EldpError
from eldp.lab.namespace import Namespace
from eldp.lab.waiting import wait_for

Settings = dict[str, Any] | str
"""A configuration, as TOML text or as the values that it holds."""


class Router(Namespace):
    daemon: subprocess.Popen[Any] | None = None

    @property
    def state_dir(self) -> Path:
        return self.folder / "state"

    @property
    def config_file(self) -> Path:
        return self.folder / "eldp.toml"

    @property
    def log(self) -> str:
        return (self.folder / "log").read_text()

    def configure(self, settings: Settings) -> None:
        """Writes the configuration file. Addresses and prefixes may be given as objects."""
        text = settings if isinstance(settings, str) else tomli_w.dumps(plain_values(settings))
        self.config_file.write_text(text)

    def start(self, settings: Settings | None = None, *, wait: bool = True) -> None:
        if settings is not None:
            self.configure(settings)
        with (self.folder / "log").open("a") as log:
            argv = self.eldp_command("run", "-c", self.config_file)
            shared = {"ELDP_CACHE_DIR": str(self.folder.parent / "compiled")}
            self.daemon = self.spawn(*argv, stdout=log, stderr=log, env=shared | dict(os.environ))
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self) -> None:
        def ready() -> bool:
            if self.daemon and self.daemon.poll() is not None:
                raise EldpError(f"the daemon of {self.name} exited:\n{self.log}")
            try:
                return bool(self.show("status")["ready"])
            except Unreachable:
                return False

        wait_for(ready, f"the daemon of {self.name}", timeout=180)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        """Ends the daemon, and returns its exit status. Forwarding goes on."""
        if self.daemon is None:
            raise EldpError(f"{self.name} runs no daemon")
        self.daemon.send_signal(how)
        return self.daemon.wait(120)

    def reload(self, settings: Settings | None = None) -> None:
        if settings is not None:
            self.configure(settings)
        self.request("reload")

    def request(self, command: str, **arguments: Any) -> Any:
        """Asks the daemon over its control socket, without the cost of starting the CLI."""
        return request(self.state_dir, command, **arguments)

    def show(self, table: str, **arguments: Any) -> Any:
        """What `eldp show TABLE --json` prints."""
        return self.request("show", table=table, **arguments)

    def eldp_command(self, *argv: object) -> list[object]:
        return [sys.executable, "-m", "eldp", "--state-dir", self.state_dir, *argv]

    def eldp(self, *argv: object, check: bool = True) -> subprocess.CompletedProcess[str]:
        """Runs the CLI against this router."""
        return self.run(*self.eldp_command(*argv), check=check)


def plain_values(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): plain_values(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain_values(item) for item in value]
    return value if type(value) in (bool, int, float, str) else str(value)
