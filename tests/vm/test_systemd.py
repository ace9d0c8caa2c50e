"""The shipped unit, under the systemd that is the guest's first process."""

import os
import shutil
import subprocess
import sys
import sysconfig
from ipaddress import ip_address
from pathlib import Path

import pytest
import tomli_w

from eldp.control import request
from eldp.lab import wait_for
from eldp.lab.router import plain_values
from tests.support.kernel_mpls import label_table, mpls_sysctl, working_flows
from tests.support.liveness import has_ended

PROJECT = Path(__file__).parents[2]
UNITS, CONFIG = Path("/etc/systemd/system"), Path("/etc/eldp/eldp.toml")
COMMAND, LIBRARY = Path("/usr/local/bin/eldp"), Path("/usr/local/lib/eldp")


def systemctl(*words, check=True):
    return subprocess.run(
        ["systemctl", *words, "eldp"], check=check, capture_output=True, text=True
    )


def unit(name):
    return systemctl("show", "--value", "--property", name).stdout.strip()


@pytest.fixture
def router(lab):
    """Laid out as `make install` does it, which needs a network. The unit runs in this node."""
    router = lab.router("router")
    for folder in (LIBRARY, COMMAND.parent, CONFIG.parent, UNITS / "eldp.service.d"):
        folder.mkdir(parents=True, exist_ok=True)
    for name in ("eldp", "bpf"):
        (LIBRARY / name).mkdir()
    layers = f"lowerdir={LIBRARY}:{sysconfig.get_path('purelib')}"
    subprocess.run(["mount", "-t", "overlay", "-o", layers, "eldp", LIBRARY], check=True)
    for name in ("eldp", "bpf"):
        subprocess.run(["mount", "--bind", PROJECT / name, LIBRARY / name], check=True)
    launcher = (PROJECT / "deploy/eldp.sh").read_text()
    COMMAND.write_text(launcher.replace("/usr/bin/python3", os.path.realpath(sys.executable)))
    COMMAND.chmod(0o755)
    shutil.copy(PROJECT / "deploy/systemd/eldp.service", UNITS)
    place = f"[Service]\nNetworkNamespacePath=/run/netns/{router.netns}\n"
    (UNITS / "eldp.service.d/lab.conf").write_text(place)
    yield router
    systemctl("stop")
    log = subprocess.check_output(["journalctl", "--unit", "eldp", "--no-pager"], text=True)
    print(log)
    assert "Traceback" not in log


def test_the_unit_starts_reloads_and_restarts_without_losing_a_packet(lab, router):
    left, right = lab.host("left"), lab.host("right")
    (source, edge), (core, sink) = lab.link(left, router), lab.link(router, right)
    left.ip(f"route add default via {edge.address}")
    right.ip("address add 198.19.0.9 dev lo")
    right.sysctl("mpls/platform_labels", 16)  # the kernel pops explicit null by itself
    right.sysctl(f"mpls/conf/{sink.dev}/input", 1)
    beyond = ip_address("198.19.0.9")

    def configure(label):
        paths = [{"via": sink.address, "labels": [0]}]
        settings = {
            "node": {"edge": [edge.dev], "core": [core.dev]},
            "fec": [{"prefix": beyond, "paths": paths}],
            "label": [{"in": label, "paths": paths}],
        }
        CONFIG.write_text(tomli_w.dumps(plain_values(settings)))

    def labels():
        return [row["label"] for row in request(Path("/run/eldp"), "show", table="labels")]

    def liveness():
        return wait_for(lambda: request(Path("/run/eldp"), "show", table="status")["liveness_pid"])

    def restarted_after(*kill):
        before = unit("MainPID")
        systemctl("kill", "--signal", "KILL", *kill)
        wait_for(lambda: unit("MainPID") not in ("0", before) and unit("SubState") == "running")

    configure(100)
    systemctl("start")
    assert (unit("ActiveState"), labels(), list(label_table(router))) == ("active", [100], [100])
    first, survivor = unit("MainPID"), liveness()
    assert os.getpriority(os.PRIO_PROCESS, survivor) < 0

    with working_flows(left, source.address, right, beyond) as flows, flows.running(16, rate=50):
        configure(200)
        systemctl("reload")
        assert (unit("MainPID"), labels(), list(label_table(router))) == (first, [200], [200])

        configure(7)
        assert systemctl("reload", check=False).returncode
        assert (unit("ActiveState"), labels()) == ("active", [200])

        configure(300)
        systemctl("restart")
        second = unit("MainPID")
        assert (second != first, labels(), list(label_table(router))) == (True, [300], [300])

        assert liveness() == survivor
        restarted_after("--kill-who", "main")
        assert liveness() == survivor
        restarted_after()
        last = liveness()
        systemctl("stop")
        assert last != survivor and not has_ended(last)
        assert "xdp" in router.ip(f"link show {core.dev}")
    assert len(flows.arrivals) == flows.sent > 0

    router.run(COMMAND, "detach")
    assert has_ended(last)
    assert "xdp" not in router.ip("link")
    assert (label_table(router), mpls_sysctl(router, "platform_labels")) == ({}, 0)
