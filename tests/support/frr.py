"""Debian's FRR, running in a node of a lab."""

import json
import shutil
import subprocess
from pathlib import Path

from eldp.lab import wait_for


def _usage(daemon):
    return subprocess.run(
        [f"/usr/lib/frr/{daemon}", "--help"], capture_output=True, text=True
    ).stdout


class Frr:
    """Starts zebra and `daemons`, such as "isisd", and gives them `configuration`."""

    def __init__(self, node, daemons, configuration=""):
        self.node = node
        self.folder = node.folder / "frr"
        for folder in (self.folder, Path("/run/frr"), Path("/var/lib/frr")):  # a guest has none
            if not folder.exists():
                folder.mkdir(parents=True, exist_ok=True)
                shutil.chown(folder, "frr", "frr")
        (self.folder / "vtysh.conf").touch()
        self.processes = {}
        self._managed = "staticd" in daemons and "--config_file" not in _usage("staticd")
        """In FRR 10, staticd takes its configuration only from mgmtd."""
        for daemon in (*["mgmtd"] * self._managed, "zebra", *daemons):
            self.start(daemon)
        if configuration:
            self.configure(configuration)

    def start(self, daemon):
        folder = self.folder
        options = [
            *("--vty_socket", folder, "--socket", folder / "zserv.api", "--vty_port", 0),
            *("--pid_file", folder / f"{daemon}.pid", "--log", f"file:{folder / daemon}.log"),
        ]
        for option, place in (
            ("--config_file", "/dev/null"),
            ("--ctl_socket", folder),
            ("--bfdctl", folder / "bfdd.sock"),
        ):
            if option in _usage(daemon):
                options += option, place
        if self._managed:  # mgmtd's sockets take no option of their own
            options += "--pathspace", self.node.name
        self.processes[daemon] = self.node.spawn(
            f"/usr/lib/frr/{daemon}", *options, stdout=subprocess.DEVNULL
        )
        wait_for((folder / f"{daemon}.vty").exists, f"FRR's {daemon}")

    def configure(self, text):
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        return self.vtysh("configure terminal", *lines)

    def vtysh(self, *commands):
        options = [word for command in commands for word in ("-c", command)]
        place = ("--vty_socket", self.folder, "--config_dir", self.folder)
        return self.node.run("vtysh", *place, *options).stdout

    def json(self, command):
        return json.loads(self.vtysh(f"{command} json") or "{}")
