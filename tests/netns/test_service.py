"""The daemon as the systemd unit runs it: its capabilities, notifications, log and socket."""

import configparser
import contextlib
import grp
import os
import re
import resource
import socket
import tempfile
from pathlib import Path

import pytest

from eldp.control import request
from eldp.errors import EldpError
from eldp.lab import wait_for
from eldp.liveness.udp import open_port
from tests.support.operations import Fork

UNIT = Path(__file__).parents[2] / "deploy" / "systemd" / "eldp.service"
NOBODY = 65534
FOR_FRR = "CAP_DAC_OVERRIDE"


def capabilities():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(UNIT)
    return unit["Service"]["CapabilityBoundingSet"].split()


def confined(allowed):
    names = "".join(f",+{name.lower().removeprefix('cap_')}" for name in allowed)
    return ["setpriv", "--no-new-privs", "--inh-caps=-all", f"--bounding-set=-all{names}"]


class Manager:
    """Plays systemd's part: the unit's capabilities, a notification socket and a journal."""

    def __init__(self, router):
        self._router, self._address = router, str(router.folder / "notify")
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.socket.bind(self._address)

    def start(self):
        router = self._router
        with (router.folder / "log").open("a") as log:
            journal = os.fstat(log.fileno())
            environment = {
                "PATH": os.environ["PATH"],
                "NOTIFY_SOCKET": self._address,
                "JOURNAL_STREAM": f"{journal.st_dev}:{journal.st_ino}",
            }
            command = router.eldp_command("run", "-c", router.config_file)
            router.daemon = router.spawn(
                *confined(capabilities()), *command, stderr=log, env=environment
            )
        self.expect("READY=1")

    def expect(self, start):
        """Consumes the notifications up to the next that begins so, and returns that."""

        def heard():
            with contextlib.suppress(BlockingIOError):
                while not (message := self.socket.recv(4096).decode()).startswith(start):
                    pass
                return message

        return wait_for(heard, start, timeout=180)


def test_the_units_capabilities_are_enough_to_start_forward_reload_restart_and_detach(lab):
    fork = Fork(lab)
    router, manager = fork.ingress, Manager(fork.ingress)
    settings = fork.settings() | {"control": {"group": "nogroup"}}
    settings["metrics"] = {"listen": "127.0.0.1:646"}  # as low a port as LDP's and BGP's
    router.configure(settings)
    fork.egress.start(fork.egress_settings())

    def confined_eldp(*arguments):
        return router.run(*confined(capabilities()), *router.eldp_command(*arguments), check=False)

    with manager.socket, fork.flows() as traffic:
        manager.start()
        assert router.show("status")["ready"]
        assert traffic.send(range(100), timeout=30) == 0
        manager.expect("WATCHDOG=1")
        manager.expect("WATCHDOG=1")
        (steering,) = {name[:8] for name in re.findall(r"eldp\w{4}", router.ip("link"))}
        assert router.run("sysctl", "-n", f"net.ipv6.conf.{steering}.addr_gen_mode").stdout == "1\n"

        router.configure("[node")
        assert confined_eldp("reload").returncode == 2
        assert "MONOTONIC_USEC=" in manager.expect("RELOADING=1")
        assert "reload refused" in manager.expect("READY=1")
        router.configure(settings)
        assert confined_eldp("reload").returncode == 0
        assert manager.expect("READY=1").endswith("STATUS=forwarding")

        assert router.stop() == 0
        manager.expect("STOPPING=1")
        assert traffic.send(range(100), timeout=30) == 0
        manager.start()
        assert sum(fork.packets()) == 200
        assert confined_eldp("detach").stdout == "detached\n"
        assert router.daemon.wait(60) == 0  # or the unit would start it again

    lines = router.log.splitlines()
    assert all(re.match(r"<[36]>\D", line) for line in lines), lines
    assert "<6>ready" in lines
    assert any(line.startswith("<3>reload refused") for line in lines)


@pytest.mark.parametrize("capability", [one for one in capabilities() if one != FOR_FRR])
def test_the_unit_grants_no_capability_that_is_not_needed(lab, capability):
    router = lab.router("router")
    lab.link(router, lab.host("peer"))
    needs = {"control": {"group": "nogroup"}, "metrics": {"listen": "127.0.0.1:646"}}
    router.configure({"node": {"core": ["eth0"]}} | needs)
    others = confined(set(capabilities()) - {capability})
    result = router.run(*others, *router.eldp_command("run", "-c", router.config_file), check=False)
    assert result.returncode == 1
    assert re.search(f"{capability}|not permitted|Permission denied", result.stderr)


def test_frrs_socket_needs_its_capability_too(lab):
    """The daemon runs without it, and says what it cannot read."""
    router = lab.router("router")
    lab.link(router, lab.host("peer"))
    (folder := router.folder / "frr").mkdir(mode=0o750)
    os.chown(folder, NOBODY, NOBODY)
    others, plain = confined(set(capabilities()) - {FOR_FRR}), router.eldp_command
    router.eldp_command = lambda *argv: [*others, *plain(*argv)]
    router.start({"node": {"core": ["eth0"]}, "frr": {"ospf": True, "vty_socket": folder}})
    (fault,) = wait_for(lambda: router.show("status")["faults"], "the fault")
    assert "Permission denied" in fault["error"]


def test_the_daemon_takes_all_the_files_that_it_may_and_says_when_few_are_left(lab):
    router = lab.router("router")
    lab.link(router, lab.host("peer"))
    plain = router.eldp_command
    router.eldp_command = lambda *argv: ["prlimit", "--nofile=20:160", *plain(*argv)]
    router.start({"node": {"core": ["eth0"]}})
    status = router.show("status")
    for process in (status["pid"], status["liveness_pid"]):
        assert resource.prlimit(process, resource.RLIMIT_NOFILE) == (160, 160)
    assert "nearly all of the 160 open files" in str(status["notices"])


def test_bfds_port_holds_a_packet_of_every_session_at_once(lab):
    host, sessions = lab.host("host"), 4096
    with host.entered(), open_port(4, 0) as port, host.socket() as sender:
        for _ in range(sessions):
            sender.sendto(bytes(24), ("127.0.0.1", port.getsockname()[1]))
        port.settimeout(10)
        assert all(port.recv(100) for _ in range(sessions))


def answers_nobody(state_dir, group):
    """Whether a process of the user nobody, in this group alone, may ask for the status."""
    if (child := os.fork()) == 0:
        status = 2
        try:
            os.setgroups([])
            os.setgid(group)
            os.setuid(NOBODY)
            request(state_dir, "show", table="status")
            status = 0
        except EldpError as error:
            status = 1 if "control.group" in str(error) else 2
        finally:
            os._exit(status)
    return {0: True, 1: False}[os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])]


def test_the_control_socket_is_for_root_and_the_group_and_metrics_are_for_loopback(lab):
    router = lab.router("router")
    lab.link(router, lab.host("peer"))
    group, settings = grp.getgrnam("nogroup").gr_gid, {"node": {"core": ["eth0"]}}
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # as RuntimeDirectory makes it
        router.state_dir.symlink_to(folder)
        router.start(settings)
        assert not answers_nobody(folder, group)
        router.reload(settings | {"control": {"group": "nogroup"}})
        assert answers_nobody(folder, group)
        assert not answers_nobody(folder, group - 1)
        router.reload(settings)
        assert not answers_nobody(folder, group)
        assert router.run("ss", "-Hltn").stdout.split()[3::5] == ["127.0.0.1:9790"]
        router.stop()
