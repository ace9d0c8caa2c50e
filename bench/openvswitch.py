"""Open vSwitch on AF_XDP as the forwarder of a loop, swapping a label."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Iterator

from bench.loop import Loop
from bench.roles import OUT, SWAPPED
from eldp.lab import wait_for

_SCHEMA = "/usr/share/openvswitch/vswitch.ovsschema"


class OpenVSwitch:
    def __init__(self, loop: Loop, core: int) -> None:
        node = self._node = loop.router
        folders = (f"OVS_{kind}DIR={node.folder}" for kind in ("RUN", "LOG", "DB"))
        self._environment = ["env", *folders]
        database = node.folder / "conf.db"
        self._run("ovsdb-tool", "create", database, _SCHEMA)
        self._spawn("ovsdb-server", database, f"--remote=punix:{node.folder}/db.sock")
        wait_for((node.folder / "db.sock").exists, "ovsdb-server")
        mask = f"other_config:pmd-cpu-mask={1 << core:x}"
        self._run("ovs-vsctl", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", mask)
        self._switch = self._spawn("ovs-vswitchd")
        bridge = ("set", "bridge", "br", "datapath_type=netdev", "fail_mode=secure")
        self._run("ovs-vsctl", "add-br", "br", "--", *bridge)
        for number, end in enumerate((loop.entry, *(near for _, near in loop.exits)), 1):
            port = ("type=afxdp", "options:xdp-mode=native", f"ofport_request={number}")
            self._run(
                "ovs-vsctl", "add-port", "br", end.dev, "--", "set", "interface", end.dev, *port
            )
        # It cannot balance on an EL, so it is told the way, as the bare redirect is.
        for way, (far, near) in enumerate(loop.exits):
            match = f"in_port=1,mpls,mpls_label={SWAPPED},dl_src=02:00:00:00:00:0{way}"
            macs = f"mod_dl_src:{near.mac.hex(':')},mod_dl_dst:{far.mac.hex(':')}"
            actions = f"set_mpls_label:{OUT},dec_mpls_ttl,{macs},output:{way + 2}"
            self._run("ovs-ofctl", "add-flow", "br", f"{match},actions={actions}")
        os.kill(self._switch.pid, signal.SIGSTOP)

    @contextlib.contextmanager
    def awake(self) -> Iterator[None]:
        """It polls without pause, so it is stopped while others are measured."""
        os.kill(self._switch.pid, signal.SIGCONT)
        try:
            yield
        finally:
            os.kill(self._switch.pid, signal.SIGSTOP)

    def _run(self, *argv: object) -> None:
        self._node.run(*self._environment, *argv)

    def _spawn(self, *argv: object) -> "subprocess.Popen[bytes]":
        with (self._node.folder / "ovs.log").open("a") as log:
            return self._node.spawn(*self._environment, *argv, stdout=log, stderr=log)
